"""The factored model of a log, and what held-out steps say of it.

A reward is split into what the cell reached foretells and a remainder. The model carries the first part and all that
follows. The kernel regression carries the remainder, so any split is valid.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from proxrl_envs._util.arrays import Array, one_hot, table_sums
from proxrl_eval.bridges.canonical.solver import CanonicalSolver
from proxrl_eval.bridges.factored.dynamics import Dynamics
from proxrl_eval.bridges.factored.trees import forest
from proxrl_eval.bridges.factored.variables import Variables, questions
from proxrl_eval.bridges.transitions import PolicyAt, TableFit
from proxrl_eval.roles.weights import sampled_rows

Kernels = TableFit[CanonicalSolver]


@dataclass(frozen=True, eq=False)
class FactoredModel:
    """The mean of the folds' fits.

    Attributes:
        nearest: `(grid,)`, the cell whose future a point has: itself, if it was logged.
        rewards: `(outcomes, cells, actions)`, the mean of each.
        residuals: `(outcomes, steps)`, what the fit that held each step out left of the remainder.
        advantage: By how many standard errors the model predicts held-out steps better than the kernel does.
        dependence: The largest correlation between two variables' held-out errors, in standard errors.
    """

    dynamics: Dynamics
    nearest: Array
    rewards: Array
    residuals: Array
    advantage: float
    dependence: float

    @classmethod
    def of(cls, kernels: Kernels, variables: Variables) -> "FactoredModel":
        rows, cells = kernels.rows, kernels.rows.sample.cells
        answers, point = questions(cells, variables), variables.point[rows.successor]
        reached = [rows.pair * n + x[rows.successor] for x, n in zip(variables.free, variables.shape, strict=True)]
        pairs = [(index, (len(answers), size)) for index, size in zip(reached, variables.shape, strict=True)]
        by_fold = [[forest(answers, table_sums(i, s.counts, shape)) for i, shape in pairs] for s in _solvers(kernels)]
        chances = [np.mean(tables, axis=0) for tables in zip(*by_fold, strict=True)]
        dynamics = Dynamics.of(chances, rows.pair, point, np.bincount(rows.of_step, cells.weights))
        ends = np.concatenate([cells.cell, cells.successor])
        visits = np.bincount(ends)
        worth = np.bincount(ends, np.tile(cells.steps.rewards, 2)) / visits  # the mean reward into and out of a cell
        nearest = variables.nearest(visits, worth)
        parts = [_rewards(kernels, variables, outcome) for outcome in range(rows.sample.outcomes.shape[1])]
        rewards = np.array([rest + dynamics.expect(arrival).reshape(rest.shape) for arrival, rest, _ in parts])
        evidence = _advantage(kernels, by_fold, point, worth[nearest]), _dependence(kernels, by_fold, variables)
        return cls(dynamics, nearest, rewards, np.array([each[2] for each in parts]), *evidence)


@dataclass(frozen=True, eq=False)
class ModelOperator:
    """The model's Bellman operator under a policy. Q is 0 at the pairs that it does not take, most for a greedy one."""

    model: FactoredModel
    policy_at: PolicyAt

    def backup(self, step: int, following: Array, outcome: int) -> Array:
        model, q, taken = self.model, np.zeros(self.model.rewards.shape[1:]), np.flatnonzero(self.policy_at(step))
        ahead = model.dynamics.expect(following[model.nearest], taken) if following.any() else 0
        q.flat[taken] = model.rewards[outcome].take(taken) + ahead
        return q

    def values(self, step: int, q: Array) -> Array:
        return np.asarray(np.einsum("ca,ca->c", self.policy_at(step), q))


def _solvers(kernels: Kernels) -> list[CanonicalSolver]:
    return [fold.solvers[0][0] for fold in kernels.folds]


