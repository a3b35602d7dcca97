"""What each row is: a step, an episode's end, the row before or after an episode, or no part of the log."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.layout import ORDERING
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.refusals import NoRows
from proxrl_envs.formats.tables.sheet import Sheet

ROW_TYPES = ("prior", "step", "final")
PRIOR, STEP, FINAL = range(3)
LISTED = "action"  # the type of a row that only names an action, and belongs to no episode
_MARGIN = 5  # rows at either end that may be units, totals or footnotes
_COMPARED = 10_000  # cluster names checked for other spellings; more than this were not typed by hand
_DIGIT = re.compile(r"\d")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def paid_by(column: dict[str, str]) -> str:
    """The column of rewards, or else of outcomes."""
    return column.get("reward") or column["outcome"]


def without_repeated_headers(sheet: Sheet, *names: str) -> Sheet:
    """Files that were joined end to end repeat their header."""
    if any(sheet.frame[name].dtype.kind != "O" for name in names):
        return sheet
    repeated = np.all([sheet.frame[name].astype(str).str.strip() == name for name in names], axis=0)
    if repeated.all():
        raise NoRows("the table has no rows")
    sheet.choices.count(sheet.notes, "{#} rows repeat the header, and were skipped.", repeated.sum())
    return sheet.take(np.flatnonzero(~repeated))


def apart_from_listed(sheet: Sheet, name: str | None) -> tuple[Sheet, Sheet]:
    """The other rows, and those that only name an action. `name` is the column of row types."""
    listed = np.zeros(0, bool)
    if name is not None:
        codes, words = values.texts(sheet, name)
        listed = np.array([word.lower() == LISTED for word in words])[codes]
        if listed.all():
            raise NoRows("the table lists actions, but has no steps")
    return sheet.take(np.flatnonzero(~listed)) if listed.any() else sheet, sheet.take(np.flatnonzero(listed))


def without_margins(sheet: Sheet, column: dict[str, str]) -> Sheet:
    """Without units under the header, or totals and footnotes under the last step."""
    is_remark = partial(_outside_episodes if column.keys() >= set(ORDERING) else _unlike_other_rows, sheet, column)
    size = len(sheet.frame)
    start = next((i for i in range(min(_MARGIN + 1, size)) if not is_remark(i)), 0)
    stop = next((size - i for i in range(min(_MARGIN + 1, size)) if not is_remark(size - 1 - i)), size)
    if stop - start == size:
        return sheet
    for position in (*range(start), *range(stop, size)):
        row = sheet.frame.index[position]
        sheet.notes.append(f"Row {row} has no step, and was skipped as units, a total or a footnote.")
    return sheet.take(np.arange(start, stop))


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) is True else values.as_text(cell)


def _outside_episodes(sheet: Sheet, column: dict[str, str], position: int) -> bool:
    cells = [
        sheet.frame[name].iloc[position]
        for name in (column["episode"], column["step"], column["action"], paid_by(column))
    ]
    episode, step, action, reward = map(_text, cells)
    if _DIGIT.search(step) or (action and _DIGIT.search(reward) and not _TOTAL.fullmatch(episode)):
        return False
    # A row that may belong to an episode is a damaged step, to be refused later.
    like_id = _DIGIT.search(episode) and " " not in episode
    return not episode or not (like_id or (sheet.frame[column["episode"]] == cells[0]).sum() > 1)


def _unlike_other_rows(sheet: Sheet, column: dict[str, str], position: int) -> bool:
    """With no steps to go by, a remark is a total, or words that no other row has. Any other row is a step."""
    cells = {name: cell for name, cell in sheet.frame.iloc[position].items() if _text(cell)}
    if not cells:
        return False

    def recurs(name: str) -> bool:
        return name in cells and bool((sheet.frame[name] == cells[name]).sum() > 1)

    first = next(iter(cells))
    if _TOTAL.fullmatch(_text(cells[first])):
        return not recurs(first) and not recurs(column["action"])
    has_number = any(to_number(_text(cell), sheet.decimal or ".") is not None for cell in cells.values())
    return not has_number and not any(map(recurs, cells))


def row_types(sheet: Sheet, name: str | None, order: Array, episode: Array) -> Array:
    if name is None:
        return np.full(len(order), STEP, np.int8)
    codes, words = values.texts(sheet, name)
    kind = np.array(
        [ROW_TYPES.index(word) if word in ROW_TYPES else -1 for word in (w.lower() or "step" for w in words)]
    )[codes]
    if (kind < 0).any():
        sheet.refuse(name, kind < 0, "{} is not one of prior, step, final and action; mend it, or ignore the column")
    if sheet.choices.settled:
        return np.asarray(kind)
    begins = np.diff(episode[order], prepend=-1) != 0
    for each, edge, place in ((PRIOR, begins, "first"), (FINAL, np.roll(begins, -1), "last")):
        expected = np.zeros(len(order), bool)
        expected[order[edge]] = True
        if (kind == each).any() and (wrong := expected != (kind == each)).any():
            sheet.refuse(
                name, wrong, f"if any row is {ROW_TYPES[each]}, each episode's {place} row must be, and no other"
            )
    if (bare := np.bincount(episode, kind == STEP) == 0).any():
        sheet.refuse(name, bare[episode], "this episode has no steps, only a prior or final row")
    return np.asarray(kind)


def end_flags(sheet: Sheet, name: str, column: dict[str, str]) -> Array:
    """Where the reward is the end flag too, any payment ends the episode, such as -1 for a death."""
    if name in (column.get("reward"), column.get("outcome")):
        amounts, other = values.try_numbers(sheet, name)
        if not other.any():
            return np.asarray(np.nan_to_num(amounts) != 0)
    return values.flags(sheet, name)


def terminated(sheet: Sheet, column: dict[str, str], rows: Array, offsets: Array) -> Array:
    """`rows` are the steps in order. A flag stands on an episode's last step, or on all of its steps."""
    last, ends = offsets[1:] - 1, {}
    for role in column.keys() & {"terminated", "truncated"}:
        steps = sheet.take(rows, column[role])
        flags = end_flags(steps, column[role], column)
        early = flags & np.repeat(~np.logical_and.reduceat(flags, offsets[:-1]), np.diff(offsets))
        early[last] = False
        if early.any():
            steps.refuse(column[role], early, "the episode is marked as ended here, but has later steps")
        ends[role] = flags[last]
    if "terminated" not in ends:
        return np.asarray(~ends["truncated"])
    # "done" is set for a time-out too.
    timed_out = ends.get("truncated", False) & (folded(column["terminated"]) == "done")
    return np.asarray(ends["terminated"] & ~np.asarray(timed_out))


