"""A policy that is known only by what it proposed at each logged step."""

from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows, group_sums
from proxrl_envs.data.steps import Steps


@dataclass(frozen=True, eq=False)
class ProposedPolicy:
    """In each logged observation, the mean of the proposals there.

    Attributes:
        disagreement: How far the proposals lie from that mean; 0 when they depend on the observation alone.
    """

    observations: Array
    table: Array
    disagreement: float
    _never_draws = True

    @classmethod
    def of(cls, steps: Steps, probabilities: Array) -> "ProposedPolicy":
        codes, first = distinct_rows(steps.observations)
        table = group_sums(codes, probabilities) / np.bincount(codes)[:, None]
        return cls(steps.observations[first], table, float(np.abs(table[codes] - probabilities).sum(1).mean() / 2))

    def __call__(self, observations: Array) -> Array:
        codes = _among(self.observations, observations)
        if (codes >= len(self.table)).any():
            raise ValueError("a policy given as columns says nothing about an observation that no logged step has")
        return np.asarray(self.table[codes])


def _among(known: Array, observations: Array) -> Array:
    return distinct_rows(np.concatenate([known, observations])).codes[len(known) :]


def answerable(steps: Steps) -> Steps:
    """The log without its final observations, if any of them is one for which no step has a proposal."""
    if steps.final_observations is None:
        return steps
    known = steps.observations[distinct_rows(steps.observations).first]
    if (_among(known, steps.final_observations) < len(known)).all():
        return steps
    return replace(steps, final_observations=None)
