"""A table's actions, from one column or several, and what each is made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array, distinct_tuples
from proxrl_envs._util.words import folded
from proxrl_envs.data.steps import MAX_ACTIONS
from proxrl_envs.formats.tables import combinations, doses, values
from proxrl_envs.formats.tables.choices import Disagreement, literal, total, union
from proxrl_envs.formats.tables.layout import ACTION_FEATURE, PROPENSITY, Layout
from proxrl_envs.formats.tables.names import find, matching, split_prefix
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.refusals import Blank, TableProblem
from proxrl_envs.formats.tables.sheet import Sheet

_FEW_DOSES = 100  # more actions than this, most of them logged once, are measurements
_SMALL_PRODUCT = 128  # seven treatments, or three of five doses each. Every action costs time, logged or not


@dataclass(frozen=True, eq=False)
class Actions:
    """
    Attributes:
        codes: `(rows,)`, -1 where a row has no action. With `bounds`, doses `(rows, dimensions)`, and NaN for none.
        names: Each action's label, or each dimension's.
        features: Named columns, `(n_actions,)` each.
        parts: With several action columns, the value in each of them, for each action.
    """

    codes: Array
    names: list[str]
    features: dict[str, Array] = field(default_factory=dict)
    parts: dict[str, values.Coded] = field(default_factory=dict)
    bounds: Array | None = None


def read_doses(
    sheet: Sheet, listed: Sheet, roles: dict[str, str], layout: Layout, kind: Array, policies: Sequence[str]
) -> Actions:
    if odd := [name for name, role in roles.items() if role in (ACTION_FEATURE, PROPENSITY)]:
        raise TableProblem(f"column {odd[0]!r} is for discrete actions, and these are continuous", ignore=odd)
    cells, names, bounds = doses.logged(sheet, listed, layout, kind, policies)
    return Actions(cells, names, bounds=bounds)


def read_actions(sheet: Sheet, listed: Sheet, roles: dict[str, str], layout: Layout, needed: Array) -> Actions:
    """`listed` holds the rows that only name an action. `needed` marks the rows of `sheet` that must have one."""
    size, columns = len(sheet.frame), [find(name, sheet.names, "action") for name in layout.action_columns]
    described = [name for name, role in roles.items() if role == ACTION_FEATURE]
    if len(listed.frame):
        sheet = replace(sheet, frame=pd.concat([each.frame[columns + described] for each in (sheet, listed)]))
        needed = np.pad(needed, (0, len(listed.frame)), constant_values=True)
    declared = bool(layout.actions) or sheet.choices(("listed",), any, lambda: len(listed.frame))
    if len(columns) > 1:
        actions = _combined(sheet, columns, layout, needed, declared)
        if plain := [name for name in roles if folded(name) == "action" and roles[name] in ("observation", "context")]:
            sheet.notes.append(f"Column {plain[0]!r} is read as an observation. If it repeats the action, ignore it.")
    elif layout.action_bins:
        actions = Actions(*_binned(sheet, columns[0], layout.action_bins, needed))
    else:
        actions = Actions(*_column(sheet, columns[0], layout.actions, needed, declared))

    def listing() -> list[str]:
        step = next((name for name, role in roles.items() if role == "step" and len(listed.frame)), None)
        places = values.numbers(listed, step, np.array(True), "action's number") if step else actions.codes[size:]
        return [actions.names[code] for code in actions.codes[size:][np.argsort(places, kind="stable")]]

    if first := sheet.choices(("listing",), _chained, listing):
        actions = _led_by(actions, [actions.names.index(label) for label in first if label in actions.names])
    names = actions.names
    if all(label.isdigit() for label in names) and names != [str(number) for number in range(len(names))]:
        sheet.notes.append(f"The action ids {', '.join(names[:30])} are numbered 0 to {len(names) - 1} for a policy.")
    features = actions.features | _described(sheet, described, actions, needed)
    return replace(actions, codes=actions.codes[:size], features=features)


def _chained(each: Sequence[list[str]]) -> list[str]:
    return list(dict.fromkeys(label for labels in each for label in labels))


def _are_measurements(sheet: Sheet, count: int, needed: Array) -> bool:
    return count > _FEW_DOSES and 2 * count > sheet.choices(("steps",), partial(total, 2 * MAX_ACTIONS), needed.sum)


def _are_slips(each: Sequence[tuple[int, int]]) -> bool:
    """From the actions that are numbers and the others: whether the others are too few to be meant."""
    numbers, others = np.sum(each, axis=0)
    return bool(0 < others < 0.05 * (numbers + others))


def _column(sheet: Sheet, name: str, extra: Sequence[object], needed: Array, declared: bool) -> values.Coded:
    sheet = sheet.coded(name)
    if (count := values.distinct(sheet, name)) > MAX_ACTIONS:
        raise _continuous(sheet, name, f"{count:,} distinct actions, above the limit of {MAX_ACTIONS:,}")
    codes, names = values.labels(sheet, name, extra)
    if (absent := (codes < 0) & needed).any():
        raise Blank(sheet.complaint(name, absent, "the action is missing"))
    if not declared and _are_measurements(sheet, count, needed):
        cause = f"{count:,} distinct actions in {needed.sum():,} steps"
        raise _continuous(sheet, name, cause, ", or list them all in the actions option (--actions)")
    if count > _FEW_DOSES and not declared and any((to_number(label, ".") or 0) % 1 for label in names):
        sheet.notes.append(
            f"Each of the {count:,} values in {name!r} is an action. If they are doses, set continuous (--continuous), "
            "or group them with action_bins (--action-bins)."
        )
    numeric: Array = np.array([to_number(label, ".") is not None for label in names] + [True])[codes]
    if not declared:
        is_word = np.array([label.isalpha() or to_number(label, ".") is None for label in names] + [False])
        words, remedy = is_word[codes].sum(), "list them in the actions option (--actions)"
        values.check_one_type(sheet, name, remedy, lambda: ((codes >= 0).sum() - words, words))
        if sheet.choices(("slips", name), _are_slips, lambda: (numeric.sum(), (~numeric).sum())) and not numeric.all():
            problem = (
                "{} is not a number, as the other actions are; mend it, or list it in the actions option (--actions)"
            )
            sheet.refuse(name, ~numeric, problem)
    return values.Coded(codes, names)


def _continuous(sheet: Sheet, name: str, cause: str, otherwise: str = "") -> TableProblem:
    amounts, other = values.try_numbers(sheet, name)
    if other.any() or not np.isfinite(amounts[~np.isnan(amounts)]).all():
        return TableProblem(f"column {name!r} has {cause}", f"Group them into fewer{otherwise}")
    edges = ",".join(map(values.as_text, doses.quartiles(amounts)))
    advice = f"Read them as continuous actions (--continuous), or put them into bins (--action-bins {edges}){otherwise}"
    return TableProblem(f"column {name!r} has {cause}", advice, continuous=True)


def _binned(sheet: Sheet, name: str, edges: Sequence[float], needed: Array) -> values.Coded:
    codes, names = doses.binned(sheet, name, edges)
    if (absent := (codes < 0) & needed).any():
        raise Blank(sheet.complaint(name, absent, "the action is missing"))
    used = sheet.choices(("bins", name), union, lambda: np.flatnonzero(np.bincount(codes[needed])).tolist())
    if empty := [repr(label) for i, label in enumerate(names) if i not in used]:
        sheet.notes.append(f"No dose in column {name!r} is {' or '.join(empty)}.")
    return values.Coded(codes, names)


def _combined(sheet: Sheet, columns: list[str], layout: Layout, needed: Array, declared: bool) -> Actions:
    """An action for each combination of the columns' values. The last column changes fastest."""
    extra = [_listed_parts(action, columns) for action in layout.actions]
    marked = {name for wanted in layout.categorical for name in matching(wanted, sheet.names)}
    logged, listed, levels = [], [], []
    for i, name in enumerate(columns):
        own, words = values.as_amounts(sheet, name), [parts[i] for parts in extra]
        if own.frame[name].dtype.kind == "f":
            words = [word if (n := to_number(word, ".")) is None else values.as_text(n) for word in words]
        if layout.action_bins and own.frame[name].dtype.kind == "f" and name not in marked:
            codes, labels = _binned(own, name, layout.action_bins, needed)
        else:
            codes, labels = _column(own, name, words, needed, declared)
        logged.append(codes)
        listed.append([values.action_number(word, labels, own.decimal) for word in words])
        levels.append(labels)
    given = np.greater_equal(logged, 0)  # (columns, rows)
    whole = np.asarray(given.all(0))
    for name, absent in zip(columns, ~given & given.any(0), strict=True):
        if absent.any():
            sheet.refuse(name, absent, "this part of the action is missing, though the row has others")
    cells = np.array(logged)[:, whole]
    anywhere = _shown_anywhere(sheet, cells, levels)
    action, table = _numbered(np.hstack([cells, np.array(listed, np.intp), anywhere]), list(map(len, levels)))
    shown, possible = anywhere.shape[1], math.prod(map(len, levels))
    if table.shape[1] > MAX_ACTIONS or (not declared and _are_measurements(sheet, shown, needed)):
        raise ValueError(
            f"columns {', '.join(map(repr, columns))} have {shown:,} combinations in {needed.sum():,} steps; read "
            "doses as continuous (--continuous), put their values into fewer bins, or list every action, "
            f"{MAX_ACTIONS:,} at most, in the actions option (--actions)"
        )
    if shown < possible:
        rest = (
            "A policy may take the others too"
            if table.shape[1] == possible
            else "The actions option (--actions) can add others"
        )
        sheet.notes.append(f"The log shows {shown:,} of the {possible:,} combinations of its action columns. {rest}.")
    codes = np.full(len(whole), -1)
    codes[whole] = action[: whole.sum()]
    parts = {name: values.Coded(row, labels) for name, row, labels in zip(columns, table, levels, strict=True)}
    names = [combinations.label_of(columns, list(map(list.__getitem__, levels, each))) for each in table.T.tolist()]
    features = {key: f for name in columns for key, f in _encoded(name, parts[name], name in marked).items()}
    return Actions(codes, names, features, parts)


