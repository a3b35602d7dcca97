"""Bridges that are linear in the columns: proximal two-stage least squares, over any number of steps."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval.bridges import pooling
from proxrl_eval.bridges.direct import DirectLearner, DirectSolver, RowMap, Rows, Solution, neighbourhoods
from proxrl_eval.bridges.learner import Fit, MarginalBridges, SequentialBridges
from proxrl_eval.bridges.linear.moments import LinearBridges
from proxrl_eval.bridges.linear.solve import Grams, TwoStage
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.transitions import Transitions
from proxrl_eval.roles.overlap import supported
from proxrl_eval.roles.sample import Sample

_MOST_MOMENTS = 20_000_000  # numbers in one step's moments, which grow with the square of the actions


@dataclass(frozen=True, kw_only=True)
class Linear(DirectLearner):
    """Bridges that are linear in the context and the proxies, with slopes for each action. `folds=1` is allowed.

    Args:
        additive: Share the slopes, so that actions differ only by a constant. With `score="reg"` and `folds=1`
            this is the proximal two-stage least squares of Tchetgen Tchetgen and others (2020), with the sandwich
            standard error.
    """

    least_folds: ClassVar[int] = 1
    streams: ClassVar[bool] = True
    additive: bool = False

    def __post_init__(self) -> None:
        checks.flag("additive", self.additive)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"additive": self.additive}

    def marginal(self, sample: Sample) -> MarginalBridges:
        design, alone = _identified(sample), Transitions.of(replace(sample, stream=None))
        rows, region = design.on(alone), neighbourhoods(sample)
        size = 2 * sample.n_folds * rows.n_actions**2 * rows.value_columns.shape[1] * rows.weight_columns.shape[1]
        if size > _MOST_MOMENTS and sample.stream:
            raise ValueError(
                "Linear cannot stream a log with this many actions and columns; use bridges=Belief(), or fit it on "
                "shards.sample()"
            )
        if not sample.stream and (size > _MOST_MOMENTS or type(self).solve is not Linear.solve):
            return super().marginal(sample)  # as for any other `DirectLearner`, which never forms the moments
        figures = pooling.shifts(alone, partial(DirectSolver.of, self.solve, rows), region, rows.weight_columns)
        bridges = LinearBridges.of(sample, design, self.additive, supported(sample.cells.counts, region))
        return Fit(bridges.evaluate, self.settings(), figures, strengths=design.strengths)

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        _identified(sample)
        return super().sequential(sample, solver)

    def solve(self, rows: Rows, counts: Array) -> Solution:
        return _TwoStageSolution(rows, TwoStage.of(Grams.of(rows, counts), rows.noise, self.additive))


@dataclass(frozen=True, eq=False)
class _TwoStageSolution:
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


def _identified(sample: Sample) -> RowMap:
    outcome, action = (design := RowMap.fit(sample)).ranks
    if action < outcome:
        raise ValueError(
            f"Linear needs at least as many action proxies as outcome proxies, and this log has {action} for {outcome} "
            "(constant and collinear columns aside). Give it more private columns, mark error-free columns as context, "
            "or leave bridges= unset"
        )
    return design
