"""Putting rows in order, by episode and then by step number or time."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import seams, values
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.sheet import Sheet
from proxrl_envs.formats.tables.times import Times, read_times
from proxrl_envs.formats.tables.zones import HOUR

_NAMED = re.compile(r"([^\W\d]+[ _#-]*?)((?<= )-\d+|\d+)")  # "Day 3", "Day -1", "visit-2"
_TIMESTAMP = 10_000_000  # a larger number is a time, such as 20240131 or Unix seconds, and not a count
_FARTHEST_ZONE = 14 * HOUR  # from UTC


def ordered_rows(sheet: Sheet, name: str, episode: Array, names: Sequence[str], layout: Layout) -> Array:
    """The positions of the rows, in order. Duplicated steps and gaps are refused."""
    (readings, doubts), counted = _readings(sheet, name, layout)
    orders = [_sorted_by(episode, reading) for reading in readings]
    if len(orders) > 1 and (differs := readings[0][orders[0]] != readings[0][orders[1]]).any():
        problem = (
            "{} could have the day or the month first, which changes the order of steps; set the day_first option "
            "(--day-first or --month-first)"
        )
        sheet.refuse(name, np.isin(np.arange(len(episode)), orders[0][differs][:1]), problem)
    if sheet.choices.settled:
        return orders[0]
    order, steps = orders[0], readings[0][orders[0]]
    if counted:
        seams.check_whole(sheet.choices, episode, names, order, steps)
    within = np.flatnonzero(np.diff(episode[order]) == 0)
    strides = steps[within + 1] - steps[within]

    def complaint(bad: Array, problem: str) -> str:
        earlier, later = sorted(order[within[np.argmax(bad)] :][:2], key=lambda row: (readings[0][row], row))
        cells, rows = sheet.frame[name], sheet.frame.index
        pair = (values.as_text(cells.iloc[later]), values.as_text(cells.iloc[earlier]), rows[earlier])
        return f"{sheet.where(name, later)}: {problem.format(*pair)}"

    if doubts is not None:
        zones = doubts.codes[order]
        if (unsure := (zones[within] != zones[within + 1]) & (strides <= _FARTHEST_ZONE)).any():
            pair = order[within[np.argmax(unsure)] :][:2]
            zone = " and ".join(filter(None, doubts[pair]))
            problem = f"{{0}} may be before or after {{1}}, of row {{2}}: with {zone}, the offset from UTC is in doubt"
            raise ValueError(complaint(unsure, problem) + ". Write each time with its offset, such as +05:30")
    if (strides == 0).any():
        raise ValueError(complaint(strides == 0, "step {0} is a duplicate: row {2} has it too, in the same episode"))
    stride = strides.min() if len(strides) else np.inf
    if counted and sheet.choices(("steps of one",), any, lambda: stride == 1):
        stride = min(stride, 1)
    if (gaps := strides > 1.5 * stride).any():
        gap = complaint(gaps, "there is a gap in the episode's steps: {0} follows {1}, of row {2}")
        regular = counted and (stride == 1 or gaps.mean() < 0.5)
        if regular and not layout.irregular_steps:
            raise ValueError(
                f"{gap}. If steps are meant to be uneven, set the irregular_steps option (--irregular-steps)"
            )
        sheet.notes.append(f"Steps are unevenly spaced, and only their order is used. For one, {gap}.")
    return np.asarray(order)


def _readings(sheet: Sheet, name: str, layout: Layout) -> tuple[Times, bool]:
    """Each way to read the column as numbers, and whether they count steps."""
    column = sheet.frame[name]
    if (absent := np.asarray(column.isna())).any():
        sheet.refuse(name, absent, "the step is missing")
    if column.dtype.kind in "Mm":
        return Times([column.astype("int64").to_numpy()]), False
    head = sheet.take(np.arange(min(len(column), 200)), name)
    if column.dtype.kind in "iu" or values.try_numbers(head, name)[1].mean() < 0.5:
        whole = column.dtype.kind in "iu"
        steps = column.to_numpy(np.int64) if whole else values.numbers(sheet, name, ~absent, "step")
        whole = whole or bool((steps % 1 == 0).all())
        if not (whole and _end_in_years(steps)):
            return Times([steps]), bool(whole and steps.max() < _TIMESTAMP)
        dates = pd.Series(steps.astype(np.int64), column.index).map("{:08}".format)
        sheet = replace(sheet, frame=pd.DataFrame({name: dates.str[:2] + "/" + dates.str[2:4] + "/" + dates.str[4:]}))
    elif all(map(_NAMED.fullmatch, values.texts(head, name).names[:-1])):
        codes, words = values.texts(sheet, name)
        named = [match for word in words[:-1] if (match := _NAMED.fullmatch(word))]
        if len(named) == len(words) - 1 and len({match[1].casefold() for match in named}) == 1:
            return Times([np.array([float(match[2]) for match in named])[codes]]), True
    return read_times(sheet, name, layout.day_first), False


def _end_in_years(steps: Array) -> bool:
    """Whether they are dates such as 31012024 or 01312024, which do not sort as numbers."""
    if not 1_011_900 <= steps[0] <= 31_122_099:
        return False
    year, pair = steps % 10_000, np.array([steps // 1_000_000, steps // 10_000 % 100])
    dates = (year >= 1900) & (year < 2100) & (pair.min(0) >= 1) & (pair.min(0) <= 12) & (pair.max(0) <= 31)
    return bool(dates.all() and np.ptp(pair, axis=1).any())


def _sorted_by(episode: Array, reading: Array) -> Array:
    """One sort of a joint key is several times as fast as `np.lexsort`."""
    stays = episode[1:] == episode[:-1]
    if np.where(stays, reading[1:] > reading[:-1], episode[1:] > episode[:-1]).all():
        return np.arange(len(episode))
    ranks = _ranks(episode, reading)
    key, bits = episode.astype(np.int64) * (ranks.max() + 1) + ranks, len(episode).bit_length()
    if key.max() >> (63 - bits):
        return np.argsort(key)
    # Where positions fit into the key's low bits, a plain sort does, which is faster again.
    return np.asarray(np.sort(key << bits | np.arange(len(key))) & ((1 << bits) - 1))


def _ranks(episode: Array, reading: Array) -> Array:
    """Small whole numbers, in the readings' order within each episode."""
    if reading.dtype.kind == "i" and int(reading.max()) - int(reading.min()) < 2**62:
        origins = np.zeros(episode.max() + 1, np.int64)
        origins[episode] = reading  # any of its own will do, and an episode is far shorter than the log
        ranks = reading - origins[episode]
        ranks -= ranks.min()
        ranks //= max(np.gcd.reduce(ranks), 1)  # timestamps count in units far finer than any log's
        if ranks.max() < 2**62 // len(origins):
            return np.asarray(ranks)
    return np.asarray(np.unique(reading, return_inverse=True)[1])
