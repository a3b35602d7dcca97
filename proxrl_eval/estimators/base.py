"""What an estimator is, and the options that ours share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.bridges.automatic import Automatic
from proxrl_eval.bridges.learner import Learner
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.scores import SCORES
from proxrl_eval.roles.encoding import ImageEncoder
from proxrl_eval.roles.reductions import Reduction

MAX_HORIZON = 100_000


class Fitted(Protocol):
    def estimate(self, policy: Policy) -> Estimate: ...


class Estimator(Protocol):
    """What the evaluator, the benchmark and the command take."""

    def fit(self, data: Trajectories) -> Fitted:
        """Do all the work that does not depend on the policy. What it returns has `estimate(policy)`."""


def check_instance(estimator: object) -> None:
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise TypeError(f"estimator must be an instance with a fit method, such as ProximalDR(); got {estimator!r}")


def estimate_with(fitted: Fitted, policy: Policy) -> Estimate:
    """Call an estimator that somebody else wrote, naming the usual slips."""
    if not hasattr(fitted, "estimate"):
        raise TypeError(f"fit must return an object with an estimate method, such as self; got {fitted!r}")
    result = fitted.estimate(policy)
    if not hasattr(result, "interval"):
        raise TypeError(f"estimate must return Estimate(scores), with a score an episode; got {type(result).__name__}")
    return result


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that every estimator takes.

    Args:
        gamma: The discount.
        horizon: The number of steps that the value covers. Default: the longest episode.
        reduction: The choice of proxies. Default: `TwoViews` for a log with a private view, `NoProxy` when
            every column is context, else `PreviousStep`.
        seed: For the folds and any other random choice.
    """

    gamma: float = 1.0
    horizon: int | None = None
    reduction: Reduction | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.probability("gamma", self.gamma)
        checks.whole_number("seed", self.seed, 0)
        if self.horizon is not None:
            checks.whole_number("horizon", self.horizon, 1, MAX_HORIZON)
        if isinstance(self.reduction, type) or not isinstance(self.reduction, Reduction | None):
            raise TypeError(f"reduction must be an instance, such as PreviousStep(); got {self.reduction!r}")


@dataclass(frozen=True, kw_only=True)
class CrossFitOptions(Options):
    """
    Args:
        score: The form to report: doubly robust (`"dr"`), weighting (`"is"`) or regression (`"reg"`).
        folds: For cross-fitting. `Linear` also allows 1, for none.
    """

    score: str = "dr"
    folds: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("score", self.score, SCORES)
        checks.whole_number("folds", self.folds, self._least_folds, 100)

    @property
    def _least_folds(self) -> int:
        return 2

    def assign_folds(self, n_episodes: int, clusters: Array | None = None) -> Array:
        """A fold for each episode. A cluster stays whole, or its own episodes would fit its scores.

        With fewer clusters than folds, each is a fold.
        """
        if n_episodes < 2 * self.folds:
            raise ValueError(
                f"{n_episodes} episodes are too few to cross-fit over {self.folds} folds, which takes "
                f"{2 * self.folds}; collect more, lower folds= in Python, or use TabularMDP or MeanReward"
            )
        labels, unit = np.unique(clusters, return_inverse=True) if clusters is not None else (range(n_episodes), ...)
        order = np.random.default_rng(self.seed).permutation(len(labels))
        order %= self.folds
        return order[unit]


@dataclass(frozen=True, kw_only=True)
class ProximalOptions(CrossFitOptions):
    bridges: Learner | None = None
    encoder: ImageEncoder | None = None

    def __post_init__(self) -> None:
        if isinstance(self.bridges, type) or not isinstance(self.bridges, Learner | None):
            raise TypeError(f"bridges must be a Learner, such as Tabular() or Kernel(), or None; got {self.bridges!r}")
        if not (self.encoder is None or callable(self.encoder)):
            raise TypeError(f"encoder must be a function from a batch of observations to numbers; got {self.encoder!r}")
        super().__post_init__()

    @property
    def learner(self) -> Learner:
        return self.bridges or Automatic()

    @property
    def _least_folds(self) -> int:
        return self.learner.least_folds
