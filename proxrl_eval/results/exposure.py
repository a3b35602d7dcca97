"""How far hidden confounding could move an estimate: what a learner hands up for it, and what a result keeps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array


class Spreads(NamedTuple):
    """What a learner hands up for sensitivity bounds. Each sum is over the logged steps that a step's fit draws on.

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


class _OneStep(NamedTuple):
    first: Array | None  # (episodes,), the index of each one's first step; None when each is one step
    weights: Array  # (steps,)
    residuals: Array  # (steps,)


@dataclass(frozen=True, eq=False)
class Exposure:
    """The bias that hidden confounding could cause, for each unit of its strength.

    Attributes:
        scores: `(episodes,)`. Their mean is the sum over steps of the residuals' root mean square times the weights'.
        columns: The shares of each context column, for scale.
        one_step: At a horizon of 1, what a comparison needs to take the difference of the weights.
    """

    scores: Array
    columns: Mapping[str, Shares] = field(default_factory=dict)
    one_step: _OneStep | None = None

    @classmethod
    def of(cls, spreads: Spreads, weights: Array, first: Array | None, columns: Mapping[str, Shares]) -> "Exposure":
        """`weights` `(steps,)` are those on the rewards, and `first` the index of each episode's first step."""
        if len(spreads.weight_squares) == 1:
            return cls._of_one_step(_OneStep(first, weights, spreads.residuals), columns)
        return cls.of_squares(spreads, episode_squares(first, weights, spreads.residuals), columns)

    @classmethod
    def of_squares(cls, spreads: Spreads, squares: Sequence[Array], columns: Mapping[str, Shares]) -> "Exposure":
        """From what `episode_squares` gives."""
        # Pooling over k times as many steps divides each weight by k, so the roots of the sums need no rescaling.
        size = float(np.sqrt(spreads.residual_squares) @ np.sqrt(spreads.weight_squares)) / len(squares[0])
        return cls(_shared(size, squares), columns)

    @classmethod
    def _of_one_step(cls, rows: _OneStep, columns: Mapping[str, Shares]) -> "Exposure":
        squares = episode_squares(*rows)
        size = math.prod(math.sqrt(each.mean()) for each in squares)
        return cls(_shared(size, squares), columns, rows)

    @property
    def size(self) -> float:
        return float(self.scores.mean())

    def minus(self, other: "Exposure") -> "Exposure":
        """That of a difference. Unless both have the same residuals, their biases may be opposed, and so they add."""
        ours, theirs = self.one_step, other.one_step
        if ours and theirs and np.array_equal(ours.residuals, theirs.residuals):
            return self._of_one_step(ours._replace(weights=ours.weights - theirs.weights), self.columns)
        return Exposure(self.scores + other.scores, self.columns)

    def thinned(self) -> "Exposure":
        """With no array longer than the episodes. The bounds stay the same, but a comparison's may widen."""
        return (
            self if self.one_step and len(self.one_step.weights) == len(self.scores) else replace(self, one_step=None)
        )

    def divided(self, share: float) -> "Exposure":
        """That of the estimate over `share`."""
        rows = self.one_step and self.one_step._replace(weights=self.one_step.weights / share)
        return replace(self, scores=self.scores / share, one_step=rows)


def episode_squares(first: Array | None, weights: Array, residuals: Array) -> list[Array]:
    """Each episode's sums of the squares of both."""
    return [each**2 if first is None else np.add.reduceat(each**2, first) for each in (weights, residuals)]


def _shared(size: float, squares: Sequence[Array]) -> Array:
    """`(episodes,)`, of mean `size`: each one's influence on a product of two root mean squares, by the delta method.

    It is exact for one step. Over several, these residuals and the summed weights stand for every step's.
    """
    scores = np.zeros(len(squares[0]), np.result_type(*squares))
    for each in squares:
        scores += each / each.mean() if each.any() else 1
    scores *= size / 2
    return scores
