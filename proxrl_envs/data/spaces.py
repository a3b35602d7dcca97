"""Gymnasium's spaces as named columns and numbered actions."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

_MOST_ACTIONS = 4096  # combinations of several choices: a policy gives a probability for each


def column_names(space: spaces.Space[Any], name: str = "", whole: str = "state") -> list[str]:
    """A name for each column of `gymnasium.spaces.flatten`, which makes a discrete value one-hot.

    They follow the path to the value, as in `labs.lactate`, `pair[0]=3`. A `Dict`'s start with its keys, and any other
    space's with `whole`.
    """
    if isinstance(space, spaces.Dict):
        parts = [(f"{name}.{key}" if name else str(key), part) for key, part in space.spaces.items()]
        return [column for label, part in parts for column in column_names(part, label, whole)]
    name = name or whole
    if isinstance(space, spaces.Tuple):
        return [column for i, part in enumerate(space.spaces) for column in column_names(part, f"{name}[{i}]")]
    if isinstance(space, spaces.Discrete):
        return [f"{name}={space.start + i}" for i in range(space.n)]
    if isinstance(space, spaces.MultiDiscrete):
        choices = enumerate(zip(space.start.flat, space.nvec.flat, strict=True))
        return [f"{name}[{i}]={start + value}" for i, (start, n) in choices for value in range(n)]
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        width = spaces.flatdim(space)
        return [name] if width == 1 else [f"{name}[{i}]" for i in range(width)]
    raise ValueError(
        f"observations must be Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or Dict of those; got {space}"
    )


def listed_actions(space: spaces.Space[Any]) -> list[Any]:
    """Every action, in order. Of several choices, the last changes fastest."""
    if isinstance(space, spaces.Discrete):
        return list(range(space.start, space.start + space.n))
    if not isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        raise ValueError(f"confound needs Discrete, MultiDiscrete, MultiBinary or Box actions, got {space}")
    sizes, start = (
        (space.nvec, space.start) if isinstance(space, spaces.MultiDiscrete) else (np.full(space.shape, 2), 0)
    )
    if math.prod(sizes.ravel().tolist()) > _MOST_ACTIONS:
        raise ValueError(f"confound takes at most {_MOST_ACTIONS:,} combinations of actions; {space} has more")
    return [(np.reshape(choice, space.shape) + start).astype(space.dtype) for choice in np.ndindex(*sizes.flat)]
