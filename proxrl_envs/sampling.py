"""Drawing from many categorical distributions at once."""

from bisect import bisect_right
from typing import Any

import numpy as np
from scipy import sparse

from proxrl_envs.arrays import Array


class RowSampler:
    """Inverse-CDF draws from the rows of a sparse stochastic matrix.

    A guide table points each draw at or just before its answer, so a batch costs a few gathers
    however many outcomes a row has.
    """

    def __init__(self, rows: Any) -> None:
        matrix = sparse.csr_array(rows)
        matrix.eliminate_zeros()
        self._starts = matrix.indptr.astype(np.intp)
        self._outcomes = matrix.indices.astype(np.intp)
        self._widths = np.diff(self._starts)
        self._certain = bool((self._widths == 1).all())
        row = np.repeat(np.arange(matrix.shape[0]), self._widths)
        running = np.cumsum(matrix.data)
        before = np.concatenate([[0.0], running])[self._starts[:-1]]
        self._cdf = np.minimum(running - before[row], 1.0)
        self._cdf[self._starts[1:] - 1] = 1.0
        slot = (np.arange(len(row)) - self._starts[row]) / self._widths[row]
        guide = np.searchsorted(row + self._cdf, row + slot - 1e-9)
        self._guide = np.maximum(guide, self._starts[row])

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        if self._certain:
            return np.asarray(self._outcomes.take(rows))
        uniform = rng.random(len(rows))
        at = self._guide.take(self._starts.take(rows) + (uniform * self._widths.take(rows)).astype(np.intp))
        behind = np.flatnonzero(self._cdf.take(at) <= uniform)
        while len(behind):
            at[behind] += 1
            behind = behind[self._cdf.take(at.take(behind)) <= uniform.take(behind)]
        return np.asarray(self._outcomes.take(at))

    def draw_one(self, row: int, rng: np.random.Generator) -> int:
        """One draw, without the overhead of array operations."""
        if self._certain:
            return int(self._outcomes.item(row))
        at = bisect_right(self._cdf.data, rng.random(), self._starts.item(row), self._starts.item(row + 1))
        return int(self._outcomes.item(at))


def draw_actions(probabilities: Array, rng: np.random.Generator) -> Array:
    """One draw from each row of a dense matrix that is used only once."""
    cdf = probabilities.cumsum(1)
    return np.asarray((cdf <= rng.random((len(cdf), 1)) * cdf[:, -1:]).sum(1))
