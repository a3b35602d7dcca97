"""Observation columns as the vector that a policy sees: in file order, with categories one-hot."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import MISSING
from proxrl_envs.data.fields import IMPUTED, MARKED, MARKER
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.choices import total, union
from proxrl_envs.formats.tables.layout import MAX_CATEGORIES, MAX_FEATURES, MAX_VALUES, Layout
from proxrl_envs.formats.tables.names import split_prefix
from proxrl_envs.formats.tables.refusals import TableProblem
from proxrl_envs.formats.tables.sheet import Sheet, factorised

_LIKELY_CATEGORIES = 200  # text with more distinct values must be marked as categorical
_FEW_CATEGORIES = 20  # numbers and text together are offered as categories only up to this many
_BLOCK = 8192
_QUANTILES = 50_000  # of a column, from which the median of a log in many files is found
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|mrn|uuid)$)|[a-z]I[dD]$")
_IGNORE = "the ignore option (--ignore on the command line)"
_MISSING_ADVICE = (
    "Set the missing option (--missing on the command line) to 'impute', for the estimator to draw such values from "
    "the rest. 'indicate' fills and marks them, and 'carry' first carries the last one forward; in a context column "
    "both leave its confounding in, which biases the answer unless the decision-maker lacked the value too"
)
_IMPUTED = "filled for now. The estimator infers them from the rest of the log (impute)"


class Feature(NamedTuple):
    """One column of the table. `values` are numbers, or codes into `levels`; they follow the sheet's rows.

    `gaps` marks the cells that were blank, and `missing` is the indicator column that follows it, if it has one.
    """

    column: str
    values: Array
    levels: list[str] | None = None
    missing: Array | None = None
    gaps: Array | None = None

    @property
    def names(self) -> list[str]:
        name = split_prefix(self.column)[1]
        names = [name] if self.levels is None else [f"{name}={level}" for level in self.levels]
        return names + [name + MISSING] * (self.missing is not None)

    @property
    def width(self) -> int:
        return (1 if self.levels is None else len(self.levels)) + (self.missing is not None)


def _absent(feature: Feature, needed: Array) -> Array:
    return np.asarray((np.isnan(feature.values) if feature.levels is None else feature.values < 0) & needed)


def _has_gaps(sheet: Sheet, feature: Feature, needed: Array) -> bool:
    return sheet.choices(("gaps", feature.column), any, lambda: _absent(feature, needed).any())


def blanked(sheet: Sheet, feature: Feature, layout: Layout, needed: Array) -> Feature:
    """All zeros, in as many columns as it would have filled, so that the columns after it stay where they are."""
    marks = layout.missing != "impute" and (feature.levels is not None or layout.missing != "refuse")
    marked = _has_gaps(sheet, feature, needed) and marks
    zeros = np.zeros(len(needed), np.float32)
    return feature._replace(values=zeros if feature.levels is None else zeros - 1, missing=zeros if marked else None)


def fill_gaps(sheet: Sheet, feature: Feature, layout: Layout, needed: Array, order: Array, episode: Array) -> Feature:
    """`needed` marks the rows that must have a value."""
    name, choices, fill = feature.column, sheet.choices, None
    if feature.levels is None and layout.missing != "refuse":
        fill = choices(("fill", name), _median, lambda: _quantiles(feature, needed, choices.quota(_QUANTILES)))
    if not _has_gaps(sheet, feature, needed):
        return feature
    absent = _absent(feature, needed)
    if layout.missing in ("refuse", "impute") and choices(("empty", name), all, lambda: absent[needed].all()):
        raise TableProblem(f"column {name!r} is empty", f"Leave it out with {_IGNORE}", ignore=[name])
    if layout.missing == "refuse":
        if feature.levels is None and absent.any():
            raise TableProblem(sheet.complaint(name, absent, "the value is missing"), _MISSING_ADVICE, missing="impute")
        choices.count(
            sheet.notes, f"Column {name!r}: {{#}} empty cells count as a category of their own.", absent.sum()
        )
        return feature._replace(missing=absent)
    filled = feature.values.copy()
    if layout.missing == "carry":
        source = order[np.maximum.accumulate(np.where(absent[order], 0, np.arange(len(order))))]
        filled[order] = np.where(episode[source] == episode[order], filled[source], filled[order])
    if feature.levels is None:
        filled[np.isnan(filled)] = fill or 0
    imputes = layout.missing == "impute"
    how = _IMPUTED if imputes else f"filled ({layout.missing}) and marked"
    choices.count(sheet.notes, f"Column {name!r}: {{#}} missing values were {how}.", absent.sum())
    return feature._replace(values=filled, missing=None if imputes else absent, gaps=_absent(feature, np.array(True)))


class _Quantiles(NamedTuple):
    """Evenly spaced among a column's `size` known values, or else all of those."""

    values: Array
    size: int
    has_gaps: bool


