"""Splitting UTF-8 text of a known dialect into columns, with pandas."""

import io
import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array

_WIDEST = 64  # bytes; wider cells are read as strings
# Before version 3.1 the default parser may miss a number's last digit. From then on it is exact, and has no other.
EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def parse(source: Path | bytes, options: dict[str, Any], as_text: dict[int, int]) -> Any:
    """`as_text` gives the likely width of each column that keeps its spelling."""
    # Fixed-width bytes spare a Python string for each cell. A cell that fills its width may have been cut.
    widths = {i: 8 * (width // 8 + 1) for i, width in as_text.items() if width < _WIDEST}
    frame = _read_csv(source, options, dict.fromkeys(as_text, "str") | {i: f"S{n}" for i, n in widths.items()})
    for i, width in widths.items():
        cells = np.ascontiguousarray(frame[i].to_numpy(), f"S{width}")
        if cells.view(np.uint8)[width - 1 :: width].any():
            return parse(source, options, as_text | {i: _WIDEST})
        frame[i] = _categories(cells)
    return frame


def _categories(cells: Array) -> Any:
    # Integers hash faster than text, and big-endian ones sort as their text does. A small table stays in the cache.
    first, *others = cells.view(">u8").astype(np.uint64).reshape(-1, cells.itemsize // 8).T
    factorize = partial(pd.factorize, sort=True, size_hint=1024)
    codes = factorize(first)[0]
    for part in filter(np.any, others):
        more, distinct = factorize(part)
        codes = factorize(codes * len(distinct) + more)[0]
    spellings = np.zeros(codes.max(initial=-1) + 1, cells.dtype)
    spellings[codes] = cells
    return pd.Categorical.from_codes(codes, pd.Index([cell.decode() for cell in spellings.tolist()], dtype=object))


def _read_csv(source: Path | bytes, options: dict[str, Any], kinds: dict[int, str]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # a column of mixed cells is sorted out later
        try:
            return pd.read_csv(
                io.BytesIO(source) if isinstance(source, bytes) else source.absolute(),
                compression=None,
                index_col=False,
                dtype=kinds,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                **options,
            )
        except pd.errors.ParserWarning as error:
            raise too_many_cells(options.get("skiprows") or options["header"] + 1, len(options["names"])) from error
        except pd.errors.ParserError as error:
            problem = str(error).rpartition("C error: ")[2].strip()
            if unclosed := re.fullmatch(r"EOF inside string starting at row (\d+)", problem):
                problem = f"a quotation mark in row {int(unclosed[1]) + 1} is never closed"
            raise ValueError(f"the table is malformed: {problem}") from error


def too_many_cells(above: int, width: int) -> ValueError:
    return ValueError(f"row {above + 1} has more cells than the header's {width}")


def check_quotes(frame: Any, header: Sequence[str], delimiter: str) -> None:
    """Two stray quotation marks in a column make one cell of all the rows between them."""
    for i in np.flatnonzero([kind.kind == "O" for kind in frame.dtypes]).tolist():
        cells = frame[i].astype(str)
        for row, cell in cells[cells.str.contains("\n", regex=False)].items():
            first, *between, last = (line.count(delimiter) for line in cell.split("\n"))
            if (first, last) == (len(header) - 1 - i, i) and all(count == first + last for count in between):
                raise ValueError(f"row {row}, column {header[i]!r}: a stray quotation mark swallows the next rows")
