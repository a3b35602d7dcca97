"""Passes over a log, whether it is in memory or in many files.

A log in many files is fitted like one in memory. Every choice is made on a sample, and replayed on each piece of each
file; the pieces' moments are summed. A log in memory is its own sample, and its only piece.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_envs.shards.survey import Piece, Survey
from proxrl_eval._util.lessons import Lessons
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.results.pieces import Scored, gathered
from proxrl_eval.results.scores import Scores

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class Stream(Generic[T]):
    """The pieces of a log in many files. `ready` makes a `T` of one, from its episodes and their folds.

    Functions are sent to the workers, so they must not hold on to the sample.
    """

    survey: Survey
    fold: Array
    ready: Callable[[Trajectories, Array], T]

    def map(self, work: Callable[[T, Trajectories], U], description: str) -> Iterator[U]:
        """What `work` makes of each piece, in order."""
        return chain.from_iterable(self.survey.map(partial(_each, self.ready, work, list), self.fold, description))

    def total(self, work: Callable[[T], U]) -> U:
        task = partial(_each, self.ready, lambda piece, _: work(piece), _summed)
        by_file: Iterator[U] = self.survey.map(task, self.fold, "Summing")
        return _summed(by_file)


def _each(
    ready: Callable[[Trajectories, Array], T],
    work: Callable[[T, Trajectories], U],
    gather: Callable[[Iterable[U]], Any],
    pieces: Iterator[Piece],
) -> Any:
    with single_threaded():
        return gather(work(ready(data, fold), data) for data, fold in pieces)


def _summed(terms: Iterable[U]) -> U:
    return reduce(_added, terms)


def _added(first: Any, second: Any) -> Any:
    """Entry by entry, through tuples and lists. Entries of a list that are one object in both stay one."""
    if isinstance(first, tuple):
        return type(first)(*map(_added, first, second))
    if not isinstance(first, list):
        return first + second
    pairs = {(id(a), id(b)): (a, b) for a, b in zip(first, second, strict=True)}
    sums = {key: _added(*pair) for key, pair in pairs.items()}
    return [sums[id(a), id(b)] for a, b in zip(first, second, strict=True)]


@dataclass(frozen=True, eq=False)
class Pieces(Generic[T]):
    """A log as a `T` for each piece. Without a `stream`, the `sample` is all of it."""

    sample: T
    stream: Stream[T] | None = None

    def then(self, change: Callable[[T, Lessons], U]) -> "Pieces[U]":
        """`change` learns from the sample, at once. It is replayed on the pieces at each pass."""
        sample = change(self.sample, lessons := Lessons())
        if self.stream is None:
            return Pieces(sample)
        ready = self.stream.ready
        return Pieces(
            sample,
            Stream(self.stream.survey, self.stream.fold, lambda *piece: change(ready(*piece), lessons.replay())),
        )

    def total(self, work: Callable[[T], U]) -> U:
        """The sum of moments over the log: arrays, or named tuples and lists of them, or anything with a `+`."""
        return self.stream.total(work) if self.stream else work(self.sample)

    def scores(self, work: Callable[[T, Lessons], Scores]) -> Scores:
        scored = self.then(work)
        if scored.stream is None:
            return scored.sample
        pieces = scored.stream.map(lambda scores, data: Scored.of(scores, data.steps), "Scoring")
        return gathered(pieces, scored.sample, scored.stream.survey.sample.steps)


def starts_where(survey: Survey, accepts: Callable[[Array], Array]) -> Array:
    """`(episodes,)`, what `accepts` says of each first observation."""
    stream = Stream(survey, np.zeros(0), lambda data, _: data.steps)
    return np.concatenate(list(stream.map(lambda steps, _: accepts(steps.observations[steps.first]), "Choosing")))
