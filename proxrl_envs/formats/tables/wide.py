"""A table with a row for each person and numbered columns, as one with a row for each step."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.choices import union
from proxrl_envs.formats.tables.episodes import PERSON
from proxrl_envs.formats.tables.layout import EPISODE_ROLES, LISTS, Layout, is_default
from proxrl_envs.formats.tables.names import matching, separated, split_prefix
from proxrl_envs.formats.tables.refusals import TableProblem
from proxrl_envs.formats.tables.rows import without_margins
from proxrl_envs.formats.tables.sheet import Sheet

_TIME = "t|v|w|time|visit|wave|step|stage|period|day|week|month|year"
_FORMS = (
    re.compile(rf"(?P<stem>.*?[^\W_].*?)(?P<mark>[_. -]+(?:(?:{_TIME})[_. -]?)?|)(?P<number>\d+)", re.IGNORECASE),
    re.compile(rf"(?P<mark>{_TIME})(?P<number>\d+)[_. -]+(?P<stem>.+)", re.IGNORECASE),
)
_LATER = re.compile(
    r"(?:time|visit|wave|day|week|month|year)[_. -]?0*[1-9]|(?<![a-z])(?:post|after|interim)", re.IGNORECASE
)
Series = dict[int, str]  # the column of one variable at each step's number


def numbered(names: Sequence[str]) -> dict[str, Series]:
    """The columns that share a stem, such as `dose` for `dose_1` and `dose_2`."""
    series: dict[str, Series] = {}
    stems: dict[str, str] = {}
    for name in names:
        if parts := _parts(name):
            each = series.setdefault(stems.setdefault(folded(parts["stem"]), parts["stem"]), {})
            if (other := each.setdefault(int(parts["number"]), name)) != name:
                raise TableProblem(f"columns {other!r} and {name!r} give one variable at one step; ignore one")
    return {stem: dict(sorted(each.items())) for stem, each in series.items()}


def _parts(name: str) -> re.Match[str] | None:
    return None if name.isdigit() else _FORMS[1].fullmatch(name) or _FORMS[0].fullmatch(name)


def _mark(name: str) -> str:
    return folded(parts["mark"]) if (parts := _parts(name)) else ""


def check_not_wide(names: Sequence[str], layout: Layout) -> None:
    """An action that is found only as numbered columns is a sign of a wide table."""
    for wanted in layout.action_columns:
        if not matching(wanted, names):
            alike = [name for name in names if (parts := _parts(name)) and folded(parts["stem"]) == folded(wanted)]
            if len(alike) > 1:
                cause = f"there is no action column {wanted!r}, but there are {alike[0]!r} and {alike[1]!r}"
                raise TableProblem(cause, "If a row holds a whole episode, the table is wide", wide=True)


def lengthened(sheet: Sheet, layout: Layout, alerts: list[str]) -> tuple[Sheet, Layout]:
    """The sheet with a row for each step, and the layout that reads it. Rows keep their numbers."""
    sheet = _with_action_kept(sheet, layout, _events(layout)) if layout.event else sheet
    names = sheet.names
    if not is_default(layout.step):
        raise TableProblem("a wide table has no step column: its steps are the numbers in the action's columns")
    if (
        layout.outcome is None and not layout.event and matching(layout.reward, names)
    ):  # one reward for each person is an outcome
        sheet.notes.append(f"Column {matching(layout.reward, names)[0]!r} is paid once, at the last step.")
        layout = replace(layout, outcome=layout.reward, reward=Layout.reward)
    whole = (layout.episode, layout.outcome, *layout.episode_columns.values(), *layout.ignore)
    apart = {name for wanted in whole if wanted for name in matching(wanted, names)}
    series = numbered([name for name in names if name not in apart and not split_prefix(name, EPISODE_ROLES)[0]])
    layout = replace(layout, action=_action_stems(layout, series, names))
    series, late = _at_steps(series, layout, sheet.notes)
    actions = [series[stem] for stem in layout.action_columns]
    if layout.propensity and len(actions[0]) > 1:
        own = matching(layout.propensity, series)
        if not own or series[own[0]].keys() != actions[0].keys():
            raise TableProblem(f"the propensity {layout.propensity!r} needs a column for each action, numbered alike")
    sheet = without_margins(sheet, {"action": next(iter(actions[0].values()))})
    person, step = np.nonzero(_attended(sheet, actions))

    taken = {folded(name) for name in names} - {folded(name) for each in series.values() for name in each.values()}
    stem_of = {name: _unused(stem, taken) for stem, each in series.items() for name in each.values()}
    columns: dict[str, Any] = {}
    for name in names:
        if name not in stem_of:
            columns[name] = sheet.frame[name].iloc[person].array
        elif stem_of[name] not in columns:
            stem, each = next(item for item in series.items() if name in item[1].values())
            cells = _stacked(
                sheet, each, list(actions[0]), folded(stem) in map(folded, (layout.reward, *_events(layout)))
            )
            columns[stem_of[name]] = cells.iloc[step * len(sheet.frame) + person].array
    alerts += _untimed([name for name in names if name not in {*stem_of, *apart, *late}], layout, actions[0])

    def restated(wanted: Sequence[str]) -> list[str]:
        """Options may name the numbered columns, or their stems."""
        found = ([each] if each == "*" else matching(each, names) or [each] for each in wanted)
        return list(dict.fromkeys(stem_of.get(name, name) for each in found for name in each if name not in late))

    lists: dict[str, Any] = {key: restated(given) for key in LISTS if (given := getattr(layout, key)) is not None}
    lists["ignore"] += late
    long, layout = by_step(sheet, layout, columns, person, step)
    return long, replace(layout, **lists)


def by_step(sheet: Sheet, layout: Layout, columns: dict[Any, Any], person: Array, step: Array) -> tuple[Sheet, Layout]:
    """A sheet of `columns` that have a row for each `step` of each `person`, who is a row of the given sheet."""
    episode = layout.episode if not is_default(layout.episode) else _id_column(sheet, layout, list(columns))
    if episode is None:
        sheet.choices.named = sheet.choices.share is None  # rows' numbers restart in each file
        columns[episode := _unused("row", set(map(folded, columns)))] = sheet.frame.index[person]
    columns[counter := _unused("step", set(map(folded, columns)))] = step
    long = replace(sheet, frame=pd.DataFrame(columns, sheet.frame.index[person]))
    return long, replace(layout, episode=episode, step=counter)


def _untimed(baseline: Sequence[str], layout: Layout, action: Series) -> list[str]:
    """An alert for each column that is taken to come before the first action, though its name says otherwise."""
    first = next(iter(action.values()))
    return [
        f"When was {name!r} measured? It has no step's number, so it is taken to come before {first!r}. If it came "
        "later, it may carry that action's effect, which the values then miss: rename it with the number of the action "
        "that it comes before, or ignore it. If it came first, name it in keep (--keep)."
        for name in baseline
        if len(action) > 1 and _LATER.search(name) and not layout.keeps(name)
    ]


def _with_action_kept(sheet: Sheet, layout: Layout, events: list[str]) -> Sheet:
    """A treatment that is given once, as one at each period in which the person's events are known."""
    series, frame = numbered(sheet.names), sheet.frame
    if not (found := [series[stem] for each in events for stem in matching(each, series)]):
        return sheet
    for name in (name for each in layout.among(sheet.names).action_columns for name in matching(each, sheet.names)):
        if not _parts(name):
            for place, number in enumerate(found[0]):
                known = np.any([values.is_filled(sheet, each[number]) for each in found if number in each], axis=0)
                frame = frame.assign(**{f"{name}_{number}": sheet.frame[name].where(known | (not place))})
            frame = frame.drop(columns=name)
    return replace(sheet, frame=frame)


