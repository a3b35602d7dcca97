"""Tables and kernels in the marginal recursion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval.bridges import pooling
from proxrl_eval.bridges.canonical.basis import Basis
from proxrl_eval.bridges.canonical.correction import Instruments
from proxrl_eval.bridges.canonical.solver import CanonicalSolver
from proxrl_eval.bridges.learner import Fit
from proxrl_eval.bridges.recursion import REWARD, Sum
from proxrl_eval.bridges.transitions import PolicyAt, TableFit, Transitions
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Record
from proxrl_eval.results.diagnostics import share, smoothing
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.cells import Cells

_MOSTLY_STARTS = 0.95  # of a context's steps, beyond which later steps hardly reach it


@dataclass(frozen=True, eq=False)
class CanonicalBridges:
    tables: TableFit[CanonicalSolver]
    basis: Basis
    instruments: Instruments | None

    @classmethod
    def of(cls, rows: Transitions, basis: Basis) -> "CanonicalBridges":
        instruments = basis.instruments(rows.proxy, rows.cell, rows.action)
        return cls(TableFit.of(rows, partial(_solve, rows, basis, instruments), basis.region), basis, instruments)

    def checked(self, record: Record) -> Fit:
        """With what the checks of the fit find."""
        rows, basis = self.tables.rows, self.basis
        figures = pooling.shifts(rows, partial(_solve, rows, basis, self.instruments), basis.region)
        warnings = basis.warnings + _unproxied_start(rows.sample.cells, basis)
        return Fit(self.evaluate, basis.settings, figures, warnings, record)

    def evaluate(self, target: Target, sums: Sequence[Sum] = REWARD) -> list[Scores]:
        return [scores.widened() for scores in self.under(self.tables.ask(target), sums)]

    def under(self, policy_at: PolicyAt, sums: Sequence[Sum]) -> list[Scores]:
        """With no allowance for smoothing."""
        found, used = self.tables.scores(policy_at, sums)
        figures = {**found[0].figures, "smoothing": self._smoothing(used)}
        return [replace(scores, figures=figures, sparse=self.basis.sparse) for scores in found]

    def _smoothing(self, used: list[Array]) -> float | None:
        """`used` is the last fold's visits."""
        if not self.basis.borrows or self.basis.proxies:
            return None
        total = noise = 0.0
        for (solver, *_), visits in zip(self.tables.folds[-1].solvers, used, strict=False):
            weights = solver.smooth(visits)
            total += float(np.vdot(visits, weights))
            noise += float(solver.counts @ weights.take(solver.pair) ** 2)
        return smoothing(total, noise)


def _solve(rows: Transitions, basis: Basis, instruments: Instruments | None, counts: Array) -> CanonicalSolver:
    smooth = basis.regression.smoother(rows.sample.cells.table(rows.pair, counts))
    return CanonicalSolver(rows.pair, counts, smooth, instruments.correction(counts, counts) if instruments else None)


def _unproxied_start(cells: Cells, basis: Basis) -> tuple[Caveat, ...]:
    """Without a prior step, the first step borrows its bridges from later steps in the same context."""
    if basis.proxies is None or cells.first_step:
        return ()
    group = basis.proxies.group[cells.cell]
    starts, total = (np.bincount(each, minlength=basis.proxies.n_groups) for each in (group[cells.steps.first], group))
    return caveats.NO_FIRST_STEP_PROXY.check(share(starts, starts > _MOSTLY_STARTS * total))
