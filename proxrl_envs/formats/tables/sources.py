"""A DataFrame or a file as a `Sheet`."""

import tempfile
from collections.abc import Collection, Sequence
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
from proxrl_envs.formats.tables.sheet import HEADER_SEARCH, Sheet, check_size, header_score, is_unnamed, tidy
from proxrl_envs.formats.tables.text import read_text

_DEEPEST = 3  # archives within archives; a .tar.gz is two


def open_sheet(source: Any, layout: Layout, labels: Sequence[str], unused: Collection[str] = ()) -> Sheet:
    """`labels` are further columns to keep as they are spelled, such as those of proposed actions.

    The cells of `unused` columns need not be read.
    """
    if isinstance(source, pd.DataFrame):
        return of_frame(source, layout, [])
    return _of_file(Path(source), layout, labels, 0, unused)


def _of_file(path: Path, layout: Layout, labels: Sequence[str], depth: int, unused: Collection[str] = ()) -> Sheet:
    with path.open("rb") as file:
        kind = kind_of(file.read(HEAD))
    if kind == "text":
        return read_text(path, layout, labels)
    if kind == "parquet":
        return _of_parquet(path, layout, unused)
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


def _of_parquet(path: Path, layout: Layout, unused: Collection[str]) -> Sheet:
    checks.require("pyarrow", "parquet")
    parquet = checks.require("pyarrow.parquet", "parquet")
    with damaged("a Parquet file"):
        metadata = parquet.read_metadata(path)
    check_size(metadata.num_rows, metadata.num_columns)
    with damaged("a Parquet file"):
        names = metadata.schema.to_arrow_schema().names
        is_sparing = unused and not any(map(is_unnamed, names))  # an unnamed column is known by its place
        columns = [name for name in names if name not in unused] if is_sparing else None
        # Text that the file keeps as codes stays so, which spares hashing each cell.
        chunks = map(metadata.row_group(0).column, range(metadata.num_columns)) if metadata.num_row_groups else ()
        texts = (each for each in chunks if each.physical_type == "BYTE_ARRAY")
        coded = [each.path_in_schema for each in texts if each.total_uncompressed_size < each.num_values]
        with parquet.ParquetFile(path, metadata=metadata, read_dictionary=coded) as file:
            frame = file.read(columns, use_pandas_metadata=True).to_pandas(split_blocks=True)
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
            f"sheets {complete[0]!r} and {complete[1]!r} both hold a log; choose one with the sheet option (--sheet)"
        )
    notes = [f"Read from sheet {best!r}."] * (len(sheets) > 1)
    cells.index += 1
    return tidy(cells.iloc[row + 1 :], header, layout, layout.decimal, notes)
