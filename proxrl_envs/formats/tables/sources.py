"""A DataFrame or a file as a `Sheet`."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from proxrl_envs._util import checks
from proxrl_envs.formats.tables import archives, statistical
from proxrl_envs.formats.tables.frames import of_frame
from proxrl_envs.formats.tables.kinds import HEAD, damaged, kind_of
from proxrl_envs.formats.tables.layout import ORDERING, Layout
from proxrl_envs.formats.tables.names import find
from proxrl_envs.formats.tables.sheet import HEADER_SEARCH, Sheet, check_size, header_score, tidy
from proxrl_envs.formats.tables.text import read_text

_DEEPEST = 3  # archives within archives; a .tar.gz is two


def open_sheet(source: Any, layout: Layout, labels: Sequence[str]) -> Sheet:
    """`labels` are further columns to keep as they are spelled, such as those of proposed actions."""
    if isinstance(source, pd.DataFrame):
        return of_frame(source, layout, [])
    return _of_file(Path(source), layout, labels, 0)


def _of_file(path: Path, layout: Layout, labels: Sequence[str], depth: int) -> Sheet:
    with path.open("rb") as file:
        kind = kind_of(file.read(HEAD))
    if kind == "text":
        return read_text(path, layout, labels)
    if kind == "parquet":
        return _of_parquet(path, layout)
    if kind in statistical.READERS:
        notes: list[str] = []
        return of_frame(statistical.read_statistical(path, kind, layout, labels, notes), layout, notes)
    if kind == "zip" and archives.is_workbook(path):
        return _of_workbook(path, layout)
    if depth == _DEEPEST:
        raise ValueError(f"the file is packed more than {_DEEPEST} times over; unpack it first")
    with tempfile.TemporaryDirectory() as folder:
        member = archives.unpack(path, kind, unpacked := Path(folder, "table"), layout.sheet)
        if member and archives.names_member(layout.sheet, member):
            layout = replace(layout, sheet=None)
        sheet = _of_file(unpacked, layout, labels, depth + 1)
    sheet.notes[:0] = [f"Read from {member!r} in the archive."] * bool(member)
    return sheet


def _of_parquet(path: Path, layout: Layout) -> Sheet:
    checks.require("pyarrow", "parquet")
    parquet = checks.require("pyarrow.parquet", "parquet")
    with damaged("a Parquet file"):
        metadata = parquet.read_metadata(path)
    check_size(metadata.num_rows, metadata.num_columns)
    with damaged("a Parquet file"):
        frame = pd.read_parquet(path)
    return of_frame(frame, layout, [])


def _of_workbook(path: Path, layout: Layout) -> Sheet:
    checks.require("openpyxl", "excel")
    with damaged("an .xlsx workbook"), path.open("rb") as file:
        sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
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
    found = max(scores[best])[0]
    row, cells = scores[best].index(max(scores[best])), sheets[best]
    header = cells.iloc[row].fillna("").tolist()
    enough = len(layout.among(list(map(str, header))).required) - (0 if layout.names_order else len(ORDERING))
    if found >= enough and len(complete := [name for name in scores if max(scores[name])[0] == found]) > 1:
        raise ValueError(
            f"sheets {complete[0]!r} and {complete[1]!r} both hold a log; choose one with the sheet option"
        )
    notes = [f"Read from sheet {best!r}."] * (len(sheets) > 1)
    cells.index += 1
    return tidy(cells.iloc[row + 1 :], header, layout, layout.decimal, notes)
