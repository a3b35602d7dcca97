"""The number type of a table's observations, which must leave its values as they are."""

from collections.abc import Sequence

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables.features import Feature
from proxrl_envs.formats.tables.sheet import Sheet

_SAMPLE = 256
_FEWEST_LONG = 8  # distinct numbers of eight digits or more; fewer may print as a float32 does by chance
_PARSED = 1e-12  # the relative error with which pandas may read a long number


def precision(features: Sequence[Feature], sheet: Sheet) -> type:
    """float32 if that changes no value, and else float64."""

    def evidence() -> list[tuple[bool, bool, int]]:
        numeric = (f.values if f.gaps is None else f.values[~f.gaps] for f in features if f.levels is None)
        return [_evidence(cells[~np.isnan(cells)], is_text=sheet.guarded) for cells in numeric]

    return np.float32 if sheet.choices(("single", features[0].column), _are_single, evidence) else np.float64


def prints_as_single(cells: Array) -> bool:
    """Whether a float32 column would be known for one by its shortest digits. 37.3 would not."""
    return _evidence(cells[~np.isnan(cells)], is_text=True, is_printed=True)[2] >= _FEWEST_LONG


def _evidence(cells: Array, is_text: bool, is_printed: bool = False) -> tuple[bool, bool, int]:
    """Whether all are float32 numbers; whether a sample is printed as those are; and how many of it are long."""
    if np.abs(cells).max(initial=0) > 2**24:  # above which float32 cannot count
        return False, False, 0
    sample = np.unique(cells[:: 1 + len(cells) // _SAMPLE])

    def same(given: Array, other: Array) -> Array:
        return np.asarray(np.abs(given - other) <= _PARSED * np.abs(given) if is_text else given == other)

    is_exact = all(same(each, each.astype(np.float32)).all() for each in (sample, cells))
    if not is_text or (is_exact and not is_printed):
        return is_exact, is_exact, 0
    printed = sample.astype(np.float32).astype(str).astype(float)
    n_long = sum(float(f"{number:.7g}") != number for number in printed.tolist())
    return is_exact, bool(same(sample, printed).all()), n_long


def _are_single(each: Sequence[Sequence[tuple[bool, bool, int]]]) -> bool:
    for column in zip(*each, strict=False):
        exact, printed, n_long = zip(*column, strict=True)
        if not (all(exact) or (all(printed) and sum(n_long) >= _FEWEST_LONG)):
            return False
    return True
