"""Print the table of Sepsis-v0's `mdp-greedy` policy, as frozen in proxrl_envs/models/mdp_greedy.txt.

A count-based MDP is fitted to 10,000 logged episodes, with observations as states. The policy is the first
step of its three-step optimum, and never prefers an action that the log does not show in that observation.
"""

import textwrap

import gymnasium as gym
import numpy as np

import proxrl_envs

env = gym.make("ProxRL/Sepsis-v0", observation="index")
data = proxrl_envs.collect(env, n_episodes=10_000, seed=2023)
cells = (data.observations[:, :-1], data.actions)
counts = np.zeros((env.observation_space.n, env.action_space.n))
np.add.at(counts, cells, 1)

values = np.zeros(len(counts))
for _ in range(3):
    totals = np.zeros_like(counts)
    np.add.at(totals, cells, data.rewards + values[data.observations[:, 1:]])
    quality = np.where(counts > 0, totals / np.maximum(counts, 1), -np.inf)
    values = np.where(counts.any(1), quality.max(1), 0.0)

print(textwrap.fill("".join(map(str, quality.argmax(1))), 80))
