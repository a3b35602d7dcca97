"""One weighted solve of both bridges, for either estimator: the ordinary regression, and the proximal correction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from proxrl_envs._util.arrays import Array, table_sums
from proxrl_eval.bridges import equations
from proxrl_eval.bridges.canonical.basis import Basis
from proxrl_eval.bridges.canonical.correction import Correction, Instruments
from proxrl_eval.bridges.canonical.regression import Smoother
from proxrl_eval.bridges.learner import ValueBridge, WeightBridge, Weighted
from proxrl_eval.results.diagnostics import Strength
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.stages import Stage

# When h is fitted on every step it is the better bridge, so q is solved as if on this many times fewer.
_CAUTION = 4.0


@dataclass(frozen=True, eq=False)
class CanonicalSolver:
    """A `Solver` with h = pi Q + c, where the correction c has E[c - pi (Y - Q) | Z, X, A] = 0.

    The transposes of the two maps give the weights.
    """

    pair: Array  # (rows,), the index into a flat table of (cell, action)
    counts: Array  # (rows,)
    smooth: Smoother
    correction: Correction | None

    def values(self, sums: Array, policy: Array) -> tuple[Array, Array]:
        regression = self.smooth(table_sums(self.pair, sums, policy.shape))
        if self.correction is None:
            return regression, policy * regression
        residuals = policy.take(self.pair) * (sums - self.counts * regression.take(self.pair))
        return regression, policy * regression + self.correction.value_bridge(residuals)

    def weights(self, visits: Array, policy: Array) -> tuple[Array, Array]:
        proximal, left = self.resolve(visits, policy)
        return proximal, self.smooth(left).take(self.pair)

    def resolve(self, visits: Array, policy: Array) -> tuple[Array, Array]:
        """The weight bridge `(rows,)`, and the target's visits `(cells, actions)` that it leaves unaccounted for."""
        if self.correction is None:
            return np.zeros(len(self.pair)), policy * visits[:, None]
        proximal = self.correction.weight_bridge(visits)
        return proximal, policy * (visits[:, None] - table_sums(self.pair, self.counts * proximal, policy.shape))

    def strengths(self, used: Array) -> Sequence[Strength]:
        return [self.correction.strength(used)] if self.correction else []


@dataclass(frozen=True, eq=False)
class CanonicalStep:
    """The ordinary fit with a proximal correction, as in the marginal estimator, under the weights eta."""

    cells: Cells
    basis: Basis
    stage: Stage
    _unweighted: dict[int, tuple[Smoother, Correction | None]] = field(default_factory=dict)

    @cached_property
    def instruments(self) -> Instruments | None:
        return self.basis.instruments(self.stage.proxy, self.stage.cell, self.stage.action)

    def _table(self, values: Array) -> Array:
        return self.cells.table(self.stage.pair, values)

    def unweighted(self, seen: Weighted) -> tuple[Smoother, Correction | None]:
        """The solves without eta, which every policy shares."""
        if seen.fold not in self._unweighted:
            counts = seen.counts
            correction = self.instruments.correction(counts, counts) if self.instruments else None
            self._unweighted[seen.fold] = self.basis.regression.smoother(self._table(counts)), correction
        return self._unweighted[seen.fold]

    def weight_bridge(self, seen: Weighted) -> WeightBridge:
        stage, size = self.stage, self.cells.size
        proximal, correction = np.zeros(len(seen.eta)), None
        if self.instruments:
            correction = self.instruments.correction(seen.eta, (_CAUTION if seen.markov else 1) * seen.eta**2)
            proximal = correction.weight_bridge(np.bincount(stage.cell, seen.eta, size))
        # An inverse propensity for what is left, fitted only where the target's actions need it.
        wanted = self.cells.spread(stage.cell, seen.eta, seen.policy)
        used = seen.eta * seen.chosen
        unit = np.abs(used).sum() / ((used @ used) or 1.0) or 1.0  # scales the weights to their effective count
        smooth = self.basis.regression.smoother(self._table(unit * np.abs(used)))
        fallback = smooth(unit * (wanted - self._table(used * proximal))).take(stage.pair) * used.any()
        if correction is None:
            return WeightBridge(fallback, fallback)
        # With proxies the fallback is only a diagnostic. It depends on W, so in q it would undo what h gets right.
        scale = equations.mean_one_scale(seen.eta @ seen.policy.sum(1), used @ proximal)
        return WeightBridge(scale * proximal, fallback, self.unweighted(seen)[1] if seen.markov else correction)

    def value_bridge(self, seen: Weighted, q: WeightBridge, outcome: Array, smooth_outcome: Array) -> ValueBridge:
        stage = self.stage
        smooth, plain = self.unweighted(seen)
        regression = smooth(self._table(smooth_outcome * seen.counts))
        taken = seen.chosen * regression.take(stage.pair)
        total = np.einsum("ij,ij->i", seen.policy, regression.take(stage.cell, axis=0))
        if plain is None or q.solve is None:
            return ValueBridge(taken, total)
        # Unless the policy reads beyond the cell, h does not depend on how the past was chosen, so every step can
        # inform it, whatever its eta. If it does, this is still a far better start than the regression.
        bridge = plain.value_bridge(seen.counts * (seen.chosen * smooth_outcome - taken))
        if not seen.markov:
            bridge += q.solve.value_bridge(seen.eta * (seen.chosen * outcome - taken - bridge.take(stage.pair)))
        return ValueBridge(taken + bridge.take(stage.pair), total + bridge.sum(1).take(stage.cell))

    def strengths(self, seen: Weighted, q: WeightBridge, used: Array) -> Sequence[Strength]:
        correction = q.solve or self.unweighted(seen)[1]
        return [correction.strength(used)] if correction else []
