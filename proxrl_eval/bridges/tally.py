"""A log as counts of its distinct transitions, which add up over its pieces; and back from those to its episodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows, distinct_tuples, narrowed, table_sums
from proxrl_eval.bridges import equations
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.bridges.stream import Pieces
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import Scores

MAX_ENTRIES = 2_000_000  # of a log in many files; with the solves on them they take about 1 GB


class TooVariedError(ValueError):
    """A log in many files has more distinct transitions than can be held."""


class Entries(NamedTuple):
    """Transitions by fold, as vectors of codes."""

    cell: Array
    action: Array
    successor: Array
    stage: Array
    proxy: Array
    fold: Array

    @classmethod
    def of(cls, sample: Sample) -> "Entries":
        """One for each step."""
        cells, steps = sample.cells, sample.cells.steps
        stage = np.minimum(steps.step, sample.horizon * (sample.stationary is False))
        proxy, fold = cells.proxy * cells.has_proxies, np.repeat(sample.fold, steps.lengths)
        return cls(cells.cell, steps.actions, cells.successor, stage, proxy, fold)

    def at(self, index: Array) -> "Entries":
        return Entries(*(column[index] for column in self))

    def then(self, other: "Entries") -> "Entries":
        return Entries(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Tally:
    """
    Attributes:
        windows: What each cell stands for; `proxy_values` is the same for Z.
        sums: `(2, 3, entries)`, of 1, R and R^2 over each entry's steps: plain, and weighted by `follow`.
        starts: `(entries,)`, how many of those steps begin an episode.
    """

    windows: Array
    proxy_values: Array
    entries: Entries
    sums: Array
    starts: Array

    @classmethod
    def of(cls, sample: Sample) -> tuple["Tally", Array]:
        """With the entry of each step."""
        cells, steps, each = sample.cells, sample.cells.steps, Entries.of(sample)
        slot, first = distinct_tuples(*each)
        powers = [None, steps.rewards, steps.rewards**2]
        plain = [np.bincount(slot, x) for x in powers]
        followed = [cells.follow, cells.follow * powers[1], cells.follow * powers[2]]
        sums = np.array([plain, plain if (cells.follow == 1).all() else [np.bincount(slot, x) for x in followed]])
        starts = np.bincount(slot[steps.first], minlength=len(first))
        return cls(cells.windows, cells.proxy_values, each.at(first), sums, starts), slot

    def __add__(self, other: "Tally") -> "Tally":
        pairs = (self.windows, other.windows), (self.proxy_values, other.proxy_values)
        windows, proxy_values = map(np.concatenate, pairs)
        cell, proxy = distinct_rows(windows), distinct_rows(proxy_values)

        def renumbered(entries: Entries, cells: Array, proxies: Array) -> Entries:
            cells = np.append(cells, cell.size)
            return entries._replace(
                cell=cells[entries.cell], successor=cells[entries.successor], proxy=proxies[entries.proxy]
            )

        codes = np.split(cell.codes, [len(self.windows)]), np.split(proxy.codes, [len(self.proxy_values)])
        ours, theirs = map(renumbered, (self.entries, other.entries), *codes)
        slot, first = distinct_tuples(*(both := ours.then(theirs)))
        if len(first) > MAX_ENTRIES:
            raise TooVariedError(
                f"tables and kernels cannot stream this log, which has over {MAX_ENTRIES:,} distinct transitions; use "
                "bridges=Belief(), or fit them on shards.sample()"
            )
        sums = [np.bincount(slot, x) for x in np.concatenate([self.sums, other.sums], -1).reshape(6, -1)]
        starts = np.bincount(slot, np.append(self.starts, other.starts))
        return Tally(
            windows[cell.first], proxy_values[proxy.first], both.at(first), np.reshape(sums, (2, 3, -1)), starts
        )

    @property
    def all_followed(self) -> bool:
        return np.array_equal(self.sums[0, 0], self.sums[1, 0])


class Placed(NamedTuple):
    """Some episodes, numbered as a tally is, with the entry of each step."""

    sample: Sample
    slot: Array

    def scores(self, terms: Array, starts: Array) -> Scores:
        """From the `terms` of each entry, and each episode's first value. The spreads are left at 0."""
        cells, steps, horizon = self.sample.cells, self.sample.cells.steps, self.sample.horizon
        weight, offset, onward, fallback, expected = terms.take(self.slot, axis=1)
        weighted = np.add.reduceat(weight * steps.rewards, steps.first)
        robust = starts + weighted + np.add.reduceat(offset + cells.follow * onward, steps.first)
        residuals = steps.rewards - expected
        if self.sample.stationary is False:
            residuals *= steps.step < horizon
        spreads = Spreads(residuals, *np.zeros((2, horizon)))
        return Scores({"dr": robust, "is": weighted, "reg": starts}, weight, fallback, spreads=spreads)


