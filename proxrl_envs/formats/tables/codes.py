"""Values that stand for a blank, such as 9999: those that the user names, and those that look like it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.refusals import TableProblem
from proxrl_envs.formats.tables.sheet import Sheet, factorised

_ENDS = 8  # distinct values that are looked at, at each end of a column
_MOST = 3  # of them that may be codes, as 997, 998 and 999 are
_SAMPLE = 2048
_USUAL = re.compile(r"99+[5-8]?|([678])\1\1+")  # the digits of a customary code
_ADVICE = (
    "If such a value stands for a blank, name it in missing_codes (--missing-codes on the command line). If it is "
    "real, name it in keep_values (--keep-values)"
)


def without_codes(sheet: Sheet, names: Iterable[str], codes: Sequence[float | str]) -> Sheet:
    """The sheet, with a blank for each of the codes in these columns."""
    frame = sheet.frame.copy(deep=False)
    for name in names:
        if frame[name].dtype.kind in "iuf":
            coded = _among(values.try_numbers(sheet, name)[0], codes)
        else:
            places, cells = factorised(frame[name])
            words = list(map(values.as_text, cells))
            numbers = np.array([None if w.isalpha() else to_number(w, sheet.decimal or ".") for w in words], float)
            coded = np.append(_among(numbers, codes) | np.array([word in codes for word in words], bool), False)[places]
        note = f"Column {name!r}: {{#}} cells hold a missing code, and count as blank."
        sheet.choices.count(sheet.notes, note, coded.sum())
        if coded.any():
            frame[name] = frame[name].mask(coded)
    return replace(sheet, frame=frame)


def _among(cells: Array, listed: Iterable[float | str]) -> Array:
    """A parser may miss a long number's last digit, so a match is near and not exact."""
    found = np.zeros(len(cells), bool)
    with np.errstate(over="ignore", invalid="ignore"):
        for code in (cells.dtype.type(each) for each in listed if not isinstance(each, str)):
            found |= np.abs(cells - code) <= 1e-15 * np.nan_to_num(abs(code), posinf=0)
    return found


def check_no_code(sheet: Sheet, name: str, cells: Array, episode: Array, layout: Layout, is_paid: bool = False) -> None:
    """Refuses a likely code among a column's numbers. `episode` has that of each."""
    likely = sheet.choices(("codes", name), partial(_likely, is_paid), lambda: _ends(cells, episode))
    own = np.array(likely, cells.dtype)
    own = own[~_among(own, layout.keep_values)]
    if len(own) and (coded := np.isin(cells, own)).any():
        codes = [float(str(code)) for code in own]  # as short as the column's own precision allows
        problem = "{} lies far outside the column's other values, as a code for a missing value does"
        mend: dict[str, Any] = {} if is_paid or layout.missing != "refuse" else {"missing": "impute"}
        raise TableProblem(sheet.complaint(name, coded, problem), _ADVICE, missing_codes=codes, **mend)


def _ends(cells: Array, episode: Array) -> dict[float, int]:
    """The least and the greatest distinct values, each with a count that is above 1 if several episodes have it."""
    sample = np.unique(cells[:: 1 + len(cells) // _SAMPLE])
    sample = sample[~np.isnan(sample)]
    low, high = (sample[_ENDS], sample[-_ENDS]) if len(sample) > 2 * _ENDS else (np.inf, np.inf)
    outer = (cells <= low) | (cells >= high)  # which spares sorting the whole column
    cells, episode = cells[outer], episode[outer]
    distinct = np.unique(cells)
    counts = dict.fromkeys(np.union1d(distinct[:_ENDS], distinct[-_ENDS:]).tolist(), 1)
    for value in np.union1d(distinct[:_MOST], distinct[-_MOST:]).tolist():
        if value not in (0, 1):
            counts[value] += bool(np.ptp(episode[cells == value]))
    return counts


def _likely(is_paid: bool, each: Sequence[dict[float, int]]) -> tuple[float, ...]:
    """The most values at a column's two ends that all look like codes beside the rest."""
    counts = Counter[float]()
    for one in each:
        counts.update(one)
    ordered, found = sorted(counts), list[float]()
    for low, high in product(range(_MOST + 1), repeat=2):
        stop = max(len(ordered) - high, 0)
        rest, outer = ordered[low:stop], ordered[:low] + ordered[stop:]
        if len(rest) > 1 and len(outer) > len(found) and all(_is_code(v, counts[v] > 1, rest, is_paid) for v in outer):
            found = outer
    return tuple(found)


def _is_code(value: float, repeats: bool, rest: Sequence[float], is_paid: bool) -> bool:
    """A heavy tail does not repeat in other episodes. Category numbers and rare rewards do, so they need more signs."""
    size, spans = abs(value), max(rest[0] - value, value - rest[-1]) / (rest[-1] - rest[0])
    if size >= max(1e9, 1e6 * abs(rest[0]), 1e6 * abs(rest[-1])):
        return True
    is_measured = len(rest) > _ENDS + 1
    if size >= 99 and _USUAL.fullmatch(f"{size:.0f}" if size % 1 == 0 else f"{size:.7g}".replace(".", "")):
        return repeats and spans > (2 if is_measured else 100)
    return repeats and is_measured and not is_paid and size > 0 and spans > 20
