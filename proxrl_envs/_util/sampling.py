"""Drawing from many categorical distributions at once."""

from array import array
from bisect import bisect_right
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from proxrl_envs._util.arrays import Array, narrowed

_TABLE_SIZE = 6_000_000
_NEIGHBOURS = 3  # outcomes that are tried in turn where several share a slot; a search of all is slow


class RowSampler:
    """Inverse-CDF draws from the rows of a sparse stochastic matrix.

    Each row's unit interval is cut into equal slots. Most lie within one outcome, so most draws are a single
    look-up, and only the rest need a search.
    """

    def __init__(self, rows: Any) -> None:
        matrix = sparse.csr_array(rows)
        matrix.eliminate_zeros()
        self._starts = matrix.indptr.astype(np.intp)
        self._outcomes = matrix.indices.astype(np.intp)
        self._row = np.repeat(np.arange(matrix.shape[0]), np.diff(self._starts))
        self._certain = len(self._row) == matrix.shape[0]
        running = np.cumsum(matrix.data)
        before = np.concatenate([[0.0], running])[self._starts[:-1]]
        self._cdf = np.minimum(running - before[self._row], 1.0)
        self._cdf[self._starts[1:] - 1] = 1.0
        self._slots = 1 << int(np.clip(np.log2(_TABLE_SIZE / matrix.shape[0]), 2, 10))

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The CDFs end to end, in slots; and each slot's outcome. Where several meet, the first one's place in its row,
        with its bits inverted.
        """
        edges = (self._row + self._cdf) * self._slots
        table = np.repeat(narrowed(self._outcomes), np.diff(np.ceil(edges).astype(np.intp), prepend=0))
        inside = np.flatnonzero(edges % 1 > 0)
        shared, first = np.unique(edges[inside].astype(np.intp), return_index=True)
        table[shared] = ~(inside - self._starts[self._row[inside]])[first]
        return edges, table

    @cached_property
    def _plain(self) -> tuple["array[float]", list[int], "array[int]"]:
        """The CDFs, each row's start and the outcomes, as Python indexes them quickest."""
        outcomes = array("q", self._outcomes.astype(np.int64).tobytes())
        return array("d", self._cdf.tobytes()), self._starts.tolist(), outcomes

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        if self._certain:
            return np.asarray(self._outcomes.take(rows))
        edges, table = self._tables
        # The factor just below 1 keeps rounding from carrying a draw into the next row.
        position = rng.random(len(rows))
        position *= self._slots * (1 - 1e-9)
        position += rows * self._slots
        drawn = table.take(position.astype(np.intp))
        unsure = np.flatnonzero(drawn < 0)
        drawn, position = drawn.astype(np.intp), position.take(unsure)
        at = self._starts.take(rows.take(unsure)) + ~drawn.take(unsure)
        for _ in range(_NEIGHBOURS):
            at += edges.take(at) <= position
        further = np.flatnonzero(edges.take(at) <= position)
        at[further] = np.searchsorted(edges, position.take(further), side="right")
        drawn[unsure] = self._outcomes.take(at)
        return np.asarray(drawn)

    def draw_with_chance(self, table: Array, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws, and the probability of each in `table`, which is this sampler's matrix in dense form."""
        drawn = self.draw(rows, rng)
        return drawn, table.take(rows * table.shape[1] + drawn)

    def draw_one(self, row: int, rng: np.random.Generator) -> int:
        """One draw, without the overhead of array operations."""
        cdf, starts, outcomes = self._plain
        return outcomes[row if self._certain else bisect_right(cdf, rng.random(), starts[row], starts[row + 1])]


def draw_actions(probabilities: Array, rng: np.random.Generator) -> Array:
    """One draw from each row of a dense matrix that is used only once."""
    cdf = probabilities.cumsum(1)
    return np.asarray((cdf <= rng.random((len(cdf), 1)) * cdf[:, -1:]).sum(1))
