"""A study of the time to an event. The event pays 1 and ends the episode, so that a policy's value is its risk.

A competing event ends the episode and pays 0. Any other early end is a drop-out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables import periods, values
from proxrl_envs.formats.tables.choices import union
from proxrl_envs.formats.tables.episodes import Episodes
from proxrl_envs.formats.tables.layout import OPTIONAL, Layout
from proxrl_envs.formats.tables.names import find, labelled
from proxrl_envs.formats.tables.refusals import TableProblem
from proxrl_envs.formats.tables.sheet import Sheet

ENDED, EVERYONE = "(ended)", "(everyone)"  # columns that are added: the end flag, and a stand-in for any covariates
_MOST_STATES = 12
_LATER_ROWS = "{#} rows come after their episode's event or competing event, and were left out."
_BOTH = "{#} rows have both the event and a competing one. The event counts."


class Study(NamedTuple):
    """`roles` describes the columns that were used up. `events` and `times` are as in `Labels`."""

    roles: dict[str, str]
    events: tuple[str, ...] = ()
    times: tuple[str, ...] = ()


def restated(sheet: Sheet, layout: Layout) -> tuple[Sheet, Layout, Study]:
    """The sheet with a reward and an end flag in place of its events, and the layout that reads it."""
    assert layout.event
    name, happened = _marks(sheet, layout, "event")
    other, competed = _marks(sheet, layout, "competing") if layout.competing else (name, np.zeros(len(happened)))
    if other == name and (both := (happened == 1) & (competed == 1)).any():
        sheet.refuse(name, both, "{} cannot be both the event and a competing one; give each its label, as NAME=LABEL")
    sheet.choices.count(sheet.notes, _BOTH, np.sum((happened == 1) & (competed == 1)))
    happened = np.where(competed == 1, np.nan_to_num(happened), happened)
    roles = {other: "competing event", name: "event" + ", competing event" * bool(layout.competing and other == name)}
    flags = [each for each in sheet.names if folded(each) in OPTIONAL["terminated"] and each not in roles]
    sheet.notes.extend(f"Column {each!r} was left out: an early end with no event is a drop-out." for each in flags)
    frame = sheet.frame.drop(columns=[other] * (other != name))
    frame = frame.assign(**{name: happened, ENDED: (happened == 1) | (competed == 1)})
    study = Study(roles, tuple(each for each in (layout.event, layout.competing) if each))
    time, grid, unset = (
        layout.time,
        layout.time_grid,
        dict[str, Any](event=None, competing=None, time=None, time_grid=()),
    )
    layout = replace(layout, **unset, reward=name, outcome=None, terminated=ENDED, ignore=[*layout.ignore, *flags])
    if time is None:
        return replace(sheet, frame=frame), layout, study
    if (time := find(time, sheet.names, "time")) in roles:
        raise ValueError(f"column {time!r} cannot be both time and {roles[time]}")
    sheet, layout, edges = periods.lengthened(replace(sheet, frame=frame), layout, time, grid)
    return sheet, layout, study._replace(roles=roles | {time: "time"}, times=tuple(map(values.as_text, edges)))


def _marks(sheet: Sheet, layout: Layout, role: str) -> tuple[str, Array]:
    """The column that an option names, and for each row 1 if it marks that event, 0 if not, and NaN if blank."""
    wanted, labels = labelled(getattr(layout, role), sheet.names)
    name = find(wanted, sheet.names, role)
    codes, words = values.texts(sheet, name)
    states = sheet.choices(("states", name), union, lambda: words[: _MOST_STATES + 2])
    known = list(dict.fromkeys(values.sorted_labels([*states], sheet.decimal).values()))
    if len(known) > _MOST_STATES:
        raise TableProblem(
            f"column {name!r} has too many values to mark an event", "A time to it goes in the time option (--time)"
        )
    if labels:
        numbers = [values.action_number(label, known, sheet.decimal) for label in labels]
        if -1 in numbers:
            raise ValueError(
                f"column {name!r} never has the {role} label {labels[numbers.index(-1)]!r}; it has {', '.join(known)}"
            )
        marked = np.isin([values.action_number(word, known, sheet.decimal) for word in words], numbers)[codes]
        named = [labelled(each, sheet.names) for each in (layout.event, layout.competing) if each]
        taken = [
            values.action_number(x, known, sheet.decimal)
            for at, each in named
            if folded(at) == folded(wanted)
            for x in each
        ]
        if len(rest := [label for i, label in enumerate(known) if i not in taken]) > 1 and role == "event":
            sheet.notes.append(
                f"In column {name!r}, {' and '.join(rest)} all count as no event. If one of them rules the event out, "
                "name it as competing (--competing)."
            )
    else:
        try:
            marked = values.flags(sheet, name)
        except ValueError as error:
            event, other = ("1", known[-1]) if "1" in known else ("LABEL", "LABEL")  # a word's meaning is not guessed
            advice = (
                f"Say which value marks it, as in --event {name}={event}, and which rules it out, as in "
                f"--competing {name}={other}"
            )
            raise TableProblem(
                f"the {role} column {name!r} is not a yes-or-no column: it has {', '.join(known)}", advice
            ) from error
    return name, np.where(values.is_filled(sheet, name), marked, np.nan)


def until_the_end(
    sheet: Sheet, column: dict[str, str], roles: dict[str, str], episodes: Episodes
) -> tuple[Sheet, Array]:
    """The sheet with each event on the row where its episode ends, and which rows come no later than that.

    A status or a treatment may also stand once for a whole episode: on all its rows, or on the first.
    """
    order, frame = episodes.order, sheet.frame.copy(deep=False)
    opens, back = np.diff(episodes.codes[order], prepend=-1) != 0, np.argsort(order)
    first, closes = np.flatnonzero(opens)[np.cumsum(opens) - 1], np.roll(opens, -1)
    ended = np.asarray(frame[ENDED])[order]

    def stands_once(key: str, is_broken: bool, is_shown: bool) -> bool:
        return sheet.choices(("once", key), _never_broken, lambda: (is_broken, is_shown))

    if stands_once(ENDED, bool((ended != ended[first]).any()), bool((ended & ~opens).any())):
        sheet.notes.append(
            f"Column {column['reward']!r} is the same on all of an episode's rows, and says how it ended."
        )
        ended = ended & closes
        frame[ENDED], frame[column["reward"]] = ended[back], frame[column["reward"]].where(closes[back], 0)
    for name in (name for name, role in roles.items() if role == "action"):
        if stands_once(name, bool((values.is_filled(sheet, name)[order] & ~opens).any()), not opens.all()):
            sheet.notes.append(f"Column {name!r} is given only on an episode's first row, and holds for all of them.")
            frame[name] = frame[name].iloc[order[first][back]].array
    earlier = np.cumsum(ended) - ended
    kept = (earlier == earlier[first])[back]
    sheet.choices.count(sheet.notes, _LATER_ROWS, (~kept).sum())
    return replace(sheet, frame=frame), kept


def _never_broken(each: Sequence[tuple[bool, bool]]) -> bool:
    broken, shown = map(any, zip(*each, strict=True))
    return bool(shown and not broken)
