"""The two readings of the steps that a policy takes, whatever the horizon: for its moments, and for its scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.belief.regression import POLICY, Blocks
from proxrl_eval.bridges.belief.values import Moves, Run, Solution
from proxrl_eval.results.exposure import Spreads

_SPREAD_ROWS = 5000  # of a run, on which each step's spreads are measured, to about 1%


class Terms(NamedTuple):
    """What a pass yields, for each step of the log.

    Attributes:
        starts: The value of the first steps, `(episodes,)`.
        corrections: The doubly robust terms.
        slopes: `(steps, k)`, the gradient of the summed scores in each step's belief.
        weights: On the reward.
        arrivals: How much of the target's visits each step stands for.
        spreads: For sensitivity bounds.
    """

    starts: Array
    corrections: Array
    slopes: Array
    weights: Array
    arrivals: Array
    spreads: Spreads


@dataclass(frozen=True, eq=False)
class SortedSteps:
    """Arrays by step are sorted as `blocks` is, and so are a policy's probabilities `(steps, actions)`.

    Attributes:
        follow: Each step's weight in what is learned about successors.
        leverage: Of each step. One far from the others' fit would get a weight that it could not have had within it.
        successor: The row that follows each, or -1.
        first: `(episodes,)`, the row of each first step; `fold` is the episode's.
    """

    blocks: Blocks
    rewards: Array
    follow: Array
    leverage: Array
    successor: Array
    first: Array
    fold: Array
    gamma: float

    def with_products(self, choices: Array, factors: Array) -> "SortedSteps":
        """With more features: `choices` `(steps, c)` times `factors` of the leading ones."""
        features, count = self.blocks.features, choices.shape[1] * factors.shape[1]
        products = choices[:, :, None] * (features[:, : len(factors)] @ factors)[:, None]
        wider = np.hstack([features, products.reshape(len(features), count)])
        kinds = np.append(self.blocks.kinds, [POLICY] * count)
        return replace(self, blocks=replace(self.blocks, features=wider, kinds=kinds))

    def moves(self, policies: Sequence[Array], stage_of: Array) -> Moves:
        """`policies` and `stage_of` have an entry for each step of the horizon."""
        features, opening = self.blocks.features, policies[0][self.first]
        starts = np.array([opening[own].T @ features[self.first[own]] for own in self._members()])
        keys = [(int(stage), id(later)) for stage, later in zip(stage_of, policies[1:], strict=False)]
        onward = {
            key: self._moments(key[0], later) for key, later in dict(zip(keys, policies[1:], strict=True)).items()
        }
        return Moves(starts, [*(onward[key] for key in keys), np.zeros(0)])

    def terms(self, policies: Sequence[Array], solution: Solution) -> Terms:
        features, opening, channels = self.blocks.features, policies[0][self.first], solution.opening.shape[1]
        terms, weights = np.zeros((len(features), channels)), np.zeros((3, len(features)))
        squares, later = np.zeros((2, len(policies))), [*policies[1:], None]
        for run in solution.runs:
            self._score(run, later[run.steps[0]], terms, weights)
            squares[:, run.steps] = self._squares(run, later[run.steps[0]], weights[2])
        opened = np.empty((len(self.first), channels))
        for own, coefficients in zip(self._members(), solution.opening, strict=True):
            opened[own] = np.einsum("cra,ra->rc", features[self.first[own]] @ coefficients, opening[own])
        terms[self.first, 1:] += opened[:, 1:]
        weights[1, self.first] += 1
        terms, weights = terms[self.blocks.place], weights[:, self.blocks.place]
        return Terms(opened[:, 0], terms[:, 0], terms[:, 1:], weights[0], weights[1], Spreads(weights[2], *squares))

    def _members(self) -> Iterator[Array]:
        return (self.fold == k for k in range(self.blocks.shape[1]))

    def _onward(self, rows: slice, policy: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each next action: the rows after which the target may take it, their successors, and their weights."""
        successor = self.successor[rows]
        chances = policy[successor] * (self.gamma * self.follow[rows] * (successor >= 0))[:, None]
        for action, column in enumerate(chances.T):
            if len(taken := np.flatnonzero(column)):
                yield action, taken, successor[taken], column[taken].astype(np.float32)

    def _moments(self, stage: int, policy: Array) -> Array:
        features, (_, n_folds, n_actions) = self.blocks.features, self.blocks.shape
        moves = np.zeros((n_folds, *(n_actions, features.shape[1]) * 2))
        for fold, action, rows in self.blocks.slices(stage):
            for following, taken, successor, chance in self._onward(rows, policy):
                ahead = features.take(successor, axis=0)
                ahead *= chance[:, None]
                moves[fold, action, :, following] = features[rows].take(taken, axis=0).T @ ahead
        return moves.reshape(n_folds, *[n_actions * features.shape[1]] * 2)

    def _squares(self, run: Run, policy: Array | None, unpaid: Array) -> Array:
        """`(2, steps)`, a run's sums of squared Bellman residuals and weights. `unpaid` is each reward's residual."""
        features, slices, (paying, fitted, later) = self.blocks.features, self.blocks.slices(run.stage), run.by_step
        size = sum(x.stop - x.start for _, _, x in slices)
        squares, counted, rng = np.zeros((2, len(run.steps))), 0.0, np.random.default_rng(0)
        for fold, action, block in slices:
            length = block.stop - block.start
            rows = block.start + rng.choice(length, min(length, 1 + length * _SPREAD_ROWS // size), replace=False)
            own, stands_for = features[rows], np.full(len(rows), length / len(rows))
            squares[1] += stands_for @ (_times(own, paying[fold, action]) / (1 + self.leverage[rows, None])) ** 2
            residuals = unpaid[rows, None] - _times(own, fitted[fold, action])
            if policy is not None:
                goes_on = np.flatnonzero(self.successor[rows] >= 0)
                successor = self.successor[rows[goes_on]]
                for following, chance in enumerate(self.gamma * policy[successor].T):
                    taken = np.flatnonzero(chance)
                    values = _times(features.take(successor[taken], axis=0), later[fold, following])
                    residuals[goes_on[taken]] += chance[taken, None] * values
                stands_for *= self.follow[rows] > 0
            squares[0] += stands_for @ residuals**2
            counted += stands_for.sum()
        squares[0] *= size / (counted or 1.0)
        return squares

    def _score(self, run: Run, policy: Array | None, terms: Array, weights: Array) -> None:
        """Add a run's terms. `policy` is that of the next step, if there is one."""
        features, shape = self.blocks.features, (-1, len(run.sums), terms.shape[1])
        cuts = np.cumsum([1, *shape[1:]])
        for fold, action, rows in self.blocks.slices(run.stage):
            paid, onward, expected, ahead = np.hsplit(_times(features[rows], run.here[fold, action]), cuts)
            paid, onward = (each / (1 + self.leverage[rows, None]) for each in (paid, onward))
            weights[0, rows] += paid[:, 0]
            weights[2, rows] = self.rewards[rows] - expected[:, 0]
            terms[rows] -= paid * expected + self.follow[rows, None] * np.einsum(
                "rt,rtc->rc", onward, ahead.reshape(shape)
            )
            terms[rows, 0] += paid[:, 0] * self.rewards[rows]
            for following, taken, successor, chance in () if policy is None else self._onward(rows, policy):
                carried = onward[taken] * chance[:, None]
                values = _times(features.take(successor, axis=0), run.later[fold, following])
                terms[successor] += np.einsum("rt,rtc->rc", carried, values.reshape(shape))
                weights[1, successor] += carried @ run.sums


def _times(features: Array, coefficients: Array) -> Array:
    """In the features' own precision, which spares a copy of them. Scaling keeps any coefficient within its range."""
    scale = np.abs(coefficients).max(0) + 1e-300
    return np.asarray(features @ (coefficients / scale).astype(features.dtype) * scale)
