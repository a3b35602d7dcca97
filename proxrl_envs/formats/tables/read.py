"""A table into a `Log`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.fields import EPISODE_NUMBERS
from proxrl_envs.data.log import Labels, Log
from proxrl_envs.data.steps import Steps, is_constant, offsets_of
from proxrl_envs.formats.tables import events, incomplete, observations, propensities, statuses, wide
from proxrl_envs.formats.tables.actions import Actions, read_actions, read_doses
from proxrl_envs.formats.tables.choices import Choices, union
from proxrl_envs.formats.tables.codes import without_codes
from proxrl_envs.formats.tables.columns import aligned
from proxrl_envs.formats.tables.episodes import Episodes, read_episodes
from proxrl_envs.formats.tables.excerpts import agreed_leaks
from proxrl_envs.formats.tables.features import Feature, cell_flags, encode
from proxrl_envs.formats.tables.layout import ACTION_FEATURE, ORDERING, PROPENSITY, UNSEEN, Layout, is_default
from proxrl_envs.formats.tables.names import SEEN, find, matching, separated, split_prefix
from proxrl_envs.formats.tables.observations import WITHHELD, Views
from proxrl_envs.formats.tables.precision import precision
from proxrl_envs.formats.tables.refusals import Blank, NoRows, Problems
from proxrl_envs.formats.tables.rewards import Rewards, check_cells, read_rewards
from proxrl_envs.formats.tables.rows import (
    FINAL,
    PRIOR,
    STEP,
    apart_from_listed,
    clusters,
    episode_numbers,
    paid_by,
    recorded_propensities,
    row_types,
    terminated,
    without_margins,
    without_repeated_headers,
)
from proxrl_envs.formats.tables.sheet import Sheet
from proxrl_envs.formats.tables.sources import open_sheet, source_name
from proxrl_envs.formats.tables.table import Table

_MOST_RESHAPED = 10  # ends the rereading, should two remedies undo each other
_UNUSED = ("unused",)
_ENDED = (
    "{#} episodes are marked as terminated before the last step, but have no outcome. They count as drop-outs, as "
    "though they might have gone on, so the values lean towards those of longer episodes."
)


def read_table(
    source: Any,
    layout: Layout,
    policies: Sequence[str] = (),
    choices: Choices | None = None,
    partition: Mapping[str, str] | None = None,
) -> Table:
    """`policies` names the columns that describe target policies, which are never observations.

    One file of many has the `choices` that they share, and the `partition` of `aligned`.
    """
    problems, choices = Problems(), choices or Choices()
    unused = choices.agreed.get(_UNUSED, ()) if choices.settled else ()
    with problems.gathered():
        sheet = aligned(replace(open_sheet(source, layout, policies, unused), choices=choices), layout, partition or {})
        if table := _read(sheet, layout, policies, problems):
            return table
        problems = _once_reshaped(sheet, layout, policies, problems)
    refusal = problems.refusal(source_name(source), vars(layout))
    refusal.is_empty = any(isinstance(problem, NoRows) for problem in problems.found)
    refusal.is_final = not choices.made or any(problem.is_final for problem in problems.found)
    raise refusal


def _once_reshaped(sheet: Sheet, layout: Layout, policies: Sequence[str], problems: Problems) -> Problems:
    """Until its shape is right a table hides some problems and feigns others, so it is read again as advised."""
    mended = Problems()
    while (shape := problems.of_shape()).found and (changed := replace(layout, **shape.mended(vars(layout)))) != layout:
        mended.found += shape.found
        layout, problems = changed, Problems()
        _read(_aside(sheet), layout, policies, problems)
        if len(mended.found) > _MOST_RESHAPED:
            break
    return Problems(mended.found + problems.found)


def _aside(sheet: Sheet) -> Sheet:
    """For a trial, which leaves no evidence for the other files."""
    return replace(sheet, choices=Choices(sheet.choices.agreed))


def _read(sheet: Sheet, layout: Layout, policies: Sequence[str], problems: Problems) -> Table | None:
    with problems.gathered():
        return _read_parts(sheet, layout, policies, problems)
    return None


def _read_parts(sheet: Sheet, layout: Layout, policies: Sequence[str], problems: Problems) -> Table | None:
    """Each part is read even if another has failed, so that one refusal names all that is wrong."""
    alerts, study, layout = list[str](), events.Study({}), layout.with_doses(sheet.names)
    if layout.wide:
        sheet, layout = wide.lengthened(sheet, layout, alerts)
    if layout.event:
        sheet, layout, study = events.restated(sheet, layout)
    layout = layout.among(sheet.names)
    wide.check_not_wide(sheet.names, layout)
    claims = layout.claims(sheet.names, [name for each in policies for name in separated(each, sheet.names)], problems)
    roles, column = _roles(sheet, layout, claims)
    if study.events and not {"observation", "context"} & set(roles.values()):
        sheet = replace(sheet, frame=sheet.frame.assign(**{events.EVERYONE: 0}))
        roles[events.EVERYONE] = "context"
    is_named = not problems.found
    if is_named:
        sheet = without_repeated_headers(sheet, column["action"], paid_by(column))
    sheet, listed = apart_from_listed(sheet, column.get("row_type"))
    sheet = without_margins(sheet, column) if is_named else sheet
    if layout.missing_codes:
        measured = [name for name, role in roles.items() if role in (*SEEN, "reward", "outcome")]
        sheet = without_codes(sheet, measured, layout.missing_codes)

    episodes, kind, is_ordered = Episodes.of_one_step(len(sheet.frame)), np.full(len(sheet.frame), STEP), False
    if all(role in column or is_default(getattr(layout, role)) for role in ("episode", "step")):
        with problems.gathered():
            found = read_episodes(sheet, column, layout, _spoken_for(sheet.names, layout, claims))
            episodes, kind = found, row_types(sheet, column.get("row_type"), found.order, found.codes)
            is_ordered = True
    if study.events and is_ordered:
        sheet, in_time = events.until_the_end(sheet, column, roles, episodes)
        sheet, episodes, kind = incomplete.only(in_time | (kind == FINAL), sheet, episodes, kind)
    prior, rows, final, offsets = _places(episodes, kind)
    if layout.drop_incomplete and is_ordered:
        lost = incomplete.incomplete(sheet, roles, column, rows, offsets)
        are_all_lost = sheet.choices(("all incomplete",), all, lost.all)
        sheet.choices.count(alerts, incomplete.ALERT, 0 if are_all_lost else lost.sum(), len(lost))
        if lost.any() and not are_all_lost:
            if lost.all():
                raise NoRows("every episode is incomplete")
            sheet, episodes, kind = incomplete.only(~lost[episodes.codes], sheet, episodes, kind)
            prior, rows, final, offsets = _places(episodes, kind)

    arrays: dict[str, Any] = {}
    actions, rewards, cluster_names = None, None, list[str]()
    if "action" in column and (is_ordered or "row_type" not in column):
        with problems.gathered():
            if layout.continuous:
                actions = read_doses(sheet, listed, roles, layout, kind, policies)
            else:
                actions = read_actions(sheet, listed, roles, layout, kind == STEP)
    if is_ordered and column.keys() & {"reward", "outcome"}:
        with problems.gathered():
            rewards = read_rewards(sheet, column, layout, rows, offsets, alerts)
    elif "reward" in column and "row_type" not in column:
        with problems.gathered():
            check_cells(sheet, column["reward"])
    if is_ordered:
        with problems.gathered():
            arrays["terminated"] = _endings(sheet, column, rewards, rows, offsets, alerts)
    if is_ordered and PROPENSITY in column:
        with problems.gathered():
            arrays["propensities"] = chances = recorded_propensities(sheet, column[PROPENSITY], rows)
            if actions and study.events and is_constant(actions.codes[rows], offsets):
                arrays["propensities"] = np.where(np.isin(np.arange(len(rows)), offsets), chances, 1)  # it is kept
            elif actions and not sheet.choices.settled:
                alerts += propensities.doubts(column[PROPENSITY], chances, actions.codes[rows])
    if is_ordered and "cluster" in column:
        with problems.gathered():
            arrays["clusters"], cluster_names = clusters(sheet, column["cluster"], rows, offsets)
    for name, number in EPISODE_NUMBERS.items():
        if is_ordered and number.key in column:
            with problems.gathered():
                arrays[name] = episode_numbers(sheet, column[number.key], number.words, rows, offsets)
                if name == "weights" and sheet.choices.share is None and not arrays[name].any():  # a shard's may be
                    raise ValueError(f"the weights in column {column[number.key]!r} are all zero, so no episode counts")

    features = observations.parse_features(sheet, roles, layout, episodes.codes, problems)
    private = {name for name, role in roles.items() if role == "private"}
    if actions and rewards:
        arrays |= {
            "actions": actions.codes[rows],
            "rewards": rewards.cells[rows],
            "outcome_missing": rewards.unfinished,
        }
        cells = {feature.column: feature.values for feature in features}
        leaks = agreed_leaks(sheet.choices, cells, rows, offsets, arrays["actions"], arrays["rewards"])
        roles = observations.without_leaks(roles, leaks, layout, alerts, bool(study.events))
        if not (study.events or sheet.choices.settled):
            alerts += statuses.doubts(cells, paid_by(column), arrays["rewards"], rows, offsets, layout)
    views = observations.finished(sheet, features, roles, private, layout, kind == STEP, episodes, problems)
    if problems.found or not (actions and rewards):
        if is_ordered and _can_drop(sheet, roles, column, rows, offsets):
            problems.offer(Blank, incomplete.OFFER, drop_incomplete=True)
        problems.forbid("ignore", claims)  # a column cannot be ignored while it is named for a role
        return None

    arrays |= _prior_step(sheet, column, actions, rewards, prior) | _encoded(sheet, views, prior, rows, final)
    if actions.features:
        arrays["action_features"] = np.column_stack(list(actions.features.values()))
    # A withheld column is constant. As context it says nothing, and is never counted as a proxy.
    owners = [feature.column for feature in views.public for _ in feature.names]
    context = tuple(i for i, name in enumerate(owners) if roles[name] in ("context", WITHHELD))
    n_actions = 1 if layout.continuous else len(actions.names)
    steps = Steps(offsets, n_actions=n_actions, context=context, action_bounds=actions.bounds, **arrays)
    names = [[name for feature in view for name in feature.names] for view in views]
    ids = episodes.names if sheet.choices.named else ()
    labels = Labels(*map(tuple, (*names, actions.names, ids, actions.features, cluster_names, *study[1:])))
    withheld = {owners.index(f.column): f for f in features if roles[f.column] == WITHHELD and f.column not in private}
    sheet.choices(_UNUSED, union, lambda: [] if study.events else _unused(roles, layout, policies))
    described = _described(roles, column, features) | study.roles
    described = {name: role for name, role in described.items() if name not in (events.ENDED, events.EVERYONE)}
    return Table(Log(steps, labels), described, sheet, rows, actions.parts, layout.action_bins, alerts, withheld)


def _unused(roles: dict[str, str], layout: Layout, policies: Sequence[str]) -> list[str]:
    """The columns whose cells a later reading of the same file can do without."""
    if layout.wide or not set(ORDERING) <= set(roles.values()):  # then any cell may tell a footnote from a step
        return []
    spared = (ACTION_FEATURE,) if policies else (ACTION_FEATURE, "ignored")
    return [name for name, role in roles.items() if role in spared]


def _can_drop(sheet: Sheet, roles: dict[str, str], column: dict[str, str], rows: Array, offsets: Array) -> bool:
    lost = incomplete.incomplete(_aside(sheet), roles, column, rows, offsets)
    return bool(lost.any() and not (lost.all() and sheet.choices.share is None))


def _places(episodes: Episodes, kind: Array) -> tuple[Array, Array, Array, Array]:
    """The prior rows, the steps and the final rows, each in order; and where each episode starts among the steps."""
    prior, rows, final = (episodes.order[kind[episodes.order] == each] for each in (PRIOR, STEP, FINAL))
    return prior, rows, final, offsets_of(np.bincount(episodes.codes[rows]))


def _roles(sheet: Sheet, layout: Layout, claims: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The role of each column, and a column for each role."""
    roles = layout.completed(sheet.names, claims)
    if layout.outcome is not None:
        for name in set(matching("reward", sheet.names)) - claims.keys():
            roles[name] = "ignored"
            sheet.notes.append(
                f"Column {name!r} was left out. To add it to the outcome, name it as the reward (--reward)."
            )
    column = {role: name for name, role in roles.items()}
    for role in ("terminated", "truncated"):  # which may share the reward's column
        if (wanted := getattr(layout, role)) and matching(wanted, sheet.names):
            column[role] = find(wanted, sheet.names, role)
    return roles, column


