"""A small clinic's log, and reading it with its notes."""

import warnings

import numpy as np
import pandas as pd

from proxrl_envs import Trajectories


def visits(n=400, steps=3):
    """Treating the ill and only them is worth -0.2 at each visit."""
    rng, size = np.random.default_rng(0), n * steps
    ill = 1 * (rng.random(size) < 0.4)
    action = 1 * (rng.random(size) < np.where(ill, 0.8, 0.3))
    reward = np.where(ill, action - 3, 1 - action) + rng.normal(0, 0.1, size).round(2)
    order = {"episode": np.arange(n).repeat(steps), "step": np.tile(np.arange(steps), n)}
    return pd.DataFrame(
        order | {"ill": ill, "bp": rng.normal(90, 9, size).round(1), "action": action, "reward": reward}
    )


def read(table, **options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        data = Trajectories.from_table(table, **options)
    return data, " ".join(str(note.message) for note in notes)
