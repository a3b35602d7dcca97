"""Observations as the table had them, for a policy that reads its columns by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.words import MISSING, folded


def as_frame(observations: Array, columns: Sequence[str]) -> Any:
    """A DataFrame in which a category is one column of labels again, and a marked blank is NaN."""
    import pandas as pd

    cells = as_columns(observations)
    encoded = dict(zip(columns or [f"x{i}" for i in range(cells.shape[1])], cells.T, strict=True))
    levels: dict[str, dict[str, Array]] = {}
    for name, column in encoded.items():
        stem, is_level, level = name.partition("=")
        if not (name.endswith(MISSING) and name.removesuffix(MISSING) in levels):
            levels.setdefault(stem if is_level else name, {})[level] = column
    frame = {}
    for name, own in levels.items():
        frame[name] = own[""] if "" in own else _labels(own)
        if (blank := encoded.get(name + MISSING)) is not None:
            frame[name] = np.where(blank == 1, np.nan, frame[name])
    return pd.DataFrame(frame)


def _labels(levels: dict[str, Array]) -> Array:
    hot = np.column_stack(list(levels.values()))
    try:
        labels = np.array([*(float(word) if word == f"{float(word):g}" else float("") for word in levels), np.nan])
    except ValueError:
        labels = np.array([*levels, np.nan], object)
    return np.asarray(labels[np.where(hot.any(1), hot.argmax(1), -1)])


def selected(observations: Array, columns: Sequence[str], wanted: Sequence[str]) -> Any:
    """A DataFrame of the columns that a model was fitted to: the table's own, or their one-hot forms."""
    import pandas as pd

    frame = as_frame(observations, columns)
    found = {folded(name): frame[name] for name in frame}
    for name, column in zip(columns, as_columns(observations).T, strict=False):
        for spelling in (name, name.replace("=", "_")):
            found.setdefault(folded(spelling), column)
    keys = [key if (key := folded(name)) in found else key.partition(":")[2].strip() for name in wanted]
    if lacking := [name for name, key in zip(wanted, keys, strict=True) if key not in found]:
        raise ValueError(unknown(repr(lacking[0]), frame))
    return pd.DataFrame({name: found[key] for name, key in zip(wanted, keys, strict=True)})


def unknown(name: str, frame: Any) -> str:
    known = ", ".join(map(repr, frame.columns[:12])) + ", ..." * (frame.shape[1] > 12)
    return f"the policy reads {name}, but it sees only the observation columns, which are {known}"
