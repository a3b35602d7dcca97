"""Dates, times and durations as people write them."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.choices import Disagreement
from proxrl_envs.formats.tables.sheet import Sheet, factorised
from proxrl_envs.formats.tables.spellings import Spelling, lacks_year, spelling_of
from proxrl_envs.formats.tables.zones import HOUR, offsets

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"([01]?\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?")
_DURATION = re.compile(r"(?=.)(?:(-?\d+) days?(?:,? \+?|$))?(?:(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?)?")
_PERIOD = re.compile(r"\s*(0000([/.-]00?|-?Q0|[ -][a-z]+)?|(00?[/.-]|0Q|[a-z]+[ ,.-]*)0000|0Q00|0{8})\s*", re.I)
_SHAPE = str.maketrans("123456789", "0" * 9)
_LONGEST = 100  # characters; a longer cell is no time
_NO_TIME = np.iinfo(np.int64).min


class Times(NamedTuple):
    """
    Attributes:
        readings: Numbers in the order of time: two sets, if either the day or the month may come first.
        doubts: For each row, "" if its time is in UTC, or else the zone of unknown offset that it is in.
    """

    readings: list[Array]
    doubts: Any = None


def read_times(sheet: Sheet, name: str, day_first: bool | None) -> Times:
    if (iso := _uniform_iso(sheet.frame[name])) is not None:
        return Times([iso])
    codes, words = factorised(sheet.frame[name])
    if set(map(type, words)) != {str}:
        words = list(map(values.as_text, words))
    if all(_DURATION.fullmatch(word.strip()) for word in words) and not all(map(_CLOCK.fullmatch, words)):
        parts = np.array([match.groups("0") for word in words if (match := _DURATION.fullmatch(word.strip()))], float)
        return Times([(parts @ [86_400, 3_600, 60, 1])[codes]])
    groups = _by_shape(words)
    dated = any(group.spelling is None or "year" in group.spelling.spans for group in groups)
    if not dated:
        sheet.notes.append(f"Column {name!r} has times without dates, so no episode may cross midnight.")
    tried = {each: _instants(groups, words, each, dated) for each in _conventions(groups, day_first)}
    fitting = [each for each, (times, _) in tried.items() if (times != _NO_TIME).all()]
    shown = sheet.choices(("day first",), _one_order, lambda: fitting[0] if len(tried) > len(fitting) == 1 else None)
    attempts = [tried[shown]] if shown in fitting and len(tried) > 1 else list(tried.values())
    best, doubts = min(attempts, key=lambda attempt: (attempt[0] == _NO_TIME).sum())
    if (bad := (best == _NO_TIME)[codes]).any():
        sheet.refuse(name, bad, _problem(words[codes[np.argmax(bad)]], day_first))
    return Times([times[codes] for times, _ in attempts if (times != _NO_TIME).all()], doubts[codes])


def _one_order(each: Sequence[bool | None]) -> bool | None:
    """Whether the day comes first, from the files whose dates can be read in only one way."""
    if True in each and False in each:
        cause = "the dates in {0} have the day first, and those in {1} the month; write them in one way"
        raise Disagreement(cause, each.index(True), each.index(False))
    return next((one for one in each if one is not None), None)


def _uniform_iso(column: Any) -> Array | None:
    """Nearly every timestamp is distinct, so the usual spelling is parsed without hashing it."""
    if not (isinstance(column.iloc[0], str) and _ISO_DATE.match(column.iloc[0])):
        return None
    if getattr(column.dtype, "storage", None) == "pyarrow":
        with suppress(ValueError, TypeError):  # it takes no time zones
            return np.asarray(column.astype("timestamp[us][pyarrow]").astype("int64[pyarrow]"), np.int64)
    with suppress(ValueError, TypeError):
        if np.ptp(column.str.len().to_numpy(float)) == 0:  # or else only some may have an offset
            times = pd.to_datetime(column, format="ISO8601", utc=True, cache=False)
            return None if times.isna().any() else np.asarray(times.astype("int64"))
    return None


def _problem(word: str, day_first: bool | None) -> str:
    spelling = spelling_of(shape := word[:_LONGEST].translate(_SHAPE))
    if not values.as_text(word):
        return "the step is missing"
    if "year" not in spelling.spans if spelling else lacks_year(shape):
        return "{} has no year, so the order of steps is unknown"
    if spelling and "first" in spelling.spans and day_first is not None:
        return f"{{}} is neither a step number nor a time with the {'day' if day_first else 'month'} first"
    return "{} is neither a step number nor a time"


class _Group(NamedTuple):
    """The words of one shape: their positions, and the value of each part of their spelling."""

    shape: str
    spelling: Spelling | None
    rows: Array
    parts: dict[str, Array]


def _by_shape(words: list[str]) -> list[_Group]:
    text = "\0".join(words)
    if text.count("\0") >= len(words):
        text = "\0".join(word.replace("\0", "?") for word in words)
    digits = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    starts = np.append(0, np.flatnonzero(digits == 0) + 1)
    codes, shapes = pd.factorize(np.array(text.translate(_SHAPE).split("\0"), object))
    groups = []
    for shape, rows in zip(shapes, np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]), strict=True):
        spelling = spelling_of(shape) if len(shape) <= _LONGEST else None
        parts: dict[str, Array] = {}
        for part, (start, stop) in spelling.spans.items() if spelling else ():
            places = range(start, min(stop, start + 6))
            unit = 10 ** (6 - len(places)) if part == "fraction" else 1
            cells = digits[starts[rows, None] + places] - ord("0")
            parts[part] = cells @ (unit * 10 ** np.arange(len(places))[::-1])
        groups.append(_Group(shape, spelling, rows, parts))
    return groups


def _conventions(groups: list[_Group], day_first: bool | None) -> list[bool]:
    marks = {group.spelling.words["mark"][0] for group in groups if group.spelling and "first" in group.parts}
    if day_first is not None or not marks:
        return [bool(day_first)]
    return [True] if marks == {"."} else [False, True]  # nobody writes the month first with dots


def _instants(groups: list[_Group], words: list[str], day_first: bool, dated: bool) -> tuple[Array, Any]:
    """Each word in microseconds, and its doubt as in `Times`."""
    times, doubts = np.full(len(words), _NO_TIME), np.ones(len(words), int)
    zones = dict.fromkeys(group.spelling.words.get("zone", "") for group in groups if group.spelling)
    names = ["", "no zone", *(f"the zone {zone!r}" for zone in zones)]
    for shape, spelling, rows, parts in groups:
        if spelling is None:
            if _PERIOD.fullmatch(shape):
                times[rows] = _periods([words[row].strip() for row in rows])
        elif ("year" in parts) == dated:
            local, valid = _local(spelling, parts, day_first)
            if "sign" in spelling.words:
                ahead = parts["zone_hour"] * HOUR + parts.get("zone_minute", 0) * (HOUR // 60)
                local, doubts[rows] = local - (ahead if spelling.words["sign"] == "+" else -ahead), 0
            elif zone := spelling.words.get("zone"):
                ahead = offsets(zone, local, zones)
                doubts[rows] = np.where(np.isnan(ahead), 2 + list(zones).index(zone), 0)
                local = local - np.nan_to_num(ahead).astype(np.int64)
            times[rows] = np.where(valid, local, _NO_TIME)
    return times, pd.Categorical.from_codes(doubts, names)


def _local(spelling: Spelling, parts: dict[str, Array], day_first: bool) -> tuple[Array, Array]:
    """The time on the wall, and whether there is such a time."""
    part: dict[str, Any] = defaultdict(int, parts)
    hour = part["hour"]
    valid = (hour <= 24) & (part["minute"] < 60) & (part["seconds"] <= 60)
    if half := spelling.words.get("half"):
        hour = np.where(hour > 12, hour, hour % 12 + 12 * (half in "pP"))
    time = hour * HOUR + (part["minute"] * 60 + part["seconds"]) * 1_000_000 + part["fraction"]
    if "year" not in parts:
        return time, valid
    year, month, day = part["year"], spelling.month or part["month"], part["day"]
    if "first" in parts:
        day, month = (part["first"], part["second"]) if day_first else (part["second"], part["first"])
    if np.ptp(spelling.spans["year"]) == 2:
        year = year + np.where(year > 68, 1900, 2000)
    months = (year - 1970) * 12 + month - 1
    start, end = ((months + i).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for i in (0, 1))
    valid = valid & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    return (start + day - 1) * 24 * HOUR + time, valid


def _periods(words: list[str]) -> Array:
    """The starts of years, quarters and months."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(words, format="mixed", errors="coerce")
    return np.asarray(times.to_numpy("datetime64[us]").astype(np.int64))
