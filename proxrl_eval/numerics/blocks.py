"""Rows of features sorted into blocks, and the sums over each block that a cross-fitted ridge needs."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics import linear, ridge
from proxrl_eval.numerics.folds import others

_RIDGES = 10.0 ** np.arange(-1, 5)  # in rows' worth of a standardised column
_FREE = 1e-3  # enough to settle collinear columns


@dataclass(frozen=True, eq=False)
class Blocks:
    """Features sorted by stage, fold and action, so that each combination is one slice. Arguments are sorted alike.

    Attributes:
        order: `(rows,)`, the original place of each sorted row; `place` is its inverse.
        edges: Where each slice starts, flat; `shape` is `(stages, folds, actions)`.
    """

    features: Array
    order: Array
    place: Array
    edges: Array
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, features: Array, places: tuple[Array | int, ...], shape: tuple[int, int, int]) -> "Blocks":
        """`places` are each row's stage, fold and action."""
        key = np.ravel_multi_index(places, shape)
        order, edges = np.argsort(key, kind="stable"), np.append(0, np.bincount(key, None, np.prod(shape)).cumsum())
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        return cls(features.take(order, axis=0), order, place, edges, shape)

    def slices(self, stage: int) -> list[tuple[int, int, slice]]:
        """`(fold, action, rows)`, for each combination that has any."""
        _, n_folds, n_actions = self.shape
        edges = self.edges[stage * n_folds * n_actions :].tolist()
        pairs = enumerate(product(range(n_folds), range(n_actions)))
        return [(*pair, slice(edges[i], edges[i + 1])) for i, pair in pairs if edges[i] < edges[i + 1]]

    def grams(self, stage: int, weights: Array) -> Array:
        """`(folds, actions, features, features)`."""
        grams = np.zeros((*self.shape[1:], *self.features.shape[1:] * 2))
        for fold, action, rows in self.slices(stage):
            grams[fold, action] = linear.gram(self.features[rows], weights[rows])
        return grams

    def moments(self, stage: int, outcomes: Array) -> Array:
        """`(folds, actions, features, k)`, from `outcomes` `(rows, k)` that are weighted already."""
        moments = np.zeros((*self.shape[1:], self.features.shape[1], outcomes.shape[1]))
        for fold, action, rows in self.slices(stage):
            moments[fold, action] = self.features[rows].T @ outcomes[rows]
        return moments

    def predict(self, slopes: Array) -> Array:
        """`(rows, k)` in their original order, from the first stage's `slopes`, shaped as `moments`; else 0."""
        predictions = np.zeros((len(self.order), slopes.shape[-1]))
        for fold, action, rows in self.slices(0):
            predictions[self.order[rows]] = self.features[rows] @ slopes[fold, action].astype(self.features.dtype)
        return predictions


@dataclass(frozen=True, eq=False)
class FoldRidge:
    """A ridge regression for each fold on the others, over the first stage of some blocks. Arguments are not sorted."""

    blocks: Blocks
    weights: Array
    inverses: Array
    penalty: Array

    @classmethod
    def fit(cls, blocks: Blocks, weights: Array, targets: Array, free: int) -> "FoldRidge":
        """With the ridge that predicts the first fold's `targets` best. The `free` leading columns have none."""
        grams, moments = blocks.grams(0, weights[blocks.order]), _moments(blocks, weights, targets)
        training, sums, shrunk = others(grams), others(moments), np.arange(grams.shape[-1]) >= free

        def loss(penalty: Array) -> float:
            return ridge.excess_loss(ridge.solve(training[0], penalty, sums[0]), grams[0], moments[0])

        best = min((np.where(shrunk, size, _FREE) for size in _RIDGES), key=loss)
        return cls(blocks, weights, ridge.inverse(training, best), best)

    @classmethod
    def of(cls, blocks: Blocks, weights: Array, penalty: Array) -> "FoldRidge":
        return cls(blocks, weights, ridge.inverse(others(blocks.grams(0, weights[blocks.order])), penalty), penalty)

    def slopes(self, targets: Array) -> Array:
        """For `Blocks.predict`, of any `targets` `(rows, k)`."""
        return np.asarray(self.inverses @ others(_moments(self.blocks, self.weights, targets)))


def _moments(blocks: Blocks, weights: Array, targets: Array) -> Array:
    return blocks.moments(0, (targets * weights[:, None]).astype(blocks.features.dtype)[blocks.order])
