"""The learner for a discrete hidden state that is read twice, beside many discrete contexts."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import distinct_rows, distinct_tuples, one_hot
from proxrl_eval import caveats
from proxrl_eval.bridges import pooling
from proxrl_eval.bridges.emission.bridges import ClassBridges
from proxrl_eval.bridges.emission.calibration import Calibrated
from proxrl_eval.bridges.emission.posterior import infer
from proxrl_eval.bridges.emission.readings import Symbols
from proxrl_eval.bridges.learner import Fit, SequentialBridges
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.results.diagnostics import CLEAR, Strength, count_clear
from proxrl_eval.roles.sample import Sample
from proxrl_eval.roles.weights import sampled_rows


@dataclass(frozen=True, kw_only=True)
class SharedEmission:
    """Infers a discrete hidden state from two discrete readings that behave alike in every context.

    It is for `MarginalProximalDR`, which chooses it for such a log when the contexts are too many to solve apart.

    Args:
        n_classes: The number of values that the hidden state takes. Default: as many as the readings tell apart.
    """

    least_folds: ClassVar[int] = 2
    n_classes: int | None = None

    def __post_init__(self) -> None:
        if self.n_classes is not None:
            checks.whole_number("n_classes", self.n_classes, 2)

    def marginal(self, sample: Sample) -> Fit:
        if isinstance(found := self.attempt(sample, Record()), str):
            raise ValueError(f"SharedEmission cannot fit this log: {found}; leave bridges= unset")
        return found

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        raise TypeError("bridges=SharedEmission() pools the steps, which only MarginalProximalDR does")

    def attempt(self, sample: Sample, record: Record) -> Fit | str:
        """The fit, or why there is none."""
        if sample.stationary is False or sample.horizon > 1 == sample.cells.steps.longest:
            return "it pools the steps, and learns what follows one from the next logged step"
        if isinstance(readings := Symbols.of(sample.cells), str):
            return readings
        strength, most = _strength(sample, readings), int(min(readings.outcome.max(), readings.action.max())) + 1
        size = self.n_classes or 1 + count_clear(strength.correlations[0], CLEAR * strength.noise[0], record)
        if not 1 < size <= most:
            return f"its readings cannot tell {max(size, 2)} classes apart"
        posterior = infer(sample, readings, size)
        bridges = ClassBridges.of(sample, readings, posterior)
        steps, classes = sample.cells.steps, posterior.classes
        rows, residuals = sampled_rows(steps), bridges.residuals()
        certainty = classes.var(0) / np.maximum(classes.mean(0) * (1 - classes.mean(0)), 1e-12)
        figures = {
            "step_shift": pooling.step_shift(steps, rows, residuals[rows], float(steps.rewards.std())),
            "hidden_dimensions": size - 1,
            "explained": tuple(np.sort(certainty)[:0:-1].tolist()),
        }
        settings = {"bridges": "shared emission", "n_classes": size, "n_features": bridges.settings["n_features"]}
        figure, choices = _emission_shift(sample, readings, posterior), ("the classes are in doubt", "they are shared")
        record.exceeds("departure of the readings from shared tables", figure, caveats.EMISSION_VARIES.limit, *choices)
        return Fit(bridges.evaluate, settings, figures, caveats.EMISSION_VARIES.check(figure), record, [strength])


def _strength(sample: Sample, readings: Symbols) -> Strength:
    cells, rows = sample.cells, sampled_rows(sample.cells.steps)
    sides = (z_scores(one_hot(each[rows], each.max() + 1)) for each in (readings.outcome, readings.action))
    context = z_scores(cells.context[cells.cell[rows]])
    return Strength.of(*linear.canonical(next(sides), next(sides), linear.with_constant(context))[:2])


def _emission_shift(sample: Sample, readings: Symbols, posterior: Calibrated) -> float:
    """How far each reading, given the other, departs from the model by action or context, in standard deviations."""
    cells, rows, found = sample.cells, sampled_rows(sample.cells.steps), 0.0
    contexts = cells.context.T
    groups = [cells.steps.actions[rows], *(distinct_rows(column).codes[cells.cell[rows]] for column in contexts)]
    sides = [(readings.outcome[rows], posterior.tables[0]), (readings.action[rows], posterior.tables[1])]
    for (symbol, table), (other, other_table) in (sides, sides[::-1]):
        classes = posterior.unread[rows] * other_table.T[other]
        residuals = one_hot(symbol, table.shape[1]) - classes @ table / classes.sum(1, keepdims=True)
        for group in (distinct_tuples(each, other).codes for each in groups):
            found = max(found, *(pooling.shift(each, group, float(each.std())) for each in residuals.T))
    return found