def _quantiles(feature: Feature, needed: Array, most: float) -> _Quantiles:
    known = feature.values[~np.isnan(feature.values)]
    size, count = len(known), int(min(len(known), most + 16))
    if count < size:
        known = np.sort(known)[((np.arange(count) + 0.5) * size / count).astype(np.intp)]
    return _Quantiles(known, size, bool(_absent(feature, needed).any()))


def _median(each: Sequence[_Quantiles]) -> float | None:
    """None where there is no gap to fill, or nothing to fill it with."""
    cells = np.concatenate([one.values for one in each]) if any(one.has_gaps for one in each) else np.zeros(0)
    if len(cells) in (0, sum(one.size for one in each)):
        return float(np.median(cells)) if len(cells) else None
    weights = np.concatenate([np.full(len(one.values), one.size / max(len(one.values), 1)) for one in each])
    order = np.argsort(cells)
    return float(cells[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])


def parse_feature(sheet: Sheet, name: str, layout: Layout, marked: bool, episode: Array) -> Feature:
    """As numbers or as categories, with its gaps. It is `marked` if the user says that it is categorical."""
    sheet = sheet.coded(name)
    if not marked:
        numbers, other = values.try_numbers(sheet, name)
        remedy = "mark it as categorical (--categorical)"
        values.check_one_type(sheet, name, remedy, lambda: ((~np.isnan(numbers)).sum(), other.sum()))
        if sheet.choices(("numeric", name), _is_numeric, lambda: _cells(sheet, name, layout, numbers, other)):
            if other.any():
                few = len(factorised(sheet.frame[name])[1]) <= _FEW_CATEGORIES
                advice = f"Mend such cells, or {'mark the column as categorical' if few else 'leave the column out'}"
                cause = sheet.complaint(name, other, "{} is not a number")
                raise TableProblem(cause, advice, **{"categorical" if few else "ignore": [name]})
            return Feature(name, values.check_numbers(sheet, name, numbers, other))
    count = values.distinct(sheet, name)
    if count > MAX_CATEGORIES:
        raise _identifier(name, count, f"bring it within the limit of {MAX_CATEGORIES:,} categories")
    if not marked and count > _few(sheet, episode):
        raise _identifier(name, count, "mark it as categorical (--categorical)")
    return Feature(name, *values.labels(sheet, name))


class _ColumnContents(NamedTuple):
    """What a column holds. Distinct `numbers` and `words` are listed only as far as they can matter."""

    n_numbers: int
    n_words: int
    numbers: list[float]
    words: list[str]
    has_gaps: bool
    are_answers: bool  # true or false, where gaps are not to be filled


def _cells(sheet: Sheet, name: str, layout: Layout, numbers: Array, other: Array) -> _ColumnContents:
    column, known, most = sheet.frame[name], ~np.isnan(numbers), 2 * MAX_CATEGORIES + 1
    if column.dtype.kind in "iuf":
        shown, are_answers = numbers[:most][known[:most]], not known.any()
    else:
        shown = numbers[known] if other.any() else numbers[known][:most]
        are_answers = bool(np.isin(shown, (0, 1)).all()) and not other.any()
        are_answers = are_answers and {word.lower() for word in values.texts(sheet, name).names} <= {
            "true",
            "false",
            "",
        }
    words = list(map(str, column[other].unique()[:MAX_CATEGORIES])) if other.any() else []
    distinct = np.unique(shown)[: most if other.any() else _LIKELY_CATEGORIES].tolist()
    return _ColumnContents(
        known.sum(), other.sum(), distinct, words, not known.all(), are_answers and layout.missing == "refuse"
    )


def _is_numeric(each: Sequence[_ColumnContents]) -> bool:
    """Most of its cells are numbers, or most of its many distinct values are, as in a test that is often "not done"."""
    n_numbers, n_words, numbers, words, has_gaps, are_answers = zip(*each, strict=True)
    if all(are_answers) and any(has_gaps) and any(n_numbers):
        return False  # true, false and blank are three categories, as yes, no and blank are
    return bool(sum(n_words) <= sum(n_numbers) or len(union(numbers)) > max(5, 2 * len(union(words))))


