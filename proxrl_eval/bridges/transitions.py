"""The recursion's operator on a log's distinct transitions, where visits and values are tables of cells.

Any `Solver` can serve. `equations` has the notation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_tuples
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.recursion import NEGLIGIBLE, REWARD, Sum, backward, forward
from proxrl_eval.bridges.tally import Ledger, Placed, StepsBack, Tally, Term, tallied
from proxrl_eval.numerics import folds
from proxrl_eval.results.batches import gathered
from proxrl_eval.results.diagnostics import Strength, share
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.batches import Batches
from proxrl_eval.roles.overlap import supported
from proxrl_eval.roles.sample import Sample

PolicyAt = Callable[[int], Array]  # the target's probabilities `(cells, actions)` at a step
Pairs = list[tuple[Array, Array]]  # two arrays for each part of a step

_MAX_WEIGHTS = 100_000_000  # that one pass may hold: 1.6 GB


class Solver(Protocol):
    """Both bridges on one weighted set of rows. Nothing in it depends on the policy `(cells, actions)`."""

    @property
    def counts(self) -> Array:
        """`(rows,)`, the weight of each."""

    def values(self, sums: Array, policy: Array) -> tuple[Array, Array]:
        """The regression and the value bridge `(cells, actions)`, from the sums of Y `(rows,)`."""

    def weights(self, visits: Array, policy: Array) -> tuple[Array, Array]:
        """The weight bridge and the fallback `(rows,)`, from the target's visits `(cells,)`."""

    def strengths(self, used: Array) -> Sequence[Strength]:
        """Of the proxies, where the target goes; `used` is its visits, `(cells, actions)`."""


S = TypeVar("S", bound=Solver)


@dataclass(frozen=True, eq=False)
class Transitions:
    """The distinct `(Z, cell, action, successor)`, and the stage at which each was logged: a solver's rows."""

    tally: Tally
    placed: Batches[Placed]
    of_entry: Array  # the row of each of the tally's entries
    stage: Array
    proxy: Array
    cell: Array
    action: Array
    pair: Array  # the index into a flat table of (cell, action)
    successor: Array

    @classmethod
    def of(cls, sample: Sample) -> "Transitions":
        cells = sample.cells
        if (window := cells.windows.shape[1]) > 1 and cells.has_proxies and not cells.first_step:
            raise ValueError(
                f"a policy that reads {window} observations starts from a zero-padded window, which occurs only at "
                "the first step, and this log has no proxy there; it needs a prior step, a private view or "
                "bridges=Belief()"
            )
        if sample.stationary is False:
            cells.check_stepwise(sample.horizon)
        tally, placed = tallied(sample)
        codes, first = distinct_tuples(*tally.entries[:-1])
        cell, action, successor, stage, proxy, _ = tally.entries.at(first)
        return cls(tally, placed, codes, stage, proxy, cell, action, cell * cells.steps.n_actions + action, successor)

    @property
    def sample(self) -> Sample:
        """Numbered as the rows are."""
        return self.placed.sample.sample

    @cached_property
    def of_step(self) -> Array:
        """The row of each of the sample's steps."""
        return np.asarray(self.of_entry[self.placed.sample.slot])


class Fold(NamedTuple, Generic[S]):
    """One fold's fits to the others. There is one stage when the steps are pooled, and else one for each step.

    Attributes:
        solvers: For each stage, the reward's; and that of what follows, if some steps have no recorded successor.
        outcomes: For each stage, their sums `(outcomes, rows)`.
        starts: `(cells,)`, how often each begins an episode that the value is for.
        own: The tally's entries that the fold scores; `held` has their sums.
    """

    solvers: Sequence[Sequence[S]]
    outcomes: Sequence[Array]
    starts: Array
    own: Array
    held: Array


class TableOperator(NamedTuple):
    """One fold's operator under a policy. Each solver of a step gives two weights, and a regression and a bridge."""

    rows: Transitions
    fold: Fold[Any]
    policy_at: PolicyAt

    def stage(self, step: int) -> int:
        return min(step, len(self.fold.solvers) - 1)

    def _solvers(self, step: int) -> Sequence[Solver]:
        """Nothing follows the last step."""
        return self.fold.solvers[self.stage(step)][: 1 if step + 1 == self.rows.sample.horizon else None]

    def weights(self, step: int, visits: Array) -> Pairs:
        return [solver.weights(visits, self.policy_at(step)) for solver in self._solvers(step)]

    def push(self, step: int, weights: Pairs) -> Array:
        proximal, fallback = weights[-1]
        flow = self._solvers(step)[-1].counts * (proximal * self.policy_at(step).take(self.rows.pair) + fallback)
        return np.bincount(self.rows.successor, flow, len(self.fold.starts) + 1)[:-1]

    def backup(self, step: int, following: Array, outcome: int) -> Pairs:
        solvers, paid = self._solvers(step), self.fold.outcomes[self.stage(step)][outcome]
        ahead = solvers[-1].counts * np.append(following, 0).take(self.rows.successor)  # 0 follows a termination
        sums = [paid, ahead] if len(solvers) > 1 else [paid + ahead]
        return [solver.values(each, self.policy_at(step)) for solver, each in zip(solvers, sums, strict=True)]

    def values(self, step: int, q: Pairs) -> Array:
        return sum((bridge.sum(1) for _, bridge in q), np.zeros(()))


