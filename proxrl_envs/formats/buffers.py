"""d3rlpy replay buffers."""

from typing import Any

import numpy as np

from proxrl_envs import checks
from proxrl_envs.arrays import as_columns
from proxrl_envs.steps import Steps


def to_buffer(steps: Steps, frames: int) -> Any:
    d3rlpy = checks.require("d3rlpy", "d3rlpy")
    dataset = d3rlpy.dataset
    observations = as_columns(steps.observations).astype(np.float32)
    actions, rewards = steps.actions[:, None].copy(), steps.rewards[:, None].astype(np.float32)
    terminated = np.ones(steps.n_episodes, bool) if steps.terminated is None else steps.terminated
    if steps.longest == 1 and not terminated.any():
        raise ValueError("d3rlpy never trains on a cut-off episode's last step, and this log has no other")
    episodes = [
        dataset.Episode(observations[start:stop], actions[start:stop], rewards[start:stop], ended)
        for start, stop, ended in zip(
            steps.first.tolist(), steps.offsets[1:].tolist(), terminated.tolist(), strict=True
        )
    ]
    stacked = checks.whole_number("frames", frames) > 1
    return dataset.ReplayBuffer(
        dataset.InfiniteBuffer(),
        episodes=episodes,
        transition_picker=dataset.FrameStackTransitionPicker(frames) if stacked else None,
        action_space=d3rlpy.ActionSpace.DISCRETE,
        action_size=steps.n_actions,
    )