def tallied(sample: Sample) -> tuple[Tally, Pieces[Placed]]:
    """The whole log's tally, and its episodes' places in that."""
    if sample.stream is None:
        tally, slot = Tally.of(sample)
        return tally, Pieces(Placed(sample, slot))
    tally = sample.stream.total(lambda piece: Tally.of(piece)[0])
    windows, proxy_values, n_actions = tally.windows, tally.proxy_values, sample.cells.steps.n_actions
    entries = Entries(*map(narrowed, tally.entries))  # they are sent to a worker with every file
    pair = tally.entries.cell * n_actions + tally.entries.action
    counts = table_sums(pair, tally.sums[0, 0], (len(windows), n_actions))

    def place(piece: Sample, _: object) -> Placed:
        piece = replace(piece, cells=replace(piece.cells.among(windows, proxy_values), whole_counts=counts))
        return Placed(piece, distinct_tuples(*entries.then(Entries.of(piece))).codes[len(entries.cell) :])

    return tally, sample.pieces.then(place)


class Fit(NamedTuple):
    """One solve at one step, as some entries meet it. `equations` has the notation."""

    proximal: Array
    fallback: Array
    chosen: Array
    bridge: Array
    regression: Array
    reached: Array  # the discounted value of what follows
    pays: bool  # whether the reward is in its outcome


def summed_terms(fits: Iterable[tuple[int, Sequence[Fit]]], sums: Array, stage: Array | None, squares: Array) -> Array:
    """`(5, entries)`, from the fits of each step, the last first. It adds the spreads to `squares` `(2, horizon)`.

    A step scores `weight * R + offset + follow * onward`; those are the first three. Then come the fallback's part of
    the weight, and the expected reward: at an entry's own `stage`, or when the steps are pooled at the last.
    """
    terms = np.zeros((5, sums.shape[-1]))
    weight, offset, onward, unresolved, expected = terms
    for count, (step, parts) in enumerate(fits):
        surprise = np.zeros(len(weight))  # the Bellman residual, less the reward
        for fit in parts:
            total, rest = equations.marginal_term(*fit[:5])
            term = total * fit.reached + rest
            surprise += fit.reached - fit.regression
            if fit.pays:
                weight += total
                offset += term
                unresolved += fit.fallback
                squares[1, step] += (sums[0, 0] * total) @ total
            else:
                onward += term
        if stage is not None or not count:
            expected -= surprise if stage is None else surprise * (stage == step)
        own = sums if stage is None else sums * (stage == step)
        squares[0, step] += _residual_squares(own, surprise, followed=len(parts) > 1)
    return terms


def _residual_squares(sums: Array, surprise: Array, followed: bool) -> float:
    """The sum of (R + surprise)^2. With `followed`, the steps whose successor is known stand for all."""
    counts, rewards, squares = sums[int(followed)]
    total = max(float(squares.sum() + (2 * rewards + counts * surprise) @ surprise), 0)
    return total * float(sums[0, 0].sum() / (counts.sum() or 1.0)) if followed else total
