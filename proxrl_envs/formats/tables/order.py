"""Putting rows in order, by episode and then by step number or time."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.sheet import Sheet

_NUMERIC_DATE = re.compile(r"^(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d),?")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")
_TIMESTAMP = 10_000_000  # a larger number is a time, such as 20240131 or Unix seconds, and not a count


def ordered_rows(sheet: Sheet, name: str, episode: Array, layout: Layout) -> Array:
    """The positions of the rows, in order. Duplicated steps and gaps are refused."""
    readings, counted = _readings(sheet, name, layout)
    orders = [np.lexsort((reading, episode)) for reading in readings]
    if len(orders) > 1 and (differs := orders[0] != orders[1]).any():
        problem = "{} could have the day or the month first, which changes the order of steps; set the day_first option"
        sheet.refuse(name, np.isin(np.arange(len(episode)), orders[0][differs][:1]), problem)
    order, steps = orders[0], readings[0][orders[0]]
    within = np.flatnonzero(episode[order][1:] == episode[order][:-1])
    strides = steps[within + 1] - steps[within]

    def complaint(bad: Array, problem: str) -> str:
        earlier, later = order[within[np.argmax(bad)] :][:2]
        cells, rows = sheet.frame[name], sheet.frame.index
        pair = (values.as_text(cells.iloc[later]), values.as_text(cells.iloc[earlier]), rows[earlier])
        return f"{sheet.where(name, later)}: {problem.format(*pair)}"

    if (strides == 0).any():
        raise ValueError(complaint(strides == 0, "step {0} is a duplicate: row {2} has it too, in the same episode"))
    if len(strides) and (gaps := strides > 1.5 * strides.min()).any():
        gap = complaint(gaps, "there is a gap in the episode's steps: {0} follows {1}, of row {2}")
        regular = counted and (strides.min() == 1 or gaps.mean() < 0.5)
        if regular and not layout.irregular_steps:
            raise ValueError(f"{gap}. If steps are meant to be uneven, set the irregular_steps option")
        sheet.notes.append(f"Steps are unevenly spaced, and only their order is used. For one, {gap}.")
    return np.asarray(order)


def _readings(sheet: Sheet, name: str, layout: Layout) -> tuple[list[Array], bool]:
    """Each way to read the column as numbers, and whether they count steps."""
    column = sheet.frame[name]
    if (absent := np.asarray(column.isna())).any():
        sheet.refuse(name, absent, "the step is missing")
    if column.dtype.kind in "Mm":
        return [column.astype("int64").to_numpy()], False
    if column.dtype.kind in "iu":
        steps = column.to_numpy(np.int64)
        return [steps], bool(steps.max() < _TIMESTAMP)
    head = sheet.take(np.arange(min(len(column), 200)))
    if values.try_numbers(head, name)[1].mean() < 0.5:
        steps = values.numbers(sheet, name, ~absent, "step")
        return [steps], bool(steps.max() < _TIMESTAMP and (steps % 1 == 0).all())
    codes, words = values.texts(sheet, name)
    attempts = [_times(words[:-1], day_first) for day_first in _conventions(words, layout.day_first)]
    best = min(attempts, key=lambda times: times.isna().sum())
    if best.isna().any():
        sheet.refuse(name, np.asarray(best.isna())[codes], "{} is neither a step number nor a time")
    if all(_CLOCK.fullmatch(word) for word in words[:-1]):
        sheet.notes.append(f"Column {name!r} has times without dates, so no episode may cross midnight.")
    return [times.astype("int64").to_numpy()[codes] for times in attempts if not times.isna().any()], False


def _conventions(words: list[str], day_first: bool | None) -> list[bool]:
    match = next(filter(None, map(_NUMERIC_DATE.match, words)), None)
    if day_first is not None or match is None:
        return [bool(day_first)]
    return [True] if match[2] == "." else [False, True]  # nobody writes the month first with dots


def _times(words: list[str], day_first: bool) -> Any:
    def as_iso(match: re.Match[str]) -> str:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else f"{19 if match[4] > '68' else 20}{match[4]}"
        # A lenient parser would swap an impossible month with the day, so it is spoiled instead.
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "?"

    spelled = pd.Series([_NUMERIC_DATE.sub(as_iso, word) for word in words], dtype=object)
    spelled = spelled.where(~spelled.str.startswith("?"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for form in ("ISO8601", None, "mixed"):  # from the fastest to the most lenient
            times = pd.to_datetime(spelled, format=form, errors="coerce", utc=True)
            if times.isna().sum() == spelled.isna().sum():
                break
    return times
