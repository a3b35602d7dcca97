"""The default learner, which chooses among the others from the log alone."""

from dataclasses import dataclass, replace
from typing import ClassVar

from proxrl_envs._util.arrays import distinct_rows
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges import pooling
from proxrl_eval.bridges.belief.learner import Belief, obstacle
from proxrl_eval.bridges.canonical.learners import TablesOrKernels
from proxrl_eval.bridges.emission.learner import SharedEmission
from proxrl_eval.bridges.factored.learner import favoured
from proxrl_eval.bridges.learner import MarginalBridges, Sample, SequentialBridges
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.tally import TooVariedError
from proxrl_eval.proxies.cells import Cells
from proxrl_eval.proxies.support import is_discrete
from proxrl_eval.results.scores import Scores

_DISTINCT = 0.2  # of the steps; with fewer distinct observations, measurements are only the labels of a few states
_FEW_CONTEXTS, _CONTEXT_STEPS = 8, 100  # contexts that can always be solved one by one; else the steps for each action
_FEW_COLUMNS = 2  # of context, which clusters follow closely enough for discrete proxies to keep their exact tables
_DISCRETE = "the log is discrete enough for tables or kernels"


@dataclass(frozen=True)
class Automatic:
    """Of a log in many files it chooses by the sample, and among the learners that can stream."""

    least_folds: ClassVar[int] = 2
    streams: ClassVar[bool] = True

    def marginal(self, sample: Sample) -> MarginalBridges:
        try:
            return self._choose(sample)
        except TooVariedError:
            return _Chosen(Belief().marginal(sample), "the log has too many distinct transitions to count")

    def _choose(self, sample: Sample) -> MarginalBridges:
        if blocked := obstacle(sample):
            return _Chosen(TablesOrKernels().marginal(sample), f"Belief cannot fit this log: {blocked}")
        if reason := _beyond_tables(sample):
            if not sample.stream and (classes := _by_classes(sample)):
                return _Chosen(classes, f"{reason}, and two discrete readings behave alike in all")
            return _Chosen(Belief().marginal(sample), reason)
        if sample.stationary is not False:
            pooled = TablesOrKernels().marginal(sample)
            differ = pooling.is_large(pooled.figures.get("step_shift"))
            if not (differ or sample.stream) and (factored := favoured(pooled)):
                return _Chosen(factored, "a model of each variable predicts held-out steps better than the kernel")
            if sample.stationary or not differ or sample.horizon > sample.cells.steps.longest:
                return _Chosen(pooled, _DISCRETE)
        return _apart(replace(sample, stationary=False))

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        return TablesOrKernels().sequential(sample, solver)


def _beyond_tables(sample: Sample) -> str:
    cells = sample.cells
    if cells.has_proxies and cells.is_context.sum() <= _FEW_COLUMNS and is_discrete(cells.values[:, ~cells.is_context]):
        return ""
    if cells.size > _DISTINCT * len(cells.cell) and not is_discrete(cells.values):
        return "the observations are continuous"
    if cells.has_proxies and _thin_contexts(cells):
        return "the contexts are too many to correct one by one"
    return ""


def _by_classes(sample: Sample) -> MarginalBridges | None:
    """The shared emission model, where it applies and the log bears it out."""
    found = SharedEmission().attempt(sample)
    if isinstance(found, str) or found.warnings or pooling.is_large(found.figures["step_shift"]):
        return None
    return found


def _thin_contexts(cells: Cells) -> bool:
    contexts = distinct_rows(cells.values[:, cells.is_context]).size
    return contexts > max(_FEW_CONTEXTS, len(cells.cell) / (_CONTEXT_STEPS * cells.steps.n_actions))


def _apart(sample: Sample) -> MarginalBridges:
    """A discrete log whose steps differ. Tables are exact, but know nothing of the past or of an unproxied start."""
    belief = Belief().marginal(sample)
    if belief.model.settings["past_in_context"]:
        return _Chosen(belief, "the steps differ, and the past predicts the outcome")
    if sample.cells.has_proxies and not sample.cells.first_step:
        return _Chosen(belief, "the steps differ, and the first has no action proxy")
    return _Chosen(TablesOrKernels().marginal(sample), f"{_DISCRETE}, and the steps are fitted apart")


@dataclass(frozen=True, eq=False)
class _Chosen:
    bridges: MarginalBridges
    reason: str

    def scores(self, target: Target) -> Scores:
        scores = self.bridges.scores(target)
        return replace(scores, settings={**scores.settings, "reason": self.reason})