@dataclass(frozen=True, eq=False)
class TableFit(Generic[S]):
    """Everything that does not depend on the policy. `supported` is `(cells, actions)`."""

    rows: Transitions
    folds: Sequence[Fold[S]]
    supported: Array

    @classmethod
    def of(cls, rows: Transitions, solve: Callable[[Array], S], region: Array) -> "TableFit[S]":
        """`solve` takes a weight for each transition, and `region` `(cells,)` is where support is counted."""
        sample, tally, fold, fits = rows.sample, rows.tally, rows.tally.entries.fold, []
        _check_cost(sample, int(np.bincount(fold).max()))
        counted = *tally.sums[:, 0], *tally.sums[0, 1::2]
        stages = [rows.stage == stage for stage in range(sample.horizon if sample.stationary is False else 1)]
        for k in range(sample.n_folds):
            training, own = folds.training(fold, k, sample.n_folds), np.flatnonzero(fold == k)
            sums = np.array([np.bincount(rows.of_entry, each * training) for each in counted])
            solvers = [[solve(counts * stage) for counts in sums[: 2 - tally.all_followed]] for stage in stages]
            starts = np.bincount(tally.entries.cell, tally.starts * training, sample.cells.size)
            fits.append(Fold(solvers, [sums[2:] * stage for stage in stages], starts, own, tally.sums[..., own]))
        return cls(rows, fits, supported(sample.cells.logged, region))

    def ask(self, target: Target) -> PolicyAt:
        return target.by_step(self.rows.sample.cells.windows)

    def scores(self, policy_at: PolicyAt, sums: Sequence[Sum] = REWARD) -> tuple[list[Scores], list[Array]]:
        """Those of each sum; and the target's visits `(cells, actions)` at each stage, in the last fold."""
        sample, usage, strengths = self.rows.sample, np.zeros(self.supported.shape), list[Strength]()
        ledgers = Ledger.blank(sample, self.rows.tally, sums)
        for k, fold in enumerate(self.folds):
            operator, scored = TableOperator(self.rows, fold, policy_at), self.rows.of_entry[fold.own]
            stage, used, weights = self.rows.stage[scored], list[Array](), list[Pairs]()
            held = 16 * len(fold.solvers[0]) * len(scored)  # two weights for each solver
            for step, (visits, solved) in enumerate(forward(operator, fold.starts, sample.gamma, sample.horizon, held)):
                _check_reach(step, sample.horizon, max(len(each.own) for each in self.folds))
                if step < len(fold.solvers):
                    used.append(np.zeros(usage.shape))
                used[-1] += np.maximum(visits, 0)[:, None] * policy_at(step)
                here = stage == operator.stage(step)
                weights.append([(proximal[scored] * here, fallback[scored] * here) for proximal, fallback in solved])
            for ledger, (outcome, steps) in zip(ledgers, sums, strict=True):
                terms = _terms(operator, scored, weights[:steps], outcome, ledger.values[k])
                ledger.enter(fold.own, fold.held, stage if sample.stationary is False else None, terms)
            for solvers, table in zip(fold.solvers, used, strict=False):
                usage += table
                strengths += solvers[0].strengths(table)
        figures = {"unsupported_share": share(usage, ~self.supported)}
        found = gathered(self.rows.placed, lambda placed: list(map(placed.scores, ledgers)))
        for number, (scores, ledger) in enumerate(zip(found, ledgers, strict=True)):
            spreads = scores.spreads and Spreads(scores.spreads.residuals, *ledger.squares)  # not once a batch
            found[number] = replace(scores, strengths=strengths, figures=figures, spreads=spreads)
        return found, used


def _terms(operator: TableOperator, scored: Array, weights: list[Pairs], outcome: int, first: Array) -> StepsBack:
    """Each step's terms at the `scored` transitions. `first` ends as the first step's values."""
    rows, pair, successor = operator.rows, operator.rows.pair[scored], operator.rows.successor[scored]
    for step, following, q, values in backward(operator, first, rows.sample.gamma, len(weights), outcome):
        first[:] = values
        reached, chosen = np.append(following, 0).take(successor), operator.policy_at(step).take(pair)
        parts = zip(weights[step], q, [0 * reached, reached][-len(q) :], strict=True)
        yield step, [Term(u, v, chosen, h.take(pair), b.take(pair), ahead) for (u, v), (b, h), ahead in parts]


def _check_cost(sample: Sample, scored: int) -> None:
    """Refuse in advance a horizon that the log's terminations and the discount will not cut short."""
    steps = sample.cells.steps
    decay = sample.gamma * (1 - steps.ended_early.sum() / len(steps.actions))
    reach = np.log(NEGLIGIBLE) / np.log(max(decay, NEGLIGIBLE)) if decay < 1 else sample.horizon
    _check_reach(reach, sample.horizon, scored)


def _check_reach(reach: float, horizon: int, scored: int) -> None:
    """A pass holds a weight for each step that it reaches and each scored transition."""
    if min(reach, horizon) > (limit := _MAX_WEIGHTS // scored):
        raise ValueError(
            f"a horizon of {horizon:,} steps is above the limit of {limit:,} for a log with this many distinct "
            "transitions; set a shorter horizon (later steps still inform the fit), or a lower gamma"
        )
