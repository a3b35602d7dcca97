"""The learner for logs shaped like real ones."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval.bridges.belief.bridges import BeliefBridges
from proxrl_eval.bridges.belief.crossfit import gram
from proxrl_eval.bridges.belief.flexible import Flexible, by_network, by_regressor
from proxrl_eval.bridges.belief.model import Model
from proxrl_eval.bridges.belief.regression import DEFAULT_RIDGES, Inverse, Ridges
from proxrl_eval.bridges.direct import DirectStep, Rows, neighbourhoods, refuse_vmm
from proxrl_eval.bridges.learner import Sample, SequentialBridges
from proxrl_eval.bridges.solvers import VMM

_MOST_COEFFICIENTS = 6000  # columns times actions; each fold holds a square matrix of that size


@dataclass(frozen=True, kw_only=True)
class Belief:
    """Learns one summary of the hidden state, shared over all contexts, and evaluates the policy on it.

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

    def _flexible(self, sample: Sample) -> Flexible:
        if reason := obstacle(sample):
            raise ValueError(f"Belief cannot fit this log: {reason}; use bridges=Kernel()")
        flexible = by_network if self.regressor is None else partial(by_regressor, self.regressor)
        return partial(flexible, seed=sample.seed)

    def marginal(self, sample: Sample) -> BeliefBridges:
        if sample.stationary is False:
            sample.cells.check_reaches(sample.horizon)
        return BeliefBridges.of(sample, self._flexible(sample))

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        refuse_vmm(self, solver)
        model, solvers = Model.of(sample, self._flexible(sample)), []
        ridges = DEFAULT_RIDGES.of(model.features.kinds)
        for stage in sample.stages:
            features = model.features.values[stage.rows]
            rows = Rows(features, features, np.arange(len(features)), stage.action, sample.cells.steps.n_actions)
            solvers.append(DirectStep(partial(_Regression.of, rows, ridges), rows, model.strengths(sample)))
        return SequentialBridges(solvers, neighbourhoods(sample), model.settings, model.warnings)


def obstacle(sample: Sample) -> str:
    """Why `Belief` cannot fit a log, or nothing."""
    cells, steps = sample.cells, sample.cells.steps
    if (size := cells.values.shape[1] * steps.n_actions) > _MOST_COEFFICIENTS:
        return f"its columns times its actions are {size:,}, above the limit of {_MOST_COEFFICIENTS:,}"
    if sample.horizon > 1 == steps.longest:
        return "it learns what follows a step from the next logged step, and no episode has two"
    return ""


@dataclass(frozen=True, eq=False)
class _Regression:
    """A `Solution` on the belief's features, which serve as their own instruments."""

    rows: Rows
    inverse: Inverse

    @classmethod
    def of(cls, rows: Rows, ridges: Ridges, counts: Array) -> "_Regression":
        taken = (rows.action == action for action in range(rows.n_actions))
        grams = np.array([gram(rows.value_columns[each], np.abs(counts[each])) for each in taken])
        return cls(rows, Inverse.of(grams, ridges))

    def value_bridge(self, sums: Array) -> Array:
        return self._smooth(one_hot(self.rows.action, self.rows.n_actions) * sums[:, None])

    def weight_bridge(self, visits: Array) -> Array:
        return np.asarray(self._smooth(visits)[self.rows.cell, self.rows.action])

    def _smooth(self, table: Array) -> Array:
        return np.asarray(self.rows.value_columns @ self.inverse(table.T @ self.rows.value_columns).T)
