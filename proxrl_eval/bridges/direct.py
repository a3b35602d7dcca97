"""The short way to write a learner: solve the bridge equation once, and get both estimators from that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_envs.policies.target import Target
from proxrl_eval._util import kernel, linear
from proxrl_eval._util.lessons import ONCE, Lessons
from proxrl_eval.bridges import equations, pooling
from proxrl_eval.bridges.learner import MarginalBridges, Sample, SequentialBridges, ValueBridge, WeightBridge, Weighted
from proxrl_eval.bridges.recursion import Recursion, Transitions
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.proxies.support import fills_a_table, regions
from proxrl_eval.results.diagnostics import CLEAR, REAL, Strength
from proxrl_eval.results.scores import Scores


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
        columns, transitions = Columns.of(sample), Transitions.of(sample)
        rows = replace(columns.rows(transitions.proxy, transitions.cell, transitions.action), merged=True)

        def solve(counts: Array) -> _Solver:
            return _Solver(self.solve(rows, counts), rows, counts, columns.strengths)

        recursion = Recursion.of(transitions, solve, neighbourhoods(sample))
        return _Bridges(recursion, pooling.shifts(recursion), self.settings())

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        refuse_vmm(self, solver)
        columns, solvers = Columns.of(sample), []
        for stage in sample.stages:
            rows = columns.rows(stage.proxy, stage.cell, stage.action)
            # A policy with memory may act differently in the same cell, so each step gets a cell of its own.
            rows = replace(rows, value_columns=rows.value_columns[rows.cell], cell=np.arange(len(rows.cell)))
            solvers.append(DirectStep(partial(self.solve, rows), rows, columns.strengths))
        return SequentialBridges(solvers, neighbourhoods(sample), self.settings())


def neighbourhoods(sample: Sample) -> Array:
    """`(cells,)`, within which the log's support for an action is counted."""
    if fills_a_table(sample.cells, len(sample.cells.cell)):
        return np.arange(sample.cells.size)
    return regions(sample.cells, kernel.standardise(sample.cells.values), np.random.default_rng(sample.seed))


def refuse_vmm(learner: object, solver: VMM | None) -> None:
    if solver is not None:
        raise ValueError(f"{type(learner).__name__} has a solver of its own; VMM takes Tabular, Kernel or Neural")


@dataclass(frozen=True, eq=False)
class Columns:
    """A log's standardised columns: `context` and `outcome_proxy` by cell, `action_proxy` by the code of Z."""

    sample: Sample
    context: Array
    outcome_proxy: Array
    action_proxy: Array
    strengths: Sequence[Strength]
    noise: float

    @classmethod
    def of(cls, sample: Sample, learned: Lessons = ONCE) -> "Columns":
        cells = sample.cells
        values = linear.standardised(cells.values, learned)
        context = np.column_stack([np.ones(cells.size), values[:, cells.is_context]])
        outcome_proxy = values[:, ~cells.is_context]
        action_proxy = linear.standardised(cells.proxy_values[:, : None if cells.has_proxies else 0], learned)
        strengths, noise = learned(lambda: _strengths(sample, context, outcome_proxy, action_proxy))
        return cls(sample, context, outcome_proxy, action_proxy, strengths, noise)

    def rows(self, proxy: Array, cell: Array, action: Array) -> Rows:
        value_columns = np.hstack([self.context, self.outcome_proxy])
        weight_columns = np.hstack([self.context[cell], self.action_proxy[proxy]])
        return Rows(value_columns, weight_columns, cell, action, self.sample.cells.steps.n_actions, self.noise)


def _strengths(sample: Sample, context: Array, outcome: Array, action: Array) -> tuple[list[Strength], float]:
    """Of the two proxies, with `Rows.noise`."""
    cells = sample.cells
    known = np.hstack([context[cells.cell], one_hot(cells.steps.actions, cells.steps.n_actions)])
    found = linear.canonical(outcome[cells.cell], action[cells.proxy], known)
    # With a single fold every direction is inverted, as in the textbook, so one inside the noise does harm.
    noise, doubtful = found.noise * (sample.n_folds > 1), found.correlations < CLEAR * found.noise
    weak = doubtful.all() or (doubtful & (found.correlations > REAL * noise)).any()
    strength = Strength(found.correlations[None], np.array([found.noise]), np.array([weak]), np.ones(1))
    return [strength] * cells.has_proxies, noise * float(np.sqrt(len(known)))


@dataclass(frozen=True, eq=False)
class _Solver:
    """h = pi Q + c. Q is the bridge of Y; c that of (pi - its mean) (Y - Q), which a policy that reads W needs.

    The mean is taken off so that c is 0 for a policy that always takes one action.
    """

    solution: Solution
    rows: Rows
    counts: Array
    found: Sequence[Strength]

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
        return self.found


@dataclass(frozen=True, eq=False)
class _Bridges:
    recursion: Recursion[_Solver]
    figures: dict[str, float]
    settings: dict[str, Any]

    def scores(self, target: Target) -> Scores:
        scores, _ = self.recursion.scores(self.recursion.ask(target))
        # The second weight is proximal too, so nothing here falls back on assuming no confounding.
        return replace(scores, fallback=None, figures={**scores.figures, **self.figures}, settings=self.settings)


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
            counts, outcome = 1.0 * seen.training, smooth_outcome
            if seen.fold not in self._unweighted:
                self._unweighted[seen.fold] = self.solve(counts)
            solution = self._unweighted[seen.fold]
        _, bridge = _Solver(solution, self.rows, counts, self.found).values(counts * outcome, seen.policy)
        return ValueBridge(bridge[self.rows.cell, self.rows.action], bridge.sum(1))

    def strengths(self, seen: Weighted, q: WeightBridge, used: Array) -> Sequence[Strength]:
        return self.found