def _shown_anywhere(sheet: Sheet, cells: Array, levels: list[list[str]]) -> Array:
    """`(columns, n)`, the combinations in any file of the log. `cells` `(columns, rows)` are this file's."""

    def own() -> list[tuple[str, ...]]:
        return [tuple(map(list.__getitem__, levels, row)) for row in cells.T[distinct_tuples(*cells).first].tolist()]

    numbers = [{label: code for code, label in enumerate(labels)} for labels in levels]
    shown = (row for row in sheet.choices(("combinations",), union, own) if all(map(dict.__contains__, numbers, row)))
    return np.array([list(map(dict.__getitem__, numbers, row)) for row in shown], np.intp).reshape(-1, len(levels)).T


def _listed_parts(action: object, columns: list[str]) -> list[str]:
    if isinstance(action, tuple | list):
        parts = [values.as_text(part) for part in action]
    else:
        parts = combinations.parts_of(values.as_text(action), columns) or []
    if len(parts) != len(columns) or not all(parts):
        example = combinations.label_of(columns, ["VALUE"] * len(columns))
        raise ValueError(f"the actions option must give a value for each action column, as {example}; got {action!r}")
    return parts


def _numbered(cells: Array, sizes: list[int]) -> tuple[Array, Array]:
    """For codes `(columns, n)`: the number of each combination `(n,)`, and those on offer `(columns, n_actions)`."""
    if math.prod(sizes) <= _SMALL_PRODUCT:
        return np.asarray(np.ravel_multi_index(tuple(cells), sizes)), np.indices(sizes).reshape(len(sizes), -1)
    action = np.zeros(cells.shape[1], np.intp)
    for codes, size in zip(cells, sizes, strict=True):
        action = pd.factorize(action * size + codes, sort=True)[0]  # renumbered each time, so it cannot overflow
    table = np.empty((len(sizes), action.max() + 1), np.intp)
    table[:, action] = cells
    return action, table


