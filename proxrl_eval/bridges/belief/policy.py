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
from proxrl_eval.roles.doses import with_dose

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
    """A batch under a policy. `logged` `(steps, actions)` has each row's probabilities at its own step.

    For doses it has their mean code. `varying` is what of that makes a feature of the state.
    """

    batch: BeliefBatch
    rows: SortedSteps
    policies: ByStep[Support]
    logged: Array
    varying: Array

    @classmethod
    def of(cls, target: Target, batch: BeliefBatch) -> "PolicyBatch":
        """With no further features yet."""
        cells, order, horizon = batch.sample.cells, batch.rows.blocks.order, batch.sample.horizon
        shown, cell = cells.windows[: cells.cell.max() + 1], cells.cell[order]  # the rest are final observations
        if target.reads_dose:
            shown, cell = with_dose(cells.steps), order
        target, products = target.within(cells.steps), batch.rows.products
        by_cell = supports(target.coding(products.basis) if products else target, shown, horizon)
        policies = ByStep([each.take(cell) for each in by_cell.items], by_cell.index)

        def table(policy: Support) -> Array:
            return policy.table(cells.steps.n_actions) if policy.codes is None else policy.codes.copy()

        logged = table(policies[0])
        own = policies.index.take(cells.steps.step[order], mode="clip")
        for number, policy in enumerate(policies.items[1:], 1):
            logged[own == number] = table(policy.take(np.flatnonzero(own == number)))
        # A shift's dose follows the logged one, and so is no feature of the state.
        varying = products.basis.features(logged) * (not target.reads_dose) if products else logged
        return cls(batch, batch.rows, policies, logged, varying)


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
        mean, goes_on, indices = sample.varying.mean(0), len(sample.policies.index) > 1, expansion.indices
        sizes, axes = linear.principal(linear.covariance(sample.varying - mean), _DIRECTIONS * goes_on, _LEAST_VARIETY)
        factors = np.hstack([np.eye(len(indices), 1), _INDEX_SCALE * indices]).astype(np.float32)
        is_emphatic = expansion.bend and goes_on and not sample.rows.products
        emphasis = float(_emphasis(sample).mean()) if is_emphatic else None
        return cls(mean, axes / np.sqrt(sizes), factors, emphasis)

    @property
    def size(self) -> int:
        """How many features it adds."""
        return int(self.directions.shape[1] * self.factors.shape[1])

    def transform(self, own: PolicyBatch) -> PolicyBatch:
        rows, features = own.rows, own.rows.blocks.features
        if self.size:
            choices = ((own.varying - self.mean) @ self.directions).astype(np.float32)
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
