"""Groups of episodes that are not independent, such as the stays in one hospital."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import offsets_of

_MISSING = {"None", "nan", "NaN", "NaT", "<NA>"}  # how Python, NumPy and pandas print a value that is not there


def coded(labels: Iterable[Hashable]) -> tuple[Array, tuple[str, ...]]:
    """A code for each label, `(episodes,)`, and the name of each code: in order, as a table's ids are."""
    if isinstance(labels, str | bytes | Mapping | Set) or not isinstance(labels, Iterable):
        raise ValueError(f"clusters must be a list with a label for each episode, got {type(labels).__name__}")
    checks.unmasked("clusters", labels)
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels], np.int64)
    except TypeError as error:
        raise ValueError(f"clusters must have one hashable label for each episode ({error})") from error
    named: dict[str, Any] = {}
    for label, code in seen.items():
        name = _name(label)
        if name in _MISSING and not isinstance(label, str):
            raise ValueError(
                f"clusters must have a label for each episode; episode {np.argmax(codes == code)} has none"
            )
        if named.setdefault(name, label) is not label:
            raise ValueError(f"clusters {named[name]!r} and {label!r} differ, yet have one name; give them one type")
    names = sorted(named)
    if "".join(names).isdigit():
        names.sort(key=len)
    place = {name: code for code, name in enumerate(names)}
    return np.array([place[name] for name in named], np.int64)[codes], tuple(names)


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_name, label))})"
    return str(int(label) if isinstance(label, float | np.floating) and label.is_integer() else label)


def shared_codes(each: Sequence[tuple[Array | None, Sequence[str]]]) -> tuple[Array | None, tuple[str, ...]]:
    """As `coded`, from the codes and names of several logs. A name, or else a code, means one cluster in all."""
    own = [(np.unique(codes, return_inverse=True), names) for codes, names in each if codes is not None]
    if not own:
        return None, ()
    numbers, shared = coded(names[code] if names else str(code) for (used, _), names in own for code in used.tolist())
    starts = offsets_of(np.array([len(used) for (used, _), _ in own]))
    return np.concatenate([numbers[start + codes] for start, ((_, codes), _) in zip(starts, own, strict=False)]), shared


def first_part(clusters: Array, size: int, rng: np.random.Generator) -> Array:
    """Marks the episodes of random whole clusters, about `size` of them, and never none or all."""
    _, codes, counts = np.unique(clusters, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        raise ValueError("every episode is in one cluster, which a split must keep whole")
    order = rng.permutation(len(counts))
    last = np.argmin(np.abs(np.cumsum(counts[order])[:-1] - size))
    return np.isin(codes, order[: last + 1])
