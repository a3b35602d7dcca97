"""The one recursion of the marginal estimator: visits forward, and values backward.

With T a fitted Bellman operator and pi the target policy,

    Q_t = r + T(gamma V_{t+1}),    V_t = pi Q_t,    d_{t+1} = gamma T'(pi d_t),

where d_t is the target's discounted visits. Backward is fitted Q evaluation (Le, Voloshin and Yue, 2019). Forward is
its transpose, which gives the weights of the doubly robust score (Kallus and Uehara, 2022) with no density.
A learner supplies T, in whatever coordinates suit it: a table of cells, or the coefficients of features.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from proxrl_envs._util import memory
from proxrl_envs._util.arrays import Array
from proxrl_eval.results.scores import MAX_VALUE, MAX_WEIGHT

NEGLIGIBLE = 1e-6  # the share of discounted visits below which later steps are skipped
_PROBE = 128  # steps over which the decay of the visits is measured, to foresee how far a pass will go
_USABLE = 0.75  # of the memory, since the log and the fit take some too

Q = TypeVar("Q")
W = TypeVar("W")


class Sum(NamedTuple):
    """What is valued: one of a sample's outcomes, over the first `steps`, or else over the whole horizon."""

    outcome: int = 0
    steps: int | None = None


REWARD = (Sum(),)


class Bellman(Protocol[Q]):
    """The backward half of an operator. Values are a linear function of states, in the coordinates of the visits."""

    def backup(self, step: int, following: Array, outcome: int) -> Q:
        """The Q-values of one outcome, from the discounted values of the next step."""

    def values(self, step: int, q: Q) -> Array:
        """Their mean under the target."""


class Transpose(Protocol[W]):
    """The forward half: `push(weights(visits)) . following` is what `following` adds to `visits . values`."""

    def weights(self, step: int, visits: Array) -> W:
        """Weights under which the logged steps stand for the target's `visits`."""

    def push(self, step: int, weights: W) -> Array:
        """The visits at the next step, not discounted."""


class Backup(NamedTuple, Generic[Q]):
    step: int
    following: Array  # the discounted values of the next step
    q: Q
    values: Array


def forward(
    operator: Transpose[W], starts: Array, gamma: float, horizon: int, held: float = 0
) -> Iterator[tuple[Array, W]]:
    """The target's discounted visits at each step, and their weights, until the visits are negligible.

    The caller will hold `held` bytes for each step. A pass too long for that is refused as soon as that shows.
    """
    visits, total, earlier = starts, float(np.abs(starts).sum()), 0.0
    for step in range(horizon):
        yield visits, (weights := operator.weights(step, visits))
        if step + 1 < horizon:
            visits = (gamma * operator.push(step, weights)).clip(-MAX_WEIGHT * total, MAX_WEIGHT * total)
            if (mass := float(np.abs(visits).sum())) <= NEGLIGIBLE * total:
                return
            if (step + 1) % _PROBE == 0:
                if earlier:
                    left = (
                        _PROBE * np.log(NEGLIGIBLE * total / mass) / np.log(mass / earlier)
                        if mass < earlier
                        else np.inf
                    )
                    check_memory(held, min(step + left, horizon), horizon)
                earlier = mass


def check_memory(held: float, reach: float, horizon: int) -> None:
    """Refuse to hold `held` bytes for each of `reach` steps, if they would not fit."""
    if held * reach > (usable := _USABLE * memory.capacity()):
        raise ValueError(
            f"a horizon of {horizon:,} steps would take about {held * reach / 1e9:.3g} GB for this log, and memory "
            f"holds about {int(usable / held):,} steps; set a shorter horizon (later steps still inform the fit) or a "
            "lower gamma, and give a curve fewer horizons"
        )


def backward(operator: Bellman[Q], starts: Array, gamma: float, n_steps: int, outcome: int = 0) -> Iterator[Backup[Q]]:
    """One outcome's Q-values and values at each of the first `n_steps`, the last first. Values are like `starts`."""
    values = np.zeros(starts.shape)
    for step in reversed(range(n_steps)):
        q = operator.backup(step, following := gamma * values, outcome)
        values = operator.values(step, q).clip(-MAX_VALUE, MAX_VALUE)
        yield Backup(step, following, q, values)
