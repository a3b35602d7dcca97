"""An .xlsx workbook as a `Sheet`, with merged cells as a person reads them."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.kinds import damaged
from proxrl_envs.formats.tables.layout import ORDERING, Layout
from proxrl_envs.formats.tables.names import find
from proxrl_envs.formats.tables.refusals import NoRows
from proxrl_envs.formats.tables.sheet import HEADER_SEARCH, Sheet, header_score, tidy

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
Merge = tuple[slice, slice]  # rows and columns


def read_workbook(path: Path, layout: Layout) -> Sheet:
    ranges = checks.require("openpyxl", "excel").utils.range_boundaries
    with damaged("an .xlsx workbook"), path.open("rb") as file, pd.ExcelFile(file, engine="openpyxl") as book:
        sheets, merged = pd.read_excel(book, None, header=None, dtype=object, na_filter=False), {}
        for name in sheets:
            with book.book[name]._get_source() as source:  # openpyxl lists merges only in its slow, editing mode
                merged[name] = [ranges(each.decode()) for each in _MERGE.findall(source.read())]
    if layout.sheet is not None:
        name = find(layout.sheet, list(sheets), "sheet")
        sheets = {name: sheets[name]}
    scores = {
        name: [header_score(row, layout) for row in cells.head(HEADER_SEARCH).to_numpy().tolist()]
        for name, cells in sheets.items()
        if len(cells)
    }
    if not scores:
        raise NoRows("the workbook is empty")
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
    if merged[best]:
        grid = np.where(cells.isna(), "#N/A", cells.to_numpy())  # a formula's error
        grid[row] = header
        merges = _with_values(grid, [np.s_[top - 1 : low, left - 1 : right] for left, top, right, low in merged[best]])
        header, row = _merged_header(grid, merges, row, layout, notes)
        cells = pd.DataFrame(_filled(grid, merges, header, row, notes), dtype=object)
    cells.index += 1
    return tidy(cells.iloc[row + 1 :], header, layout, layout.decimal, notes)


def _with_values(grid: Array, merges: list[Merge]) -> list[Merge]:
    """Less the empty ones, titles and footnotes. Those are text from the first column on, alone in their row."""
    used = grid != ""
    first, alone = np.argmax(used.any(0)), used.sum(1) == 1

    def is_caption(rows: slice, columns: slice) -> bool:
        is_across = columns.start <= first < columns.stop - 1
        return bool(is_across and alone[rows.start] and isinstance(grid[rows.start, columns.start], str))

    return [each for each in merges if used[each][:1, :1].any() and not is_caption(*each)]


def _merged_header(
    grid: Array, merges: list[Merge], row: int, layout: Layout, notes: list[str]
) -> tuple[list[Any], int]:
    """The names, and the header's last row. A cell merged across columns is a group, whose names stand beneath it."""
    header, groups, last = grid[row].copy(), np.full(grid.shape[1], "", object), row
    is_group, used = np.zeros(len(header), bool), grid[row : row + 3] != ""
    for rows, columns in sorted(merges, key=lambda each: each[0].start):  # so that the nearest group counts
        if rows.start < row < rows.stop:
            header[columns.start] = grid[rows.start, columns.start]
        if rows.start <= row <= rows.stop and columns.stop - columns.start > 1:
            groups[columns], is_group[columns] = grid[rows.start, columns.start], row < rows.stop
    if (is_named := groups != "").any() and not is_group.any():  # the groups stand above, and other names beside them
        header = np.where(is_named | (header != ""), header, grid[row - 1])
    if is_group.any() and len(used) > 1:
        required = layout.among(list(map(str, header))).required
        keys = np.array([folded(name) in required for name in header]) & ~is_group
        is_tall = any(rows.start <= row < rows.stop - 1 for rows, _ in merges)
        if len(used) > 2 and used[2].any() and not used[2, used[0] | is_group].any():  # pandas' row of index names
            last, header = row + 2, np.where(used[0] | is_group, header, grid[row + 2])
        elif used[1, is_group].any() and (is_tall or (keys.any() and not used[1, keys].any())):
            last = row + 1
    if last > row:
        header = np.where(is_group | (header == ""), grid[row + 1], header)
        notes.append(f"Rows {row + 1} to {last + 1} are read as one header.")
    if len(shared := np.flatnonzero(is_group & (header == "") & (grid[last + 1 :] != "").any(0))):
        raise ValueError(
            f"the header {groups[shared[0]]!r} is merged over several columns of values; give each a name of its own"
        )
    count = Counter(map(folded, header))
    is_vague = [name != "" and (count[folded(name)] > 1 or str(name).isdigit()) for name in header]
    return [f"{g} {name}" if vague else name for g, name, vague in zip(groups, header, is_vague, strict=True)], last


def _filled(grid: Array, merges: list[Merge], header: list[Any], row: int, notes: list[str]) -> Array:
    """Each merged value in all its cells. A row or an unnamed column with nothing of its own is only spacing."""
    used, count = grid != "", 0
    is_row, is_column = used.any(1), used[row + 1 :].any(0) | np.array([name != "" for name in header])
    for rows, columns in merges:
        if rows.start > row and (within := np.outer(is_row[rows], is_column[columns])).sum() > 1:
            grid[rows, columns][within], count = grid[rows.start, columns.start], count + 1
    notes += ["The value of a merged cell counts for every row and column that it covers."] * bool(count)
    return grid
