"""Delimited text: from its bytes to a `Sheet`."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from proxrl_envs._util.words import folded
from proxrl_envs.data.fields import EPISODE_NUMBERS
from proxrl_envs.formats.tables import spaced
from proxrl_envs.formats.tables.cut_off import cut_short
from proxrl_envs.formats.tables.dialect import Dialect, find_dialect, split_rows, with_delimiter
from proxrl_envs.formats.tables.layout import PROPENSITY, Layout
from proxrl_envs.formats.tables.names import separated, split_prefix
from proxrl_envs.formats.tables.numbers import GROUPED, decimal_marks
from proxrl_envs.formats.tables.parsing import EXACT, check_quotes, parse, too_many_cells
from proxrl_envs.formats.tables.refusals import NoRows
from proxrl_envs.formats.tables.sheet import Sheet, check_size, tidy

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLE = 1 << 17
FORMULA = re.compile(r"^'*[=+\-@\t\r]")  # text that a spreadsheet would run, unless an apostrophe leads it


def read_text(path: Path, layout: Layout, labels: Sequence[str]) -> Sheet:
    content = original = path.read_bytes()
    notes: list[str] = []
    content = _as_utf8(content, layout.encoding, notes).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\0" in content:
        raise ValueError("this is not a text table: it holds NUL bytes")
    sample = content[:_SAMPLE].decode("utf-8", "ignore")
    if not sample.strip():
        if content.decode().strip():
            raise ValueError(f"the file has no header: its first {_SAMPLE:,} bytes are blank")
        raise NoRows("the file is empty")
    dialect, is_ended = find_dialect(sample, layout), content[-1:] in b'\r\n\t "'
    if dialect.delimiter == spaced.RUNS:
        check_size(_line_breaks(content) - dialect.position - 1, len(dialect.header))
        content, delimiter = spaced.separate(content, dialect.position, notes)
        sample = content[:_SAMPLE].decode("utf-8", "ignore")
        dialect = with_delimiter(sample, delimiter, layout, dialect.position)
    delimiter, position, body, row_names = dialect.delimiter, dialect.position, dialect.body, dialect.has_row_names
    header = [""] * row_names + [unguarded(cell) for cell in dialect.header]
    lines = _line_breaks(content) + (not content.endswith(b"\n")) - position - 1
    check_size(lines, len(header))
    are_doses = layout.with_doses(header).continuous  # which are numbers, and far too many to keep as text
    actions = [name for each in (*layout.action_columns, *labels) for name in separated(each, header) if not are_doses]
    clusters = [layout.cluster] if layout.cluster else [name for name in header if split_prefix(name, ["cluster"])[0]]
    spelled = {folded(name) for name in (layout.episode, *actions, *clusters, *layout.categorical)}
    as_text = {
        i: max((len(row[i].encode()) for row in body if i < len(row)), default=0)
        for i, name in enumerate(header)
        if folded(name) in spelled
    }
    parts = [folded(name) for name in layout.among(header).action_columns]  # of several, each may be an amount
    labelled = {i for i in as_text if len(parts) == 1 or folded(header[i]) not in parts}
    cells = [cell.strip() for row in body for i, cell in enumerate(row) if i not in labelled]
    decimal = layout.decimal or _decimal(cells, delimiter)
    options = {
        "sep": delimiter,
        "decimal": decimal if decimal and decimal != delimiter else ".",
        # skiprows slows the parser by half.
        **({"header": None, "skiprows": position + 1} if row_names else {"header": position}),
        "names": range(len(header)),
        # Skipping spaces is as slow, and cells are trimmed later; only a quoted one needs it.
        "skipinitialspace": delimiter not in (" ", spaced.RUNS)
        and (f"{delimiter} " in sample or (b'"' in content and f'{delimiter} "'.encode() in content)),
    }
    exact = {each.key for each in EPISODE_NUMBERS.values()} | {PROPENSITY}
    if (
        are_doses
        or layout.propensity
        or exact & layout.episode_columns.keys()
        or any(split_prefix(name, exact)[0] for name in header)
    ):
        options |= EXACT  # which may be slower
    # pandas reads a file on several cores, and bytes on one.
    frame = parse(path if content is original else content, options, as_text)
    frame.index += position + 2
    if len(frame) < lines:
        check_quotes(frame, header, delimiter)
    if row_names and not frame[0].dropna().is_unique:
        raise too_many_cells(position + 1, len(header) - 1)
    if not is_ended and (reason := cut_short(_outer_rows(content, dialect))):
        notes.append(f"The file may be cut off: row {frame.index[-1]} has no line end, and {reason}.")
    return replace(tidy(frame, header, layout, decimal, notes), guarded=True)


def _outer_rows(content: bytes, dialect: Dialect) -> list[list[str]]:
    """Rows from the start of the file, then from its end."""
    if len(content) <= _SAMPLE:
        return split_rows(content.decode(), dialect.delimiter)[dialect.position + 1 :]
    end = content[-_SAMPLE:].partition(b"\n")[2].decode()
    return dialect.body[:-1] + split_rows(end, dialect.delimiter)


def _line_breaks(content: bytes) -> int:
    """Three times as fast as `bytes.count`."""
    codes = np.frombuffer(content, np.uint8)
    return sum(int(np.count_nonzero(codes[i : i + _SAMPLE] == ord("\n"))) for i in range(0, len(codes), _SAMPLE))


def unguarded(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def _as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    if encoding is None and content.isascii():
        return content
    try:
        return content.decode(encoding or "utf-8").encode()
    except LookupError as error:
        raise ValueError(f"there is no encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        problem = f"line {content.count(10, 0, error.start) + 1} is not {encoding or 'utf-8'}"
        # With UTF-8 elsewhere in the file, no one code page reads all of it.
        if encoding is not None or not content.decode("utf-8", "ignore").isascii():
            raise ValueError(
                f"{problem}; mend it, or name the file's code page with the encoding option (--encoding)"
            ) from error
    notes.append(
        f"As {problem}, the file was read as Windows-1252. If its labels look wrong, set the encoding (--encoding)."
    )
    return _as_utf8(content, "cp1252", notes)


def _decimal(cells: list[str], delimiter: str) -> str | None:
    marks = decimal_marks(cells)
    if not marks and delimiter == ";" and (doubt := next((c for c in cells if GROUPED["."].fullmatch(c)), None)):
        raise ValueError(
            f"in a file with semicolons, {doubt!r} could have decimals or thousands; set the decimal option (--decimal)"
        )
    return marks.pop() if len(marks) == 1 else None
