"""Logs cut into files."""

from functools import cache

import gymnasium as gym
import numpy as np

from proxrl_envs import Shards, collect


@cache
def logged(name, n, **options):
    return collect(gym.make(f"ProxRL/{name}-v0", **options), n, seed=3).without_oracle()


def sharded(data, folder, parts=3, **options):
    """`parts` is a number of files, or each one's episodes."""
    folder.mkdir(exist_ok=True)
    for i, own in enumerate(np.array_split(np.arange(len(data)), parts) if isinstance(parts, int) else parts):
        data[own].save(folder / f"part-{i}.npz")
    return Shards(folder, **options)


def soft(n_actions):
    """A policy that reads the last column, and takes every action at times."""

    def policy(observations):
        urge = np.exp(np.outer(np.tanh(observations[:, -1] - 0.3), np.arange(n_actions)) / n_actions * 3)
        return urge / urge.sum(1, keepdims=True)

    return policy
