"""Passes over a log, whether it is in memory or in many files.

A log in many files is fitted like one in memory. Maps are fitted to a sample, and applied to each batch of each file;
the batches' moments are summed. A log in memory is its own sample, and its only batch.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.by_step import ByStep
from proxrl_envs.data.steps import Steps
from proxrl_envs.shards.survey import Survey
from proxrl_eval._util.threads import single_threaded

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class Stream(Generic[T]):
    """The batches of a log in many files. `ready` makes a `T` of one, from its episodes and their folds.

    Functions are sent to the workers, so they must not hold on to the sample.
    """

    survey: Survey
    fold: Array
    ready: Callable[[Trajectories, Array], T]

    def map(self, work: Callable[[T, Trajectories], U], description: str) -> Iterator[U]:
        """What `work` makes of each batch, in order."""
        return chain.from_iterable(self.survey.map(partial(_each, self.ready, work, list), self.fold, description))

    def total(self, work: Callable[[T], U]) -> U:
        task = partial(_each, self.ready, lambda batch, _: work(batch), partial(reduce, _added))
        by_file: Iterator[U] = self.survey.map(task, self.fold, "Summing")
        return reduce(_added, by_file)


def _each(ready: Callable[..., T], work: Callable[..., U], gather: Callable[..., Any], batches: Iterable[Any]) -> Any:
    with single_threaded():
        return gather(work(ready(data, fold), data) for data, fold in batches)


def _added(first: Any, second: Any) -> Any:
    """Entry by entry, through named tuples, lists and steps."""
    if isinstance(first, ByStep):
        return ByStep.of(lambda step: _added(first[step], second[step]), first.index, second.index)
    if isinstance(first, tuple):
        return type(first)(*map(_added, first, second))
    return list(map(_added, first, second)) if isinstance(first, list) else first + second


@dataclass(frozen=True, eq=False)
class Batches(Generic[T]):
    """A log as a `T` for each batch. Without a `stream`, the `sample` is all of it."""

    sample: T
    stream: Stream[T] | None = None

    def map(self, transform: Callable[[T], U], sample: U | None = None) -> "Batches[U]":
        """Each batch transformed, at every pass. `sample` is the sample's own result, if a fit has given it already."""
        sample = transform(self.sample) if sample is None else sample
        if self.stream is None:
            return Batches(sample)
        survey, fold, ready = self.stream.survey, self.stream.fold, self.stream.ready
        return Batches(sample, Stream(survey, fold, lambda *batch: transform(ready(*batch))))

    def total(self, work: Callable[[T], U]) -> U:
        """The sum of moments over the log: arrays, or named tuples and lists of them, or anything with a `+`."""
        return self.stream.total(work) if self.stream else work(self.sample)


def by_episode(survey: Survey, work: Callable[[Steps], Array], description: str) -> Array:
    """`(episodes,)`, from one pass of `work` over a log in many files."""
    stream = Stream(survey, np.zeros(0), lambda data, _: data.steps)
    return np.concatenate(list(stream.map(lambda steps, _: work(steps), description)))
