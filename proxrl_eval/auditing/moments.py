"""The bridge equations on exact moments, and the variance of a score along the graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, distinct, distinct_tuples, group_sums
from proxrl_eval.auditing.graph import Graph
from proxrl_eval.bridges.canonical.correction import Correction, Instruments
from proxrl_eval.bridges.canonical.proxies import ProxyBasis, Side
from proxrl_eval.bridges.canonical.solver import CanonicalSolver


class Coding(NamedTuple):
    """Codes, each `(nodes,)`."""

    action_proxy: Array
    outcome_proxy: Array
    context: Array

    def by_layer(self, graph: Graph) -> list["Coding"]:
        """From the codes of all layers, end to end."""
        ends = np.cumsum([len(layer.state) for layer in graph.layers])[:-1]
        return [Coding(*codes) for codes in zip(*(np.split(array, ends) for array in self), strict=True)]


def _within(group: Array, codes: Array) -> Side:
    """Renumber codes inside each group, where they are far fewer."""
    pairs, first = distinct_tuples(group, codes)
    order = np.argsort(group[first], kind="stable")
    local = np.empty(len(first), np.intp)
    local[order] = np.arange(len(first)) - np.searchsorted(group[first][order], group[first][order])
    return Side(local[pairs], int(local.max()) + 1)


@dataclass(frozen=True, eq=False)
class ExactBridges:
    """Both bridges as the estimators solve them with unlimited data. Arrays have shape `(nodes, actions)`."""

    coding: Coding
    mass: Array

    @cached_property
    def _cell(self) -> Array:
        return distinct_tuples(self.coding.context, self.coding.outcome_proxy).codes

    @cached_property
    def _correction(self) -> Correction:
        (n, n_actions), (group, first) = self.mass.shape, distinct(self.coding.context)
        outcome = _within(group, self.coding.outcome_proxy)
        design = outcome.design(np.arange(n), group, len(first))
        action_side = _within(group, self.coding.action_proxy)
        basis = ProxyBasis(action_side, outcome, group, len(first), n_actions, 0.0, design, 0.0)
        node, action = np.indices(self.mass.shape).reshape(2, -1)
        return Instruments(basis, node, node, action).correction(self.mass.ravel(), self.mass.ravel() ** 2)

    @property
    def ranks(self) -> Array:
        """Of the cross moments in each node's block."""
        ranks = 1 + (self._correction.correlations > 1e-9).sum(1)
        return np.asarray(ranks[self._correction.instruments.block].reshape(self.mass.shape))

    def by_cell(self, values: Array) -> Array:
        """Sums over the nodes of each cell, handed back to those nodes."""
        return np.asarray(group_sums(self._cell, values)[self._cell])

    def cell_mean(self, sums: Array, mass: Array) -> Array:
        total = self.by_cell(mass)
        return np.asarray(self.by_cell(sums) / np.where(np.abs(total) > 1e-300, total, np.inf))

    def correct(self, residuals: Array) -> Array:
        return self._correction.value_bridge((self.mass * residuals).ravel())

    @cached_property
    def _solver(self) -> CanonicalSolver:
        smooth = partial(self.cell_mean, mass=self.mass)
        return CanonicalSolver(np.arange(self.mass.size), self.mass.ravel(), smooth, self._correction)

    def values(self, outcome: Array, policy: Array) -> tuple[Array, Array]:
        """The regression and the value bridge."""
        return self._solver.values((self.mass * outcome).ravel(), policy)

    def weights(self, visits: Array, policy: Array) -> tuple[Array, Array]:
        """The weight bridge, and the target's mass that it leaves unaccounted for."""
        proximal, left = self._solver.resolve(visits, policy)
        return proximal.reshape(self.mass.shape), left


class Summand(NamedTuple):
    """A row adds `reward * R + offset + weights . values(next node)` to a score, and `carry` times what follows."""

    reward: Array
    offset: Array
    carry: Array
    weights: Array | None = None  # (rows, k)
    values: Array | None = None  # (next nodes, k)


def mean_and_variance(graph: Graph, terms: Sequence[Summand]) -> tuple[float, float]:
    """Of one episode's score, by backward induction on its first two moments."""
    mean = square = np.zeros(len(graph.layers[-1].state))
    for step, term in reversed(list(enumerate(terms))):
        moves, (reward, offset, carry) = graph.moves[step], (array.ravel() for array in term[:3])
        weights = np.column_stack([offset, carry] + ([] if term.weights is None else [term.weights]))
        values = np.column_stack([np.ones_like(mean), mean] + ([] if term.values is None else [term.values]))
        rest = (weights * moves.expect(values)).sum(1)
        rest_squared = carry**2 * moves.expect(square - mean**2)
        for weight, value in zip(weights.T, values.T, strict=True):
            rest_squared += weight * (weights * moves.expect(value[:, None] * values)).sum(1)
        crossed = (weights * (moves.reward @ (moves.emit @ values))).sum(1)
        second = reward**2 * moves.square.sum(1) + 2 * reward * crossed + rest_squared
        by_row = reward * moves.reward.sum(1) + rest, second
        logging = graph.logging(step)
        mean, square = ((logging * moment.reshape(logging.shape)).sum(1) for moment in by_row)
    total = float(graph.layers[0].mass @ mean)
    return total, max(float(graph.layers[0].mass @ square) - total**2, 0.0)