def _events(layout: Layout) -> list[str]:
    return [each.partition("=")[0] for each in (layout.event, layout.competing) if each]


def _unused(name: str, taken: set[str]) -> str:
    return _unused(name + "_t", taken) if folded(name) in taken else name


def _id_column(sheet: Sheet, layout: Layout, names: list[str]) -> str | None:
    given = {name for wanted in (*layout.episode_columns.values(), *layout.ignore) for name in matching(wanted, names)}
    ids = (name for name in names if name in sheet.frame and name not in given)
    alike = [name for name in ids if folded(name) == "episode" or PERSON.fullmatch(folded(name))]
    repeated = sheet.choices(("repeated ids",), union, lambda: [n for n in alike if not sheet.frame[n].is_unique])
    return next((name for name in alike if name not in repeated), None)


def _action_stems(layout: Layout, series: dict[str, Series], names: list[str]) -> list[str]:
    stem_of = {name: stem for stem, each in series.items() for name in (stem, *each.values())}
    stems = []
    for wanted in (name for each in layout.action_columns for name in separated(each, stem_of)):
        if not (found := matching(wanted, stem_of)):
            if matching(wanted, names):
                raise TableProblem(
                    f"the action is one column, {wanted!r}, so each person is one step",
                    "Leave --wide out, name the outcome (--outcome), and ignore other columns that follow the action",
                )
            known = ", ".join(repr(stem) for stem in series if len(series[stem]) > 1) or "none"
            raise TableProblem(
                f"there are no numbered action columns, such as {wanted + '_1'!r} and {wanted + '_2'!r}",
                f"Name their stem with the action option (--action on the command line). The stems are: {known}",
            )
        stems.append(stem_of[found[0]])
    if len({tuple(series[stem]) for stem in stems}) > 1:
        raise TableProblem(f"the action columns {', '.join(map(repr, dict.fromkeys(stems)))} are not numbered alike")
    return list(dict.fromkeys(stems))


