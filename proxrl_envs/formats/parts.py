"""Observations that come in parts."""

from typing import Any

import numpy as np
from gymnasium import spaces

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns


def joined(observations: Any) -> Array:
    """One array. The parts of a dict, tuple or list, each `(n, ...)`, are flattened and laid end to end."""
    if isinstance(observations, dict):
        observations = [observations[key] for key in sorted(observations)]
    if isinstance(observations, tuple | list):
        return np.hstack([as_columns(joined(part)) for part in observations])
    return checks.numeric_array("observations", observations)


def as_joined(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """A space whose flat columns are those of `joined`: keys are sorted, and a discrete value is not made one-hot."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, as_joined(space[key])) for key in sorted(space.spaces)])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(as_joined, space.spaces))
    return spaces.Box(-np.inf, np.inf, space.shape)
