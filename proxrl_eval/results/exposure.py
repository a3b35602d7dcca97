"""How far hidden confounding could move an estimate (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array


class Spreads(NamedTuple):
    """What a learner hands up for sensitivity bounds. Each sum is over the logged steps that a step's fit draws on,
    with each counted by `cells.weights`.

    Attributes:
        residuals: `(steps,)`, each one's residual at one step of the horizon, such as the last, where it is the
            reward's; 0 where no fit draws on it.
        residual_squares: `(horizon,)`, the sum of each step's squared Bellman residuals.
        weight_squares: `(horizon,)`, likewise of its discounted weights, whose own sum is near the number of episodes.
    """

    residuals: Array
    residual_squares: Array
    weight_squares: Array


class Shares(NamedTuple):
    """The strength of a confounder: its share of the residual variance, and of the weights' mean square."""

    outcome: float
    action: float


Covariates = Mapping[str, Shares]


class OneStep(NamedTuple):
    first: Array | None  # (episodes,), the index of each one's first step; None when each is one step
    weights: Array  # (steps,)
    residuals: Array  # (steps,)
    sampling: Array | None  # (episodes,), their own weights, with mean 1


@dataclass(frozen=True, eq=False)
class Exposure:
    """The bias that hidden confounding could cause, for each unit of its strength.

    Attributes:
        scores: `(episodes,)`. Their mean is the sum over steps of the residuals' root mean square times the weights'.
        columns: The shares of each context column, for scale.
        one_step: At a horizon of 1, what a comparison needs to take the difference of the weights.
    """

    scores: Array
    columns: Covariates = field(default_factory=dict)
    one_step: OneStep | None = None

    @classmethod
    def of(cls, spreads: Spreads, squares: Sequence[Array], sampling: Array | None, columns: Covariates) -> "Exposure":
        """From what `episode_squares` gives, and the episodes' `sampling` weights."""
        # Pooling over k times as many steps divides each weight by k, so the roots of the sums need no rescaling.
        episodes = len(squares[0]) / (1 if sampling is None else float(np.mean(sampling**2)))
        size = float(np.sqrt(spreads.residual_squares) @ np.sqrt(spreads.weight_squares)) / episodes
        return cls(_shared(size, squares, sampling), columns)

    @classmethod
    def of_one_step(cls, rows: OneStep, columns: Covariates) -> "Exposure":
        squares = episode_squares(*rows[:3])
        size = math.prod(math.sqrt(np.average(each, weights=rows.sampling)) for each in squares)
        return cls(_shared(size, squares, rows.sampling), columns, rows)

    @property
    def size(self) -> float:
        return float(self.scores.mean())

    def minus(self, other: "Exposure") -> "Exposure":
        """That of a difference. Unless both have the same residuals, their biases may be opposed, and so they add."""
        ours, theirs = self.one_step, other.one_step
        if ours and theirs and np.array_equal(ours.residuals, theirs.residuals):
            return self.of_one_step(ours._replace(weights=ours.weights - theirs.weights), self.columns)
        return Exposure(self.scores + other.scores, self.columns)

    def thinned(self) -> "Exposure":
        """With no array longer than the episodes. The bounds stay the same, but a comparison's may widen."""
        short = self.one_step and len(self.one_step.weights) == len(self.scores)
        return self if short else replace(self, one_step=None)

    def divided(self, share: float) -> "Exposure":
        """That of the estimate over `share`."""
        rows = self.one_step and self.one_step._replace(weights=self.one_step.weights / share)
        return replace(self, scores=self.scores / share, one_step=rows)


def episode_squares(first: Array | None, weights: Array, residuals: Array) -> list[Array]:
    """Each episode's sums of the squares of both."""
    return [each**2 if first is None else np.add.reduceat(each**2, first) for each in (weights, residuals)]


def _shared(size: float, squares: Sequence[Array], sampling: Array | None) -> Array:
    """`(episodes,)`, of mean `size`: each one's influence on a product of two root mean squares, by the delta method.

    It is exact for one step. Over several, these residuals and the summed weights stand for every step's.
    """
    scores = np.zeros(len(squares[0]), np.result_type(*squares))
    for each in squares:
        scores += each / mean if (mean := np.average(each, weights=sampling)) else 1
    if sampling is not None:
        scores = 2 + sampling * (scores - 2)
    scores *= size / 2
    return scores


def check_shares(outcome: float, action: float) -> None:
    checks.probability("outcome", outcome)
    if not 0 <= checks.number("action", action) < 1:
        raise ValueError(f"action must be a share of at least 0 and below 1, as 0.03 is; got {action!r}")


def strength(outcome: Array | float, action: Array | float) -> Array:
    """The bias for each unit of exposure."""
    return np.asarray(np.sqrt(outcome * action / (1 - action)))


def robustness(distance: float, exposure: float) -> float:
    """The share r at which `strength(r, r)` times the exposure equals a value's distance from 0."""
    return 2 * distance / (distance + math.hypot(distance, 2 * exposure)) if distance else 0.0
