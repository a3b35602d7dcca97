"""The marginal recursion: weights forward, values backward, on a log's distinct transitions.

Any `Solver` can serve. `equations` has the notation.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_tuples
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.bridges.stream import Pieces
from proxrl_eval.bridges.tally import Fit, Placed, Tally, summed_terms, tallied
from proxrl_eval.proxies.support import supported
from proxrl_eval.results.diagnostics import Strength, share
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import MAX_VALUE, MAX_WEIGHT, Scores

PolicyAt = Callable[[int], Array]  # the target's probabilities `(cells, actions)` at a step

NEGLIGIBLE = 1e-6  # the share of discounted visits below which later steps are skipped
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
    placed: Pieces[Placed]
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


class Part(NamedTuple, Generic[S]):
    """Rewards and what follows them are fitted apart when some steps have no recorded successor."""

    solver: S
    reward_sums: Array | None
    continues: bool


class Fold(NamedTuple, Generic[S]):
    stages: Sequence[Sequence[Part[S]]]  # one stage when the steps are pooled, else one for each step
    starts: Array  # (cells,), how often each begins a training episode
    entries: Array  # of the tally, that are this fold's own
    scored: Array  # their transitions
    held: Array  # (2, 3, scored), their sums

    def parts(self, step: int) -> Sequence[Part[S]]:
        return self.stages[min(step, len(self.stages) - 1)]


@dataclass(frozen=True, eq=False)
class Recursion(Generic[S]):
    """Everything that does not depend on the policy."""

    sample: Sample
    transitions: Transitions
    folds: Sequence[Fold[S]]
    region: Array  # (cells,)
    supported: Array  # (cells, actions)

    @classmethod
    def of(cls, transitions: Transitions, solve: Callable[[Array], S], region: Array) -> "Recursion[S]":
        """`solve` takes a weight for each transition."""
        sample, tally, row = transitions.sample, transitions.tally, transitions.of_entry
        _check_cost(sample, int(np.bincount(tally.entries.fold).max()))
        folds = []
        for k in range(sample.n_folds):
            own = np.flatnonzero(tally.entries.fold == k)
            training, stages = (tally.entries.fold != k) | (sample.n_folds == 1), []
            totals = np.array([np.bincount(row, x * training) for x in (*tally.sums[0, :2], tally.sums[1, 0])])
            for stage in range(sample.horizon if sample.stationary is False else 1):
                counts, rewards, follows = totals * (transitions.stage == stage)
                parts = [Part(solve(counts), rewards, tally.all_followed)]
                stages.append(parts if tally.all_followed else [*parts, Part(solve(follows), None, True)])
            starts = np.bincount(tally.entries.cell, 1.0 * tally.starts * training, sample.cells.size)
            folds.append(Fold(stages, starts, own, row[own], tally.sums[..., own]))
        return cls(sample, transitions, folds, region, supported(sample.cells.logged, region))

    def ask(self, target: Target) -> PolicyAt:
        return target.by_step(self.sample.cells.windows)

    def scores(self, policy_at: PolicyAt) -> tuple[Scores, list[Array]]:
        """With the target's visits `(cells, actions)` at each stage, in the last fold."""
        strengths = list[Strength]()
        terms = np.empty((5, len(self.transitions.of_entry)))
        values = np.zeros((len(self.folds), self.sample.cells.size + 1))  # the extra 0 follows a termination
        usage, squares = np.zeros_like(self.supported, float), np.zeros((2, self.sample.horizon))
        for fold, own in zip(self.folds, values, strict=True):
            weights, used = self._forward(fold, policy_at)
            stage = self.transitions.stage[fold.scored] if self.sample.stationary is False else None
            terms[:, fold.entries] = summed_terms(
                self._backward(fold, policy_at, weights, own), fold.held, stage, squares
            )
            for parts, table in zip(fold.stages, used, strict=False):
                usage += table
                strengths += parts[0].solver.strengths(table)

        def score(placed: Placed, _: object) -> Scores:
            cells = placed.sample.cells
            return placed.scores(terms, values[placed.sample.fold, cells.cell[cells.steps.first]])

        scores, figures = self.transitions.placed.scores(score), {"unsupported_share": share(usage, ~self.supported)}
        spreads = scores.spreads and Spreads(scores.spreads.residuals, *squares)
        return replace(scores, strengths=strengths, figures=figures, spreads=spreads), used

    def _forward(self, fold: Fold[S], policy_at: PolicyAt) -> tuple[list[list[tuple[Array, Array]]], list[Array]]:
        """Both discounted weights at the scored transitions, by step and part; and the target's visits, by stage."""
        gamma, horizon = self.sample.gamma, self.sample.horizon
        transitions, visits, total = self.transitions, fold.starts, fold.starts.sum()
        weights: list[list[tuple[Array, Array]]] = []
        used: list[Array] = []
        for step in range(horizon):
            _check_reach(step, horizon, max(len(each.scored) for each in self.folds))
            policy = policy_at(step)
            if step < len(fold.stages):
                used.append(np.zeros_like(policy))
            used[-1] += np.maximum(visits, 0)[:, None] * policy
            # The last step has no continuation, and a part that only continues is not needed there.
            parts = fold.parts(step)[: 1 if step + 1 == horizon else None]
            solved = [part.solver.weights(visits, policy) for part in parts]
            here = transitions.stage[fold.scored] == min(step, len(fold.stages) - 1)
            weights.append([(each[0][fold.scored] * here, each[1][fold.scored] * here) for each in solved])
            proximal, fallback = solved[-1]
            flow = parts[-1].solver.counts * (proximal * policy.take(transitions.pair) + fallback)
            visits = gamma * np.bincount(transitions.successor, flow, len(visits) + 1)[:-1]
            visits = visits.clip(-MAX_WEIGHT * total, MAX_WEIGHT * total)
            if np.abs(visits).sum() < NEGLIGIBLE * total:
                break
        return weights, used

    def _backward(
        self,
        fold: Fold[S],
        policy_at: PolicyAt,
        weights: list[list[tuple[Array, Array]]],
        values: Array,
    ) -> Iterator[tuple[int, list[Fit]]]:
        """Each step's fits, the last first. `values` starts at 0, and ends as V at the first step."""
        transitions, pair = self.transitions, self.transitions.pair[fold.scored]
        for step in reversed(range(len(weights))):
            policy, following, fits = policy_at(step), self.sample.gamma * values.take(transitions.successor), []
            values[:] = 0
            for part, (proximal, fallback) in zip(fold.parts(step), weights[step], strict=False):
                ahead, pays = following * part.continues, part.reward_sums is not None
                sums = part.solver.counts * ahead + (0 if part.reward_sums is None else part.reward_sums)
                regression, bridge = part.solver.values(sums, policy)
                values[:-1] += bridge.sum(1)
                chosen, bridge, regression = (table.take(pair) for table in (policy, bridge, regression))
                fits.append(Fit(proximal, fallback, chosen, bridge, regression, ahead[fold.scored], pays))
            values.clip(-MAX_VALUE, MAX_VALUE, out=values)
            yield step, fits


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
