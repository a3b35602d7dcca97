"""Checks of arguments, with errors that name the argument and the cause."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array


def whole_number(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be a whole number {span}, got {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= value <= high:
        span = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}"
        raise ValueError(f"{name} must be a finite number{span if low > -math.inf else ''}, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}")
    return float(value)


def probability(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices)) or "(there are none)"
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.{suggestion(str(value), choices)}")
    return value


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing when none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def numeric_array(name: str, value: Any, keep_mask: bool = False) -> Array:
    """A masked cell is refused. With `keep_mask` it stays masked, for a caller who knows which cells count."""
    try:
        array = _with_mask(value) if _has_mask(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in length") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, got values of type {array.dtype}")
    if not keep_mask:
        unmasked(name, array)
    return array


def unmasked(name: str, value: Any) -> Any:
    """The value as it is. Ask before `np.asarray`, which drops a mask and bares the numbers under it."""
    if _has_mask(value):
        place = np.argwhere(np.atleast_1d(np.ma.getmaskarray(_with_mask(value))))[0].tolist()
        raise ValueError(f"{name} must have no masked cells; the one at {place} is masked")
    return value


def _has_mask(value: Any) -> bool:
    if isinstance(value, list | tuple):
        is_nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value)))
        return is_nested and any(map(_has_mask, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _with_mask(value: Any) -> Array:
    is_nested = isinstance(value, list | tuple) and _has_mask(value)
    array: Array = np.ma.stack(list(map(_with_mask, value))) if is_nested else np.ma.asarray(value)
    return array


def distributions(name: str, rows: Array) -> Array:
    """Check that each row is a probability distribution, and remove its rounding error."""
    rows = np.asarray(unmasked(name, rows), np.float64)
    totals = rows.sum(-1, keepdims=True)
    bad = ~(np.abs(totals[..., 0] - 1) <= 1e-4) | (rows < 0).any(-1)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        row = np.atleast_2d(rows)[where]
        raise ValueError(
            f"{name} must be non-negative and sum to 1; row {', '.join(map(str, where))} "
            f"sums to {row.sum():.6g} and its least entry is {row.min():.6g}"
        )
    return np.asarray(rows / totals)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which the '{extra}' extra installs: proxrl[{extra}]. "
            f"In a clone, run: pip install '.[{extra}]'"
        ) from error
