"""What a policy adds to the belief's features.

What follows a step turns on what the policy will do, so it jumps where the policy does. No smooth feature holds that:
the policy's own probabilities, and their products with the leading indices, join the features.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.by_step import ByStep
from proxrl_envs.policies.support import Support, supports
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.belief.batch import BeliefBatch
from proxrl_eval.bridges.belief.rows import SortedSteps
from proxrl_eval.features.expansion import POLICY, Expansion
from proxrl_eval.numerics import linear

_DIRECTIONS, _LEAST_VARIETY = 2, 1e-4  # of the policy's probabilities, that become features
_INDEX_SCALE = 0.5  # its products with an index are expected to matter less than it does
# Emphasis: how much of it passes to the next step, its cap, and the least propensity that it divides by.
_MEMORY, _MOST_EMPHASIS, _LEAST_PROPENSITY, _EMPHASIS_STEPS = 0.9, 10.0, 0.1, 30


class PolicyMoments(NamedTuple):
    """By fold. `grams` has each stage's further columns; or with emphasis, which changes all, the whole."""

    starts: Array
    onward: ByStep[Array]
    grams: list[Array]


class PolicyBatch(NamedTuple):
    """A batch under a policy. `logged` `(steps, actions)` has each row's probabilities at its own step."""

    batch: BeliefBatch
    rows: SortedSteps
    policies: ByStep[Support]
    logged: Array

    @classmethod
    def of(cls, target: Target, batch: BeliefBatch) -> "PolicyBatch":
        """With no further features yet."""
        cells, order, horizon = batch.sample.cells, batch.rows.blocks.order, batch.sample.horizon
        shown = cells.windows[: cells.cell.max() + 1]  # the rest are final observations, which go unused
        by_cell = supports(target.within(cells.steps), shown, horizon)
        policies = ByStep([each.take(cells.cell[order]) for each in by_cell.items], by_cell.index)
        logged = policies[0].table(cells.steps.n_actions)
        own = policies.index.take(cells.steps.step[order], mode="clip")
        for number, policy in enumerate(policies.items[1:], 1):
            logged[own == number] = policy.take(np.flatnonzero(own == number)).table(cells.steps.n_actions)
        return cls(batch, batch.rows, policies, logged)


class PolicyMap(NamedTuple):
    """Adds the policy's features to a batch, and any emphasis.

    Attributes:
        mean: Of the policy's probabilities; `directions` `(actions, c)` are those in which they vary most.
        factors: `(leading features, f)`. Each direction is multiplied by each of these.
        emphasis: Its mean, or `None` where what follows a step is linear enough to need none.
    """

    mean: Array
    directions: Array
    factors: Array
    emphasis: float | None

    @classmethod
    def fit(cls, sample: PolicyBatch, expansion: Expansion) -> "PolicyMap":
        mean, goes_on, indices = sample.logged.mean(0), len(sample.policies.index) > 1, expansion.indices
        sizes, axes = linear.principal(linear.covariance(sample.logged - mean), _DIRECTIONS * goes_on, _LEAST_VARIETY)
        factors = np.hstack([np.eye(len(indices), 1), _INDEX_SCALE * indices]).astype(np.float32)
        emphasis = float(_emphasis(sample).mean()) if expansion.bend and goes_on else None
        return cls(mean, axes / np.sqrt(sizes), factors, emphasis)

    @property
    def size(self) -> int:
        """How many features it adds."""
        return int(self.directions.shape[1] * self.factors.shape[1])

    def transform(self, own: PolicyBatch) -> PolicyBatch:
        rows, features = own.rows, own.rows.blocks.features
        if self.size:
            choices = ((own.logged - self.mean) @ self.directions).astype(np.float32)
            products = choices[:, :, None] * (features[:, : len(self.factors)] @ self.factors)[:, None]
            wider = np.hstack([features, products.reshape(len(features), self.size)])
            rows = replace(rows, blocks=replace(rows.blocks, features=wider))
        if self.emphasis:
            emphasis = _emphasis(own) / self.emphasis
            rows = replace(rows, censoring=rows.censoring * emphasis, leverage=rows.leverage * emphasis)
        return own._replace(rows=rows)

    def moments(self, own: PolicyBatch) -> PolicyMoments:
        """Of a batch that has been transformed."""
        rows, blocks, stages = own.rows, own.rows.blocks, range(own.batch.stage_of[-1] + 1)
        weights = rows.weights * rows.censoring
        added = blocks.features[:, blocks.features.shape[1] - self.size :] * weights[:, None].astype(np.float32)
        grams = [blocks.grams(stage, weights) if self.emphasis else blocks.moments(stage, added) for stage in stages]
        return PolicyMoments(rows.starts(own.policies[0]), rows.onward(own.policies, own.batch.stage_of), grams)

    def whole_grams(self, plain: Array, added: Array) -> Array:
        """From a stage's Gram matrices without the policy, and its entry in `PolicyMoments.grams`."""
        if self.emphasis:
            return added
        size, grams = plain.shape[-1], np.pad(plain, [(0, 0), (0, 0), (0, self.size), (0, self.size)])
        grams[..., size:], grams[..., size:, :] = added, added.mT
        return grams

    def extend(self, expansion: Expansion) -> tuple[Array, Array]:
        """The expansion's `kinds` and `channels`, with the policy's features."""
        size, width = len(expansion.kinds), self.factors.shape[1]
        channels = np.pad(expansion.channels, [(0, 0), (0, self.size), (0, self.size)])
        slopes = np.zeros((len(channels), width, width))
        slopes[:, 0] = channels[:, 0, : len(self.factors)] @ self.factors  # a linear factor has a constant slope
        slopes[0] = np.eye(width)
        channels[:, size:, size:] = np.kron(np.eye(self.directions.shape[1]), slopes)
        return np.append(expansion.kinds, np.full(self.size, POLICY)), channels


def _emphasis(own: PolicyBatch) -> Array:
    """More weight on steps that the target might have reached, as in Sutton, Mahmood and White (2016).

    Where features cannot be right everywhere, the fit is then right where it matters, and far more stable.
    """
    blocks, steps = own.rows.blocks, own.batch.sample.cells.steps
    chosen, propensity = (table[blocks.place, steps.actions] for table in (own.logged, own.batch.propensities))
    ratio, first = np.roll(chosen / propensity.clip(_LEAST_PROPENSITY, 1), 1), steps.step == 0
    emphasis = np.ones(len(ratio))
    for _ in range(min(steps.longest - 1, _EMPHASIS_STEPS)):
        emphasis = np.where(first, 1, np.minimum(1 - _MEMORY + _MEMORY * ratio * np.roll(emphasis, 1), _MOST_EMPHASIS))
    return emphasis[blocks.order]
