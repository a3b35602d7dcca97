"""A table's rewards: one for each step, or an outcome for each episode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.choices import Key
from proxrl_envs.formats.tables.codes import check_no_code
from proxrl_envs.formats.tables.events import ENDED
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.refusals import Blank, TableProblem
from proxrl_envs.formats.tables.sheet import Sheet

_FEWEST_REPEATS = 10  # episodes of several steps; fewer may each repeat their reward by chance
_DROP_OUT = (
    "{#} episodes have a blank outcome or last reward, and count as cut off there by drop-out. That is right if what "
    "was recorded explains who dropped out. If a blank means that nothing was paid, write 0."
)
_LOST = "{#} episodes left before the outcome of their last period was known, and count as drop-outs there."
_ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0, "": np.nan}


class Rewards(NamedTuple):
    """
    Attributes:
        cells: For each row of the sheet; NaN only off the steps.
        unfinished: `(episodes,)`, those whose last reward is unknown, and is 0 in `cells`; `None` if there are none.
    """

    cells: Array
    unfinished: Array | None = None


def read_rewards(
    sheet: Sheet, column: dict[str, str], layout: Layout, rows: Array, offsets: Array, alerts: list[str]
) -> Rewards:
    """`rows` are the steps in order. With both a reward and an outcome, the last step is paid their sum."""
    parts, episode = [], np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    for role in (role for role in ("outcome", "reward") if role in column):
        name, cells = column[role], _amounts(sheet, column[role])
        check_no_code(sheet.take(rows, name), name, cells[rows], episode, layout, is_paid=True)
        if role == "outcome":
            parts.append(_of_episodes(sheet, name, cells, rows, offsets))
        else:
            parts.append(_of_steps(sheet, name, cells, layout, rows, offsets, alerts))
    cells, last = parts[-1].astype(float), rows[offsets[1:] - 1]
    cells[last] = sum(part[last] for part in parts)
    unknown, name = np.isnan(cells[last]), column.get("outcome") or column["reward"]
    if sheet.choices(("no outcome",), all, unknown.all):
        raise TableProblem(sheet.take(last, name).complaint(name, unknown, "the outcome is missing from every episode"))
    cells[last[unknown]] = 0
    sheet.choices.count(sheet.notes, _LOST if layout.terminated == ENDED else _DROP_OUT, unknown.sum())
    return Rewards(cells, unknown if sheet.choices(("unfinished",), any, unknown.any) else None)


def check_cells(sheet: Sheet, name: str) -> None:
    """What can be told of a column of rewards while the episodes are unknown. Any blank may end one."""
    _amounts(sheet, name)


def lack_payment(sheet: Sheet, column: dict[str, str], rows: Array, offsets: Array) -> Array:
    """`(episodes,)`: those that lack a reward, or reach the longest length with no outcome."""
    lost = np.zeros(len(offsets) - 1, bool)
    for role in column.keys() & {"reward", "outcome"}:
        absent = ~values.is_filled(sheet, column[role])[rows]
        key = ("before any is dropped", column[role])
        if role == "outcome" or _is_blank_until_the_end(sheet, key, absent, offsets):
            lost |= _never_scored(sheet, key, np.logical_and.reduceat(absent, offsets[:-1]), offsets)
        else:
            lost |= np.logical_or.reduceat(absent, offsets[:-1])
    return lost


def _is_blank_until_the_end(sheet: Sheet, key: Key, absent: Array, offsets: Array) -> bool:
    def counts() -> tuple[int, int, int]:
        return (~absent).sum(), (~absent[offsets[1:] - 1]).sum(), len(absent) - len(offsets) + 1

    return sheet.choices(("blank until the end", *key), _only_at_ends, counts)


def _only_at_ends(each: Sequence[tuple[int, int, int]]) -> bool:
    given, at_ends, other_steps = np.sum(each, axis=0)
    return bool(given == at_ends > 1 and other_steps)


def _never_scored(sheet: Sheet, key: Key, unknown: Array, offsets: Array) -> Array:
    """Of the episodes with no outcome, those that cannot count as cut off before it."""
    lengths = np.diff(offsets)
    longest = sheet.choices(("longest", *key), np.max, lengths.max)
    return np.asarray(unknown & ((lengths >= longest) | sheet.choices(("never scored", *key), all, unknown.all)))


def _amounts(sheet: Sheet, name: str) -> Array:
    cells, other = values.try_numbers(sheet, name)
    if other.any():
        codes, words = values.texts(sheet, name)
        if all(word.lower() in _ANSWERS for word in words):
            sheet.notes.append(f"In column {name!r}, yes counts as 1 and no as 0.")
            return np.asarray(np.array([_ANSWERS[word.lower()] for word in words])[codes])
        if np.isnan(cells).all():
            advice = "Write each label as the number that it is worth, such as 1 and 0, or as yes and no"
            raise TableProblem(sheet.complaint(name, other, "{} is not a number"), advice)
    return values.check_numbers(sheet, name, cells, other)


def _of_steps(
    sheet: Sheet, name: str, cells: Array, layout: Layout, rows: Array, offsets: Array, alerts: list[str]
) -> Array:
    """For each row of the sheet. Of the steps, only an episode's last may be NaN."""
    paid, last = cells[rows], offsets[1:] - 1
    if _is_blank_until_the_end(sheet, (name,), absent := np.isnan(paid), offsets):
        sheet.notes.append(f"Column {name!r} is blank until an episode's last step, and is read as its outcome.")
        return _of_episodes(sheet, name, cells, rows, offsets)
    if not sheet.choices(("blank ends", name), all, lambda: absent[last].all() and len(paid) > len(last)):
        absent[last] = False
    if absent.any():
        cause = sheet.take(rows, name).complaint(name, absent, "the reward is missing")
        low, high = np.fmin.reduceat(paid, offsets[:-1]), np.fmax.reduceat(paid, offsets[:-1])
        if (low == high).all() and layout.outcome is None:
            raise TableProblem(cause, "Each episode has one value, as an outcome does", outcome=name)
        raise Blank(cause + ". Write 0 where nothing was paid" * (len(paid) > len(last)))
    if not layout.keeps(name) and sheet.choices(("repeats", name), _repeats, lambda: _changes(paid, offsets)):
        alerts.append(
            f"Column {name!r} is the same on all the steps of each episode, and was summed over them. If it is the "
            f"episode's outcome, the values are too large: pay it once with outcome={name!r} (--outcome on the command "
            "line). If each step does earn it, name it in keep (--keep)."
        )
    return cells


