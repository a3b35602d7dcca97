"""What kind of task an instance of RandomLog is, and the stream of draws that settles it."""

import math
import random
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array

_Option = TypeVar("_Option")


class LastingDraws:
    """Draws from Python's uniform stream, which never changes. NumPy promises that of none of its distributions."""

    def __init__(self, seed: int) -> None:
        self._stream = random.Random(seed)

    def number(self, low: float = 0, high: float = 1) -> float:
        return low + (high - low) * self._stream.random()

    def choice(self, *options: _Option) -> _Option:
        return options[int(self.number(0, len(options)))]

    def uniform(self, low: float, high: float, *shape: int) -> Array:
        return np.array([self.number(low, high) for _ in range(math.prod(shape))]).reshape(shape)

    def direction(self, size: int) -> Array:
        """A unit vector, in which a few entries matter most."""
        weights = ndtri(self.uniform(0, 1, size)) * 0.8 ** self.uniform(0, 1, size).argsort()
        return np.asarray(weights / np.linalg.norm(weights))


@dataclass(frozen=True)
class TaskKind:
    """The traits of an instance, by which a benchmark groups its results.

    Attributes:
        logging: `"smooth"`, `"bands"` in the first context, or `"thresholds"` in the state.
        values: `"linear"` or `"curved"`.
        hidden: `"continuous"`, `"classes"` or `"none"`.
        n_hidden: The number of hidden dimensions, or of classes.
        proxies: `"continuous"`, `"skewed"`, `"counts"`, `"yes-or-no"`, or `"none"` if nothing is hidden.
        rewards: `"dense"`, or `"rare"` ones that are 0 or 1.
        endings: Whether an episode may end before the horizon.
    """

    logging: str
    values: str
    hidden: str
    n_hidden: int
    proxies: str
    private: bool
    rewards: str
    endings: bool
    horizon: int
    n_actions: int
    n_context: int

    @classmethod
    def draw(cls, draws: LastingDraws) -> "TaskKind":
        """Each trait on its own. `settled` removes the combinations that make no sense."""
        hidden = "none" if (share := draws.number()) < 0.1 else "classes" if share < 0.45 else "continuous"
        return cls(
            logging=draws.choice("smooth", "smooth", "bands", "thresholds"),
            values=draws.choice("linear", "curved"),
            hidden=hidden,
            n_hidden=draws.choice(2, 3, 4) if hidden == "classes" else draws.choice(1, 1, 2, 2, 3, 4),
            proxies=draws.choice("continuous", "skewed", "counts", "yes-or-no"),
            private=draws.choice(False, True),
            rewards=draws.choice("dense", "dense", "rare"),
            endings=draws.choice(False, True),
            horizon=int(201 ** draws.number()),
            n_actions=draws.choice(2, 2, 3, 4, 5),
            n_context=int(draws.number(1, 13)),
        )

    def settled(self, horizon: int | None, private: bool | None) -> "TaskKind":
        """This kind, with the user's choices in place of those drawn."""
        horizon = self.horizon if horizon is None else checks.whole_number("horizon", horizon)
        private = (self.private or horizon == 1) if private is None else checks.flag("private", private)
        kind = replace(self, horizon=horizon, private=private, endings=self.endings and horizon > 1)
        if self.hidden == "none":
            return replace(kind, n_hidden=0, proxies="none", private=False)
        if horizon == 1 and not private:
            raise ValueError("a horizon of 1 leaves no previous step as a proxy: set private=True or a longer horizon")
        return kind