def check_not_an_id(sheet: Sheet, feature: Feature, episode: Array) -> None:
    name, numbers, few = feature.column, feature.values, _few(sheet, episode)
    if ID_NAME.search(name) and (count := values.distinct(sheet, name)) > few:
        raise _identifier(name, count, "name it in keep (--keep)")
    if (numbers[:100] % 1 == 0).all():
        each = np.zeros(episode.max() + 1)
        each[episode] = numbers
        if len(np.unique(each)) == len(each) > few and (each[episode] == numbers).all():
            sheet.notes.append(
                f"Column {name!r} has a different whole number for each episode. If it is an identifier, leave it "
                f"out with {_IGNORE}."
            )


def _few(sheet: Sheet, episode: Array) -> float:
    """A column with about a value for each episode, or more, tells episodes apart instead of describing them."""
    count = sheet.choices(("episodes",), partial(total, 2 * _LIKELY_CATEGORIES), lambda: int(episode.max()) + 1)
    return float(np.clip(0.9 * count, 20, _LIKELY_CATEGORIES))


def _identifier(name: str, count: int, otherwise: str) -> TableProblem:
    cause = f"column {name!r} looks like an identifier or free text: it has {count:,} distinct values"
    return TableProblem(cause, f"Leave it out with {_IGNORE}, or {otherwise}", ignore=[name])


def cell_flags(features: Sequence[Feature], rows: Array, matrix: Array) -> Array | None:
    """`Steps.missing` for the `matrix` that encodes these rows."""
    flags, start = marked_cells([name for feature in features for name in feature.names], matrix), 0
    for feature in features:
        if feature.gaps is not None and feature.missing is None:
            flags = np.zeros(matrix.shape, np.int8) if flags is None else flags
            flags[feature.gaps[rows], start : start + feature.width] = IMPUTED
        start += feature.width
    return flags


def marked_cells(names: Sequence[str], matrix: Array) -> Array | None:
    """The flags that indicator columns imply. Going by names, it also finds those in a table that we wrote."""
    flags = None
    for place, name in enumerate(names):
        if (stem := name.removesuffix(MISSING)) != name and np.isin(matrix[:, place], (0, 1)).all():
            own = [i for i in range(place) if names[i] == stem or names[i].startswith(f"{stem}=")]
            if own:
                flags = np.zeros(matrix.shape, np.int8) if flags is None else flags
                flags[np.ix_(matrix[:, place] == 1, own)], flags[:, place] = MARKED, MARKER
    return flags


def encode(features: Sequence[Feature], rows: Array, kind: type) -> Array:
    """The chosen rows as a matrix."""
    width = sum(feature.width for feature in features)
    if width > MAX_FEATURES or width * len(rows) > MAX_VALUES:
        widest = max(features, key=lambda feature: feature.width)
        raise ValueError(
            f"{len(rows):,} rows by {width:,} encoded columns is above the limit of {MAX_FEATURES:,} columns or "
            f"{MAX_VALUES:,} values; the widest is {widest.column!r}"
        )
    matrix: Array = np.empty((len(rows), width), kind)
    if (rows[1:] > rows[:-1]).all():
        for start in range(0, len(rows), _BLOCK):
            matrix[start : start + _BLOCK] = _block(features, rows[start : start + _BLOCK], width, kind).T
        return matrix
    # Blocks of the sheet stay in the cache, so shuffled rows cost one jump each, and not one for each column.
    whole_row = f"V{width * matrix.itemsize}"
    target = np.full(len(features[0].values), -1)
    target[rows] = np.arange(len(rows))
    for start in range(0, len(target), _BLOCK):
        chosen = start + np.flatnonzero(target[start : start + _BLOCK] >= 0)
        block = np.ascontiguousarray(_block(features, chosen, width, kind).T)
        matrix.view(whole_row).put(target[chosen], block.view(whole_row))
    return matrix


def _block(features: Sequence[Feature], rows: Array, width: int, kind: type) -> Array:
    block: Array = np.zeros((width, len(rows)), kind)
    start = 0
    for feature in features:
        chosen = feature.values.take(rows)
        if feature.levels is None:
            block[start] = chosen
        else:
            block[start : start + len(feature.levels)] = chosen == np.arange(len(feature.levels))[:, None]
        start += feature.width
        if feature.missing is not None:
            block[start - 1] = feature.missing[rows]
    return block
