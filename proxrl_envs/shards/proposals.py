"""Policies that are columns of a log in many files."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows
from proxrl_envs.data.steps import Steps
from proxrl_envs.formats.tables.table import Table
from proxrl_envs.policies.proposals import ProposedPolicy, covers
from proxrl_envs.shards import workers
from proxrl_envs.shards.shard import Shard, ShardContents
from proxrl_envs.shards.survey import Survey
from proxrl_envs.trajectories import Trajectories

T = TypeVar("T")
Propose = Callable[[Table], Sequence[Array]]  # for each policy, `(steps, n_actions)`

FEW = 20_000  # distinct rows, up to which a policy's whole table is gathered, and goes with every task


class _Proposals(NamedTuple):
    """Distinct observations and proposals `(rows, policies, n_actions)`, how often each occurs, and distinct finals."""

    observations: Array
    proposals: Array
    counts: Array
    finals: Array

    def condensed(self) -> "_Proposals":
        codes, first = distinct_rows(np.hstack([self.observations, self.proposals.reshape(len(self.counts), -1)]))
        finals = self.finals[distinct_rows(self.finals).first] if len(self.finals) else self.finals
        return _Proposals(self.observations[first], self.proposals[first], np.bincount(codes, self.counts), finals)

    def policies(self) -> list[ProposedPolicy]:
        return [ProposedPolicy.of(self.observations, each, self.counts) for each in self.proposals.swapaxes(0, 1)]


def _joined(*each: _Proposals) -> _Proposals:
    return _Proposals(*map(np.concatenate, zip(*each, strict=True))).condensed()


@dataclass(frozen=True, eq=False)
class _Proposing(Steps):
    """Steps that bring the policies of their own file along, into any batch that is cut from them."""

    policies: Sequence[ProposedPolicy] = field(default=(), repr=False)

    @classmethod
    def of(cls, steps: Steps, policies: Sequence[ProposedPolicy]) -> "_Proposing":
        return cls(**{each.name: getattr(steps, each.name) for each in fields(Steps)}, policies=policies)


@dataclass(frozen=True, eq=False)
class Scattered:
    """A policy with too many proposals to send around. Each batch of the log answers for itself."""

    index: int
    disagreement: float  # within files
    gather: Callable[[], ProposedPolicy] | None
    _never_draws = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Scattered, (self.index, self.disagreement, None)

    def _within(self, steps: _Proposing) -> ProposedPolicy:
        return steps.policies[self.index]

    @cached_property
    def _whole(self) -> ProposedPolicy:
        """For tables and kernels, which hold the log's distinct observations anyway."""
        assert self.gather
        return self.gather()

    def __call__(self, observations: Array) -> Array:
        return self._whole(observations)


class Proposed(NamedTuple):
    """The `survey` `lacks_finals` if the log has final observations that the policies may not cover."""

    survey: Survey
    policies: Sequence[ProposedPolicy | Scattered]
    notes: list[str]
    lacks_finals: bool = False

    @classmethod
    def of(cls, survey: Survey, propose: Propose, most: float) -> "Proposed":
        """One pass. With more than `most` distinct rows in all, the policies stay scattered."""
        whole, sampled, disagreements, notes = list[_Proposals](), list[Array](), list[Array](), list[str]()
        is_few = True
        for rows, own, disagreement, said in _each_file(survey, partial(_glimpse, propose, most)):
            sampled, disagreements, notes = [*sampled, own], [*disagreements, disagreement], said
            whole = [_joined(*whole, rows)] if rows and is_few else []
            is_few = bool(whole) and len(whole[0].counts) <= most
        steps = survey.sample.steps
        policies: Sequence[ProposedPolicy | Scattered]
        if is_few:
            if not len(whole[0].finals) or covers(whole[0].observations, whole[0].finals):
                return cls(survey, whole[0].policies(), notes)
            policies = whole[0].policies()
        else:
            means = np.sum(disagreements, axis=0) / steps.outline.n_steps
            policies = [
                Scattered(i, mean, partial(_gathered, survey, propose, i)) for i, mean in enumerate(means.tolist())
            ]
            steps = _Proposing.of(steps, _policies(steps, np.concatenate(sampled).swapaxes(0, 1)))
        sample = Trajectories.from_steps(replace(steps, final_observations=None), survey.sample.labels)
        shards = [replace(shard, finish=partial(_finished, None if is_few else propose)) for shard in survey.shards]
        return cls(replace(survey, sample=sample, shards=shards), policies, notes, steps.final_observations is not None)


def _each_file(survey: Survey, work: Callable[[Shard, Array], T]) -> Iterator[T]:
    """`work` is told which of the file's episodes are in the sample."""
    spans = pairwise(np.searchsorted(survey.sampled, survey.edges))
    tasks = (
        partial(work, shard, survey.sampled[start:stop] - edge)
        for shard, edge, (start, stop) in zip(survey.shards, survey.edges, spans, strict=False)
    )
    return workers.run(tasks, len(survey.shards), "Reading proposals", survey.progress)


def _proposals(shard: Shard, reading: ShardContents, propose: Propose) -> Array:
    """`(policies, steps, n_actions)`."""
    assert reading.table
    try:
        return np.array(propose(reading.table))
    except ValueError as error:
        raise ValueError(f"{shard.path}: {error}") from error


def _policies(steps: Steps, proposals: Array) -> list[ProposedPolicy]:
    return [ProposedPolicy.of(steps.observations, each) for each in proposals]


def _glimpse(
    propose: Propose, most: float, shard: Shard, sampled: Array
) -> tuple[_Proposals | None, Array, Array, list[str]]:
    reading = shard.read()
    assert reading.table
    steps, notes = reading.log.steps, reading.table.sheet.notes
    notes.clear()
    proposals = _proposals(shard, reading, propose).swapaxes(0, 1)
    finals = steps.observations[:0] if steps.final_observations is None else steps.final_observations
    rows = _Proposals(steps.observations, proposals, np.ones(len(proposals)), finals).condensed()
    disagreement = np.array([policy.disagreement * len(proposals) for policy in rows.policies()])
    is_few = max(len(rows.counts), len(rows.finals)) <= most
    return rows if is_few else None, proposals[steps.rows_of(sampled)], disagreement, notes


def _finished(propose: Propose | None, shard: Shard, reading: ShardContents) -> Steps:
    steps = replace(reading.log.steps, final_observations=None)
    return _Proposing.of(steps, _policies(steps, _proposals(shard, reading, propose))) if propose else steps


def _gathered(survey: Survey, propose: Propose, index: int) -> ProposedPolicy:
    return reduce(_pooled, _each_file(survey, partial(_policy, propose, index)))


def _policy(propose: Propose, index: int, shard: Shard, _: Array) -> ProposedPolicy:
    reading = shard.read()
    return ProposedPolicy.of(reading.log.steps.observations, _proposals(shard, reading, propose)[index])


def _pooled(*each: ProposedPolicy) -> ProposedPolicy:
    parts = zip(*((one.observations, one.table, one.counts) for one in each), strict=True)
    return ProposedPolicy.of(*map(np.concatenate, parts))