def _spoken_for(names: Sequence[str], layout: Layout, claims: dict[str, str]) -> set[str]:
    marked = {name for wanted in layout.categorical for name in matching(wanted, names)}
    return {*claims, *marked, *(name for name in names if split_prefix(name, UNSEEN)[0])}


def _endings(
    sheet: Sheet, column: dict[str, str], rewards: Rewards | None, rows: Array, offsets: Array, alerts: list[str]
) -> Array | None:
    """Whether each episode terminated, if the table says."""
    flagged = terminated(sheet, column, rows, offsets) if column.keys() & {"terminated", "truncated"} else None
    if rewards is None or rewards.unfinished is None:
        return flagged
    if flagged is not None and "terminated" in column:
        early = np.diff(offsets) < sheet.choices(("longest",), np.max, np.diff(offsets).max)
        sheet.choices.count(alerts, _ENDED, (flagged & early & rewards.unfinished).sum())
    return np.asarray(~rewards.unfinished & (True if flagged is None else flagged))


def _prior_step(
    sheet: Sheet, column: dict[str, str], actions: Actions, rewards: Rewards, prior: Array
) -> dict[str, Array]:
    arrays, taken = {}, actions.codes[prior]
    for name, source, cells, known in (
        ("prior_actions", column["action"], taken, taken >= 0 if actions.bounds is None else ~np.isnan(taken[:, 0])),
        ("prior_rewards", paid_by(column), rewards.cells[prior], ~np.isnan(rewards.cells[prior])),
    ):
        if known.any():
            if not known.all():
                sheet.take(prior).refuse(source, ~known, "it is missing, though other prior rows have it")
            arrays[name] = cells
    return arrays


