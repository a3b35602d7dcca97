"""Observation columns as the vector that a policy sees: in file order, with categories one-hot."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.layout import MAX_CATEGORIES, MAX_FEATURES, MAX_VALUES, MISSING, Layout
from proxrl_envs.formats.tables.names import split_prefix
from proxrl_envs.formats.tables.refusals import Problem
from proxrl_envs.formats.tables.sheet import Sheet, factorised

_LIKELY_CATEGORIES = 200  # text with more distinct values must be marked as categorical
_FEW_CATEGORIES = 20  # numbers and text together are offered as categories only up to this many
_BLOCK = 4096
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|mrn|uuid)$)|[a-z]I[dD]$")
_IGNORE = "the ignore option (--ignore on the command line)"
_MISSING_ADVICE = (
    "Set the missing option (--missing on the command line) to 'indicate', to fill and mark "
    "such values, or, for context, to 'carry', to carry the last one forward first"
)


class Feature(NamedTuple):
    """One column of the table. `values` are numbers, or codes into `levels`; they follow the sheet's rows."""

    column: str
    values: Array
    levels: list[str] | None = None
    missing: Array | None = None

    @property
    def names(self) -> list[str]:
        name = split_prefix(self.column)[1]
        names = [name] if self.levels is None else [f"{name}={level}" for level in self.levels]
        return names + [name + MISSING] * (self.missing is not None)


def _absent(feature: Feature, needed: Array) -> Array:
    return np.asarray((np.isnan(feature.values) if feature.levels is None else feature.values < 0) & needed)


def blanked(feature: Feature, layout: Layout, needed: Array) -> Feature:
    """All zeros, in as many columns as it would have filled, so that the columns after it stay where they are."""
    marked = _absent(feature, needed).any() and (feature.levels is not None or layout.missing != "refuse")
    zeros = np.zeros(len(needed), np.float32)
    return feature._replace(values=zeros if feature.levels is None else zeros - 1, missing=zeros if marked else None)


def fill_gaps(sheet: Sheet, feature: Feature, layout: Layout, needed: Array, order: Array, episode: Array) -> Feature:
    """`needed` marks the rows that must have a value."""
    name, absent = feature.column, _absent(feature, needed)
    if not absent.any():
        return feature
    if layout.missing == "refuse":
        if absent.all():
            raise Problem(f"column {name!r} is empty", f"Leave it out with {_IGNORE}", ignore=[name])
        if feature.levels is None:
            raise Problem(sheet.complaint(name, absent, "the value is missing"), _MISSING_ADVICE, missing="indicate")
        sheet.notes.append(f"Column {name!r}: {absent.sum():,} empty cells count as a category of their own.")
        return feature._replace(missing=absent)
    filled = feature.values.copy()
    if layout.missing == "carry":
        source = order[np.maximum.accumulate(np.where(absent[order], 0, np.arange(len(order))))]
        filled[order] = np.where(episode[source] == episode[order], filled[source], filled[order])
    if feature.levels is None:
        known = feature.values[~np.isnan(feature.values)]
        filled[np.isnan(filled)] = np.median(known) if len(known) else 0
    sheet.notes.append(f"Column {name!r}: {absent.sum():,} missing values were filled ({layout.missing}) and marked.")
    return feature._replace(values=filled, missing=absent)


def parse_feature(sheet: Sheet, name: str, layout: Layout, marked: bool, episode: Array) -> Feature:
    """As numbers or as categories, with its gaps. It is `marked` if the user says that it is categorical."""
    sheet = sheet.coded(name)
    if not marked:
        numbers, other = values.try_numbers(sheet, name)
        if _is_numeric(sheet, name, numbers, other) and not _is_answer_with_gaps(sheet, name, layout, numbers):
            if other.any():
                few = len(factorised(sheet.frame[name])[1]) <= _FEW_CATEGORIES
                advice = f"Mend such cells, or {'mark the column as categorical' if few else 'leave the column out'}"
                cause = sheet.complaint(name, other, "{} is not a number")
                raise Problem(cause, advice, **{"categorical" if few else "ignore": [name]})
            return Feature(name, values.check_numbers(sheet, name, numbers, other))
    count = len(factorised(sheet.frame[name])[1])
    if count > MAX_CATEGORIES:
        raise _identifier(name, count, f"bring it within the limit of {MAX_CATEGORIES:,} categories")
    if not marked and count > _few(episode):
        raise _identifier(name, count, "mark it as categorical")
    return Feature(name, *values.labels(sheet, name))