def episode_numbers(sheet: Sheet, name: str, what: str, rows: Array, offsets: Array) -> Array:
    """Each episode's number, such as its weight, which all its steps must give. `rows` are the steps in order."""
    steps = sheet.take(rows, name)
    cells = values.numbers(steps, name, np.array(True), what)
    if (cells < 0).any():
        steps.refuse(name, cells < 0, f"{{}} is negative, which a {what} cannot be")
    return _one_for_each_episode(steps, name, what, cells, offsets)


def recorded_propensities(sheet: Sheet, name: str, rows: Array) -> Array:
    """The chance of each step's action. `rows` are the steps in order."""
    steps = sheet.take(rows, name)
    cells = values.numbers(steps, name, np.array(True), "propensity")
    if (outside := (cells <= 0) | (cells > 1)).any():
        steps.refuse(name, outside, "{} is no propensity: the chance of a logged action is above 0 and at most 1")
    return cells


def _one_for_each_episode(steps: Sheet, name: str, what: str, cells: Array, offsets: Array) -> Array:
    first: Array = cells[offsets[:-1]]
    if (differs := cells != np.repeat(first, np.diff(offsets))).any():
        steps.refuse(name, differs, f"{{}} is not the {what} of this episode's first step; an episode has only one")
    return first


def clusters(sheet: Sheet, name: str, rows: Array, offsets: Array) -> values.Coded:
    """Each episode's cluster, which all its steps must name. `rows` are the steps in order."""
    steps = sheet.take(rows, name)
    codes, names = values.identifiers(steps, name)
    if (codes < 0).any():
        steps.refuse(name, codes < 0, "the cluster is missing")
    first = _one_for_each_episode(steps, name, "cluster", codes, offsets)
    if not "".join(names).isdigit():
        spelling = {values.label_key(word): word for word in names[:_COMPARED]}
        if alike := next((word for word in names[:_COMPARED] if spelling[values.label_key(word)] != word), None):
            other = spelling[values.label_key(alike)]
            sheet.notes.append(f"In column {name!r}, {alike!r} and {other!r} count as different clusters.")
    return values.Coded(first, names)
