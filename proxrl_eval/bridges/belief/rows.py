"""The two passes over the steps that a policy takes, whatever the horizon: for its moments, and for its scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.by_step import ByStep
from proxrl_envs.policies.support import Support
from proxrl_eval.bridges.belief.values import Run, Solved
from proxrl_eval.features.doses import DoseProducts
from proxrl_eval.numerics.blocks import Blocks
from proxrl_eval.results.exposure import Spreads

_SPREAD_ROWS = 2500  # of a run, on which each step's spreads are measured, to within 2%


class StepTerms(NamedTuple):
    """What a pass yields, for each step of the log in its own order.

    Attributes:
        starts: The value of the first steps, `(episodes,)`.
        weights: On the outcome; `rest` is the remainder of the doubly robust correction.
        slopes: `(steps, k)`, the gradient of the summed scores in each step's standardised belief.
        arrivals: How much of the target's visits each step stands for.
    """

    starts: Array
    weights: Array
    rest: Array
    slopes: Array
    arrivals: Array
    spreads: Spreads


@dataclass(frozen=True, eq=False)
class SortedSteps:
    """Arrays by step are sorted as `blocks` is, and so are a policy's supports.

    Attributes:
        weights: How much each step counts in a fit, of which `shown` is all but its sampling weight.
        censoring: Its further weight in the fit of what follows.
        leverage: Of each step. One far from the others' fit would get a weight that it could not have had within it.
        successor: The row that follows each, or -1.
        first: `(episodes,)`, the row of each first step; `fold` and `counts` are the episode's fold and weight.
        members: `(episodes,)`, whether the value is for each.
    """

    blocks: Blocks
    outcomes: Array
    weights: Array
    shown: Array
    censoring: Array
    leverage: Array
    successor: Array
    first: Array
    fold: Array
    counts: Array
    members: Array
    gamma: float
    products: DoseProducts | None = None

    def under(self, policy: Support, rows: Array) -> Array:
        """The features of some rows. With continuous actions, they hold the policy's dose in place of the logged."""
        features = self.blocks.features.take(rows, axis=0)
        if self.products and policy.codes is not None:
            own = self.products.transform(features, self.products.basis.features(policy.codes.take(rows, axis=0)))
            features[:, len(self.products.by_slope) :][:, : own.shape[1]] = own
        return features

    def starts(self, policy: Support) -> Array:
        """`(folds, actions, features)`, the target's visits at the first step."""
        opening = policy.take(self.first).table(self.blocks.shape[2]) * (self.counts * self.members)[:, None]
        return np.array([opening[own].T @ self.under(policy, self.first[own]) for own in self._by_fold()])

    def onward(self, policies: ByStep[Support], stage_of: Array) -> ByStep[Array]:
        """By fold, each step's moments with the next; see `FeatureOperator`."""
        later, last = policies.following(), len(stage_of) - 1
        keys = stage_of, later.index, np.arange(len(stage_of)) == last
        return ByStep.of(lambda step: self._moments(stage_of[step], later[step]) if step < last else np.zeros(0), *keys)

    def terms(self, policies: ByStep[Support], solved: Solved) -> StepTerms:
        features, channels, horizon = self.blocks.features, solved.opening.shape[1], len(policies.index)
        terms, weights = np.zeros((len(features), channels)), np.zeros((3, len(features)))
        opened, squares = np.empty((len(self.first), channels)), np.zeros((2, horizon))
        for run in solved.runs:
            later = policies[run.steps[0] + 1] if run.steps[0] + 1 < horizon else None
            self._score(run, later, self.outcomes[:, solved.outcome], terms, weights)
            squares[:, run.steps] = self._squares(run, later, weights[2])
        for own, coefficients in zip(self._by_fold(), solved.opening, strict=True):
            opening = policies[0].take(self.first[own]).table(self.blocks.shape[2])
            opened[own] = np.einsum("cra,ra->rc", self.under(policies[0], self.first[own]) @ coefficients, opening)
        opened *= self.members[:, None]
        terms[self.first, 1:] += opened[:, 1:]
        weights[1, self.first] += self.members
        terms, weights = terms[self.blocks.place], weights[:, self.blocks.place]
        return StepTerms(opened[:, 0], weights[0], terms[:, 0], terms[:, 1:], weights[1], Spreads(weights[2], *squares))

    def _by_fold(self) -> Iterator[Array]:
        return (self.fold == k for k in range(self.blocks.shape[1]))

    def _next(self, rows: slice | Array, policy: Support | None, weights: Array) -> Iterator[tuple[Any, ...]]:
        """For each next action: the rows that lead to it, their successors and features, and its weighted chance."""
        if policy is None:
            return
        successor, bare = self.successor[rows], replace(policy, codes=None)
        for action, taken, chances in bare.take(successor).by_action(weights * (successor >= 0)):
            ahead = self.under(policy, successor[taken])
            yield action, taken, successor[taken], ahead, chances[:, None].astype(np.float32)

    def _moments(self, stage: int, policy: Support) -> Array:
        features, (_, n_folds, n_actions) = self.blocks.features, self.blocks.shape
        moves, weights = np.zeros((n_folds, *(n_actions, features.shape[1]) * 2)), self.weights * self.censoring
        for fold, action, rows in self.blocks.slices(stage):
            for following, taken, _, ahead, chance in self._next(rows, policy, weights[rows]):
                ahead *= chance
                moves[fold, action, :, following] += features[rows].take(taken, axis=0).T @ ahead
        return moves.reshape(n_folds, *[n_actions * features.shape[1]] * 2)

    def _squares(self, run: Run, policy: Support | None, unpaid: Array) -> Array:
        """`(2, steps)`, a run's sums of squared Bellman residuals and weights. `unpaid` is each reward's residual."""
        features, slices, (paid, fitted, later) = self.blocks.features, self.blocks.slices(run.stage), run.by_step
        size = sum(x.stop - x.start for _, _, x in slices)
        squares, counted, rng = np.zeros((2, len(run.steps))), np.zeros(2), np.random.default_rng(0)
        for fold, action, block in slices:
            length = block.stop - block.start
            rows = block.start + rng.choice(length, min(length, 1 + length * _SPREAD_ROWS // size), replace=False)
            own, counts = features[rows], self.weights[rows] * length / len(rows)
            squares[1] += counts @ (_times(own, paid[fold, action]) / (1 + self.leverage[rows, None])) ** 2
            residuals = unpaid[rows, None] - _times(own, fitted[fold, action])
            for following, taken, _, ahead, chance in self._next(rows, policy, np.ones(1)):
                residuals[taken] += chance * _times(ahead, later[fold, following])
            followed = counts * (self.censoring[rows] > 0) if policy else counts  # these steps stand for all
            squares[0] += followed @ residuals**2
            counted += counts.sum(), followed.sum()
        squares[0] *= counted[0] / (counted[1] or 1.0)
        return squares

    def _score(self, run: Run, policy: Support | None, outcome: Array, terms: Array, weights: Array) -> None:
        """Add a run's terms. `policy` is that of the next step, if there is one."""
        features, shape = self.blocks.features, (-1, len(run.sums), terms.shape[1])
        cuts = np.cumsum([1, *shape[1:]])
        for fold, action, rows in self.blocks.slices(run.stage):
            paid, onward, expected, ahead = np.hsplit(_times(features[rows], run.here[fold, action]), cuts)
            paid, onward = (each * (self.shown[rows] / (1 + self.leverage[rows]))[:, None] for each in (paid, onward))
            onward *= self.censoring[rows, None]
            weights[0, rows] += paid[:, 0]
            weights[2, rows] = (outcome[rows] - expected[:, 0]) * (self.shown[rows] > 0)
            terms[rows] -= paid * expected + np.einsum("rt,rtc->rc", onward, ahead.reshape(shape))
            for following, taken, successor, reached, chance in self._next(rows, policy, self.censoring[rows] > 0):
                carried = onward[taken] * chance
                values = _times(reached, run.later[fold, following])
                terms[successor] += np.einsum("rt,rtc->rc", carried, values.reshape(shape))
                weights[1, successor] += self.gamma * carried @ run.sums


def _times(features: Array, coefficients: Array) -> Array:
    """In the features' own precision, which spares a copy of them. Scaling keeps any coefficient within its range."""
    scale = np.abs(coefficients).max(0) + 1e-300
    return np.asarray(features @ (coefficients / scale).astype(features.dtype) * scale)
