"""A DataFrame as a `Sheet`, whatever holds its columns."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.layout import UNSEEN, Layout
from proxrl_envs.formats.tables.names import SEEN, separated, split_prefix
from proxrl_envs.formats.tables.sheet import Sheet, is_asked_for, tidy


def of_frame(frame: Any, layout: Layout, labels: Sequence[str], notes: list[str]) -> Sheet:
    index, levels = frame.index, _levels(frame, layout, labels, notes)
    numbered = not levels and index.dtype.kind in "iu" and index.is_unique and not index.hasnans
    frame = frame.copy(deep=False) if numbered else frame.reset_index(drop=True)
    for place, (level, name) in enumerate(levels.items()):
        frame.insert(place, name, index.get_level_values(level).array, allow_duplicates=True)
    for position in range(frame.shape[1]):
        if (plain := _plain(column := frame.iloc[:, position])) is not column:
            frame.isetitem(position, plain.array)
    return tidy(frame, list(frame.columns), layout, layout.decimal, notes)


def _levels(frame: Any, layout: Layout, labels: Sequence[str], notes: list[str]) -> dict[int, str]:
    """The levels of the index that are read as columns, with their names. An unnamed one only if it is asked for."""
    index, levels, columns = frame.index, {}, set(map(folded, frame.columns))
    for level, own in enumerate(index.names):
        name = f"level_{level}" if own is None else str(own)
        if folded(name) in columns:
            continue
        listed = {folded(part) for each in (*layout.action_columns, *labels) for part in separated(each, [name])}
        if folded(name) in listed or is_asked_for(name, layout) or split_prefix(name, SEEN + UNSEEN)[0]:
            levels[level] = name
        elif own is not None and index.nlevels == 1 and index.is_unique:
            notes.append(f"The index {name!r} only names the rows, and was left out. To read it, call reset_index().")
        elif own is not None:
            levels[level] = name
    return levels


def _plain(column: Any) -> Any:
    """In a type that the readers of cells know: NumPy's, whole numbers or flags with gaps, text, or categories."""
    kind = column.dtype
    if isinstance(kind, pd.SparseDtype):
        return _plain(column.sparse.to_dense())
    if isinstance(kind, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(kind, pd.CategoricalDtype):
        is_plain = kind.categories.dtype.kind not in "Mm" and not _may_hold_decimals(kind.categories)
        return column if is_plain else _plain(column.astype(kind.categories.dtype))
    if kind.kind in "iufb" and hasattr(kind, "numpy_dtype"):  # nullable, or Arrow's
        if kind.kind == "f":
            return _plain(pd.Series(column.to_numpy(kind.numpy_dtype, na_value=np.nan)))
        known = pd.array(column.to_numpy(kind.numpy_dtype, na_value=False if kind.kind == "b" else 0))
        return pd.Series(known).mask(column.isna().to_numpy()) if column.hasnans else column.astype(kind.numpy_dtype)
    if isinstance(kind, pd.ArrowDtype):
        return _plain(column.array.__arrow_array__().to_pandas(date_as_object=False))
    if kind == np.float16:  # as it is printed, or 0.3 would lie above the edge 0.3
        return pd.Series(column.to_numpy().astype(str).astype(float))
    if _may_hold_decimals(column):
        return pd.Series([_number(c) if isinstance(c, Decimal) else c for c in column], dtype=object).infer_objects()
    return column


def _may_hold_decimals(cells: Any) -> bool:
    return cells.dtype == object and pd.api.types.infer_dtype(cells) in ("decimal", "mixed", "mixed-integer")


def _number(cell: Decimal) -> float | str:
    """A whole number too long for a float is likely an id, and keeps its digits."""
    return str(int(cell)) if 2**53 <= abs(number := float(cell)) < 1e80 and cell == int(cell) else number
