"""The short way to write a learner: solve the bridge equation once, and get both estimators from that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges import equations, pooling
from proxrl_eval.bridges.learner import Fit, MarginalBridges, SequentialBridges, ValueBridge, WeightBridge, Weighted
from proxrl_eval.bridges.recursion import Sum
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.transitions import TableFit, Transitions
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import Standardiser, rank_scores
from proxrl_eval.results.diagnostics import CLEAR, REAL, Strength
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.overlap import fills_a_table, regions
from proxrl_eval.roles.sample import Sample


@dataclass(frozen=True, eq=False)
class Rows:
    """What a bridge equation is solved on. Columns are standardised, and the first is constant.

    Attributes:
        value_columns: `(cells, d)`, the context and the outcome proxy of each distinct observation.
        weight_columns: `(rows, e)`, the context and the action proxy.
        cell: `(rows,)`, which observation each row has.
        action: `(rows,)`.
        n_actions: How many there are.
        noise: The canonical correlation of unrelated proxies, times the root of the rows; 0 when none is to be dropped.
        merged: Whether equal steps share a row, so that its count is a number of steps and not a weight.
    """

    value_columns: Array
    weight_columns: Array
    cell: Array
    action: Array
    n_actions: int
    noise: float = 0.0
    merged: bool = False


class Solution(Protocol):
    """A solve of E[ bridge(W, X, A) - Y | Z, X, A ] = 0, for any Y."""

    def value_bridge(self, sums: Array) -> Array:
        """The bridge `(cells, actions)`, from Y times the counts, `(rows,)`."""

    def weight_bridge(self, visits: Array) -> Array:
        """Weights `(rows,)` with `weights @ sums == (visits * value_bridge(sums)).sum()`: the transpose."""


class DirectLearner(ABC):
    """A `Learner` from one method, `solve`."""

    least_folds: ClassVar[int] = 2

    @abstractmethod
    def solve(self, rows: Rows, counts: Array) -> Solution:
        """Fit to the rows under the weights `counts` `(rows,)`: 0 for those held out, and at times negative."""

    def settings(self) -> dict[str, Any]:
        """What the result is to report."""
        return {"bridges": type(self).__name__.lower()}

    def marginal(self, sample: Sample) -> MarginalBridges:
        design, transitions, region = RowMap.fit(sample), Transitions.of(sample), neighbourhoods(sample)
        solve = partial(DirectSolver.of, self.solve, design.on(transitions))
        evaluate = partial(_evaluate, TableFit.of(transitions, solve, region))
        return Fit(evaluate, self.settings(), pooling.shifts(transitions, solve, region), strengths=design.strengths)

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        refuse_vmm(self, solver)
        design, solvers = RowMap.fit(sample), []
        for stage in sample.stages:
            # A policy with memory may act differently in the same cell, so each step gets a cell of its own.
            rows = design.transform(sample.cells, stage.cell, stage.proxy, np.arange(len(stage.cell)), stage.action)
            solvers.append(DirectStep(partial(self.solve, rows), rows, design.strengths))
        return SequentialBridges(solvers, neighbourhoods(sample), self.settings())


def _evaluate(tables: "TableFit[DirectSolver]", target: Target, sums: Sequence[Sum]) -> list[Scores]:
    # The second weight is proximal too, so nothing here falls back on assuming no confounding.
    return [replace(scores, fallback=None) for scores in tables.scores(tables.ask(target), sums)[0]]


def neighbourhoods(sample: Sample) -> Array:
    """`(cells,)`, within which the log's support for an action is counted."""
    cells = sample.cells
    if fills_a_table(cells, cells.counts.sum()):
        return np.arange(cells.size)
    return regions(cells.counts, rank_scores(cells.columns), np.random.default_rng(sample.seed))


def refuse_vmm(learner: object, solver: VMM | None) -> None:
    if solver is not None:
        raise ValueError(f"{type(learner).__name__} has a solver of its own; VMM takes Tabular, Kernel or Neural")


