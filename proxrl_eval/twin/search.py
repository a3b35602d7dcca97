"""The twin's choices, each by the likelihood of held-out episodes; and the refits that show its error."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from joblib import cpu_count

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.results.estimate import standard_error
from proxrl_eval.twin.model import BY_REWARD, Model
from proxrl_eval.twin.start import Start
from proxrl_eval.twin.training import Plan, Trainer

T = TypeVar("T")
R = TypeVar("R")

MOST_DIMENSIONS, MOST_CLASSES = 6, 8
_CLEAR = 2.0  # standard errors by which a larger model must predict better
_DECAYS = (1.0, 0.1, 0.01)
# Updates and their greatest rate: for a first look at a form, for the one chosen, for each decay, and for a refit.
_LOOK, _CHOSEN, _ROUND, _REFIT = (100, 0.04), (360, 0.03), (160, 0.015), (120, 0.008)


class Candidate(NamedTuple):
    model: Model
    fits: Array  # (held-out episodes,), their log-likelihoods
    decay: float


def side_by_side(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """On two threads, between which torch's operations overlap. Nothing that is drawn depends on their timing."""
    pool = ThreadPoolExecutor(min(2, cpu_count()))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True, eq=False)
class Search:
    """
    Attributes:
        weights: `(episodes,)`, their sampling weights.
        held: The episodes that judge each choice, and that no candidate is fitted to.
        units: `(episodes,)`, a code that dependent episodes share.
        effort: A multiple of the number of updates.
    """

    trainer: Trainer
    weights: Array
    held: Array
    units: Array
    effort: float
    seed: int
    record: Record = field(default_factory=Record)

    def _plan(self, stage: tuple[int, float], decay: float, number: int) -> Plan:
        return Plan(max(round(stage[0] * self.effort), 2), stage[1], decay, 1000 * self.seed + number)

    def _tried(self, starts: Sequence[tuple[Model, float]], stage: tuple[int, float], number: int) -> list[Candidate]:
        """Each model, trained with its decay on the same batches. One that diverges has no likelihood."""
        weights = np.where(np.isin(np.arange(len(self.weights)), self.held), 0, self.weights)

        def tried(start: tuple[Model, float]) -> Candidate:
            model = self.trainer.train(start[0], weights, self._plan(stage, start[1], number))
            fits = self.trainer.held_out(model, self.held) if model else np.full(len(self.held), np.nan)
            return Candidate(model or start[0], fits, start[1])

        return side_by_side(tried, starts)

    def _better(self, usual: Candidate, other: Candidate, names: tuple[str, str], margin: float = _CLEAR) -> Candidate:
        """The `other` if it predicts better by `margin` standard errors. `names` say what each choice means."""
        sound = [bool(np.isfinite(each.fits).all()) for each in (usual, other)]
        if not all(sound):
            return other if sound[1] else usual
        gains = (other.fits - usual.fits) * self.weights[self.held]
        error = standard_error(gains, np.unique(self.units[self.held], return_inverse=True)[1])
        name = f"held-out gain from {names[1]} over {names[0]}, in standard errors"
        kept = (f"the twin has {each}" for each in names[::-1])
        return other if self.record.exceeds(name, gains.mean() / (error or 1.0), margin, *kept) else usual

    def form(self, start: Start, given: tuple[int, bool] | None) -> Candidate:
        """The kind and size of the hidden state. The search starts from the rank of the proxies' correlations."""
        looked: dict[tuple[int, bool], Candidate] = {}

        def look(*forms: tuple[int, bool]) -> list[Candidate]:
            new = [form for form in forms if form not in looked]
            models = [start.model(*form, np.random.default_rng([self.seed, *form])) for form in new]
            looked.update(zip(new, self._tried([(model, _DECAYS[1]) for model in models], _LOOK, 0), strict=True))
            return [looked[form] for form in forms]

        def better(smaller: Candidate, larger: Candidate, margin: float = _CLEAR) -> Candidate:
            return self._better(smaller, larger, (str(smaller.model), str(larger.model)), margin)

        if given or not (cells := start.left.shape[1]):
            return look(given or (1, True))[0]
        correlations, noise = start.correlations()
        rank = int(np.clip(np.sum(correlations > noise), 1, MOST_DIMENSIONS))
        vector, discrete = look((rank, False), (rank + 1, True))
        best = better(vector, discrete, margin=0.0)
        classes, most = best.model.classes, MOST_CLASSES if best.model.classes else min(MOST_DIMENSIONS, cells)

        def form(size: int) -> tuple[int, bool]:
            return (size, classes) if size else (1, True)

        first = best.model.size
        look(form(first - 1), form(min(first + 1, most)))
        while best.model.size < most and (larger := better(best, look(form(best.model.size + 1))[0])) is not best:
            best = larger
        for size in range(first - 1, classes - 1, -1) if best.model.size == first else ():
            if (smaller := better(look(form(size))[0], best)) is best:
                break
            best = smaller
        return best

    def clock(self, best: Candidate) -> Candidate:
        """Whether steps differ. If they need not, a clock would only stand in for states that drift with time."""
        inputs = best.model.parameters["fixed.inputs"].copy()
        inputs[-self.trainer.schema.clock.shape[1] :] = 0
        timeless = replace(best.model, parameters={**best.model.parameters, "fixed.inputs": inputs})
        alike, timed = self._tried([(timeless, best.decay), (best.model, best.decay)], _CHOSEN, 1)
        return self._better(alike, timed, ("steps that are alike", "steps that differ"))

    def feedback(self, best: Candidate) -> Candidate:
        """Whether the reward has a say in what follows. If it need not, it would stand in for the hidden state that it
        reflects, and so bring some confounding back.
        """
        if not best.model.parameters[BY_REWARD[0]].size:
            return best
        inert = replace(best.model, parameters={n: x for n, x in best.model.parameters.items() if n not in BY_REWARD})
        without, given = self._tried([(inert, best.decay), (best.model, best.decay)], _ROUND, 9)
        return self._better(without, given, ("a reward that changes nothing", "a reward that bears on the next state"))

    def decay(self, best: Candidate) -> Candidate:
        """The networks' weight decay, which is weakened for as long as that predicts better. Each try trains on."""
        for number, pair in enumerate(pairwise(_DECAYS), 2):
            strong, weak = self._tried([(best.model, each) for each in pair], _ROUND, number)
            if (
                best := self._better(strong, weak, (f"a decay of {pair[0]:g}", f"a decay of {pair[1]:g}"), 0.0)
            ) is strong:
                break
        return best

    def refit(self, best: Candidate, trainer: Trainer, half: Array, number: int) -> Model | None:
        """The chosen model, trained on with `half` `(episodes,)` of the log; `None` if that diverges."""
        return trainer.train(best.model, self.weights * half, self._plan(_REFIT, best.decay, 10 + number))
