"""Which rows make an episode, and in what order: by their columns, by end flags, or one row each."""

import difflib
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.choices import union
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.order import ordered_rows
from proxrl_envs.formats.tables.refusals import TableProblem
from proxrl_envs.formats.tables.rows import end_flags
from proxrl_envs.formats.tables.sheet import Sheet

_NUMBERED = r"[\W_]*(id|no|nr|num|number|idx|index)?"
_ALIKE = {
    "episode": re.compile(rf".*episode.*|(ep|eps|traj|trajectory|rollout){_NUMBERED}"),
    "step": re.compile(rf"(.*[\W_]|time)?steps?{_NUMBERED}"),
}
_MISSPELT = 0.85  # difflib's ratio: "epsiode" reaches it. "step" is too short to tell a slip from another word
_CLOCK = re.compile(rf"(t|time|timestamp|date|visit|wave|period|round|stage|hour|day|week|month|year){_NUMBERED}")
PERSON = re.compile(rf"(patient|pt|subject|person|participant|user|customer|stay|session|mrn|id){_NUMBERED}")


class Episodes(NamedTuple):
    """`codes` has each row's episode, `names` each episode's name if it has one, and `order` the rows in order."""

    codes: Array
    names: list[str]
    order: Array

    @classmethod
    def of_one_step(cls, size: int) -> "Episodes":
        return cls(np.arange(size), [], np.arange(size))


def read_episodes(sheet: Sheet, column: dict[str, str], layout: Layout, claimed: Collection[str]) -> Episodes:
    """A column that tells against the reading is refused, unless it is among those `claimed` for a role."""
    if "episode" in column:
        codes, names = values.identifiers(sheet, column["episode"], sheet.choices.named)
        if (codes < 0).any():
            sheet.refuse(column["episode"], codes < 0, "the episode is missing")
    else:
        codes, names = _without_ids(sheet, column, claimed), []
    if "step" in column:
        return Episodes(codes, names, _by_step(sheet, column["step"], codes, names, layout))
    order = np.argsort(codes, kind="stable")
    if codes.max() + 1 < len(codes) and not sheet.choices.settled:
        _check_file_order(sheet, codes, order, claimed)
    if "episode" in column:
        apart = ", though they do not stand together" * bool(np.count_nonzero(np.diff(codes)) > codes.max())
        sheet.notes.append(f"There is no step column, so each episode's rows are taken in the table's order{apart}.")
    return Episodes(codes, names, order)


def _by_step(sheet: Sheet, name: str, codes: Array, names: list[str], layout: Layout) -> Array:
    try:
        return ordered_rows(sheet, name, codes, names, layout)
    except ValueError as error:
        if "irregular_steps" in str(error):
            raise TableProblem(str(error), irregular_steps=True) from error
        raise


def _without_ids(sheet: Sheet, column: dict[str, str], claimed: Collection[str]) -> Array:
    """Each row's episode: up to the next end flag, or else the row alone."""
    flags = [column[role] for role in ("terminated", "truncated") if role in column]
    ends = np.any([end_flags(sheet, name, column) for name in flags], axis=0) if flags else np.zeros(1, bool)
    if flags and column.keys() & {"step", "terminated", "outcome"} == {"outcome"}:
        # A flag on just the rows with no outcome marks people who dropped out, and parts no episodes.
        ends = ends & (ends == values.is_filled(sheet, column["outcome"])).any()
    seen = sheet.choices(("ends",), union, lambda: np.unique(ends).tolist())
    flagged = len(seen) > 1
    if "step" in column and True not in seen:
        alike = (name for name in sheet.names if _resembles(name) == "episode" or PERSON.fullmatch(folded(name)))
        guess = next((name for name in alike if name not in claimed), None)
        cause = "there is no episode column 'episode'" + f". Did you mean {guess!r}?" * bool(guess)
        advice = "Name it with the episode option (--episode on the command line), or ignore the step column"
        raise TableProblem(f"{cause}{'.' * (not guess)} {advice}", **({"episode": guess} if guess else {}))
    if flagged:
        sheet.notes.append(
            f"There is no episode column, so rows are taken in the table's order, and an episode ends where "
            f"{' or '.join(map(repr, flags))} is set.{' The last one is cut off.' * (not ends[-1])}"
        )
    else:
        sheet.notes.append("There is no episode and no step column, so each row is read as an episode of one step.")
    if not sheet.choices.settled:
        _check_no_id(sheet, column, claimed, flagged)
    return np.asarray(np.cumsum(ends) - ends) if flagged else np.arange(len(sheet.frame))


def _check_no_id(sheet: Sheet, column: dict[str, str], claimed: Collection[str], flagged: bool) -> None:
    advice = (
        "Name the episode and step columns (--episode and --step on the command line). If this is neither, name it "
        "as context, or ignore it"
    )
    free = {name: _resembles(name) for name in sheet.names if name not in claimed}
    guesses = {role: name for name, role in reversed(free.items()) if role}
    for name in sheet.names:
        if PERSON.fullmatch(folded(name)) and name != column.get("cluster") and _repeats(sheet, name):
            if name in free and "episode" not in guesses:
                cause = f"there is no episode column, yet rows share values of {name!r}"
                raise TableProblem(cause, advice, **guesses, episode=name)
            if not flagged:
                sheet.notes.append(f"Rows share values of {name!r}, yet count as independent episodes.")
    if "episode" in guesses:
        raise TableProblem(
            f"there is no episode column 'episode'. Did you mean {guesses['episode']!r}? {advice}", **guesses
        )
    if guesses and not flagged:
        raise TableProblem(f"there is no step column 'step'. Did you mean {guesses['step']!r}? {advice}")


def _check_file_order(sheet: Sheet, codes: Array, order: Array, claimed: Collection[str]) -> None:
    """A column that is named like a clock must not run backwards within an episode."""
    within = np.diff(codes[order]) == 0
    for name in sheet.names:
        if name not in claimed and (_resembles(name) == "step" or _CLOCK.fullmatch(folded(name))):
            times, other = values.try_numbers(sheet, name)
            if other.any():
                problem = f"there is no step column, yet {name!r} may give the order of steps"
            elif (back := within & (np.diff(times[order]) < 0)).any():
                place = sheet.where(name, order[1:][back][0])
                problem = f"{place}: there is no step column, and the rows are not in this column's order"
            else:
                continue
            raise TableProblem(problem, "If it is not the step, name it as context, or ignore it", step=name)


def _resembles(name: str) -> str | None:
    if difflib.get_close_matches(folded(name), ["episode"], cutoff=_MISSPELT):
        return "episode"
    return next((role for role, pattern in _ALIKE.items() if pattern.fullmatch(folded(name))), None)


def _repeats(sheet: Sheet, name: str) -> bool:
    codes, words = values.texts(sheet, name)
    is_id = np.array([bool(word) for word in words])[codes]
    return bool((np.bincount(codes[is_id]) > 1).any())
