"""Array aliases, and the numbering of distinct rows that both packages rely on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK = 1 << 14  # rows hashed at a time, so that the work stays in cache
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Distinct(NamedTuple):
    """Distinct values, numbered in order of first appearance."""

    codes: Array  # the number of each input
    first: Array  # for each number, the index of its first input

    @property
    def size(self) -> int:
        return len(self.first)


def distinct(keys: Array) -> Distinct:
    """Number the distinct values of a vector of non-negative integers."""
    n = len(keys)
    size = int(keys.max(initial=0)) + 1
    if size > 4 * n:
        keys, size = _ranks(keys)
    first = np.full(size, n)
    np.minimum.at(first, keys, np.arange(n))
    seen = np.flatnonzero(first < n)
    seen = seen[np.argsort(first[seen])]
    number = np.empty(size, np.intp)
    number[seen] = np.arange(len(seen))
    return Distinct(number[keys], first[seen])


def distinct_tuples(*columns: Array) -> Distinct:
    """Number the distinct tuples across vectors of non-negative integers."""
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        radix = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * radix >= 1 << 62:
            keys = distinct(keys).codes
        keys *= radix
        keys += column
    return distinct(keys)


def distinct_rows(rows: Array) -> Distinct:
    """Number the distinct rows of an array, by a 64-bit hash: far faster than sorting the rows."""
    rows = as_columns(rows)
    keys = np.zeros(len(rows), np.uint64)
    for start in range(0, len(rows), _CHUNK):
        # Adding 0.0 turns -0.0 into 0.0, whose bits differ.
        columns = np.add(rows[start : start + _CHUNK].T, 0.0, dtype=np.float64, order="C")
        key = keys[start : start + _CHUNK]
        for column in columns.view(np.uint64):
            key ^= column
            for _ in range(2):
                key ^= key >> np.uint64(32)
                key *= _MULTIPLIER
    return distinct(_ranks(keys)[0])


def places(rows: Array, among: Array) -> Array:
    """The index of each of some rows `among` distinct ones, which hold them all."""
    return distinct_rows(np.concatenate([among, rows])).codes[len(among) :]


def _ranks(keys: Array) -> tuple[Array, int]:
    ordered = np.sort(keys)
    values = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    return np.searchsorted(values, keys), len(values)


def as_columns(rows: Array) -> Array:
    """View `(n, ...)` as `(n, columns)`."""
    return rows.reshape(len(rows), int(np.prod(rows.shape[1:])))


def one_hot(codes: Array, size: int) -> Array:
    """Indicator rows; a negative code gives a row of zeros."""
    return np.asarray(codes[..., None] == np.arange(size), np.float64)


def group_sums(group: Array, table: Array) -> Array:
    """The sums of a table's rows, with a row for each group."""
    return np.column_stack([np.bincount(group, column) for column in table.T])


def read_only(array: Array) -> Array:
    """A view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view


def table_sums(index: Array, weights: Array | None, shape: tuple[int, ...]) -> Array:
    """A table of the sums of `weights`, by their `index` into it when flat."""
    return np.bincount(index, weights, int(np.prod(shape))).reshape(shape).astype(np.float64, copy=False)
