"""Regression on features, with coefficients that actions share and coefficients of each action's own."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.belief.crossfit import gram

CONSTANT, BELIEF, PROXY, CONTEXT, KERNEL, NETWORK, POLICY = range(7)  # the kinds of feature
STATE_KINDS = (BELIEF, PROXY, CONTEXT)
_RANGE = 1.0, 1e5  # of a ridge, in steps' worth of a standardised feature
_QUICK = 300_000  # actions times features cubed, below which every fold is held out in turn and not just the first


class Ridges(NamedTuple):
    """The penalties on the shared coefficients and on each action's departure from them, by kind or by feature."""

    shared: Array
    own: Array

    def of(self, kinds: Array) -> "Ridges":
        return Ridges(self.shared[kinds], self.own[kinds])


DEFAULT_RIDGES = Ridges(np.array([1e-3, 0.01, 0.01, 0.1, 10, 10, 10]), np.array([0.1, 1, 100, 100, 10, 10, 100]))
# The ridges that validation may move, as (shared or own, kind). Shrinking the belief's would bring confounding back.
_MOVABLE = ((0, KERNEL), (1, KERNEL), (0, NETWORK), (1, NETWORK), (1, CONTEXT), (0, CONTEXT), (1, PROXY))


@dataclass(frozen=True, eq=False)
class Inverse:
    """The symmetric map from moments to coefficients, both `(..., actions, features)`, at a cost linear in actions."""

    blocks: Array  # (..., actions, features, features)
    core: Array  # (..., features, features)
    own: Array

    @classmethod
    def of(cls, grams: Array, ridges: Ridges) -> "Inverse":
        blocks = np.linalg.inv(grams + np.diag(ridges.own))
        core = np.linalg.inv(ridges.own[:, None] * (blocks @ grams).sum(-3) + np.diag(ridges.shared))
        return cls(blocks, core, ridges.own)

    def __call__(self, moments: Array) -> Array:
        return self.columns(moments[..., None])[..., 0]

    def columns(self, moments: Array) -> Array:
        """The same for several outcomes, along a last axis."""
        apart, own = self.blocks @ moments, self.own[:, None]
        return np.asarray(apart + self.blocks @ (own * (self.core @ (own * apart.sum(-3))))[..., None, :, :])

    def padded(self, count: int) -> "Inverse":
        """With more features, whose coefficients are 0."""
        return Inverse(padded(self.blocks, count, 2), padded(self.core, count, 2), padded(self.own, count, 1))


def padded(array: Array, count: int, axes: int) -> Array:
    """With `count` zeros at the end of each of its last `axes`."""
    return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, count)] * axes)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The steps' features, sorted by stage, fold and action so that each combination is one slice.

    Attributes:
        order: `(steps,)`, the place in the log of each sorted row; `place` is its inverse.
        edges: Where each slice starts, flat; `shape` is `(stages, folds, actions)`.
    """

    features: Array
    kinds: Array
    order: Array
    place: Array
    edges: Array
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, features: Array, kinds: Array, places: tuple[Array, ...], shape: tuple[int, int, int]) -> "Blocks":
        """`places` are each step's stage, fold and action."""
        key = np.ravel_multi_index(places, shape)
        order, edges = np.argsort(key, kind="stable"), np.append(0, np.bincount(key, None, np.prod(shape)).cumsum())
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        return cls(features[order], kinds, order, place, edges, shape)

    def slices(self, stage: int) -> list[tuple[int, int, slice]]:
        """`(fold, action, rows)`, for each combination that has any."""
        _, n_folds, n_actions = self.shape
        edges = self.edges[stage * n_folds * n_actions :].tolist()
        pairs = enumerate(product(range(n_folds), range(n_actions)))
        return [(*pair, slice(edges[i], edges[i + 1])) for i, pair in pairs if edges[i] < edges[i + 1]]

    def grams(self, stage: int, weights: Array | None = None) -> Array:
        """`(folds, actions, features, features)`. Here and below, arrays by step are sorted."""
        grams = np.zeros((*self.shape[1:], *self.features.shape[1:] * 2))
        for fold, action, rows in self.slices(stage):
            grams[fold, action] = gram(self.features[rows], None if weights is None else weights[rows])
        return grams

    def moments(self, stage: int, outcomes: Array) -> Array:
        """`(folds, actions, features, k)`, from `outcomes` `(steps, k)`."""
        moments = np.zeros((*self.shape[1:], self.features.shape[1], outcomes.shape[1]))
        for fold, action, rows in self.slices(stage):
            moments[fold, action] = self.features[rows].T @ outcomes[rows]
        return moments

    def crossed(self, stage: int, size: int, weights: Array) -> Array:
        """The columns of `grams` after the first `size`."""
        return self.moments(stage, self.features[:, size:] * weights[:, None].astype(np.float32))

    def leverage(self, stage: int, inverse: Inverse, out: Array) -> None:
        """Fills `out` `(steps,)` with each held-out step's leverage under the other folds' fit."""
        tied = inverse.blocks * inverse.own
        whole = (inverse.blocks + tied @ inverse.core[:, None] @ tied.mT).astype(np.float32)
        for fold, action, rows in self.slices(stage):
            out[rows] = np.einsum("ri,ri->r", self.features[rows] @ whole[fold, action], self.features[rows]).clip(0)


def extended(grams: Array, crossed: Array) -> Array:
    """Gram matrices, from those of the leading features and the further columns."""
    size, grams = grams.shape[-1], padded(grams, crossed.shape[-1], 2)
    grams[..., size:], grams[..., size:, :] = crossed, crossed.mT
    return grams


def others(by_fold: Array) -> Array:
    """For each fold, the sum over all the rest."""
    return np.asarray(by_fold.sum(0) - by_fold)


def validated(kinds: Array, grams: Array, moments: Array) -> Ridges:
    """The ridges, by kind, under which held-out folds are predicted best; `moments` is `(folds, actions, features)`."""
    held = slice(None if grams.shape[1] * grams.shape[2] ** 3 < _QUICK else 1)
    training, sums, grams, moments = others(grams)[held], others(moments)[held], grams[held], moments[held]

    def loss(choice: Array) -> float:
        slopes = Inverse.of(training, Ridges(*choice).of(kinds))(sums)
        return float(np.vdot(slopes, (grams @ slopes[..., None])[..., 0] - 2 * moments))

    choice = np.array(DEFAULT_RIDGES)
    best = loss(choice)
    for place in (place for place in _MOVABLE if place[1] in kinds):
        start = choice[place]
        for factor in (10.0, 0.1):
            while choice[place] == start or (choice[place] > start) == (factor > 1):
                trial = choice.copy()
                trial[place] *= factor
                if not min(_RANGE[0], start) <= trial[place] <= _RANGE[1] or (now := loss(trial)) >= best - 1e-9 * abs(
                    best
                ):
                    break
                choice, best = trial, now
    return Ridges(*choice)
