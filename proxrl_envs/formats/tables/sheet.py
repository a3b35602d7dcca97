"""A table as it was found: named columns of cells, and where each row stands in its file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.choices import Choices
from proxrl_envs.formats.tables.layout import MAX_COLUMNS, MAX_ROWS, Layout
from proxrl_envs.formats.tables.refusals import NoRows

HEADER_SEARCH = 100  # rows that may stand above the header
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)*|\.\.\.1|row\.?names")  # or as pandas and R name an unnamed column
_NUMERAL = re.compile(r"[-+.,\d]+")


@dataclass(frozen=True, eq=False)
class Sheet:
    """
    Attributes:
        frame: Its index holds the row numbers that a person would see.
        decimal: The decimal mark that the file as a whole shows, if it shows one.
        notes: Choices made in reading it, for the user to see.
        guarded: Whether a label that looks like a formula may have an apostrophe before it.
        choices: Makes those that the other files of a log must share.
    """

    frame: Any
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    guarded: bool = False
    choices: Choices = field(default_factory=Choices)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def take(self, rows: Array, *names: str) -> "Sheet":
        """Some rows, of the named columns or else of all."""
        frame = self.frame[list(names)] if names else self.frame
        return replace(self, frame=frame.iloc[rows if len(rows) else slice(0)])  # taking joins a column's chunks

    def coded(self, name: str) -> "Sheet":
        """One column, with its text hashed once for all who read it."""
        column = self.frame[name]
        if column.dtype.kind == "O":
            codes, values = factorised(column)
            column = pd.Series(pd.Categorical.from_codes(codes, pd.Index(values, dtype=object)), column.index)
        return replace(self, frame=pd.DataFrame({name: column}, copy=False))

    def where(self, name: str, position: int) -> str:
        return f"row {self.frame.index[position]}, column {name!r}"

    def refuse(self, name: str, bad: Array, problem: str) -> NoReturn:
        raise ValueError(self.complaint(name, bad, problem))

    def complaint(self, name: str, bad: Array, problem: str) -> str:
        """Name the first bad cell of a column. `problem` may hold `{}`, for the cell's value."""
        positions = np.flatnonzero(bad)
        first = int(positions[np.argmin(self.frame.index[positions])])
        others = f" ({len(positions) - 1:,} more rows are like it)" * (len(positions) > 1)
        value = repr(str(self.frame[name].iloc[first])[:60])
        return f"{self.where(name, first)}: {problem.replace('{}', value, 1)}{others}"


def check_size(rows: int, columns: int) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise ValueError(f"the table has more {what} than the limit of {limit:,}")


def header_score(cells: Sequence[Any], layout: Layout) -> tuple[int, int, int]:
    """The header is the first row with the most required names, and among those with the most words, and cells."""
    names = {folded(cell) for cell in cells[: MAX_COLUMNS + 1]} - {""}
    required = layout.among(names).required
    others = set() if required <= names else names
    return len(required & names), sum(not _NUMERAL.fullmatch(name) for name in others), len(others)


def tidy(frame: Any, header: Sequence[Any], layout: Layout, decimal: str | None, notes: list[str]) -> Sheet:
    """Name the columns, and drop what holds nothing. The frame's index numbers its rows."""
    check_size(*frame.shape)
    kept: dict[str, Any] = {}
    taken = set()
    for position, cell in enumerate(header):
        name, column = " ".join(str(cell).replace("\ufeff", "").split()), frame.iloc[:, position]
        if is_unnamed(name) and not (name and is_asked_for(name, layout)):
            if _blank(column).all():
                continue
            numbered = f"column {position + 1}"
            if not kept and not is_asked_for(numbered, layout) and _names_rows(column[~_blank(column)]):
                called = f"Column {name!r}" if name else f"The unnamed {numbered if position else 'first column'}"
                notes.append(f"{called} numbers the rows, and was left out.")
                continue
            name = numbered if name in ("", "Unnamed: 0") else name
        if folded(name) in taken:
            raise ValueError(f"two columns are named {name!r}; rename one")
        kept[name] = column
        taken.add(folded(name))
    frame, empty = pd.DataFrame(kept, copy=False), np.arange(len(frame))
    for name in sorted(kept, key=lambda name: kept[name].dtype.kind == "O"):  # numbers rule rows out fastest
        if len(empty):
            empty = empty[_blank(frame[name] if len(empty) == len(frame) else frame[name].iloc[empty])]
    if len(empty) == len(frame):
        raise NoRows("the table has no rows")
    return Sheet(frame.drop(index=frame.index[empty]) if len(empty) else frame, decimal, notes)


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name.strip()))


def is_asked_for(name: str, layout: Layout) -> bool:
    options = (value if isinstance(value, tuple) else [value] for value in vars(layout).values())
    return any(folded(name) == folded(each) for option in options for each in option)


def _names_rows(column: Any) -> bool:
    """Row numbers repeat in a table that was stacked from several."""
    return bool(column.is_unique or (pd.to_numeric(column, errors="coerce") % 1 == 0).all())


def _blank(column: Any) -> Array:
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column.isna())
    codes, values = factorised(column)
    return np.array([*(not str(value).strip() for value in values), True])[codes]


def factorised(column: Any) -> tuple[Array, list[Any]]:
    """Codes, -1 for an empty cell, and the distinct values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = column.cat.codes.to_numpy(np.intp), np.zeros(len(column.cat.categories) + 1, bool)
        used[codes] = True
        if used[:-1].all():
            return codes, _listed(column.cat.categories)
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(f"column {column.name!r} holds lists; give each value a column of its own") from error
    return codes, _listed(values)


def _listed(values: Any) -> list[Any]:
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:  # or 0.1 would be spelled 0.10000000149
        return [float(str(value)) for value in values.to_numpy(np.float32)]
    return list(values.tolist())
