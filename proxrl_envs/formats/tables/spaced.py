"""Text whose cells are separated by spaces, or aligned in columns."""

import re
from itertools import pairwise

import numpy as np

from proxrl_envs._util.arrays import Array

RUNS = r"\s+"  # how pandas names any run of blanks
_SPACE, _TAB, _NEWLINE, _QUOTE = b' \t\n"'
_BLOCK = 1 << 20  # bytes
_TWO_NUMBERS = re.compile(r"\s*[-+]?[\d.,]+ +[-+]?[\d.,]+\s*")
_NUMBER_AND_MORE = re.compile(r"^[-+]?[\d.,]+ | [-+]?[\d.,]+$")
_FOOTER = re.compile(rb"\n[ \t]*[(\[]\d+ rows?\b[^\n]*\s*\Z")  # as databases and pandas print
_CHECKED = 1000  # rows searched for two numbers in one cell


def separate(content: bytes, header: int, notes: list[str]) -> tuple[bytes, str]:
    """The text and a separator that splits it rightly. `header` is the position of the header's line."""
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    if b"\\" in content:
        content = content.replace(b'\\"', b'""')  # R's way to quote a quotation mark
    if footer := _FOOTER.search(content, max(len(content) - 200, 0)):
        notes.append("The last line counts the rows, and was skipped.")
        content = content[: footer.start() + 1]
    start = 0
    for _ in range(header):
        start = content.find(b"\n", start) + 1
    cells, spaces = _counts(content, start)
    filled = np.flatnonzero(cells)
    names = content[start : content.find(b"\n", start)]
    single = b"  " not in names and not names.rstrip(b"\r").endswith(b" ") and b"\t" not in content
    # With one space between cells, two in a row hold an empty cell.
    if single and (spaces[filled] == spaces[0]).all():
        return content, " "
    if names.startswith(b"# ") and (cells[filled[1:]] == cells[0] - 1).all():  # as NumPy writes a header
        return separate(content[:start] + content[start + 2 :], header, notes)
    even = (cells[filled] == cells[0]).all()
    # The counts may agree by chance: row names add a cell to each row, and a name of two words adds one to the header.
    if even and (single or not _holds_spaces(content[start : start + _BLOCK])):
        return content, RUNS
    if aligned := _with_tabs(content[start:].decode()):
        return b"\n" * header + aligned, "\t"
    if even or (cells[filled[1:]] == cells[0] + 1).all():  # perhaps row names
        return content, RUNS
    if single and (spaces[filled[1:]] == spaces[0] + 1).all():
        return content, " "
    usual = cells[0] + (np.median(cells[filled[1:]]) == cells[0] + 1)
    row = next(row for row in filled[1:] if cells[row] != usual)
    cut = "The file may be cut off" if row == len(cells) - 1 and not content.endswith(b"\n") else None
    raise ValueError(
        f"row {header + row + 1} has {cells[row]} cells between its spaces, and not {usual}. "
        + (cut or "Write NA for an empty cell, and put quotation marks around one that holds a space")
    )


def _counts(content: bytes, start: int) -> tuple[Array, Array]:
    """How many cells each line has, and how many spaces outside quotation marks."""
    cells, spaces = [], []
    while start < len(content):
        stop = content.find(b"\n", start + _BLOCK) + 1 or len(content)
        quotes = content.count(b'"', start, stop)
        if quotes % 2:
            stop = len(content)
        codes = np.frombuffer(content, np.uint8, stop - start, start)
        if quotes:
            codes = np.where(np.logical_xor.accumulate(codes == _QUOTE), _QUOTE, codes)
        blank = codes <= _SPACE
        opens = ~blank
        opens[1:] &= blank[:-1]
        lines = np.append(0, np.flatnonzero(codes[:-1] == _NEWLINE) + 1)
        cells.append(np.add.reduceat(opens.view(np.uint8), lines, dtype=np.int32))
        spaces.append(np.add.reduceat((codes == _SPACE).view(np.uint8), lines, dtype=np.int32))
        start = stop
    return np.concatenate(cells), np.concatenate(spaces)


def _holds_spaces(sample: bytes) -> bool:
    """Whether the first lines are aligned, with a space within some column's name."""
    aligned = _with_tabs("\n".join(sample.decode("utf-8", "ignore").split("\n")[:_CHECKED])) or b""
    return any(b" " in name.strip() for name in aligned.partition(b"\n")[0].split(b"\t"))


def _with_tabs(text: str) -> bytes | None:
    """With a tab between its columns, if they are aligned. Cells may then be empty, or hold spaces."""
    lines = text.replace("\r", "").expandtabs().removesuffix("\n").split("\n")
    width = max(map(len, lines))
    if width * len(lines) > 10 * len(text) or "  " not in "".join(lines[:_CHECKED]):
        return None
    encoding, kind = ("ascii", np.uint8) if text.isascii() else ("utf-32-le", np.uint32)
    padded = "".join([line.ljust(width) + "\n" for line in lines])
    grid = np.frombuffer(padded.encode(encoding), kind).reshape(len(lines), -1).copy()
    gutters = _gutters(grid[:, :-1] != _SPACE, lines)
    if not gutters:
        return None
    for start, stop in pairwise([0, *gutters, width]):
        name, *cells = (line[start:stop].strip() for line in lines[:_CHECKED])
        # Strips that lie together by chance show as several names over several values.
        joined = _NUMBER_AND_MORE.search if " " in name else _TWO_NUMBERS.fullmatch
        if "  " in name or any(joined(cell) or cell.count('"') % 2 for cell in cells):
            return None
    grid[:, gutters] = _TAB
    return grid.tobytes().decode(encoding).encode()


def _gutters(ink: Array, lines: list[str]) -> list[int] | None:
    """A position between each pair of columns. `ink` marks the characters that are not blank, with the header first."""
    edges = np.flatnonzero(np.diff(ink.any(0), prepend=False, append=False))
    starts, stops = edges[::2].tolist(), edges[1::2].tolist()
    named = [bool(ink[0, a:b].any()) for a, b in zip(starts, stops, strict=True)]
    whole = [name and bool(ink[1:, a:b].any()) for name, a, b in zip(named, starts, stops, strict=True)]
    left, right = (bool(ink[0, np.array(edge)[named]].all()) for edge in (starts, np.array(stops) - 1))
    gaps = [0, *(a - b for a, b in zip(starts[1:], stops, strict=False)), 0]
    kept = set(range(1, len(starts)))
    # A strip with no name, or with nothing under its name, is part of a neighbour one space away.
    for i in np.flatnonzero(np.logical_not(whole)).tolist():
        if i == 0 and not named[0] and all(line[: stops[0]].strip(' "').isdigit() for line in lines[1:9] if line):
            continue  # row numbers
        sides = [side for side in (i, i + 1) if gaps[side] == 1]
        if left != right:
            sides = [side for side in sides if side == i + right]
        if len(sides) > 1 or not (sides or named[i] or i == 0):
            return None
        kept -= set(sides)
    return [starts[i] - 1 for i in sorted(kept)]