def _encoded(sheet: Sheet, views: Views, prior: Array, rows: Array, final: Array) -> dict[str, Any]:
    public, private = views
    if not public:
        raise ValueError("no column is left as an observation")
    places = {"observations": rows, "prior_observations": prior, "final_observations": final}
    kind = precision(public, sheet)
    arrays: dict[str, Any] = {name: encode(public, at, kind) for name, at in places.items() if len(at)}
    arrays["missing"] = cell_flags(public, rows, arrays["observations"])
    if private:
        arrays["private"] = encode(private, rows, kind := precision(private, sheet))
        arrays["private_missing"] = cell_flags(private, rows, arrays["private"])
        gaps = (np.isnan(f.values[final]) if f.levels is None else f.values[final] < 0 for f in private)
        if len(final) and not sheet.choices(("final gaps",), any, lambda: any(gap.any() for gap in gaps)):
            arrays["final_private"] = encode(private, final, kind)
    return arrays


def _described(roles: dict[str, str], column: dict[str, str], features: list[Feature]) -> dict[str, str]:
    more = {f.column: ", numeric" if f.levels is None else ", categorical" for f in features}
    more |= {
        name: f", {role}"
        for role, name in column.items()
        if role in ("terminated", "truncated") and roles[name] != role
    }
    return {name: role + more.get(name, "") for name, role in roles.items()}
