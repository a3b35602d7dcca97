"""A table in memory, a file or a folder as a `Sheet`."""

import os
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from proxrl_envs.formats.tables import archives, arrow, statistical
from proxrl_envs.formats.tables.frames import of_frame
from proxrl_envs.formats.tables.kinds import HEAD, kind_of
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.sheet import Sheet
from proxrl_envs.formats.tables.text import read_text
from proxrl_envs.formats.tables.workbooks import read_workbook

_CHUNK = 1 << 24
_DEEPEST = 3  # archives within archives; a .tar.gz is two


def open_sheet(source: Any, layout: Layout, labels: Sequence[str], unused: Collection[str] = ()) -> Sheet:
    """`labels` are further columns to keep as they are spelled, such as those of proposed actions.

    The cells of `unused` columns need not be read.
    """
    notes: list[str] = []
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source)).is_dir():
            return _of_file(path, layout, labels, 0, unused)
        return of_frame(arrow.read_folder(path, notes), layout, labels, notes)
    if isinstance(source, pd.DataFrame):
        return of_frame(source, layout, labels, notes)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a LazyFrame
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__"):
        return of_frame(arrow.read_stream(source), layout, labels, notes)
    if hasattr(source, "read"):
        return _of_file_object(source, layout, labels)
    raise TypeError(
        "a table must be a path, an open file, a pandas or Polars frame, or an Arrow table; "
        f"got {type(source).__name__}"
    )


def source_name(source: Any) -> str:
    """What an error calls it."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    if not hasattr(type(source), "read"):  # a DataFrame's columns are attributes too
        return f"the {type(source).__name__}"
    name = getattr(source, "name", None)
    return name if name and isinstance(name, str) else "the open file"


def _of_file_object(source: Any, layout: Layout, labels: Sequence[str]) -> Sheet:
    """From where it stands. It is copied, for some readers need a path, and a stream cannot go back."""
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "table")).open("wb") as file:
            try:
                while chunk := source.read(_CHUNK):
                    if isinstance(chunk, str):
                        chunk, layout = chunk.encode(), replace(layout, encoding=None)  # it is decoded already
                    file.write(chunk)
            except UnicodeError as error:
                raise ValueError(
                    f"it is not {error.args[0]} text, as which it was opened; open it with 'rb'"
                ) from error
            if not file.tell():
                raise ValueError("nothing is left to read in it; if it was just written or read, call seek(0) first")
        return _of_file(path, layout, labels, 0)


def _of_file(path: Path, layout: Layout, labels: Sequence[str], depth: int, unused: Collection[str] = ()) -> Sheet:
    with path.open("rb") as file:
        kind = kind_of(file.read(HEAD))
    if kind == "text":
        return read_text(path, layout, labels)
    if kind == "parquet":
        return of_frame(arrow.read_parquet(path, unused), layout, labels, [])
    if kind in statistical.READERS:
        notes: list[str] = []
        return of_frame(statistical.read_statistical(path, kind, layout, labels, notes), layout, labels, notes)
    if kind == "zip" and archives.is_workbook(path):
        return read_workbook(path, layout)
    if depth == _DEEPEST:
        raise ValueError(f"the file is packed more than {_DEEPEST} times over; unpack it first")
    with tempfile.TemporaryDirectory() as folder:
        member = archives.unpack(path, kind, unpacked := Path(folder, "table"), layout.sheet)
        if member and archives.names_member(layout.sheet, member):
            layout = replace(layout, sheet=None)
        sheet = _of_file(unpacked, layout, labels, depth + 1)
    sheet.notes[:0] = [f"Read from {member!r} in the archive."] * bool(member)
    return sheet
