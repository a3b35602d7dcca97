"""Tables and kernels in the marginal recursion."""

from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval.bridges.canonical.basis import Basis
from proxrl_eval.bridges.canonical.solver import CanonicalSolver
from proxrl_eval.bridges.recursion import PolicyAt, Recursion, Transitions
from proxrl_eval.caveats import Caveat
from proxrl_eval.proxies.cells import Cells
from proxrl_eval.results.diagnostics import share, smoothing
from proxrl_eval.results.scores import Scores

_MOSTLY_STARTS = 0.95  # of a context's steps, beyond which later steps hardly reach it


@dataclass(frozen=True, eq=False)
class CanonicalBridges:
    recursion: Recursion[CanonicalSolver]
    basis: Basis
    figures: dict[str, float]
    warnings: tuple[Caveat, ...]

    @classmethod
    def of(cls, rows: Transitions, basis: Basis) -> "CanonicalBridges":
        instruments = basis.instruments(rows.proxy, rows.cell, rows.action)

        def solve(counts: Array) -> CanonicalSolver:
            smooth = basis.regression.smoother(rows.sample.cells.table(rows.pair, counts))
            correction = instruments.correction(counts, counts) if instruments else None
            return CanonicalSolver(rows.pair, counts, smooth, correction)

        return cls(Recursion.of(rows, solve, basis.region), basis, {}, ())

    def checked(self, figures: dict[str, float]) -> "CanonicalBridges":
        """With what the checks of the fit found."""
        unproxied = _unproxied_start(self.recursion.sample.cells, self.basis)
        return replace(self, figures=figures, warnings=self.basis.warnings + unproxied)

    def scores(self, target: Target) -> Scores:
        return self.noise_alone(self.recursion.ask(target)).widened()

    def noise_alone(self, policy_at: PolicyAt) -> Scores:
        scores, used = self.recursion.scores(policy_at)
        figures = {**scores.figures, **self.figures, "smoothing": self._smoothing(used)}
        basis = self.basis
        return replace(scores, figures=figures, settings=basis.settings, warnings=self.warnings, sparse=basis.sparse)

    def _smoothing(self, used: list[Array]) -> float | None:
        """`used` is the last fold's visits."""
        if not self.basis.borrows or self.basis.proxies:
            return None
        total = noise = 0.0
        for parts, visits in zip(self.recursion.folds[-1].stages, used, strict=False):
            solver = parts[0].solver
            weights = solver.smooth(visits)
            total += float(np.vdot(visits, weights))
            noise += float(solver.counts @ weights.take(solver.pair) ** 2)
        return smoothing(total, noise)


def _unproxied_start(cells: Cells, basis: Basis) -> tuple[Caveat, ...]:
    """Without a prior step, the first step borrows its bridges from later steps in the same context."""
    if basis.proxies is None or cells.first_step:
        return ()
    group = basis.proxies.group[cells.cell]
    starts, total = (np.bincount(each, minlength=basis.proxies.n_groups) for each in (group[cells.steps.first], group))
    return caveats.NO_FIRST_STEP_PROXY.check(share(starts, starts > _MOSTLY_STARTS * total))