def _held_out(kernels: Kernels, tables: list[Array], index: Array, steps: Array | slice = slice(None)) -> Array:
    """At each step, the row `index` `(transitions,)` of the table of the fold that held the step out."""
    rows = [table[index[kernels.rows.of_entry[fold.own]]] for table, fold in zip(tables, kernels.folds, strict=True)]
    place = np.argsort(np.concatenate([fold.own for fold in kernels.folds]))
    return np.asarray(np.concatenate(rows)[place[kernels.rows.placed.sample.slot[steps]]])


def _regressions(kernels: Kernels, sums: list[Array]) -> list[Array]:
    """Each fold's kernel regression `(pairs,)`, from its sums of an outcome `(transitions,)`."""
    cells, pair = kernels.rows.sample.cells, kernels.rows.pair
    return [fit.smooth(cells.table(pair, each)).ravel() for fit, each in zip(_solvers(kernels), sums, strict=True)]


def _rewards(kernels: Kernels, variables: Variables, outcome: int) -> tuple[Array, Array, Array]:
    """The part by point reached, which is 0 if the cell left predicts better; the remainder; and its residuals."""
    rows, cells = kernels.rows, kernels.rows.sample.cells
    point, counts = variables.point[rows.successor], [solver.counts for solver in _solvers(kernels)]
    sums, arrivals = [fold.outcomes[0][outcome] for fold in kernels.folds], []
    paid = rows.sample.outcomes[:, outcome]
    for weights, rewards in zip(counts, sums, strict=True):
        reached = np.bincount(rows.successor, weights, cells.size)
        means = np.bincount(rows.successor, rewards, cells.size) / np.maximum(reached, 1)
        arrivals.append(means[variables.nearest(reached, means)])
    by_arrival = paid - _held_out(kernels, arrivals, point)
    by_departure = paid - _held_out(kernels, _regressions(kernels, sums), rows.pair)
    if cells.weights @ by_departure**2 <= cells.weights @ by_arrival**2:
        arrivals, by_arrival = [np.zeros(variables.size)] * len(sums), paid
    rest = [each - weights * arrival[point] for each, weights, arrival in zip(sums, counts, arrivals, strict=True)]
    remainders = _regressions(kernels, rest)
    residuals = by_arrival - _held_out(kernels, remainders, rows.pair)
    return np.mean(arrivals, axis=0), np.mean(remainders, axis=0).reshape(cells.size, -1), residuals


def _advantage(kernels: Kernels, by_fold: list[list[Array]], point: Array, outcome: Array) -> float:
    """In squared error, on `outcome` `(grid,)` at the `point` that each transition reached."""
    rows, counts = kernels.rows, [solver.counts for solver in _solvers(kernels)]
    laws = (Dynamics.of(chances, rows.pair, point, each) for chances, each in zip(by_fold, counts, strict=True))
    rivals = _regressions(kernels, [each * outcome[point] for each in counts]), [law.expect(outcome) for law in laws]
    kernel, model = ((outcome[point[rows.of_step]] - _held_out(kernels, each, rows.pair)) ** 2 for each in rivals)
    gains = np.add.reduceat((kernel - model) * rows.sample.cells.weights, kernels.rows.sample.cells.steps.first)
    return float(gains.sum() / (np.linalg.norm(gains) or 1.0))


def _dependence(kernels: Kernels, by_fold: list[list[Array]], variables: Variables) -> float:
    rows, errors = kernels.rows, []
    sampled = sampled_rows(kernels.rows.sample.cells.steps)
    for levels, size, tables in zip(variables.free, variables.shape, zip(*by_fold, strict=True), strict=True):
        reached = one_hot(levels[kernels.rows.sample.cells.successor[sampled]], size)
        errors.append(reached - _held_out(kernels, list(tables), rows.pair, sampled))
    # The 1 keeps variables that are all but certain, whose tiny errors share a sign, from counting.
    scores = (np.abs(one.T @ other) / np.sqrt(1 + one.T**2 @ other**2) for one, other in combinations(errors, 2))
    return max(float(each.max()) for each in scores)
