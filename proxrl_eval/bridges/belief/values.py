"""The recursion's operator on features, for all folds at once. It runs on small moment matrices alone.

Visits and values are `(folds, actions, features)`: the target's sums of the features, and the coefficients of Q.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.by_step import ByStep
from proxrl_eval.bridges.recursion import backward
from proxrl_eval.numerics.ridge import SharedRidge

_TIME_TOLERANCE = 1e-8  # the share of the weights' variation over steps that may be dropped
# The values diverge when a step's weights rest on fewer effective steps, or its visits outnumber the episodes.
_LEAST_EFFECTIVE, _MOST_MASS = 3.0, 1.1


class Regressions(NamedTuple):
    """Of one stage, for each fold on the others."""

    reward: SharedRidge
    continuation: SharedRidge
    outcomes: Array  # (folds, actions, features, outcomes), their moments


class Run(NamedTuple):
    """The coefficients over a stretch of steps that share their moments. Arrays begin `(folds, actions, features)`.

    Attributes:
        by_step: Three arrays that end with the steps: of the weight on the reward, the fit of what follows, and the
            next step's discounted value.
        here: Side by side: the summed weight on the reward; each pattern in time of the weight on what follows; the
            reward; and each pattern of the fit of what follows. The last two have a column for each channel.
        later: Each pattern of the next step's discounted value, likewise.
        sums: `(patterns,)`, of each over the steps.
    """

    steps: list[int]
    stage: int
    by_step: tuple[Array, Array, Array]
    here: Array
    later: Array
    sums: Array


class Solved(NamedTuple):
    """All that scoring one outcome of an episode takes."""

    outcome: int
    runs: list[Run]
    opening: Array  # (folds, channels, features, actions), the first step's value


class FeatureOperator(NamedTuple):
    """
    Attributes:
        stage_of: `(horizon,)`, the stage whose regressions serve each step.
        onward: `(folds, actions * features, actions * features)`, each step's moments with the next under the policy.
            The last step's are empty.
    """

    stages: Sequence[Regressions]
    stage_of: Array
    onward: ByStep[Array]

    def weights(self, step: int, visits: Array) -> Array:
        return self.stages[int(self.stage_of[step])].continuation(visits)

    def push(self, step: int, weights: Array) -> Array:
        return np.asarray(weights.reshape(len(weights), 1, -1) @ self.onward[step]).reshape(weights.shape)

    def backup(self, step: int, following: Array, outcome: int) -> tuple[Array, Array]:
        """The coefficients of the outcome itself, and of what follows it."""
        stage, matrix = self.stages[self.stage_of[step]], self.onward[step]
        moments, sums = np.zeros(following.shape), stage.outcomes[..., outcome]
        moments[..., : sums.shape[-1]] = sums
        onward = matrix @ following.reshape(len(following), -1, 1) if matrix.size else 0 * following
        return stage.reward(moments), stage.continuation(onward.reshape(following.shape))

    def values(self, step: int, q: tuple[Array, Array]) -> Array:
        return np.asarray(q[0] + q[1])

    def instability(self, visits: Sequence[Array]) -> float:
        """How far later steps' weights have run away from the first's, where 1 is as far as is safe."""
        episodes = np.maximum(np.abs(visits[0][..., 0].sum(1)), 1e-300)
        squares = [(d * self.stages[s].reward(d)).sum((1, 2)) for s, d in zip(self.stage_of, visits, strict=False)]
        spread = squares / np.maximum(episodes**2 / _LEAST_EFFECTIVE, 2 * squares[0]).clip(1e-300)
        return float(max(spread.max(), (np.abs(np.array(visits)[..., 0].sum(2)) / episodes).max() / _MOST_MASS))

    def solved(self, visits: Sequence[Array], gamma: float, channels: Array, outcome: int) -> Solved:
        """The backward pass, in the form that scores rows quickest. `channels` are as `Expansion`'s."""
        backups, runs = backward(self, visits[0], gamma, len(visits), outcome), []

        def with_slopes(coefficients: Array) -> Array:
            each = np.moveaxis(channels @ coefficients[:, :, None], 2, -1)
            return each.reshape(*each.shape[:3], -1)

        for steps in self.onward.runs(len(visits)):
            found = [next(backups) for _ in steps]
            wanted, fitted, later = np.stack([(visits[each.step], each.q[1], each.following) for each in found], -1)
            stage = self.stages[number := int(self.stage_of[steps[0]])]
            # The weights change smoothly from step to step, so a few patterns in time hold them all.
            _, sizes, patterns = np.linalg.svd(wanted.reshape(-1, len(steps)), full_matrices=False)
            patterns, paid = patterns[sizes**2 >= _TIME_TOLERANCE * sizes[0] ** 2].T, stage.reward.solve(wanted)
            weights = paid.sum(-1, keepdims=True), stage.continuation.solve(wanted @ patterns)
            here = np.concatenate([*weights, with_slopes(found[0].q[0][..., None]), with_slopes(fitted @ patterns)], -1)
            runs.append(Run(steps, number, (paid, fitted, later), here, with_slopes(later @ patterns), patterns.sum(0)))
        return Solved(outcome, runs, channels @ found[-1].values.mT[:, None])