def _at_steps(series: dict[str, Series], layout: Layout, notes: list[str]) -> tuple[dict[str, Series], list[str]]:
    """The variables at the action's numbers, and the columns that come too late for any step. The rest are baseline."""
    action = series[layout.action_columns[0]]
    steps, mark = list(action), _mark(next(iter(action.values())))
    after_the_action = {
        folded(name) for name in (layout.reward, layout.terminated, layout.truncated, *_events(layout)) if name
    }
    kept, late = {}, []
    for stem, each in series.items():
        if len(each) == 1 and _mark(*each.values()) != mark:  # "spo2", beside "dose_1" and "dose_2"
            continue
        each = {number: name for number, name in each.items() if number >= steps[0]}
        if folded(stem) in after_the_action and not each.keys() <= set(steps):
            if len(each) != len(steps):
                raise TableProblem(
                    f"columns {', '.join(each.values())} do not pair with the actions {', '.join(action.values())}",
                    "Ignore those that follow no action, or name one as the outcome",
                )
            each = dict(zip(steps, each.values(), strict=True))
            notes.append(f"Column {each[steps[0]]!r} is taken to follow {action[steps[0]]!r}, and so on.")
        late += [name for number, name in each.items() if number not in steps]
        if at_steps := {number: name for number, name in each.items() if number in steps}:
            kept[stem] = at_steps
    notes.append(
        f"Each row is read as an episode of up to {len(steps)} steps, with {', '.join(map(repr, kept))} at each. "
        "An observation is taken to come before the action of its number."
    )
    if late:
        notes.append(f"No action has the number of {', '.join(map(repr, late))}: left out.")
    return kept, late


def _attended(sheet: Sheet, actions: list[Series]) -> Array:
    """`(people, steps)`: each person's steps, up to their last action. A blank before that is refused later."""
    given = np.any([[values.is_filled(sheet, name) for name in each.values()] for each in actions], axis=0).T
    given[:, 0] = True
    return np.asarray(np.logical_or.accumulate(given[:, ::-1], axis=1)[:, ::-1])


def _stacked(sheet: Sheet, series: Series, steps: list[int], is_reward: bool) -> Any:
    """One variable's columns end to end, with a stand-in for each step that has none."""
    first = next(iter(series.values()))
    is_text = sheet.choices(("wide text", first), any, lambda: values.try_numbers(sheet, first)[1].any())
    parts = [nothing := pd.Series(None if is_text else 0, sheet.frame.index)]
    for number in steps:
        parts.append(sheet.frame[series[number]] if number in series else nothing if is_reward else parts[-1])
    if absent := [str(number) for number in steps if number not in series]:
        stand_in = (
            "it is 0 there" if is_reward else f"its last value stands in, or {'a gap' if is_text else 0} before any"
        )
        sheet.notes.append(f"Column {first!r} has no counterpart at step {', '.join(absent)}, so {stand_in}.")
    if len({part.dtype for part in parts[1:]}) > 1 and not all(part.dtype.kind in "iuf" for part in parts):
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts[1:], ignore_index=True)
