"""Whether the log shows a policy's actions in states like those where it takes them."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, one_hot
from proxrl_eval.bridges.belief.batch import BeliefBatch
from proxrl_eval.bridges.belief.policy import PolicyBatch
from proxrl_eval.results.diagnostics import share
from proxrl_eval.roles.doses import DoseRanges
from proxrl_eval.roles.overlap import regions, supported

_REGIONS = 16  # at most, among the fitted propensities
_STEPS_A_BIN, _DOSE_BINS = 40, (3, 12)  # for each pair of a band and a bin of doses; and the fewest and most bins


class Overlap(NamedTuple):
    """`supported` has `(steps, actions)` of the sample, sorted as its rows are; or that of bins for each dimension."""

    supported: list[Array]
    ranges: DoseRanges | None = None

    @classmethod
    def fit(cls, batch: BeliefBatch) -> "Overlap":
        steps, rows = batch.sample.cells.steps, batch.rows
        taken, weights = steps.actions[rows.blocks.order], rows.weights[:, None]
        if not steps.doses:
            counts, rng = one_hot(taken, steps.n_actions) * weights, np.random.default_rng(batch.sample.seed)
            return cls([supported(counts, regions(counts, batch.propensities, rng, _REGIONS))])
        size = int(np.clip(np.sqrt(len(taken) / _STEPS_A_BIN), *_DOSE_BINS))
        ranges = DoseRanges.fit(as_columns(taken), batch.propensities[:, 1 : 1 + steps.doses.size], size)
        bins = ranges.bins(as_columns(taken))
        return cls([supported(each * weights, band) for each, band in zip(bins, ranges.band, strict=True)], ranges)

    def lacking(self, own: PolicyBatch, visits: Array) -> float:
        """The share of the policy's actions that are not supported. A policy that draws doses counts by their mean."""
        if not (self.ranges and own.rows.products):
            return share(visits[:, None] * own.logged, ~self.supported[0])
        bins = self.ranges.bins(as_columns(own.rows.products.basis.decoded(own.logged)))
        shown = np.all([(each * known).any(1) for each, known in zip(bins, self.supported, strict=True)], axis=0)
        return share(visits * own.logged[:, 0], ~shown)
