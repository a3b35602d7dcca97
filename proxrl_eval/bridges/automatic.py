"""The default learner, which chooses among the others from the log alone."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from proxrl_envs._util.arrays import distinct_rows
from proxrl_eval.bridges.belief.learner import Belief, obstacle
from proxrl_eval.bridges.canonical.learners import TablesOrKernels
from proxrl_eval.bridges.emission.learner import SharedEmission
from proxrl_eval.bridges.factored.learner import favoured
from proxrl_eval.bridges.learner import Fit, SequentialBridges
from proxrl_eval.bridges.pooling import steps_differ
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.tally import TooVariedError
from proxrl_eval.decisions import Record
from proxrl_eval.roles.blanks import blank_share
from proxrl_eval.roles.overlap import LEVELS, most_levels
from proxrl_eval.roles.sample import Sample

_DISTINCT = 0.2  # of the steps; with fewer distinct observations, measurements are only the labels of a few states
_FEW_CONTEXTS, _CONTEXT_STEPS = 8, 100  # contexts that can always be solved one by one; else the steps for each action
_FEW_COLUMNS = 2  # of context, which groups follow closely enough for discrete proxies to keep their exact tables
_DISCRETE = "the log is discrete enough for tables or kernels"


@dataclass(frozen=True)
class Automatic:
    """Of a log in many files it chooses by the sample, and among the learners that can stream."""

    least_folds: ClassVar[int] = 2
    streams: ClassVar[bool] = True

    def marginal(self, sample: Sample) -> Fit:
        try:
            fit, reason = _choose(sample, record := Record())
        except TooVariedError:
            fit, reason = _belief(sample, record), "the log has too many distinct transitions to count"
        return replace(fit, settings={**fit.settings, "reason": reason}, decisions=tuple(record))

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        return TablesOrKernels().sequential(sample, solver)


def _choose(sample: Sample, record: Record) -> tuple[Fit, str]:
    """The fit, and the reason for it. Every fit that is tried adds its own decisions to the `record`."""
    if sample.cells.steps.doses:
        return _belief(sample, record), "the actions are continuous"
    if blocked := obstacle(sample):
        return TablesOrKernels().bridges(sample, record).checked(record), f"Belief cannot fit this log: {blocked}"
    blank = blank_share(sample.cells.steps, sample.cells.steps.context)[1] * sample.cells.has_proxies
    if record.exceeds("share of steps with a blank proxy", blank, 0, "the belief is used", "any learner may do"):
        return _belief(sample, record), "some proxies are blank"
    if reason := _beyond_tables(sample, record):
        classes = "" if sample.stream else SharedEmission().attempt(sample, record)
        if isinstance(classes, str) or classes.warnings or steps_differ(classes.figures["step_shift"], record):
            return _belief(sample, record), reason
        return classes, f"{reason}, and two discrete readings behave alike in all"
    if sample.stationary is not False:
        pooled = (bridges := TablesOrKernels().bridges(sample, record)).checked(record)
        differ = steps_differ(pooled.figures["step_shift"], record)
        if not (differ or sample.stream) and (factored := favoured(bridges, record)):
            return factored.instead_of(pooled), "a model of each variable predicts held-out steps better than a kernel"
        if sample.stationary or not differ or sample.horizon > sample.cells.steps.longest:
            return pooled, _DISCRETE
    # Tables are exact, but know nothing of the past or of an unproxied start.
    belief = _belief(sample := replace(sample, stationary=False), record)
    if belief.settings["past_in_context"]:
        return belief, "the steps differ, and the past predicts the outcome"
    if sample.cells.has_proxies and not sample.cells.first_step:
        return belief, "the steps differ, and the first has no action proxy"
    return TablesOrKernels().bridges(sample, record).checked(record), f"{_DISCRETE}, and the steps are fitted apart"


def _belief(sample: Sample, record: Record) -> Fit:
    record += (fit := Belief().marginal(sample)).decisions
    return fit


def _beyond_tables(sample: Sample, record: Record) -> str:
    """Why tables and kernels would not do, or nothing."""
    cells = sample.cells
    steps, test = len(cells.cell), partial(record.exceeds, then="tables may not do", otherwise="tables may do")
    few = cells.has_proxies and not test("context columns", cells.context.shape[1], _FEW_COLUMNS)
    if few and not test("values of the most varied outcome proxy", most_levels(cells.outcome_proxy), LEVELS):
        return ""
    fresh = np.count_nonzero((np.roll(cells.cell, 1) != cells.cell) | (cells.steps.step == 0))  # a baseline counts once
    varied = test("distinct observations for each step", cells.size / fresh, _DISTINCT)
    # A kernel's smoothing biases each step's fit in the same way, which adds up where they are fitted apart.
    if (varied or sample.stationary is False) and test(
        "values of the most varied column", most_levels(cells.columns), LEVELS
    ):
        return "the observations are continuous"
    most = max(_FEW_CONTEXTS, steps / (_CONTEXT_STEPS * cells.steps.n_actions))
    thin = cells.has_proxies and test("distinct contexts", distinct_rows(cells.context).size, most)
    return "the contexts are too many to correct one by one" if thin else ""
