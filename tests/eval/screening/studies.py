"""Small studies, each with one fault that can be switched on."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from proxrl_envs import Trajectories


def weights_table(n=2000, seed=0):
    """The outcome is a gain in weight, and the table also holds the weight after it. The effect is 3."""
    rng = np.random.default_rng(seed)
    age, before = rng.normal(size=n), rng.normal(70, 15, n)
    treated = 1 * (rng.random(n) < expit(age))
    gain = 3 * treated - age + 7 * rng.normal(size=n)
    return pd.DataFrame({"age": age, "before": before, "after": before + gain, "treated": treated, "gain": gain})


def weighed(table=None, **options):
    table = weights_table() if table is None else table
    with warnings.catch_warnings(action="ignore"):  # the reader's notes
        return Trajectories.from_table(table, action="treated", outcome="gain", **options)


def two_readings(steps=1, swapped=False, read=0.7, n=5000, seed=0, habit=0.0):
    """The doctor reads Z and not W, and may repeat the last action by `habit`. The action adds 1 to the reward."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n, steps))
    for t in range(1, steps):
        u[:, t] = 0.8 * u[:, t - 1] + 0.6 * u[:, t]
    z, w, x = (share * u + rng.normal(size=u.shape) for share in (1, 1, 0.5))
    actions = np.zeros(u.shape, int)
    for t in range(steps):
        actions[:, t] = rng.random(n) < expit((u + read * z + 0.5 * x)[:, t] + habit * (actions[:, t - 1] - 0.5))
    rewards, (w, z) = actions + 2 * u + x + rng.normal(size=u.shape), (z, w) if swapped else (w, z)
    return Trajectories(np.dstack([x, w]), actions, rewards, private=z[..., None], context=[0])
