"""Between padded `(episodes, steps)` arrays and flat storage."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, read_only
from proxrl_envs.data.fields import as_numbers
from proxrl_envs.data.steps import Steps, count_actions, offsets_of

_MAX_VIEW = 1 << 30  # entries


def flatten(
    observations: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    private: ArrayLike | None,
    lengths: ArrayLike | None,
    n_actions: int | None,
    context: Iterable[int] | None,
    action_features: ArrayLike | None,
    propensities: ArrayLike | None = None,
    action_bounds: Any = None,
    **per_episode: ArrayLike | None,
) -> Steps:
    """Copy the logged part of padded arrays. Whatever lies past an episode's length is ignored, masked or not."""
    actions, rewards = as_numbers("actions", actions), as_numbers("rewards", rewards)
    # d3rlpy gives these a trailing axis of one.
    actions, rewards = (x[..., 0] if x.shape[2:] == (1,) else x for x in (actions, rewards))
    if not 2 <= actions.ndim <= 2 + (action_bounds is not None) or actions.size == 0:
        hint = "; a vector of continuous actions needs action_bounds" if actions.ndim == 3 else ""
        raise ValueError(
            f"actions must have shape (episodes, steps), with at least one of each{hint}; got {actions.shape}"
        )
    if rewards.shape != actions.shape[:2]:
        raise ValueError(f"rewards must have the shape of actions, {actions.shape[:2]}; got {rewards.shape}")
    n, width = rewards.shape
    lengths = np.full(n, width) if lengths is None else checks.numeric_array("lengths", lengths)
    if lengths.shape != (n,) or not np.isin(lengths, np.arange(1, width + 1)).all():
        raise ValueError(f"lengths must be {n} whole numbers from 1 to {width}, one for each episode")
    lengths = lengths.astype(np.int64)
    logged = np.arange(width) < lengths[:, None]
    arrays: dict[str, Any] = {"actions": actions[logged], "rewards": rewards[logged]}
    arrays |= {name: as_numbers(name, v).copy() for name, v in per_episode.items() if v is not None}
    if propensities is not None:
        chances = as_numbers("propensities", propensities)
        if chances.shape != actions.shape:
            raise ValueError(
                f"propensities must have the shape of actions, {actions.shape}, with the chance of each logged action "
                f"alone; got {chances.shape}"
            )
        arrays["propensities"] = chances[logged]
    for name, value in (("observations", observations), ("private", private)):
        if value is None and name == "private":
            continue
        view = as_numbers(name, value)
        if view.shape[:2] not in ((n, width), (n, width + 1)):
            raise ValueError(
                f"{name} must have shape ({n}, {width}, ...) like actions, or ({n}, {width + 1}, ...) with the "
                f"final observation; got {view.shape}"
            )
        arrays[name] = view[:, :width][logged]
        if view.shape[1] > width:
            arrays[f"final_{name}"] = view[np.arange(n), lengths]
    if action_features is not None:
        arrays["action_features"] = checks.numeric_array("action_features", action_features)
    if action_bounds is not None:
        arrays["action_bounds"], n_actions = action_bounds, n_actions or 1
    elif n_actions is None:
        n_actions = count_actions(arrays["actions"], arrays.get("prior_actions"))
        if action_features is not None and arrays["action_features"].ndim == 2:
            n_actions = max(n_actions, len(arrays["action_features"]))
    if context is not None and not isinstance(context, Iterable):
        raise ValueError(f"context must be a list of column numbers, got {context!r}")
    return Steps(offsets_of(lengths), n_actions=n_actions, context=() if context is None else tuple(context), **arrays)


def pad(steps: Steps, values: Array, final: Array | None = None) -> Array:
    """A row for each episode, zero past its end, with `final` just after its last step."""
    n, width = steps.n_episodes, steps.longest + (final is not None)
    if n * width * values[0].size > max(_MAX_VIEW, 4 * values.size):
        raise MemoryError(f"padding {n:,} episodes to {width:,} steps is too large; use the flat arrays in data.steps")
    padded = np.zeros((n, width, *values.shape[1:]), values.dtype)
    padded[np.arange(width) < steps.lengths[:, None]] = values
    if final is not None:
        padded[np.arange(n), steps.lengths] = final
    return read_only(padded)
