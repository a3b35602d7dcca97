"""The learner for continuous and wide logs: fitted Q on the posterior mean of the hidden state."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval.bridges.belief import ridges
from proxrl_eval.bridges.belief.bridges import BeliefBridges
from proxrl_eval.bridges.belief.model import Chosen, choose
from proxrl_eval.bridges.direct import DirectStep, Rows, neighbourhoods, refuse_vmm
from proxrl_eval.bridges.learner import Fit, SequentialBridges
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.decisions import Record
from proxrl_eval.features.flexible import by_network, by_regressor
from proxrl_eval.numerics.linear import gram
from proxrl_eval.numerics.ridge import SharedRidge
from proxrl_eval.roles.sample import Sample

_MOST_COEFFICIENTS = 6000  # columns times actions; each fold holds a square matrix of that size


@dataclass(frozen=True, kw_only=True)
class Belief:
    """Learns one summary of the hidden state, shared over all contexts, and evaluates the policy on it.

    The summary is the belief b = m + K (s - m), where s is the outcome proxy, m its forecast from the action proxy, the
    past and the logged action, and K a gain. Q is a ridge regression on features of b and the context. It extends the
    proximal two-stage least squares of Tchetgen Tchetgen and others (2020) with the update of Kalman (1960).

    It takes continuous and wide logs as they are, and is what `MarginalProximalDR` chooses for them.

    Args:
        regressor: A scikit-learn regressor, to forecast the outcome proxy beyond what a linear fit does. It is
            cloned and cross-fitted. Default: a small network, used where it helps.
    """

    least_folds: ClassVar[int] = 2
    streams: ClassVar[bool] = True
    regressor: Any = None

    def __post_init__(self) -> None:
        methods = all(hasattr(self.regressor, name) for name in ("fit", "predict", "get_params"))
        if self.regressor is not None and (isinstance(self.regressor, type) or not methods):
            raise TypeError(f"regressor must be a scikit-learn regressor, such as Ridge(); got {self.regressor!r}")

    def _choose(self, sample: Sample, record: Record) -> Chosen:
        if reason := obstacle(sample):
            remedy = "fewer columns, or a horizon of 1" if sample.cells.steps.doses else "bridges=Kernel()"
            raise ValueError(f"Belief cannot fit this log: {reason}; use {remedy}")
        flexible = by_network if self.regressor is None else partial(by_regressor, self.regressor)
        return choose(sample, partial(flexible, sample.seed), record)

    def marginal(self, sample: Sample) -> Fit:
        return self._bridges(sample)[1]

    def _bridges(self, sample: Sample) -> tuple[BeliefBridges, Fit]:
        if sample.stationary is False:
            sample.cells.check_reaches(sample.horizon)
        model, encoded, settings, figures, warnings, strengths = self._choose(sample, record := Record())
        bridges = BeliefBridges.fit(sample, model, encoded, record)
        return bridges, Fit(bridges.evaluate, settings, figures, warnings, record, strengths)

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        refuse_vmm(self, solver)
        chosen, solvers = self._choose(sample, record := Record()), []
        penalties = ridges.DEFAULT[:, chosen.model.expansion.kinds]
        for stage in sample.stages:
            features = chosen.encoded.features[stage.rows]
            rows = Rows(features, features, np.arange(len(features)), stage.action, sample.cells.steps.n_actions)
            solvers.append(DirectStep(partial(_OnFeatures.of, rows, penalties), rows, chosen.strengths))
        return SequentialBridges(solvers, neighbourhoods(sample), chosen.settings, chosen.warnings, decisions=record)


def obstacle(sample: Sample) -> str:
    """Why `Belief` cannot fit a log, or nothing."""
    cells, steps = sample.cells, sample.cells.steps
    if (
        size := int(cells.is_used.sum()) * (1 + steps.doses.size if steps.doses else steps.n_actions)
    ) > _MOST_COEFFICIENTS:
        return f"its columns times its actions are {size:,}, above the limit of {_MOST_COEFFICIENTS:,}"
    if sample.horizon > 1 == steps.longest:
        return "it learns what follows a step from the next logged step, and no episode has two"
    return ""


@dataclass(frozen=True, eq=False)
class _OnFeatures:
    """A `Solution` on the belief's features, which serve as their own instruments."""

    rows: Rows
    inverse: SharedRidge

    @classmethod
    def of(cls, rows: Rows, penalties: Array, counts: Array) -> "_OnFeatures":
        taken = (rows.action == action for action in range(rows.n_actions))
        grams = np.array([gram(rows.value_columns[each], np.abs(counts[each])) for each in taken])
        return cls(rows, SharedRidge.of(grams, *penalties))

    def value_bridge(self, sums: Array) -> Array:
        return self._smooth(one_hot(self.rows.action, self.rows.n_actions) * sums[:, None])

    def weight_bridge(self, visits: Array) -> Array:
        return np.asarray(self._smooth(visits)[self.rows.cell, self.rows.action])

    def _smooth(self, table: Array) -> Array:
        return np.asarray(self.rows.value_columns @ self.inverse(table.T @ self.rows.value_columns).T)
