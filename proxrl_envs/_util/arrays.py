"""Array aliases, and the numbering of distinct rows that both packages rely on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK = 1 << 14  # rows hashed at a time, so that the work stays in cache
_PROBES = 256  # rows that show most columns to be informative, which spares reading the rest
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
    each = np.arange(len(keys))
    earliest = _earliest(keys, each)
    first = np.flatnonzero(earliest == each)
    each[first] = np.arange(len(first))
    return Distinct(each.take(earliest), first)


def _earliest(keys: Array, places: Array, salt: int = 1) -> Array:
    """For each key, the least of the `places` that have it. It is a hash table, several times as fast as a sort.

    The earliest key in each bucket settles all that equal it. The few others go round again, under another hash.
    """
    size = int(keys.max(initial=0)) + 1
    if is_direct := size <= 4 * len(keys) + 1:
        bucket = keys.astype(np.intp, copy=False)
    else:
        bits = len(keys).bit_length() + 1
        mixed = keys.astype(np.uint64) * np.uint64(pow(int(_MULTIPLIER), salt, 1 << 64))
        mixed >>= np.uint64(64 - bits)
        bucket, size = mixed.view(np.int64), 1 << bits
    table = np.full(size, len(keys), np.int32 if len(keys) < 1 << 31 else np.intp)
    np.minimum.at(table, bucket, np.arange(len(keys), dtype=table.dtype))
    holder = table.take(bucket).astype(np.intp)
    earliest = holder if salt == 1 else places.take(holder)
    if not is_direct and len(others := np.flatnonzero(keys.take(holder) != keys)):
        earliest[others] = _earliest(keys.take(others), places.take(others), salt + 1)
    return np.asarray(earliest)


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
    return distinct(keys)


def places(rows: Array, among: Array) -> Array:
    """The index of each of some rows `among` distinct ones, which hold them all."""
    return distinct_rows(np.concatenate([among, rows])).codes[len(among) :]


def informative(columns: Array, first: Sequence[int] = ()) -> Array:
    """The indices of the `columns` `(rows, d)` that are neither constant nor a copy. Of copies, `first` stay."""
    order = np.argsort(~np.isin(np.arange(columns.shape[1]), first), kind="stable")
    probes = columns[:: 1 + len(columns) // _PROBES][:, order]
    seen: dict[bytes, int] = {}
    twin = np.array([seen.setdefault(probe.tobytes(), i) for probe, i in zip(probes.T + 0, order, strict=True)], int)
    doubtful = (twin != order) | (probes == probes[0]).all(0)
    own, twin = order[doubtful], twin[doubtful]
    values = columns[:, own]
    idle = (values == values[0]).all(0) | ((twin != own) & (values == columns[:, twin]).all(0))
    return np.setdiff1d(order, own[idle])


def as_columns(rows: Array) -> Array:
    """View `(n, ...)` as `(n, columns)`."""
    return rows.reshape(len(rows), int(np.prod(rows.shape[1:])))


def one_hot(codes: Array, size: int) -> Array:
    """Indicator rows; a negative code gives a row of zeros."""
    return np.asarray(codes[..., None] == np.arange(size), np.float64)


def group_sums(group: Array, table: Array) -> Array:
    """The sums of a table's rows, with a row for each group."""
    return np.column_stack([np.bincount(group, column) for column in table.T])


def narrowed(codes: Array) -> Array:
    """Codes from 0, in the smallest signed type that holds them."""
    return codes.astype(np.min_scalar_type(-int(codes.max(initial=0)) - 1))


def read_only(array: Array) -> Array:
    """A view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view


def table_sums(index: Array, weights: Array | None, shape: tuple[int, ...]) -> Array:
    """A table of the sums of `weights`, by their `index` into it when flat."""
    return np.bincount(index, weights, int(np.prod(shape))).reshape(shape).astype(np.float64, copy=False)