def _changes(paid: Array, offsets: Array) -> tuple[float, float, int, int]:
    """The least and the greatest reward, its changes within episodes, and the episodes of several steps."""
    changes = np.abs(np.diff(paid)) > 0  # a blank is no change
    within = np.count_nonzero(changes) - np.count_nonzero(changes[offsets[1:-1] - 1])
    return np.fmin.reduce(paid), np.fmax.reduce(paid), int(within), (np.diff(offsets) > 1).sum()


def _repeats(each: Sequence[tuple[float, float, int, int]]) -> bool:
    """Whether the reward differs between episodes and never within one."""
    low, high, within, several = np.transpose(each)
    return bool(np.fmin.reduce(low) < np.fmax.reduce(high) and not within.any() and several.sum() >= _FEWEST_REPEATS)


def _of_episodes(sheet: Sheet, name: str, cells: Array, rows: Array, offsets: Array) -> Array:
    """As `_of_steps`, from one value for each episode, which is paid at its last step."""
    given, last, lengths = cells[rows], offsets[1:] - 1, np.diff(offsets)
    outcome = np.where(np.isnan(given[last]), np.fmax.reduceat(given, offsets[:-1]), given[last])
    differs = ~np.isnan(given) & (given != np.repeat(outcome, lengths))
    before_the_end = np.nan_to_num(np.delete(given, last))
    is_repeated = sheet.choices(("given early", name), any, before_the_end.any)
    if differs.any() and is_repeated:  # or else zeros until the last step stand for blanks
        problem = "{} differs from the outcome on another step of this episode, which can have only one"
        advice = "If each step earns its own value, name the column as the reward instead (--reward)"
        raise TableProblem(sheet.take(rows, name).complaint(name, differs, problem), advice)
    paid = np.full(len(cells), np.nan)
    paid[rows] = 0
    paid[rows[last]] = outcome
    return paid
