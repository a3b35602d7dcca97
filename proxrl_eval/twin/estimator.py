"""The twin as an estimator."""

from dataclasses import dataclass

from proxrl_envs import Shards, Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.files import PathLike
from proxrl_envs._util.progress import with_progress
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.estimators.base import Options
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.twin.fitted import FORMAT, FittedTwin

_MOST_SIZE = 32


@dataclass(frozen=True, kw_only=True)
class Twin(Options):
    """A simulator that is fitted to a confounded log, and does not inherit its confounding. It needs torch.

    It maximises the likelihood of a state-space model in which the logged action, like the proxies, is evidence about
    a hidden state. Other policies are then simulated. It is a model, and is biased where the model is wrong.

    Args:
        dimensions: The size of a Gaussian hidden state. Default: chosen on held-out likelihood, as is its kind.
        classes: The number of hidden classes, in place of `dimensions`. With 1, nothing is hidden.
        effort: A multiple of the number of gradient updates. Less is quicker and rougher, and also simulates less.
        progress: Show a bar on a terminal or in a notebook.
    """

    dimensions: int | None = None
    classes: int | None = None
    effort: float = 1.0
    progress: bool = True
    takes_doses = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("effort", self.effort)
        checks.flag("progress", self.progress)
        given = [name for name in ("dimensions", "classes") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError("the hidden state has dimensions or classes; give one of them, or neither")
        for name in given:
            checks.whole_number(name, getattr(self, name), 1, _MOST_SIZE)

    def fit(self, data: Trajectories | Shards) -> FittedTwin:
        """Fit the twin. Of a log in many files, or a very long one, it reads a random sample.

        Returns:
            The twin, with `estimate`, `env`, `returns`, `check`, `rehearse` and `save`.
        """
        checks.require("torch", "twin")
        from proxrl_eval.twin import fitting, training

        problem, size = Problem.of_any(self, data), self.dimensions or self.classes
        stages = iter(with_progress(range(fitting.STAGES), fitting.STAGES, "Fitting the twin", self.progress))
        next(stages)
        try:
            with single_threaded(), training.one_thread_each():
                form = (size, self.classes is not None) if size else None
                return fitting.fit(problem, form, self.effort, lambda: next(stages, None))
        finally:
            getattr(stages, "close", list)()

    @staticmethod
    def load(path: PathLike) -> FittedTwin:
        """Read what `save` wrote. That needs no torch.

        Returns:
            The twin, which gives the same answers as before.
        """
        return FORMAT.load(FittedTwin, path, trial=lambda twin: twin.estimate(None, n_episodes=200))
