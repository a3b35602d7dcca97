"""The ordinary fit: regression on (cell, action), towards which the bridges are shrunk.

One model serves tables and kernels. A cell's value is a smooth function plus an effect of its own, both with
Gaussian priors, so a well-logged cell gets its mean and a thin one borrows from its neighbours. The map
from sums to fitted values is symmetric: applied to a target's visits, it gives the balancing weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval.bridges.canonical import evidence
from proxrl_eval.numerics import kernels, linear, ridge
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.cells import Cells

Smoother = Callable[[Array], Array]  # sums by (cell, action) -> fitted values by (cell, action)

_FLAT = 1e-9  # the precision of the intercept's prior
_N_FEATURES = 400  # more cost time in every solve, and gained nothing
_EVIDENCE_CELLS = 600  # the marginal likelihood is cubic in these
_FEATURE_BUDGET, _MIN_FEATURES = 2_000_000, 64  # every solve reads the table of cells by features twice
_NUGGET = 0.2  # a cell's own mean counts as much as its neighbours' after five steps
_OWN = 2.0  # the distance that sets each action apart from the rest
# The doubly robust step undoes most of a regression's shrinkage but none of its noise, so the estimate
# wants a larger ridge than the best prediction does.
_OVERSMOOTH = 6.0


class KernelSettings(Protocol):
    """What a user may fix; `None` is chosen from the data."""

    @property
    def bandwidth(self) -> float | None: ...
    @property
    def ridge(self) -> float | None: ...
    @property
    def n_features(self) -> int | None: ...


class Regressor(Protocol):
    def smoother(self, counts: Array) -> Smoother: ...


@dataclass(frozen=True, eq=False)
class Regression:
    """Each coefficient multiplies a column of `features` by a column of `actions`.

    The first columns are constant, and their product is the intercept.

    Attributes:
        spans: For each column of `actions`, the columns of `features` that it is paired with.
        ridge: The precision of each coefficient's prior, with the noise variance as the unit.
        nugget: The prior variance of a cell's own effect, in the same unit.
    """

    features: Array
    actions: Array
    spans: list[slice]
    ridge: float
    nugget: float

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        left = [np.arange(span.start, span.stop) for span in self.spans]
        return np.concatenate(left), np.repeat(np.arange(len(left)), [len(run) for run in left])

    def smoother(self, counts: Array) -> Smoother:
        shrink = 1 / (1 + self.nugget * counts)
        grams = [linear.gram(self.features[column > 0], column[column > 0]) for column in (counts * shrink).T]
        return partial(self._smooth, self.smooth_part(np.array(grams)), shrink)

    def _smooth(self, smooth_part: Smoother, shrink: Array, sums: Array) -> Array:
        return np.asarray(shrink * (smooth_part(shrink * sums) + self.nugget * sums))

    def smooth_part(self, grams: Array) -> Smoother:
        """The fit without the cells' own effects, from each action's Gram matrix of the features."""
        prior = np.where(np.arange(len(self._pairs[0])) == 0, _FLAT, self.ridge)
        return partial(self._solve, ridge.solver(self._gram(grams), prior))

    def _solve(self, solver: Callable[[Array], Array], sums: Array) -> Array:
        moments = ((sums.T @ self.features).T @ self.actions)[self._pairs]
        coefficients = np.zeros((self.features.shape[1], self.actions.shape[1]))
        coefficients[self._pairs] = solver(moments)
        return np.asarray(self.features @ (coefficients @ self.actions.T))

    def _gram(self, grams: Array) -> Array:
        """The coefficients' Gram matrix, of which only the upper triangle is complete."""
        left, right = self._pairs
        gram, top = np.zeros((len(left), len(left))), 0
        for j, span in enumerate(self.spans):
            mix = self.actions[:, j, None] * self.actions[:, right[top:]]
            size = span.stop - span.start
            gram[top : top + size, top:] = np.einsum("aik,ak->ik", grams[:, span].take(left[top:], axis=2), mix)
            top += size
        return gram


def table_regression(cells: Cells) -> Regression:
    """Cell means, each with one imaginary step at its action's mean."""
    n_actions = cells.steps.n_actions
    actions = np.column_stack([np.ones(n_actions), np.eye(n_actions)])
    return Regression(np.ones((cells.size, 1)), actions, [slice(0, 1)] * (n_actions + 1), ridge=1.0, nugget=1.0)


def kernel_regression(
    cells: Cells, points: Array, settings: KernelSettings, rng: np.random.Generator
) -> tuple[Regression, dict[str, Any]]:
    """The leading eigenfunctions of a product kernel over cells and actions, and what was chosen."""
    counts = cells.counts
    visits = counts.sum(1)
    effects = _action_effects(cells, points, rng)
    width = points.shape[1]
    lengths = settings.bandwidth or kernels.spread(points, visits), kernels.spread(effects, np.ones(len(effects)))
    start = 1 / np.repeat(lengths, [width, effects.shape[1]])
    sample = kernels.subsample(np.sqrt(counts.ravel()), _EVIDENCE_CELLS, rng)
    cell, action = np.divmod(sample, cells.steps.n_actions)
    rewards = z_scores(cells.steps.rewards[:, None])[:, 0]  # the one outcome that does not depend on the policy
    means = cells.table(cells.pair, cells.weights * rewards)[cell, action] / counts[cell, action]
    free = (np.arange(len(start)) >= width) | (settings.bandwidth is None)
    scales = evidence.most_likely(np.hstack([points[cell], effects[action]]), means, counts[cell, action], start, free)
    penalty = settings.ridge or _OVERSMOOTH * scales.ridge

    size = settings.n_features or _N_FEATURES
    most = settings.n_features or int(np.clip(_FEATURE_BUDGET // cells.size, _MIN_FEATURES, size))
    scaled = points * scales.columns[:width]
    features, variances = kernels.eigenfeatures(scaled, np.sqrt(visits), most, most + 100, rng)
    effects = effects * scales.columns[width:]
    actions, shares = kernels.eigenfeatures(effects, np.ones(len(effects)), size, len(effects), rng)
    leading = np.argsort(-np.outer(variances, shares).ravel(), kind="stable")[: size - 1]
    widths = np.bincount(leading % len(shares))
    features, actions = map(linear.with_constant, (features[:, : widths.max()], actions[:, : len(widths)]))
    # A cell that is seen once would only fit its own step, and hide that step's residual from the proxies.
    nugget = _NUGGET * float(np.average(visits > 1, weights=visits))
    regression = Regression(features, actions, [slice(0, 1), *(slice(1, 1 + int(n)) for n in widths)], penalty, nugget)
    bandwidth = tuple(float(f"{length:.3g}") for length in 1 / scales.columns[:width])
    return regression, {"bandwidth": bandwidth, "ridge": penalty, "n_features": len(leading) + 1}


def _action_effects(cells: Cells, points: Array, rng: np.random.Generator) -> Array:
    """Coordinates that put actions close when they move the next observation alike.

    Actions are only labels, so this is what lets a rare combination of treatments borrow from common ones.
    Each action also has a coordinate of its own, so that no two are tied together.
    """
    n_actions = cells.steps.n_actions
    rows = kernels.subsample(1.0 * (cells.successor < cells.size), 20_000, rng)
    design = np.hstack([one_hot(cells.steps.actions[rows], n_actions), points[cells.cell[rows]]])
    following = points[cells.successor[rows]]
    effects = ridge.solve(linear.gram(design), 1, design.T @ (following - following.sum(0) / max(len(rows), 1)))
    return np.hstack([effects[:n_actions], _OWN * np.eye(n_actions)])
