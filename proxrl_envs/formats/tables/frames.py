"""A DataFrame as a `Sheet`, whatever holds its columns."""

from typing import Any

import pandas as pd

from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.sheet import Sheet, tidy


def of_frame(frame: Any, layout: Layout, notes: list[str]) -> Sheet:
    named = {folded(name) for name in frame.index.names if name is not None}
    # With no episode column, an index such as (patient, visit) is the only sign that rows belong together.
    groups = named and folded(layout.episode) not in map(folded, frame.columns)
    if named & layout.among(named | set(map(str, frame.columns))).required or (
        groups and not frame.index.get_level_values(0).is_unique
    ):
        frame = frame.reset_index(drop=all(name in frame.columns for name in frame.index.names))
    numbered = frame.index.dtype.kind in "iu" and frame.index.is_unique and not frame.index.hasnans
    frame = frame.copy(deep=False) if numbered else frame.reset_index(drop=True)
    for position in range(frame.shape[1]):
        if (plain := _plain(column := frame.iloc[:, position])) is not column:
            frame.isetitem(position, plain.array)
    return tidy(frame, list(frame.columns), layout, layout.decimal, notes)


def _plain(column: Any) -> Any:
    """In one of the types that the readers of cells know: NumPy's, nullable numbers, text, or categories of text."""
    kind = column.dtype
    if isinstance(kind, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(kind, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(kind, pd.CategoricalDtype) and kind.categories.dtype.kind in "Mm":
        return _plain(column.astype(kind.categories.dtype))
    if isinstance(kind, pd.ArrowDtype) and kind.kind not in "iufbU":
        cells = column.array.__arrow_array__().to_pandas(date_as_object=False)
        return _plain(cells)
    return column
