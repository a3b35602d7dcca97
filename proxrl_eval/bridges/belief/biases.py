"""The biases that a fit on the belief may leave. Each is in standard errors of the doubly robust corrections."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.belief.batch import BeliefBatch
from proxrl_eval.bridges.belief.model import BeliefModel, Encoded
from proxrl_eval.bridges.belief.policy import PolicyBatch
from proxrl_eval.bridges.belief.rows import StepTerms
from proxrl_eval.bridges.belief.values import Regressions, Solved
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import neighbours
from proxrl_eval.results.diagnostics import extrapolation
from proxrl_eval.results.scores import Scores

_APART = 1e3  # beyond the range of a standardised column
_UNSEEN_CURVE = 0.3  # the share of the correction that is doubted where discrete proxies could not show a curve
_SLOPE_ROWS = 500


class Doubts(NamedTuple):
    """What those biases need of the sample, whatever the policy.

    Attributes:
        critic: `(steps,)`, the reward that the features missed at each step's nearest neighbours, if they missed any.
        evidence: `(steps, k)`, how far each logged action moves the standardised belief.
        unseen: Where values are linear in the belief by construction, the share of a curve that may go unseen.
    """

    critic: Array | None
    evidence: Array
    unseen: float | None

    @classmethod
    def fit(
        cls, batch: BeliefBatch, stages: Sequence[Regressions], model: BeliefModel, encoded: Encoded, record: Record
    ) -> "Doubts":
        (columns, _, features), indices = encoded, model.expansion.indices
        evidence = np.zeros((len(features), 0))
        if model.filter:
            evidence = model.filter.evidence(columns) / model.state.scaler.scale
        left = _residuals(batch, stages) * (columns.weights > 0)
        side = (columns.fold // 2 if columns.n_folds > 3 else columns.steps.episode) % 2 == 1  # folds part clusters
        # Each half of the folds has trees of its own, and so errors of its own.
        straight = features[:, : len(indices)]
        inputs = np.hstack([straight[:, 1:].compress(model.state.core, 1), straight @ indices])
        inputs += np.float32(_APART) * (columns.fold[:, None] % 2 == 1)
        found, name = neighbours.evidence(inputs, left, side), "evidence of a pattern in the reward's residuals"
        clear = record.exceeds(name, found.max(), neighbours.CLEAR_PATTERN, "its balance is tested", "none is left")
        column = found.max(0).argmax()
        critic = neighbours.nearby(inputs[:, column], left, side, found[:, column]) if clear else None
        # A belief with as many dimensions as the proxies leaves them nothing more to show.
        unseen = (
            None if model.state.core[0] else _UNSEEN_CURVE * (evidence.shape[1] < len(model.directions.correlations))
        )
        return cls(critic, evidence.astype(np.float32), unseen)

    def biases(self, own: PolicyBatch, solved: Solved, terms: StepTerms, scores: Scores) -> dict[str, float]:
        """By their names in `Diagnostics`."""
        sample, counts = own.batch.sample, own.batch.sample.cells.starts
        whole, first = len((sample.stream or sample).fold), sample.cells.steps.first
        noise = float((counts * (scores.forms["dr"] - scores.forms["reg"])).std()) / whole**0.5
        noise = max(noise, 1e-9 * float(np.abs(scores.forms["dr"]).mean()), 1e-300)
        unbalanced = 0.0
        if self.critic is not None:
            # Once weighted, the logged steps should look like the policy's. The gap is the score's bias, estimated as
            # in Liu, Mukherjee and Robins (2020). A neighbour's noise enters twice: as its own, and as the other's.
            gaps = counts * np.add.reduceat((terms.weights - terms.arrivals) * self.critic, first)
            unbalanced = max(gaps.mean() ** 2 - 2 * gaps.var() / len(gaps), 0) ** 0.5
        # Taking the logged action as evidence moved the value by this much. That is exact if values are linear.
        corrected = np.mean(counts * np.add.reduceat(np.einsum("rk,rk->r", terms.slopes, self.evidence), first))
        curved = _curved_share(own.rows.blocks.features, solved) if self.unseen is None else self.unseen
        return {
            "extrapolation": extrapolation(sample.cells, terms.weights, terms.arrivals),
            "imbalance": float(unbalanced / noise),
            "curvature": float(abs(corrected) * curved / noise),
        }


def _residuals(batch: BeliefBatch, stages: Sequence[Regressions]) -> Array:
    """`(steps,)`, of the reward, each from the fit that did not see it."""
    blocks, left = batch.rows.blocks, batch.rows.outcomes[:, 0].astype(np.float64)
    for number, stage in enumerate(stages):
        slopes = stage.reward(stage.outcomes[..., 0])
        for fold, action, rows in blocks.slices(number):
            left[rows] -= blocks.features[rows] @ slopes[fold, action]
    return np.asarray(left[blocks.place])


def _curved_share(features: Array, solved: Solved) -> float:
    """The share of the Q-values' squared slope in the belief that varies from step to step."""
    slopes = features[:: 1 + len(features) // _SLOPE_ROWS] @ solved.opening.mean(0)[1:]
    return float(slopes.var(1).sum() / ((slopes**2).mean(1).sum() or 1.0))
