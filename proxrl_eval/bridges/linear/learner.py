"""Bridges that are linear in the columns: proximal two-stage least squares, over any number of steps."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval._util import linear
from proxrl_eval.bridges.direct import DirectLearner, Rows, Solution
from proxrl_eval.bridges.learner import MarginalBridges, Sample, SequentialBridges
from proxrl_eval.bridges.linear.moments import MomentBridges
from proxrl_eval.bridges.linear.solve import Grams, TwoStage
from proxrl_eval.bridges.solvers import VMM


@dataclass(frozen=True, kw_only=True)
class Linear(DirectLearner):
    """Bridges that are linear in the context and the proxies, with slopes for each action. `folds=1` is allowed.

    Args:
        additive: Share the slopes, so that actions differ only by a constant. With `score="reg"` and `folds=1`
            this is proximal two-stage least squares, with the sandwich standard error.
    """

    least_folds: ClassVar[int] = 1
    streams: ClassVar[bool] = True
    additive: bool = False

    def __post_init__(self) -> None:
        checks.flag("additive", self.additive)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"additive": self.additive}

    def marginal(self, sample: Sample) -> MarginalBridges:
        _check_identified(sample)
        alone = super().marginal(replace(sample, stream=None))
        return MomentBridges.of(sample, self.additive, alone) if sample.stream else alone

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        _check_identified(sample)
        return super().sequential(sample, solver)

    def solve(self, rows: Rows, counts: Array) -> Solution:
        return _Solution(rows, TwoStage.of(Grams.of(rows, counts), rows.noise, self.additive))


@dataclass(frozen=True, eq=False)
class _Solution:
    rows: Rows
    solve: TwoStage

    def value_bridge(self, sums: Array) -> Array:
        rows = self.rows
        moments = (one_hot(rows.action, rows.n_actions).T * sums) @ rows.weight_columns
        return np.asarray(rows.value_columns @ self.solve(moments).T)

    def weight_bridge(self, visits: Array) -> Array:
        rows = self.rows
        coefficients = self.solve.transposed(visits.T @ rows.value_columns)
        return np.asarray((rows.weight_columns @ coefficients.T)[np.arange(len(rows.action)), rows.action])


def _check_identified(sample: Sample) -> None:
    cells = sample.cells
    values = linear.standardised(cells.values)[cells.cell]
    known = np.column_stack([np.ones(len(values)), values[:, cells.is_context]])
    action_proxy = linear.standardised(cells.proxy_values)[cells.proxy]
    outcome, action = linear.canonical(values[:, ~cells.is_context], action_proxy, known).ranks
    if action < outcome:
        raise ValueError(
            f"Linear needs at least as many action proxies as outcome proxies, and this log has {action} for {outcome} "
            "(constant and collinear columns aside). Give it more private columns, mark error-free columns as context, "
            "or leave bridges= unset"
        )