def _encoded(name: str, part: values.Coded, categorical: bool) -> dict[str, Array]:
    """Numbers as they are, and anything else one-hot."""
    numbers = np.array([to_number(label, ".") for label in part.names], float)
    is_code = any(map(values.is_code, part.names)) or len(set(numbers)) < len(numbers)
    if categorical or is_code or not np.isfinite(numbers).all():
        return {f"{name}={label}": part.codes == code for code, label in enumerate(part.names)}
    return {name: numbers[part.codes]}


def _led_by(actions: Actions, first: list[int]) -> Actions:
    """Renumbered, so that these actions come first and in this order."""
    order = np.array(list(dict.fromkeys([*first, *range(len(actions.names))])))
    return Actions(
        np.append(np.argsort(order), -1)[actions.codes],
        [actions.names[action] for action in order],
        {name: column[order] for name, column in actions.features.items()},
        {name: part._replace(codes=part.codes[order]) for name, part in actions.parts.items()},
    )


def _described(sheet: Sheet, columns: list[str], actions: Actions, needed: Array) -> dict[str, Array]:
    """The features that have columns of their own, in which every row of one action agrees."""
    features: dict[str, Array] = {}
    for name in columns:
        own = partial(_feature_by_label, sheet, name, actions, needed)
        by_label = sheet.choices(("action feature", name), partial(_one_feature, name), own)
        feature = np.array([by_label.get(label, np.nan) for label in actions.names])
        if np.isnan(feature).any():
            label = actions.names[int(np.argmax(np.isnan(feature)))]
            sheet.notes.append(f"No row gives the features of action {label}, so the feature columns were left out.")
            return {}
        if (short := split_prefix(name, [ACTION_FEATURE])[1]) in features.keys() | actions.features.keys():
            raise ValueError(f"column {name!r} gives the action feature {short!r} a second time; ignore it")
        features[short] = feature
    return features


def _feature_by_label(sheet: Sheet, name: str, actions: Actions, needed: Array) -> dict[str, float]:
    cells = values.numbers(sheet, name, needed, "action's feature")
    known = (actions.codes >= 0) & ~np.isnan(cells)
    feature = np.full(len(actions.names), np.nan)
    feature[actions.codes[known][::-1]] = cells[known][::-1]  # the first row of each action
    if (differs := known & (cells != feature[actions.codes])).any():
        sheet.refuse(name, differs, "{} differs from an earlier row of the same action; mend it, or ignore the column")
    return {label: value for label, value in zip(actions.names, feature.tolist(), strict=True) if not math.isnan(value)}


def _one_feature(name: str, each: Sequence[dict[str, float]]) -> dict[str, float]:
    first: dict[str, tuple[int, float]] = {}
    for place, by_label in enumerate(each):
        for label, value in by_label.items():
            earlier, known = first.setdefault(label, (place, value))
            if not math.isclose(value, known, rel_tol=1e-6):  # one file may have it in single precision
                what = literal(f"column {name!r} gives action {label}")
                raise Disagreement(f"{what} the value {known:g} in {{0}}, and {value:g} in {{1}}", earlier, place)
    return {label: value for label, (_, value) in first.items()}
