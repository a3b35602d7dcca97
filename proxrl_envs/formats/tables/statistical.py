"""The files of Stata, SAS and SPSS as DataFrames, with their dates, missing codes and value labels."""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util import checks
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.kinds import damaged
from proxrl_envs.formats.tables.layout import MAX_ROWS, OPTIONAL, Layout
from proxrl_envs.formats.tables.names import matching, separated
from proxrl_envs.formats.tables.sheet import check_size
from proxrl_envs.formats.tables.values import as_text

ValueLabels = dict[str, dict[Any, str]]  # for each column, the label of each code
Contents = tuple[Any, ValueLabels, list[str]]  # with the columns of durations, which are in seconds

_CARD = 80  # a transport file is made of records of this many bytes
_SAS_SECONDS = re.compile(r"DATETIME|DATEAMPM|[EB]8601D[TZ]|IS8601DT")
_SAS_DAYS = re.compile(r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|[EB]8601DA|IS8601DA|MONYY|WEEKDAT[EX]|WORDDAT[EX]")
# The formats of durations and times of day: in SAS and SPSS, and in Stata.
_DURATION = re.compile(r"([DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|([EB]|IS)8601(T[MZ]|LZ))\d*\.?\d*", re.I)
_STATA_DURATION = re.compile(r"%-?t[cC]([Hh]{2}|MM|mm|SS|ss|\.s+|[aA]\.?[mM]|!.|[:._])+")
_SECOND, _ORIGIN = pd.Timedelta(seconds=1), pd.Timestamp("1960-01-01")
_WAVE = re.compile(r"[\W_]*\d+$")


def read_statistical(path: Path, kind: str, layout: Layout, policies: Sequence[str], notes: list[str]) -> Any:
    if kind.startswith("xport") and path.stat().st_size % _CARD:
        raise ValueError("this SAS transport file is damaged or cut off: its last record is incomplete")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame, labels, durations = READERS[kind](path, layout.encoding)
    for name in durations:
        if matching(layout.step, [name]):  # as a number it would be a count, which may have no gaps
            frame[name] = pd.to_timedelta(frame[name], unit="s")
        else:
            notes.append(f"Column {name!r} holds durations or times of day, which are read as seconds.")
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # as these programs number their rows
    return _labelled(frame, labels, layout, policies, notes)


def _stata(path: Path, encoding: str | None) -> Contents:
    # pandas' own conversion takes partly labelled numbers for categories, and fails on a repeated label.
    with (
        damaged("a Stata file"),
        pd.read_stata(path, convert_categoricals=False, iterator=True, compression=None) as reader,
    ):
        frame, sets = reader.read(MAX_ROWS + 1), reader.value_labels()
        labels = {name: sets[key] for name, key in zip(frame, reader._lbllist, strict=True) if key in sets}
        durations = [name for name, form in zip(frame, reader._fmtlist, strict=True) if _STATA_DURATION.fullmatch(form)]
        return _in_seconds(frame, durations, 1000), labels, durations


def _in_seconds(frame: Any, durations: Sequence[str], ticks: int = 1) -> Any:
    """pandas makes dates in 1960 of some, and leaves others as they are stored, with `ticks` to a second."""
    for name in durations:
        column = frame[name]
        frame[name] = (column - _ORIGIN) / _SECOND if column.dtype.kind == "M" else column.astype(float) / ticks
    return frame


def _durations(names: Iterable[str], formats: Iterable[str | None]) -> list[str]:
    return [name for name, form in zip(names, formats, strict=True) if _DURATION.fullmatch(form or "")]


def _sas7bdat(path: Path, encoding: str | None) -> Contents:
    with damaged("a SAS file"):
        reader = pd.read_sas(path, format="sas7bdat", encoding=encoding or "infer", iterator=True, compression=None)
    with reader:
        check_size(reader.row_count, reader.column_count)
        with damaged("a SAS file"):
            if reader.encoding == "infer":  # older pandas leaves it so, when the file names none
                reader.encoding = "latin-1"
            frame = reader.read()
            if len(frame) < reader.row_count:
                raise EOFError(f"it has {len(frame):,} of its {reader.row_count:,} rows")
    durations = _durations(frame, reader.column_formats)
    return _in_seconds(frame, durations), {}, durations


def _xport(path: Path, encoding: str | None) -> Contents:
    content = path.read_bytes()
    if content.count(b"HEADER RECORD*******MEMBER ") > 1:
        raise ValueError("this SAS transport file holds several tables; export the log alone")
    with (
        damaged("a SAS transport file"),
        pd.read_sas(path, format="xport", encoding="latin-1", iterator=True, compression=None) as reader,
    ):
        # Blanks pad the last record. pandas counts blank cells as padding too, and so loses rows.
        rows = -(-(max(len(content.rstrip(b" ")), reader.record_start) - reader.record_start) // reader.record_length)
        if reader.record_start + rows * reader.record_length > len(content):
            raise EOFError("its last row is incomplete")
        reader.nobs = rows
        frame = reader.read(MAX_ROWS + 1) if rows else pd.DataFrame(columns=reader.columns)
    for name, field in zip(frame, reader.fields, strict=True):
        column, form = frame[name], field["nform"].decode("latin-1").upper()
        if field["ntype"] == "char":
            frame[name] = column.map({text: _decoded(text.encode("latin-1"), encoding) for text in column.unique()})
            continue
        frame[name] = column = column.mask(column.abs() == 16.0**-65, 0.0)  # what pandas makes of a zero
        if unit := "s" if _SAS_SECONDS.fullmatch(form) else "D" if _SAS_DAYS.fullmatch(form) else None:
            with damaged("a SAS transport file"):
                frame[name] = pd.to_datetime(column, unit=unit, origin=_ORIGIN)
    return frame, {}, _durations(frame, (field["nform"].decode("latin-1") for field in reader.fields))


def _decoded(text: bytes, encoding: str | None) -> str:
    try:
        return text.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"there is no encoding {encoding!r}") from error
    except UnicodeDecodeError:
        if encoding:
            raise
        return _decoded(text, "cp1252")


def _readstat(function: str, what: str, path: Path, encoding: str | None) -> Contents:
    read = getattr(checks.require("pyreadstat", "spss"), function)
    options = {"encoding": encoding, "row_limit": MAX_ROWS + 1}
    with damaged(what):
        frame, about = read(str(path), **options)
        if durations := _durations(frame, map(about.original_variable_types.get, frame)):
            # pyreadstat makes times of day of these, which drops their days and their sign.
            frame[durations] = read(str(path), usecols=durations, disable_datetime_conversion=True, **options)[0]
    return frame, about.variable_value_labels, durations


READERS: dict[str, Callable[[Path, str | None], Any]] = {
    "stata": _stata,
    "sas7bdat": _sas7bdat,
    "xport": _xport,
    "xport8": lambda path, encoding: _readstat("read_xport", "a SAS transport file", path, encoding),
    "spss": lambda path, encoding: _readstat("read_sav", "an SPSS file", path, encoding),
}


def _labelled(frame: Any, labels: ValueLabels, layout: Layout, policies: Sequence[str], notes: list[str]) -> Any:
    """Labels take the place of codes in a column that has one for each value, unless its role needs numbers."""

    def named(*wanted: str | None) -> set[str]:
        keys = {folded(part) for each in wanted if each for part in separated(each, list(frame))}
        return {name for name in frame if not keys.isdisjoint([folded(name), _WAVE.sub("", folded(name))])}

    used = {name: frame[name].dropna().unique().tolist() for name in labels}
    shown = {name: {code: labels[name][code] for code in used[name] if code in labels[name]} for name in labels}
    whole = {name for name in labels if len(set(map(as_text, shown[name].values())) - {""}) == len(used[name]) > 0}
    coded = named(layout.episode, layout.step, layout.reward, *layout.episode_columns.values())
    ends = named(layout.terminated, layout.truncated, *OPTIONAL["terminated"], *OPTIONAL["truncated"])
    coded |= {name for name in ends & whole if set(used[name]) <= {0, 1}}
    # Proposals must be spelled as the actions are.
    actions = named(*layout.action_columns, *policies)
    if layout.continuous or any(name not in whole and frame[name].dtype.kind != "O" for name in actions):
        coded |= actions
    for name in filter(shown.get, labels):
        pairs = ", ".join(f"{as_text(code)} is {label!r}" for code, label in sorted(shown[name].items())[:8])
        pairs += ", ..." * (len(shown[name]) > 8)
        if name in whole - coded:
            frame[name] = frame[name].map(shown[name]).astype(object).replace(np.nan, None)
            notes.append(f"Column {name!r} is read by its labels, and not its codes: {pairs}.")
        else:
            advice = " A code that means a missing value must be declared so in the file." * (name not in whole)
            notes.append(f"Column {name!r} is read by its codes, and not its labels: {pairs}.{advice}")
    return frame