def _is_answer_with_gaps(sheet: Sheet, name: str, layout: Layout, numbers: Array) -> bool:
    """True, false and blank are three categories, as yes, no and blank are."""
    if layout.missing != "refuse" or sheet.frame[name].dtype.kind in "iuf" or not np.isnan(numbers).any():
        return False
    return {word.lower() for word in values.texts(sheet, name).names} <= {"true", "false", ""}


def _is_numeric(sheet: Sheet, name: str, numbers: Array, other: Array) -> bool:
    """Most of its cells are numbers, or most of its many distinct values are, as in a test that is often "not done"."""
    if not other.any() or other.sum() <= (known := ~np.isnan(numbers)).sum():
        return True
    return len(np.unique(numbers[known])) > max(5, 2 * int(sheet.frame[name][other].nunique()))


def check_not_an_id(sheet: Sheet, feature: Feature, episode: Array) -> None:
    name, numbers = feature.column, feature.values
    if ID_NAME.search(name) and (count := len(np.unique(numbers))) > _few(episode):
        raise _identifier(name, count, "name it in keep (--keep)")
    if (numbers[:100] % 1 == 0).all():
        each = np.zeros(episode.max() + 1)
        each[episode] = numbers
        if len(np.unique(each)) == len(each) > _few(episode) and (each[episode] == numbers).all():
            sheet.notes.append(
                f"Column {name!r} has a different whole number for each episode. If it is an identifier, leave it "
                f"out with {_IGNORE}."
            )


def _few(episode: Array) -> float:
    """A column with about a value for each episode, or more, tells episodes apart instead of describing them."""
    return float(np.clip(0.9 * (episode.max() + 1), 20, _LIKELY_CATEGORIES))


def _identifier(name: str, count: int, otherwise: str) -> Problem:
    cause = f"column {name!r} looks like an identifier or free text: it has {count:,} distinct values"
    return Problem(cause, f"Leave it out with {_IGNORE}, or {otherwise}", ignore=[name])


def encode(features: Sequence[Feature], rows: Array) -> Array:
    """The chosen rows as a matrix: float32, unless a column needs more."""
    width = sum(len(feature.names) for feature in features)
    if width > MAX_FEATURES or width * len(rows) > MAX_VALUES:
        widest = max(features, key=lambda feature: len(feature.names))
        raise ValueError(
            f"{len(rows):,} rows by {width:,} encoded columns is above the limit of {MAX_FEATURES:,} columns or "
            f"{MAX_VALUES:,} values; the widest is {widest.column!r}"
        )
    numeric = (feature.values for feature in features if feature.levels is None)
    precise = any(np.fmax.reduce(each) > 2**24 or np.fmin.reduce(each) < -(2**24) for each in numeric)
    matrix = np.empty((len(rows), width), np.float64 if precise else np.float32)
    # Blocks of the sheet stay in the cache, so shuffled rows cost one jump each, and not one for each column.
    whole_row = f"V{width * matrix.itemsize}"
    target = np.full(len(features[0].values), -1)
    target[rows] = np.arange(len(rows))
    for start in range(0, len(target), _BLOCK):
        chosen = start + np.flatnonzero(target[start : start + _BLOCK] >= 0)
        block = np.ascontiguousarray(_block(features, chosen, width).T, matrix.dtype)
        matrix.view(whole_row).put(target[chosen], block.view(whole_row))
    return matrix


def _block(features: Sequence[Feature], rows: Array, width: int) -> Array:
    block, start = np.zeros((width, len(rows))), 0
    for feature in features:
        chosen = feature.values.take(rows)
        if feature.levels is None:
            block[start] = chosen
        else:
            block[start : start + len(feature.levels)] = chosen == np.arange(len(feature.levels))[:, None]
        start += len(feature.names)
        if feature.missing is not None:
            block[start - 1] = feature.missing[rows]
    return block
