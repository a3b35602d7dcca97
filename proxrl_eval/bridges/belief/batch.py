"""Some episodes on the belief's features, and the moments of those that do not depend on the policy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.belief.model import BeliefModel, Encoded
from proxrl_eval.bridges.belief.rows import SortedSteps
from proxrl_eval.features.belief import Beliefs
from proxrl_eval.features.doses import DoseProducts
from proxrl_eval.features.expansion import BELIEF, CONSTANT, CONTEXT, Expansion, LoggingValue
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.blocks import Blocks
from proxrl_eval.numerics.scalers import Standardiser
from proxrl_eval.roles.sample import Sample

_CURVES, _SCALED_ON = 16, 5000  # features of each kind; and the steps on which their scale is measured


class StageMoments(NamedTuple):
    """By fold and action: Gram matrices and the outcomes' moments, for the reward and for what follows."""

    reward_grams: Array
    outcomes: Array
    continuation_grams: Array
    logging_value: Array


@dataclass(frozen=True, eq=False)
class BeliefBatch:
    """Arrays by step are sorted as `rows` is.

    Attributes:
        stage_of: `(horizon,)`, the stage whose fit serves each step.
        logging_value: `(steps,)`, of what follows each.
        propensities: `(steps, actions)`, a rough chance of each.
    """

    sample: Sample
    beliefs: Beliefs | None
    rows: SortedSteps
    stage_of: Array
    logging_value: Array
    propensities: Array

    def moments(self) -> list[StageMoments]:
        blocks, weights, followed = self.rows.blocks, self.rows.weights, self.rows.weights * self.rows.censoring
        targets, found = np.column_stack([self.rows.outcomes * weights[:, None], self.logging_value * followed]), []
        for stage in range(self.stage_of[-1] + 1):
            outcomes, value = np.split(blocks.moments(stage, targets), [-1], -1)
            found.append(StageMoments(blocks.grams(stage, weights), outcomes, blocks.grams(stage, followed), value))
        return found

    def with_leverage(self, inverses: Sequence[Array]) -> "BeliefBatch":
        """Each step's under the other folds' fit, from each stage's `SharedRidge.diagonal_blocks`."""
        features, leverage = self.rows.blocks.features, np.zeros(len(self.logging_value))
        for stage, inverse in enumerate(inverses):
            for fold, action, rows in self.rows.blocks.slices(stage):
                leverage[rows] = np.einsum("ri,ri->r", features[rows] @ inverse[fold, action], features[rows]).clip(0)
        return replace(self, rows=replace(self.rows, leverage=leverage * self.rows.weights))


class BatchMap(NamedTuple):
    """From a `Sample` to a `BeliefBatch`.

    Attributes:
        propensity: The logged action's slopes on the leading features.
        products: With continuous actions, the features that hold the dose.
        expansion: The model's, with the kinds and channels of those too.
        curves: The scaler of the leading curved features at the forecast. As in two-stage least squares, the first
            stage must span the second, or what it misses becomes a bias; so they join the design of its `Influence`.
    """

    model: BeliefModel
    value: LoggingValue
    propensity: Array
    curves: Standardiser | None
    products: DoseProducts | None
    expansion: Expansion

    @classmethod
    def fit(cls, sample: Sample, model: BeliefModel, encoded: Encoded) -> "BatchMap":
        (columns, _, features), kinds = encoded, model.expansion.kinds[: len(model.expansion.indices)]
        value = LoggingValue.fit(features, columns)
        straight = features[:, : len(kinds)] * np.isin(kinds, (CONSTANT, BELIEF, CONTEXT))
        propensity = linear.slopes(columns.actions, straight, columns.weights).astype(np.float32)
        curves = encoded.beliefs and Standardiser.fit(_curves(model, encoded, 1 + len(features) // _SCALED_ON))
        products, whole = None, model.expansion
        if basis := model.columns.doses:
            products = DoseProducts.of(basis, len(whole.kinds), whole.indices)
            wider = products.extend(whole.kinds, whole.channels, len(kinds), 1 + model.state.sizes[0])
            whole = whole._replace(kinds=wider[0], channels=wider[1])
        return cls(model, value, propensity, curves, products, whole)

    def transform(self, sample: Sample, encoded: Encoded | None = None) -> BeliefBatch:
        """`encoded` is the sample through the model, if that is known."""
        encoded = encoded or self.model.transform(sample)
        (columns, beliefs, features), stage_of = encoded, self.model.stage_of
        if beliefs and self.curves:
            curves, design = self.curves.transform(_curves(self.model, encoded)).astype(np.float32), beliefs.design
            straight = columns.actions[:, : 1 + self.products.basis.size if self.products else None]
            added = (curves[design.order] * taken[:, None] for taken in straight[design.order].T)
            beliefs = beliefs._replace(design=replace(design, features=np.hstack([design.features, *added])))
        steps, shape = columns.steps, (int(stage_of.max()) + 1, sample.n_folds, columns.steps.n_actions)
        whole = np.hstack([features, self.products.transform(features, columns.amounts)]) if self.products else features
        blocks = Blocks.of(whole, (stage_of[steps.step], columns.fold, steps.choices), shape)
        order, successor = blocks.order, np.where(columns.went_on, np.roll(blocks.place, -1), -1)
        counts, shown = ((each * columns.trust)[order] for each in (columns.weights, sample.cells.shown))
        weights = counts, shown, columns.censoring[order], np.zeros(len(order))
        starts = blocks.place[steps.first], sample.fold, sample.cells.starts, sample.members
        rows = SortedSteps(
            blocks, sample.outcomes[order], *weights, successor[order], *starts, sample.gamma, self.products
        )
        stages = stage_of[np.minimum(np.arange(sample.horizon), len(stage_of) - 1)]
        propensities = blocks.features[:, : len(self.propensity)] @ self.propensity
        return BeliefBatch(sample, beliefs, rows, stages, self.value.transform(features, columns)[order], propensities)


def _curves(model: BeliefModel, encoded: Encoded, stride: int = 1) -> Array:
    """The leading curved features as they are before the outcome proxy is read."""
    state, (size, rest, _) = encoded.features[::stride, 1 : len(model.expansion.indices)].copy(), model.state.sizes
    if encoded.beliefs:
        state[:, :size] = model.state.scaler.transform(encoded.beliefs.forecast[::stride])
        state[:, size : size + rest] = 0
    return model.expansion.leading(state, _CURVES)
