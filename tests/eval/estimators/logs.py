"""Logs with one flaw each, whose true values are known."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
from scipy.special import expit

from proxrl_envs import Trajectories, collect, confound

READINGS = ["lab_1", "lab_2", "private:lab_3", "private:lab_4"]


def banded(frequency=6, n=5000, seed=0, confounds=True, recorded=False):
    """One step, and nothing hidden. The chance of the second action is 0.1 or 0.9, in bands. It is worth 0.5."""
    rng = np.random.default_rng(seed)
    context = rng.standard_normal((n, 1, 4))
    band = np.sign(np.sin(frequency * context[..., 0]))
    actions = 1 * (rng.random((n, 1)) < 0.5 + 0.4 * band)
    rewards = confounds * band + 0.5 * actions + 0.3 * rng.standard_normal((n, 1))
    chances = 0.5 + 0.4 * band * (2 * actions - 1) if recorded else None
    return Trajectories(context, actions, rewards, context=range(4), propensities=chances)


def finely_striped(n=6000):
    """One step. The logging rule and the reward share some 400 stripes, too fine for the trees to follow."""
    rng = np.random.default_rng(0)
    context = rng.standard_normal((n, 1, 1))
    stripe = np.sin(400 * context[..., 0]) > 0
    actions = 1 * (rng.random((n, 1)) < 0.25 + 0.5 * stripe)
    return Trajectories(context, actions, stripe + 0.1 * rng.standard_normal((n, 1)), context=[0])


def visits(n=2000, seed=0):
    """A table of three steps with a hidden level. The second action adds 1 to the reward, so it is worth 3."""
    rng, hidden = np.random.default_rng(seed), np.zeros((n, 3))
    for step in range(3):
        hidden[:, step] = 0.8 * hidden[:, step - 1] + (0.6 if step else 1) * rng.standard_normal(n)
    hidden, (context, *noise) = hidden.ravel(), rng.standard_normal((7, 3 * n))
    actions = 1 * (hidden + context + noise[4] > 0)
    table = pd.DataFrame({"episode": np.arange(n).repeat(3), "step": np.tile(range(3), n), "context:x": context})
    table[READINGS] = hidden[:, None] + 0.7 * np.transpose(noise[:4])
    return table.assign(action=actions, reward=actions - hidden - context + 0.5 * noise[5])


def blanked(table, columns, chance, together=True):
    draws = np.random.default_rng(9).random((len(table), 1 if together else len(columns)))
    return table.assign(**dict(zip(columns, np.where(chance > draws.T, np.nan, table[columns].T), strict=True)))


def read(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Trajectories.from_table(table, **options)


def a_blank_confounder(missing, n=4000):
    """One step. Either action is worth 0, and the confounder is blank in three rows of ten."""
    rng = np.random.default_rng(0)
    context = rng.standard_normal(n)
    table = pd.DataFrame({"x": context, "action": 1 * (rng.random(n) < expit(context))})
    table["reward"] = 2 * context + rng.standard_normal(n)
    return read(blanked(table, ["x"], 0.3), context=["x"], missing=missing)


def cohort(leaving=lambda x: expit(x - 1.8), n=12_000):
    """The risk of an event in five steps, whatever the action; and a log that loses those most at risk."""
    rng = np.random.default_rng(0)
    context = rng.standard_normal(n)
    event, exit_ = rng.geometric(expit(context - 2)), rng.geometric(leaving(context))
    lengths = np.minimum(np.minimum(event, exit_), 5)
    rewards, seen = 1.0 * (np.arange(1, 6) == event[:, None]), np.tile(context[:, None, None], (1, 5, 1))
    options = {"lengths": lengths, "terminated": event == lengths, "context": [0]}
    return np.mean(event <= 5), Trajectories(seen, rng.integers(2, size=(n, 5)), rewards, **options)


def lost_outcomes(n=4000):
    """One step. The second action is worth 2 and the log 1.41; outcomes are lost most where they would be high."""
    rng = np.random.default_rng(0)
    context = rng.standard_normal(n)
    actions = 1 * (rng.random(n) < expit(context))
    outcomes = context + actions * (2 + 2 * context) + rng.standard_normal(n)
    outcomes[rng.random(n) < expit(1.5 * context - 1)] = np.nan
    return read(pd.DataFrame({"x": context, "action": actions, "y": outcomes}), context=["x"], outcome="y")


def with_the_slope(slip):
    return lambda seen: (1 - slip) * np.eye(3)[2 * (seen[:, 1] > 0)] + slip / 3


def mountain_car(n=150):
    noise = [0.05, 0.005]
    return collect(confound(gym.make("MountainCar-v0"), with_the_slope(0.3), noise=noise, private_noise=noise), n)


def signs_of_a_level(n=30_000):
    """One step. Three yes-or-no signs in each view read a continuous level, on which the reward is curved."""
    rng = np.random.default_rng(0)
    hidden, context = rng.standard_normal((n, 1, 1)), rng.standard_normal((n, 1, 3))
    seen, private = 1.0 * (rng.random((2, n, 1, 3)) < expit(2 * (hidden - [-0.7, 0, 0.7])))
    actions = 1 * (rng.random((n, 1)) < expit(2 * hidden[..., 0]))
    rewards = -np.exp(hidden[..., 0] / 2) + 0.2 * rng.standard_normal((n, 1))
    return Trajectories(np.dstack([context, seen]), actions, rewards, private=private, context=range(3))