class RowMap(NamedTuple):
    """The fitted map from a log's cells to `Rows`.

    Attributes:
        strengths: Of the two proxies, if there are any.
        ranks: Of the outcome proxy and of the action proxy, given the context and the action.
    """

    scalers: Sequence[Standardiser]
    noise: float = 0.0
    strengths: Sequence[Strength] = ()
    ranks: tuple[int, int] = (0, 0)

    @classmethod
    def fit(cls, sample: Sample) -> "RowMap":
        cells, steps = sample.cells, sample.cells.steps
        scalers = [Standardiser.fit(each) for each in _by_role(cells)]
        context, outcome, action = (s.transform(each) for s, each in zip(scalers, _by_role(cells), strict=True))
        known = np.hstack([context[cells.cell], one_hot(steps.actions, steps.n_actions)])
        found = linear.canonical(outcome[cells.cell], action[cells.proxy], known)
        # With a single fold every direction is inverted, as in the textbook, so one inside the noise does harm.
        drops = sample.n_folds > 1
        strengths = [Strength.of(found.values, found.noise, (REAL * drops, CLEAR))] * cells.has_proxies
        return cls(scalers, drops * found.noise * float(np.sqrt(len(known))), strengths, found.ranks)

    def transform(self, cells: Cells, kept: Array | slice, proxy: Array, cell: Array, action: Array) -> Rows:
        """Rows with these codes of Z and these actions, whose `cell` is a place among the cells that are `kept`."""
        columns = zip(self.scalers, _by_role(cells), (kept, kept, proxy), strict=True)
        context, outcome_proxy, action_proxy = (scaler.transform(each[index]) for scaler, each, index in columns)
        context = linear.with_constant(context)
        sides = np.hstack([context, outcome_proxy]), np.hstack([context[cell], action_proxy])
        return Rows(*sides, cell, action, cells.steps.n_actions, self.noise)

    def on(self, rows: Transitions) -> Rows:
        """A row for each distinct transition."""
        return replace(self.transform(rows.sample.cells, slice(None), rows.proxy, rows.cell, rows.action), merged=True)


def _by_role(cells: Cells) -> tuple[Array, Array, Array]:
    return cells.context, cells.outcome_proxy, cells.proxy_values[:, : None if cells.has_proxies else 0]


@dataclass(frozen=True, eq=False)
class DirectSolver:
    """h = pi Q + c. Q is the bridge of Y; c that of (pi - its mean) (Y - Q), which a policy that reads W needs.

    The mean is taken off so that c is 0 for a policy that always takes one action.
    """

    solution: Solution
    rows: Rows
    counts: Array

    @classmethod
    def of(cls, solve: Callable[[Rows, Array], Solution], rows: Rows, counts: Array) -> "DirectSolver":
        return cls(solve(rows, counts), rows, counts)

    @property
    def _pair(self) -> Array:
        return np.asarray(self.rows.cell * self.rows.n_actions + self.rows.action)

    def _mean(self, chosen: Array) -> Array:
        action, size = self.rows.action, np.abs(self.counts)
        return np.asarray((np.bincount(action, size * chosen) / np.bincount(action, size).clip(1e-300))[action])

    def values(self, sums: Array, policy: Array) -> tuple[Array, Array]:
        pair, regression = self._pair, self.solution.value_bridge(sums)
        chosen = policy.take(pair)
        residuals = (chosen - self._mean(chosen)) * (sums - self.counts * regression.take(pair))
        return regression, policy * regression + self.solution.value_bridge(residuals)

    def weights(self, visits: Array, policy: Array) -> tuple[Array, Array]:
        pair, proximal = self._pair, self.solution.weight_bridge(np.broadcast_to(visits[:, None], policy.shape))
        chosen = policy.take(pair)
        mean = self._mean(chosen)
        covered = np.bincount(pair, self.counts * proximal * (chosen - mean), policy.size).reshape(policy.shape)
        return proximal, self.solution.weight_bridge(policy * visits[:, None] - covered) - mean * proximal

    def strengths(self, used: Array) -> Sequence[Strength]:
        return ()


@dataclass(frozen=True, eq=False)
class DirectStep:
    """One step of `ProximalDR`, on rows that each have a cell of their own."""

    solve: Callable[[Array], Solution]
    rows: Rows
    found: Sequence[Strength]
    _unweighted: dict[int, Solution] = field(default_factory=dict)

    def weight_bridge(self, seen: Weighted) -> WeightBridge:
        solution = self.solve(seen.eta)
        weights = solution.weight_bridge(np.broadcast_to(seen.eta[:, None], seen.policy.shape))
        scale = equations.mean_one_scale(seen.eta @ seen.policy.sum(1), (seen.eta * seen.chosen) @ weights)
        return WeightBridge(scale * weights, solve=solution)

    def value_bridge(self, seen: Weighted, q: WeightBridge, outcome: Array, smooth_outcome: Array) -> ValueBridge:
        counts, solution = seen.eta, q.solve
        if seen.markov:  # h then does not depend on how the past was chosen, so every step can inform it
            counts, outcome = seen.counts, smooth_outcome
            if seen.fold not in self._unweighted:
                self._unweighted[seen.fold] = self.solve(counts)
            solution = self._unweighted[seen.fold]
        _, bridge = DirectSolver(solution, self.rows, counts).values(counts * outcome, seen.policy)
        return ValueBridge(bridge[self.rows.cell, self.rows.action], bridge.sum(1))

    def strengths(self, seen: Weighted, q: WeightBridge, used: Array) -> Sequence[Strength]:
        return self.found
