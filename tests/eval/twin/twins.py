"""Logs, and twins of them that several tests share."""

from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
from scipy.special import expit

from proxrl_envs import Trajectories, collect
from proxrl_envs.data.log import Labels
from proxrl_eval import Twin

ROUGH = Twin(dimensions=1, effort=0.02)  # for tests of all but accuracy


def visits(n=1500, steps=3, seed=0, always=None, strength=1.0):
    """A table with a column of each kind. The ill are treated, so treatment looks harmful; it adds 0.5 a step."""
    rng, rows = np.random.default_rng(seed), []
    ill, sex, weight, ward = (
        rng.normal(size=n),
        rng.choice(["f", "m"], n),
        rng.normal(70, 9, n),
        rng.integers(3, size=n),
    )
    for step in range(steps):
        action = rng.random(n) < expit(1.5 * ill) if always is None else np.full(n, always)
        sign = strength * ill
        rows.append(
            {"episode": np.arange(n), "step": step, "action": np.where(action, "treat", "wait")}
            | {"reward": 0.5 * action - ill + 0.5 * rng.normal(size=n), "context:sex": sex, "context:weight": weight}
            | {"context:ward": np.array(["east", "north", "west"])[ward]}
            | {"lab": np.exp(0.6 * (sign + 0.5 * rng.normal(size=n))), "fever": 1 * (rng.random(n) < expit(2 * sign))}
            | {"private:calls": rng.poisson(3 * np.exp(0.5 * sign)), "private:look": sign + 0.5 * rng.normal(size=n)}
        )
        ill = 0.8 * ill + 0.6 * rng.normal(size=n)
        weight = np.where(rng.random(n) < 0.5, weight, weight + rng.normal(size=n))
        ward = np.where(rng.random(n) < 0.8, ward, rng.integers(3, size=n))
    return pd.concat(map(pd.DataFrame, rows)).sort_values(["episode", "step"], ignore_index=True)


@cache
def infusions(n=3000, by_age=0.0):
    """Two steps. The ill get more of both doses, which also share a whim of whoever gives them."""
    rng = np.random.default_rng(0)
    ill, age = rng.normal(size=(2, n, 1)).repeat(2, 2)
    lab, look, whim, own, other, noise = rng.normal(size=(6, n, 2))
    drug, fluid = 0.7 * ill + 0.6 * whim + 0.5 * own, 0.3 * ill + 0.6 * whim + 0.5 * other
    rewards = (1 + by_age * age) * drug - 0.25 * drug**2 - 0.5 * fluid - ill + 0.5 * noise
    seen, doses, private = np.dstack([age, ill + 0.5 * lab]), np.dstack([drug, fluid]), (ill + 0.5 * look)[..., None]
    data = Trajectories(seen, doses, rewards, private=private, context=[0], action_bounds=(-8, 8))
    return Trajectories.from_steps(data.steps, Labels(("age", "lab"), ("look",), ("drug", "fluid")))


@cache
def clinic():
    return Trajectories.from_table(visits())


@cache
def clinic_twin():
    return Twin(dimensions=1, effort=0.2).fit(clinic())


@cache
def noisy_twin():
    return Twin(effort=0.25).fit(collect(gym.make("ProxRL/NoisyObs-v0"), 4000, 0))


def treat(observations):
    return np.zeros(len(observations), int)


def wait(observations):
    return np.ones(len(observations), int)
