"""The first pass over a log in many files: its outline, its returns, and a sample small enough to hold."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.clusters import shared_codes
from proxrl_envs.data.log import Log
from proxrl_envs.data.steps import Outline, Steps, joined, offsets_of
from proxrl_envs.formats.tables.choices import Choices, Key
from proxrl_envs.shards import files, ids, workers
from proxrl_envs.shards.agreement import Look, agree
from proxrl_envs.shards.notes import Remarks, merged
from proxrl_envs.shards.shard import Shard
from proxrl_envs.trajectories import Trajectories

T = TypeVar("T")
# Some of a file's episodes, with their entries of an array that has one for each episode of the log.
EpisodeBatch = tuple[Trajectories, Array]

SAMPLE_STEPS, _SAMPLE_VALUES, _SAMPLE_EPISODES = 200_000, 20_000_000, 200  # at most, at most, and at least
BATCH_STEPS, _BATCH_VALUES = 100_000, 5_000_000  # the most that a worker works on at once
_REWARDS = 10_000  # that the outline keeps
_COINCIDENCE = 20  # episodes, up to which two files may be alike by chance


class _Glance(NamedTuple):
    """What a worker sends back of one file."""

    checksum: int
    remarks: Remarks
    outline: Outline
    returns: Array
    ids: Array | None
    clusters: Array | None
    weights: Array | None
    sampled: Array
    drawn: Array  # whether each of those was drawn at random, and not only for being the longest
    sample: Log


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays have an entry for each episode, in the order of the files.

    Attributes:
        edges: Where each file's episodes start.
        weights: As they were given. `sample.steps.outline` has their mean.
        sample: Random episodes, whose `steps.whole` outlines the log. `sampled` has their places in it.
        remarks: The table reader's, from the first survey of these files.
    """

    shards: Sequence[Shard]
    edges: Array
    returns: Array
    clusters: Array | None
    weights: Array | None
    sample: Trajectories
    sampled: Array
    remarks: Remarks
    progress: bool

    @classmethod
    def of(
        cls, shards: Sequence[Shard], gamma: float, horizon: int | None, local_ids: bool, progress: bool
    ) -> "Survey":
        sizes = np.array([shard.path.stat().st_size + 1 for shard in shards])

        shares = sizes / sizes.sum()

        def look(chosen: Sequence[int], agreed: Mapping[Key, Any]) -> Iterator[Look[_Glance]]:
            tasks = (partial(_look, shards[i], agreed, shares[i], gamma, horizon, local_ids) for i in chosen)
            return workers.run(tasks, len(chosen), "Reading", progress)

        paths, agreed = [shard.path for shard in shards], shards[0].agreed
        agreed, looks = (agreed, list(look(range(len(shards)), agreed))) if agreed else agree(paths, look)
        remarks = merged(paths, [each.found and each.found.remarks for each in looks], [each.counts for each in looks])
        read = [(shard, each.found) for shard, each in zip(shards, looks, strict=True) if each.found]
        shards, glances = [replace(s, checksum=g.checksum, agreed=agreed) for s, g in read], [g for _, g in read]
        del looks
        _check_distinct(shards, glances)
        ids.check_apart([each.ids for each in glances], lambda i: (shards[i].path, shards[i].named()))
        edges = offsets_of(np.array([len(each.returns) for each in glances]))
        sampled = np.concatenate([edge + each.sampled for edge, each in zip(edges, glances, strict=False)])
        clusters, names = shared_codes([(each.clusters, each.sample.labels.clusters) for each in glances])
        steps, kept = joined([each.sample.steps for each in glances]), np.concatenate([g.drawn for g in glances])
        kept[np.argmax(steps.lengths)] = True  # a fit is laid out by the steps that it sees, so it must see the last
        steps, sampled = steps.select(np.flatnonzero(kept)), sampled[kept]
        steps = replace(
            steps,
            clusters=None if clusters is None else clusters[sampled],
            whole=_outline([each.outline for each in glances], steps.rewards),
        )
        sample = Trajectories.from_steps(steps, replace(glances[0].sample.labels, clusters=names))
        returns = np.concatenate([each.returns for each in glances])
        weights = (
            None if steps.weights is None else np.concatenate([g.weights for g in glances if g.weights is not None])
        )
        return cls(shards, edges, returns, clusters, weights, sample, sampled, remarks, progress)

    def map(self, work: Callable[[Iterator[EpisodeBatch]], T], by_episode: Array, description: str) -> Iterator[T]:
        """One more pass: what `work` makes of each file, which it is shown in batches."""
        whole, spans = self.sample.steps.outline, pairwise(self.edges)
        tasks = (
            partial(_visit, shard, whole, by_episode[start:stop], work)
            for shard, (start, stop) in zip(self.shards, spans, strict=True)
        )
        return workers.run(tasks, len(self.shards), description, self.progress)


