"""A log as counts of its distinct transitions, which add up over its batches; and back from those to its episodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows, distinct_tuples, narrowed, table_sums
from proxrl_eval.bridges import equations
from proxrl_eval.bridges.recursion import Sum
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import Scores, episode_scores
from proxrl_eval.roles.batches import Batches
from proxrl_eval.roles.sample import Sample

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
        sums: `(2, 1 + 2 * outcomes, entries)`: over each entry's steps, of 1, and then of each outcome and its square.
            They are under the sampling weights, and then under the censoring weights as well.
        starts: `(entries,)`, the weight of those steps that begin an episode.
    """

    windows: Array
    proxy_values: Array
    entries: Entries
    sums: Array
    starts: Array

    @classmethod
    def of(cls, sample: Sample) -> tuple["Tally", Array]:
        """With the entry of each step."""
        cells, first_steps, each = sample.cells, sample.cells.steps.first, Entries.of(sample)
        slot, first = distinct_tuples(*each)

        def summed(weights: Array) -> list[Array]:
            powers = (weights * outcome**power for outcome in sample.outcomes.T for power in (1, 2))
            return [np.bincount(slot, weights), *(np.bincount(slot, x) for x in powers)]

        plain = summed(cells.weights)
        sums = np.array([plain, plain if (cells.censoring == 1).all() else summed(cells.weights * cells.censoring)])
        starts = np.bincount(slot[first_steps], cells.starts * sample.members, len(first))
        return cls(cells.windows, cells.proxy_values, each.at(first), sums, starts), slot

    def __add__(self, other: "Tally") -> "Tally":
        pairs = (self.windows, other.windows), (self.proxy_values, other.proxy_values)
        windows, proxy_values = map(np.concatenate, pairs)
        cell, proxy = distinct_rows(windows), distinct_rows(proxy_values)

        def renumbered(entries: Entries, cells: Array, proxies: Array) -> Entries:
            cells = np.append(cells, cell.size)
            here, ahead = cells[entries.cell], cells[entries.successor]
            return entries._replace(cell=here, successor=ahead, proxy=proxies[entries.proxy])

        codes = np.split(cell.codes, [len(self.windows)]), np.split(proxy.codes, [len(self.proxy_values)])
        ours, theirs = map(renumbered, (self.entries, other.entries), *codes)
        slot, first = distinct_tuples(*(both := ours.then(theirs)))
        if len(first) > MAX_ENTRIES:
            raise TooVariedError(
                f"tables and kernels cannot stream this log, which has over {MAX_ENTRIES:,} distinct transitions; use "
                "bridges=Belief(), or fit them on shards.sample()"
            )
        sums = np.array([[np.bincount(slot, x) for x in part] for part in np.concatenate([self.sums, other.sums], -1)])
        starts = np.bincount(slot, np.append(self.starts, other.starts))
        return Tally(windows[cell.first], proxy_values[proxy.first], both.at(first), sums, starts)

    @property
    def all_followed(self) -> bool:
        return np.array_equal(self.sums[0, 0], self.sums[1, 0])


class Term(NamedTuple):
    """One solve at one step, as some entries meet it. `equations` has the notation."""

    proximal: Array
    fallback: Array
    chosen: Array
    bridge: Array
    regression: Array
    reached: Array  # the discounted value of what follows


StepsBack = Iterable[tuple[int, Sequence[Term]]]  # each step with its terms, the last first


class Ledger(NamedTuple):
    """One outcome's score terms on the entries of a tally, which each fold fills in for its own.

    A step scores `weight * Y + offset + censoring * onward`, where Y is its outcome.

    Attributes:
        terms: `(5, entries)`: those three, the fallback's part of the weight, and the predicted outcome. That is at an
            entry's own stage, or when the steps are pooled at the last.
        squares: `(2, horizon)`, of the Bellman residuals and of the weights.
        values: `(folds, cells)`, at the first step.
    """

    outcome: int
    terms: Array
    squares: Array
    values: Array

    @classmethod
    def blank(cls, sample: Sample, tally: Tally, sums: Sequence[Sum]) -> list["Ledger"]:
        """One for each sum."""
        shapes = (5, len(tally.starts)), (2, sample.horizon), (sample.n_folds, sample.cells.size)
        return [cls(outcome, *map(np.zeros, shapes)) for outcome, _ in sums]

    def enter(self, own: Array, sums: Array, stage: Array | None, steps: StepsBack) -> None:
        """Fill in the entries `own`, whose `sums` and `stage` these are, from each step's terms, the last step first.

        A step's first term is that of the reward's fit. Any second is that of a separate fit of what follows.
        """
        sums = sums[:, [0, 1 + 2 * self.outcome, 2 + 2 * self.outcome]]
        weight, offset, onward, unresolved, predicted = terms = np.zeros((5, len(own)))
        for count, (step, parts) in enumerate(steps):
            residual = np.zeros(len(own))  # the Bellman residual, less the outcome
            for part in parts:
                total, rest = equations.marginal_term(*part[:5])
                residual += part.reached - part.regression
                if part is parts[0]:
                    weight += total
                    offset += total * part.reached + rest
                    unresolved += part.fallback
                    self.squares[1, step] += (sums[0, 0] * total) @ total
                else:
                    onward += total * part.reached + rest
            if stage is not None or not count:
                predicted -= residual if stage is None else residual * (stage == step)
            here = sums if stage is None else sums * (stage == step)
            counts, outcomes, squares = here[len(parts) - 1]  # with two parts, the steps followed up stand for all
            total_squares = max(float(squares.sum() + (2 * outcomes + counts * residual) @ residual), 0)
            self.squares[0, step] += total_squares * here[0, 0].sum() / (counts.sum() or 1.0)
        self.terms[:, own] = terms


class Placed(NamedTuple):
    """Some episodes, numbered as a tally is, with the entry of each step."""

    sample: Sample
    slot: Array

    def scores(self, ledger: Ledger) -> Scores:
        sample, cells, first = self.sample, self.sample.cells, self.sample.cells.steps.first
        weight, offset, onward, fallback, predicted = ledger.terms.take(self.slot, axis=1)
        outcome, starts = (
            sample.outcomes[:, ledger.outcome],
            ledger.values[sample.fold, cells.cell[first]] * sample.members,
        )
        weight, residuals = weight * cells.shown, (outcome - predicted) * (cells.shown > 0)
        forms = episode_scores(first, starts, weight, outcome, cells.shown * (offset + cells.censoring * onward))
        if sample.stationary is False:
            residuals *= cells.steps.step < sample.horizon
        return Scores(forms, weight, fallback, spreads=Spreads(residuals, *ledger.squares))


def tallied(sample: Sample) -> tuple[Tally, Batches[Placed]]:
    """The whole log's tally, and its episodes' places in that."""
    if sample.stream is None:
        tally, slot = Tally.of(sample)
        return tally, Batches(Placed(sample, slot))
    tally = sample.stream.total(lambda batch: Tally.of(batch)[0])
    windows, proxy_values, n_actions = tally.windows, tally.proxy_values, sample.cells.steps.n_actions
    entries = Entries(*map(narrowed, tally.entries))  # they are sent to a worker with every file
    pair = tally.entries.cell * n_actions + tally.entries.action
    counts = table_sums(pair, tally.sums[0, 0], (len(windows), n_actions))

    def place(batch: Sample) -> Placed:
        batch = replace(batch, cells=replace(batch.cells.among(windows, proxy_values), whole_counts=counts))
        return Placed(batch, distinct_tuples(*entries.then(Entries.of(batch))).codes[len(entries.cell) :])

    return tally, sample.batches.map(place)
