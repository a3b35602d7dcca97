"""d3rlpy replay buffers."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.fields import EPISODE_NUMBERS, PER_EPISODE
from proxrl_envs.data.steps import Steps, count_actions, offsets_of
from proxrl_envs.formats.parts import joined

_BOUNDS = "proxrl_action_bounds"  # an attribute of our buffers, for d3rlpy has no place for them


def to_buffer(steps: Steps, frames: int) -> Any:
    d3rlpy = checks.require("d3rlpy", "d3rlpy")
    dataset = d3rlpy.dataset
    observations = as_columns(steps.observations).astype(np.float32)
    actions = as_columns(steps.actions).astype(np.float32 if steps.doses else np.int64)
    rewards = steps.rewards[:, None].astype(np.float32)
    terminated = np.ones(steps.n_episodes, bool) if steps.terminated is None else steps.terminated
    if steps.longest == 1 and not terminated.any():
        raise ValueError("d3rlpy never trains on a cut-off episode's last step, and this log has no other")
    if len(lost := np.flatnonzero((steps.lengths == 1) & ~terminated)):
        which = ", ".join(map(str, lost[:5])) + ", ..." * (len(lost) > 5)
        warnings.warn(
            f"d3rlpy cannot hold an episode that was cut off after one step, so the buffer lacks {len(lost):,} of the "
            f"{steps.n_episodes:,} episodes (at index {which}). Evaluate on the log itself, which has them all.",
            stacklevel=3,
        )
    for name in EPISODE_NUMBERS.keys() & steps.arrays.keys():
        warnings.warn(
            f"d3rlpy cannot hold {PER_EPISODE[name]}, so they are dropped from the buffer. Evaluate on the log itself, "
            "which has them.",
            stacklevel=3,
        )
    episodes = [
        dataset.Episode(observations[start:stop], actions[start:stop], rewards[start:stop], ended)
        for start, stop, ended in zip(
            steps.first.tolist(), steps.offsets[1:].tolist(), terminated.tolist(), strict=True
        )
    ]
    stacked = checks.whole_number("frames", frames) > 1
    buffer = dataset.ReplayBuffer(
        dataset.InfiniteBuffer(),
        episodes=episodes,
        transition_picker=dataset.FrameStackTransitionPicker(frames) if stacked else None,
        trajectory_slicer=dataset.FrameStackTrajectorySlicer(frames) if stacked else None,  # a transformer's
        action_space=d3rlpy.ActionSpace.CONTINUOUS if steps.doses else d3rlpy.ActionSpace.DISCRETE,
        action_size=steps.doses.size if steps.doses else steps.n_actions,
    )
    setattr(buffer, _BOUNDS, steps.action_bounds)
    return buffer


def from_buffer(source: Any, context: Iterable[int], bounds: Any = None) -> Steps:
    episodes, info = _episodes_of(source), getattr(source, "dataset_info", None)
    seen = [joined(episode.observations) for episode in episodes]
    if len(shapes := list(dict.fromkeys(each.shape[1:] for each in seen))) > 1:
        raise ValueError(f"these episodes' observations differ in shape: {shapes[0]} and {shapes[1]}")
    lengths = np.array([len(episode.actions) for episode in episodes])
    for i, episode in enumerate(episodes):
        if not len(seen[i]) == len(episode.rewards) == lengths[i]:
            raise ValueError(
                f"episode {i} has {len(seen[i])} observations, {lengths[i]} actions and {len(episode.rewards)} "
                "rewards; d3rlpy's episodes have as many of each"
            )
    actions, rewards = (
        np.concatenate(
            [checks.unmasked(f"episode {i}'s {name}", getattr(each, name)) for i, each in enumerate(episodes)]
        )
        for name in ("actions", "rewards")
    )
    bounds = getattr(source, _BOUNDS, None) if bounds is None else bounds
    if bounds is None and (info.action_space.name != "DISCRETE" if info else (actions != np.floor(actions)).any()):
        bounds = _usual_bounds(as_columns(actions))
    if bounds is None and actions.size != len(actions):
        raise ValueError(
            f"these episodes have vector actions, of shape {actions.shape[1:]}; number their combinations, or give "
            "action_bounds if they are continuous"
        )
    return Steps(
        offsets_of(lengths),
        np.concatenate(seen),
        actions.ravel() if bounds is None else as_columns(actions),
        rewards.ravel(),
        n_actions=1 if bounds is not None else int(info.action_size) if info else count_actions(actions),
        context=tuple(context),
        terminated=np.array([bool(episode.terminated) for episode in episodes]),
        action_bounds=bounds,
    )


def _usual_bounds(doses: Array) -> tuple[Any, Any]:
    """d3rlpy's algorithms act from -1 to 1, unless they are given a scaler, which takes the logged range."""
    return (np.nanmin(doses, axis=0), np.nanmax(doses, axis=0)) if (np.abs(doses) > 1).any() else (-1, 1)


def _episodes_of(source: Any) -> list[Any]:
    held = getattr(source, "episodes", source)
    episodes = list(held) if isinstance(held, Iterable) else [held]
    if not episodes:
        raise ValueError("this buffer or list holds no finished episode")
    if not all(hasattr(episode, "transition_count") for episode in episodes):
        raise TypeError(f"expected a d3rlpy ReplayBuffer, MDPDataset or list of episodes, got {type(source).__name__}")
    return episodes