def _look(
    shard: Shard, agreed: Mapping[Key, Any], share: float, gamma: float, horizon: int | None, local_ids: bool
) -> Look[_Glance]:
    choices = shard.settled() if shard.agreed else Choices(agreed, share)
    return Look.at(partial(_glance, shard, choices, share, gamma, horizon, local_ids), choices)


def _glance(
    shard: Shard, choices: Choices, share: float, gamma: float, horizon: int | None, local_ids: bool
) -> _Glance:
    checksum = shard.checksum or files.checksum(shard.path)
    log, table = shard.read(choices)
    remarks = Remarks(table.roles, table.alerts, table.sheet.notes) if table else Remarks({}, [], [])
    steps, labels = log.steps, log.labels
    drawn = _drawn(steps, share, np.random.default_rng(checksum))
    sampled = np.union1d(drawn, np.argmax(steps.lengths))
    sample = Log(steps.select(sampled), replace(labels, episodes=()))
    keys = None if local_ids or choices.settled else ids.hashed(labels.episodes)
    outline = replace(steps.outline, rewards=np.zeros(0))
    returns, is_drawn = steps.returns(gamma, horizon), np.isin(sampled, drawn)
    return _Glance(checksum, remarks, outline, returns, keys, steps.clusters, steps.weights, sampled, is_drawn, sample)


def _drawn(steps: Steps, share: float, rng: np.random.Generator) -> Array:
    """This file's `share` of the sample."""
    order = rng.permutation(steps.n_episodes)
    wanted = share * min(SAMPLE_STEPS, _SAMPLE_VALUES / steps.n_columns)
    count = max(1 + int(np.searchsorted(steps.lengths[order].cumsum(), wanted)), round(share * _SAMPLE_EPISODES))
    return order[:count]


def _check_distinct(shards: Sequence[Shard], glances: Sequence[_Glance]) -> None:
    seen: dict[int, Path] = {}
    for shard, glance in zip(shards, glances, strict=True):
        if (twin := seen.setdefault(glance.checksum, shard.path)) != shard.path and len(glance.returns) > _COINCIDENCE:
            raise ValueError(f"{shard.path} is a copy of {twin}, and its episodes would count twice; leave one out")


def _outline(each: Sequence[Outline], sampled_rewards: Array) -> Outline:
    endings = np.zeros((2, max(one.endings.shape[1] for one in each)), np.int64)
    mean_weight = float(np.average([one.mean_weight for one in each], weights=[one.n_episodes for one in each]))
    weighted_endings, weighted_steps = np.zeros(endings.shape), []
    for one in each:
        longest = one.endings.shape[1]
        rescaled = one.weighted_endings * (one.mean_weight / (mean_weight or 1))  # from the file's mean to the log's
        endings[:, :longest] += one.endings
        weighted_endings[:, :longest] += rescaled
        weighted_steps.append(rescaled.sum(0) @ np.arange(1, longest + 1))
    extremes = [reward for one in each for reward in one.reward_range]
    mean = float(np.average([one.mean_reward for one in each], weights=weighted_steps)) if mean_weight else 0.0
    rewards = np.random.default_rng(0).permutation(sampled_rewards)[:_REWARDS].copy()
    squares = sum(one.n_episodes * one.design_effect * (one.mean_weight / (mean_weight or 1)) ** 2 for one in each)
    design_effect = squares / endings.sum() or 1.0
    span, blank = (min(extremes), max(extremes)), sum(one.blank_outcomes for one in each)
    return Outline(endings, rewards, span, mean, weighted_endings, mean_weight, design_effect, blank)


def _visit(shard: Shard, whole: Outline, by_episode: Array, work: Callable[[Iterator[EpisodeBatch]], T]) -> T:
    log = shard.read().log
    steps, labels = log.steps, replace(log.labels, episodes=())
    size = min(BATCH_STEPS, max(_BATCH_VALUES // steps.n_columns, 1))
    count = -(-len(steps.actions) // size)
    cuts = np.unique(np.searchsorted(steps.offsets, np.linspace(0, len(steps.actions), count + 1)))
    return work(
        (Trajectories.from_steps(steps.between(start, stop, whole), labels), by_episode[start:stop])
        for start, stop in pairwise(cuts)
    )
