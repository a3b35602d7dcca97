"""Fitted Q on features, and its adjoint, which gives the weights. Both run on small moment matrices alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.belief.regression import Inverse, others, padded
from proxrl_eval.bridges.recursion import NEGLIGIBLE
from proxrl_eval.results.scores import MAX_VALUE, MAX_WEIGHT

_TIME_TOLERANCE = 1e-8  # the share of the weights' variation over steps that may be dropped
# The values diverge when a step's weights rest on fewer effective steps, or its visits outnumber the episodes.
_LEAST_EFFECTIVE, _MOST_MASS = 3.0, 1.1


class Moves(NamedTuple):
    """The moments that depend on the policy, by fold.

    Attributes:
        starts: `(folds, actions, features)`, the first step's visits.
        onward: For each step of the horizon, `(folds, actions * features, actions * features)`: its discounted moments
            with the next. Steps with one stage and one policy to follow share an array; the last one's is empty.
    """

    starts: Array
    onward: list[Array]

    def held_out(self) -> "Moves":
        """For each fold, those of the others. The matrices may be large, so they are overwritten."""
        for each in {id(each): each for each in self.onward if each.size}.values():
            np.subtract(each.sum(0), each, out=each)
        return Moves(others(self.starts), self.onward)


class Stage(NamedTuple):
    """The fits that do not depend on the policy, for each fold on the others."""

    paying: Inverse
    continuing: Inverse
    reward: Array  # (folds, actions, features)


class Run(NamedTuple):
    """The coefficients over a stretch of steps that share their moves. Arrays begin `(folds, actions, features)`.

    Attributes:
        by_step: Three arrays that end with the steps: of the weight on the reward, the fit of what follows, and the
            next step's value.
        here: Side by side: the summed weight on the reward; each pattern in time of the weight on what follows; the
            reward; and each pattern of the fit of what follows. The last two have a column for each channel.
        later: Each pattern of the next step's value, likewise.
        sums: `(patterns,)`, of each over the steps.
    """

    steps: list[int]
    stage: int
    by_step: tuple[Array, Array, Array]
    here: Array
    later: Array
    sums: Array


class Solution(NamedTuple):
    """All that scoring an episode takes."""

    runs: list[Run]
    opening: Array  # (folds, channels, features, actions), the first step's value


@dataclass(frozen=True, eq=False)
class FittedQ:
    """
    Attributes:
        stage_of: `(horizon,)`, the stage whose fit serves each step.
        channels: `(1 + k, features, features)`, the maps from a function's coefficients to its own, and to those of
            its slope in each dimension of the belief.
    """

    stages: Sequence[Stage]
    stage_of: Array
    channels: Array

    def with_products(self, n_choices: int, factors: Array) -> "FittedQ":
        """With features for what follows a step: some choices times `factors` of the leading features."""
        count = n_choices * factors.shape[1]
        channels, slopes = padded(self.channels, count, 2), np.zeros((len(self.channels), *[factors.shape[1]] * 2))
        slopes[:, 0] = self.channels[:, 0, : len(factors)] @ factors  # a factor is linear, so its slope is a constant
        slopes[0] = np.eye(factors.shape[1])
        channels[:, -count:, -count:] = np.kron(np.eye(n_choices), slopes)
        stages = [
            Stage(s.paying.padded(count), s.continuing.padded(count), padded(s.reward, count, 1)) for s in self.stages
        ]
        return replace(self, channels=channels, stages=stages)

    def forward(self, moves: Moves) -> list[Array]:
        """The target's discounted visits `(folds, actions, features)`, at each step until they are negligible."""
        visits, floor = [moves.starts], NEGLIGIBLE * np.abs(moves.starts).sum()
        limit = MAX_WEIGHT * max(float(moves.starts[..., 0].sum()), 1)
        for stage, onward in zip(self.stage_of, moves.onward[:-1], strict=False):
            flow = self.stages[stage].continuing(visits[-1]).reshape(len(moves.starts), 1, -1) @ onward
            if np.abs(flow).sum() < floor:
                break
            visits.append(flow.reshape(moves.starts.shape).clip(-limit, limit))
        return visits

    def stable(self, visits: Sequence[Array]) -> bool:
        """Whether no later step's weights have run away from the first's."""
        episodes = visits[0][..., 0].sum(1)
        squares = [
            (each * self.stages[s].paying(each)).sum((1, 2)) for s, each in zip(self.stage_of, visits, strict=False)
        ]
        most = np.maximum(episodes**2 / _LEAST_EFFECTIVE, 2 * squares[0])
        return bool(
            (squares <= most).all() and (np.abs(np.array(visits)[..., 0].sum(2)) <= _MOST_MASS * episodes).all()
        )

    def backward(self, moves: Moves, visits: Sequence[Array]) -> Solution:
        values, runs = np.zeros_like(moves.starts), []
        for _, stretch in groupby(reversed(range(len(visits))), lambda step: id(moves.onward[step])):
            steps, history = list(stretch), []
            stage, matrix = self.stages[self.stage_of[steps[0]]], moves.onward[steps[0]]
            for step in steps:
                onward = matrix @ values.reshape(len(values), -1, 1) if matrix.size else 0 * values
                fitted = stage.continuing(onward.reshape(values.shape))
                history.append((visits[step], fitted, values))
                values = (stage.reward + fitted).clip(-MAX_VALUE, MAX_VALUE)
            runs.append(self._run(steps, *np.stack(history, -1)))
        return Solution(runs, self.channels @ values.mT[:, None])

    def _run(self, steps: list[int], visits: Array, fitted: Array, later: Array) -> Run:
        """`visits` and both sets of coefficients are `(folds, actions, features, steps)`."""
        stage = self.stages[number := int(self.stage_of[steps[0]])]
        # The weights change smoothly from step to step, so a few patterns in time hold them all.
        _, sizes, patterns = np.linalg.svd(visits.reshape(-1, len(steps)), full_matrices=False)
        patterns = patterns[sizes**2 >= _TIME_TOLERANCE * sizes[0] ** 2].T

        def with_slopes(coefficients: Array) -> Array:
            each = np.moveaxis(self.channels @ coefficients[:, :, None], 2, -1)
            return each.reshape(*each.shape[:3], -1)

        paying = stage.paying.columns(visits)
        weights = paying.sum(-1, keepdims=True), stage.continuing.columns(visits @ patterns)
        here = np.concatenate([*weights, with_slopes(stage.reward[..., None]), with_slopes(fitted @ patterns)], -1)
        return Run(steps, number, (paying, fitted, later), here, with_slopes(later @ patterns), patterns.sum(0))
