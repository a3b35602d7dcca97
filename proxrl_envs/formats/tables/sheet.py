"""A table as it was found: named columns of cells, and where each row stands in its file."""

import gzip
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from proxrl_envs import checks
from proxrl_envs.arrays import Array
from proxrl_envs.formats.tables.layout import MAX_COLUMNS, MAX_ROWS, Layout, find, folded

HEADER_SEARCH = 100  # rows that may stand above the header


@dataclass(frozen=True, eq=False)
class Sheet:
    """
    Attributes:
        frame: Its index holds the row numbers that a person would see.
        decimal: The decimal mark that the file as a whole shows, if it shows one.
        notes: Choices made in reading it, for the user to see.
        guarded: Whether a label that looks like a formula may have an apostrophe before it.
    """

    frame: Any
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    guarded: bool = False

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def take(self, rows: Array) -> "Sheet":
        return replace(self, frame=self.frame.iloc[rows])

    def where(self, name: str, position: int) -> str:
        return f"row {self.frame.index[position]}, column {name!r}"

    def refuse(self, name: str, bad: Array, problem: str) -> NoReturn:
        """Name the first bad cell of a column. `problem` may hold `{}`, for the cell's value."""
        positions = np.flatnonzero(bad)
        first = int(positions[np.argmin(self.frame.index[positions])])
        others = f" ({len(positions) - 1:,} more rows are like it)" * (len(positions) > 1)
        value = repr(str(self.frame[name].iloc[first])[:60])
        raise ValueError(f"{self.where(name, first)}: {problem.replace('{}', value, 1)}{others}")


def open_sheet(source: Any, layout: Layout, labels: Sequence[str]) -> Sheet:
    """`labels` are further columns to keep as they are spelled, such as those of proposed actions."""
    if isinstance(source, pd.DataFrame):
        return _of_frame(source, layout)
    with Path(source).open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        checks.require("pyarrow", "parquet")
        check_size(checks.require("pyarrow.parquet", "parquet").read_metadata(source).num_rows, 0)
        return _of_frame(pd.read_parquet(source), layout)
    if magic == b"PK\x03\x04":
        return _of_workbook(source, layout)
    if magic == b"\xd0\xcf\x11\xe0":
        raise ValueError("this is an old .xls or a password-protected workbook; save it as .xlsx or CSV")
    from proxrl_envs.formats.tables.text import read_text

    content = Path(source).read_bytes()
    try:
        return read_text(gzip.decompress(content) if magic[:2] == b"\x1f\x8b" else content, layout, labels)
    except EOFError as error:
        raise ValueError("the compressed file is cut off") from error


def check_size(rows: int, columns: int) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise ValueError(f"the table has {count:,} {what}, above the limit of {limit:,}")


def header_score(cells: Sequence[Any], layout: Layout) -> tuple[int, int]:
    """The header is the first row with the most required names, and among those the widest."""
    names = {folded(cell) for cell in cells[: MAX_COLUMNS + 1]} - {""}
    return len(layout.required & names), len(names) if not layout.required <= names else 0


def tidy(frame: Any, header: Sequence[Any], first_row: int, decimal: str | None, notes: list[str]) -> Sheet:
    """Name the columns, number the rows, and drop what holds nothing."""
    check_size(*frame.shape)
    frame = frame.set_axis(pd.RangeIndex(first_row, first_row + len(frame)))
    kept: dict[str, Any] = {}
    for position, cell in enumerate(header):
        name, column = " ".join(str(cell).replace("\ufeff", "").split()), frame.iloc[:, position]
        if name in ("", "Unnamed: 0"):
            if _blank(column).all():
                continue
            if position == 0 and column[~_blank(column)].is_unique:
                notes.append("The unnamed first column numbers the rows, and was left out.")
                continue
            name = f"column {position + 1}"
        if folded(name) in map(folded, kept):
            raise ValueError(f"two columns are named {name!r}; rename one")
        kept[name] = column
    frame, empty = pd.DataFrame(kept, copy=False), np.arange(len(frame))
    for name in kept:
        empty = empty[_blank(frame[name].iloc[empty])]
    if len(empty) == len(frame):
        raise ValueError("the table has no rows")
    return Sheet(frame.drop(index=frame.index[empty]) if len(empty) else frame, decimal, notes)


def _blank(column: Any) -> Array:
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column.isna())
    codes, values = factorised(column)
    return np.array([*(not str(value).strip() for value in values), True])[codes]


def factorised(column: Any) -> tuple[Array, list[Any]]:
    """Codes, -1 for an empty cell, and the distinct values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(f"column {column.name!r} holds lists; give each value a column of its own") from error
    return codes, values.tolist()


def _of_frame(frame: Any, layout: Layout) -> Sheet:
    if any(name is not None and folded(name) in layout.required for name in frame.index.names):
        frame = frame.reset_index()
    return tidy(frame, list(frame.columns), 0, layout.decimal, [])


def _of_workbook(path: Any, layout: Layout) -> Sheet:
    checks.require("openpyxl", "excel")
    try:
        with Path(path).open("rb") as file:
            sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"this is not an .xlsx workbook, or is damaged ({error})") from error
    if layout.sheet is not None:
        name = find(layout.sheet, list(sheets), "sheet")
        sheets = {name: sheets[name]}
    scores = {
        name: [header_score(row, layout) for row in cells.head(HEADER_SEARCH).to_numpy().tolist()]
        for name, cells in sheets.items()
        if len(cells)
    }
    if not scores:
        raise ValueError("the workbook is empty")
    best = max(scores, key=lambda name: max(scores[name]))
    if len(complete := [name for name in scores if max(scores[name])[0] == len(layout.required)]) > 1:
        raise ValueError(
            f"sheets {complete[0]!r} and {complete[1]!r} both hold a log; choose one with the sheet option"
        )
    row, cells = scores[best].index(max(scores[best])), sheets[best]
    notes = [f"Read from sheet {best!r}."] * (len(sheets) > 1)
    return tidy(cells.iloc[row + 1 :], cells.iloc[row].fillna("").tolist(), row + 2, layout.decimal, notes)
