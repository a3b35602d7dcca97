"""The arrays that a log may hold. Selections, shards and the file formats follow from these lists."""

from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array

_NUMBERS = (float, int, Real, Decimal, np.bool_)  # the first two are the quickest to tell


class EpisodeNumber(NamedTuple):
    """An optional number for each episode, which is never negative.

    Attributes:
        key: Its name in Minari's infos, and its role and header prefix in a table.
        version: The format version that added it.
    """

    key: str
    version: int

    @property
    def words(self) -> str:
        return self.key.replace("_", " ")


# By the name that each has in `Steps`, in `Layout` and in an `.npz` file. A plain "weight" may well be an observation.
EPISODE_NUMBERS = {"weights": EpisodeNumber("sampling_weight", version=4)}

# What `Steps.missing` and `Steps.private_missing` say of a cell. One that was observed has 0.
MARKED = 1  # it was filled, and an indicator column says so
IMPUTED = 2  # it was filled provisionally, for the estimator to draw again
MARKER = 3  # it belongs to an indicator column

CELL_FLAGS = {"missing": "observations", "private_missing": "private"}  # with the view that each describes
BLANKS = (*CELL_FLAGS, "outcome_missing")  # each is `None` in place of all zeros
PER_STEP = ("observations", "actions", "rewards", "private", "propensities", *CELL_FLAGS)
# With the words for each in an error.
PER_EPISODE = {
    "terminated": "flags of how episodes ended",
    "clusters": "clusters",
    "final_observations": "final observations",
    "final_private": "a final private view",
    "prior_observations": "a prior step",
    "prior_actions": "prior actions",
    "prior_rewards": "prior rewards",
    "outcome_missing": "blank outcomes",
    **{name: f"{number.words}s" for name, number in EPISODE_NUMBERS.items()},
}


def as_numbers(name: str, value: Any) -> Array:
    """One of these arrays. Those of `EPISODE_NUMBERS` become float64, and a bad entry is refused by its episode.

    The others keep any mask, for `Steps` to refuse by its episode and step.
    """
    if name not in EPISODE_NUMBERS:
        return checks.numeric_array(name, value, keep_mask=True)
    array = np.asarray(value, None if hasattr(value, "dtype") else object)  # or one word would make text of them all
    if array.ndim != 1:
        got = f"shape {array.shape}" if array.ndim else type(value).__name__
        raise ValueError(f"{name} must be a list with one number for each episode, got {got}")
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} must have a number for each episode; episode {np.argmax(value.mask)} is masked")
    for episode, entry in enumerate(() if array.dtype.kind in "biuf" else array):
        if not isinstance(entry, _NUMBERS) or isinstance(entry, np.timedelta64):
            raise ValueError(f"{name} must have a number for each episode; episode {episode} has {entry!r}")
    try:
        return array.astype(np.float64, copy=False)
    except OverflowError as error:
        raise ValueError(f"{name} must be below 1e100; episode {np.argmax(abs(array))} has more") from error
