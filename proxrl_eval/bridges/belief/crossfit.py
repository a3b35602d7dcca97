"""Ridge regressions that predict each fold from the others, through the folds' moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util.lessons import ONCE, Lessons

_RIDGES = 10.0 ** np.arange(-1, 5)  # in steps' worth of a standardised column
_FREE = 1e-3  # enough to settle collinear columns
_ADDED = 1000.0  # the ridge on columns that are added later: they are many, and each adds noise
_CHUNK = 4096


def gram(rows: Array, weights: Array | None = None) -> Array:
    """Summed in double precision, which nearly collinear columns need, without a whole copy in it."""
    total = np.zeros((rows.shape[1],) * 2)
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK].astype(np.float64)
        if weights is not None:
            chunk *= np.sqrt(weights[start : start + _CHUNK, None])
        total += chunk.T @ chunk
    return total


@dataclass(frozen=True, eq=False)
class CrossRidge:
    """
    Attributes:
        members: The rows of each fold; `inputs` follow them.
        ridges: `(columns,)`, each coefficient's penalty.
        free: The number of leading columns that are never shrunk.
    """

    members: Sequence[Array]
    inputs: Sequence[Array]
    ridges: Array
    free: int

    @classmethod
    def of(cls, parts: Sequence[Array], fold: Array, used: Array, free: int, learned: Lessons = ONCE) -> "CrossRidge":
        """On the columns of `parts` side by side, and the rows where `used`."""
        members = [np.flatnonzero((fold == k) & used) for k in range(learned(fold.max) + 1)]
        inputs = [np.hstack([part[rows] for part in parts], dtype=np.float32) for rows in members]
        return cls(members, inputs, np.full(inputs[0].shape[1], _FREE), free)

    def extended(self, parts: Sequence[Array]) -> "CrossRidge":
        """With more columns."""
        more = [np.hstack([part[rows] for part in parts], dtype=np.float32) for rows in self.members]
        inputs = [np.hstack(pair) for pair in zip(self.inputs, more, strict=True)]
        ridges = np.append(self.ridges, np.full(more[0].shape[1], _ADDED))
        return replace(self, inputs=inputs, ridges=ridges)

    @cached_property
    def grams(self) -> Array:
        return np.array([gram(each) for each in self.inputs])

    def _moments(self, targets: Array) -> Array:
        pairs = zip(self.inputs, self.members, strict=True)
        return np.array([inputs.T @ targets[rows].astype(np.float32) for inputs, rows in pairs], np.float64)

    def tuned(self, targets: Array, learned: Lessons = ONCE) -> "CrossRidge":
        """With the ridge that predicts the first fold's `targets` `(rows, k)` best."""
        tuned = replace(self, ridges=learned(lambda: self._best_ridges(targets)))
        if learned.is_first:
            vars(tuned)["grams"] = self.grams  # the costly part, which the ridge does not change
        return tuned

    def _best_ridges(self, targets: Array) -> Array:
        moments, shrunk = self._moments(targets), np.arange(len(self.ridges)) >= self.free

        def loss(ridges: Array) -> float:
            slopes = np.linalg.solve(self.grams[1:].sum(0) + np.diag(ridges), moments[1:].sum(0))
            return float(np.vdot(slopes, self.grams[0] @ slopes - 2 * moments[0]))

        return min((np.where(shrunk, ridge, _FREE) for ridge in _RIDGES), key=loss)

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.grams.sum(0) - self.grams + np.diag(self.ridges))

    def predict(self, targets: Array, learned: Lessons = ONCE) -> Array:
        """`(rows, k)`, each fold's from a fit to the others; 0 on rows that are not used."""
        slopes, predictions = learned(lambda: self._slopes(targets)), np.zeros(targets.shape)
        for inputs, rows, each in zip(self.inputs, self.members, slopes, strict=True):
            predictions[rows] = inputs @ each.astype(np.float32)
        return predictions

    def _slopes(self, targets: Array) -> Array:
        moments = self._moments(targets)
        return np.asarray(self._inverses @ (moments.sum(0) - moments))
