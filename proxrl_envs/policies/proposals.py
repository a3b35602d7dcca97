"""A policy that is known only by what it proposed at each logged step."""

from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows, group_sums
from proxrl_envs.data.steps import Steps


@dataclass(frozen=True, eq=False)
class ProposedPolicy:
    """In each logged observation, the mean of the proposals there.

    Attributes:
        counts: The steps with each observation.
        disagreement: How far the proposals lie from that mean; 0 when they depend on the observation alone.
    """

    observations: Array
    table: Array
    counts: Array
    disagreement: float
    _never_draws = True

    @classmethod
    def of(cls, observations: Array, probabilities: Array, counts: Array | None = None) -> "ProposedPolicy":
        """From rows that each stand for one step, or for `counts` of them."""
        (codes, first), counts = distinct_rows(observations), np.ones(len(observations)) if counts is None else counts
        totals = np.bincount(codes, counts)
        table = group_sums(codes, probabilities * counts[:, None]) / totals[:, None]
        distance = np.average(np.abs(table[codes] - probabilities).sum(1), weights=counts) / 2
        return cls(observations[first], table, totals, float(distance))

    def __call__(self, observations: Array) -> Array:
        codes = among_rows(self.observations, observations)
        if (codes >= len(self.table)).any():
            raise ValueError("a policy given as columns says nothing about an observation that no logged step has")
        return np.asarray(self.table[codes])


def among_rows(known: Array, observations: Array) -> Array:
    """The place of each among some distinct `known` rows, or beyond them."""
    return distinct_rows(np.concatenate([known, observations])).codes[len(known) :]


def covers(observations: Array, others: Array) -> bool:
    known = observations[distinct_rows(observations).first]
    return bool((among_rows(known, others) < len(known)).all())


def answerable(steps: Steps) -> Steps:
    """The log without its final observations, if any of them is one for which no step has a proposal."""
    if steps.final_observations is None or covers(steps.observations, steps.final_observations):
        return steps
    return replace(steps, final_observations=None)
