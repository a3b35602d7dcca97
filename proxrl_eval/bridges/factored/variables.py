"""The variables that a log's columns encode, and the yes-or-no questions that a tree may ask of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows, distinct_tuples
from proxrl_eval.roles.cells import Cells

_LEAST_DISTANCE = 1e-3  # of the largest, so that a cell is always nearest to itself


@dataclass(frozen=True, eq=False)
class Variables:
    """The grid is every combination of the free variables' levels, logged or not, in C order.

    Attributes:
        free: `(variables, cells)`, the levels of the variables that together name a cell.
        derived: Those of the variables that the free ones determine, such as a total.
    """

    free: Array
    derived: list[Array]

    @classmethod
    def of(cls, cells: Cells) -> "Variables":
        free, derived = _joined([distinct_rows(column).codes for column in cells.columns.T]), []
        # A summary is sooner derived than its parts, and it is the one that changes most often.
        for levels in sorted(free, key=lambda levels: -np.mean(levels[cells.cell] != levels[cells.successor])):
            others = [each for each in free if each is not levels]
            if others and distinct_tuples(*others).size == cells.size:
                free = others
                derived.append(levels)
        return cls(np.array(free), derived)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(levels.max()) + 1 for levels in self.free)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def point(self) -> Array:
        """`(cells,)`, the place of each on the grid."""
        return np.asarray(np.ravel_multi_index(tuple(self.free), self.shape))

    def nearest(self, counts: Array, outcome: Array) -> Array:
        """`(grid,)`, the closest cell with a count, and of several the commonest.

        A variable counts by how much a change in it alone changes `outcome`. Both arguments are `(cells,)`.
        """
        known = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        spreads = np.zeros(len(self.free))
        for index in range(len(self.free)):
            group = distinct_tuples(*np.delete(self.free, index, 0)[:, known]).codes
            means = np.bincount(group, outcome[known]) / np.bincount(group)
            spreads[index] = np.sum((outcome[known] - means[group]) ** 2) / max(len(known) - len(means), 1)
        costs = np.ceil(spreads / (spreads.max() or 1.0) / _LEAST_DISTANCE + 0.5)
        nearest = np.full(self.size, -1)
        nearest[self.point[known]] = known
        missing = np.flatnonzero(nearest < 0)
        distance = np.zeros((len(missing), len(known)), np.float32)
        for cost, wanted, levels in zip(costs, np.unravel_index(missing, self.shape), self.free, strict=True):
            distance += np.float32(cost) * (wanted[:, None] != levels[known])
        nearest[missing] = known[distance.argmin(1)]
        return nearest


def _joined(columns: list[Array]) -> list[Array]:
    """Columns that are never free of each other, as the indicators of one category, make one variable."""
    variables: list[Array] = []
    for levels in columns:
        for index, other in enumerate(variables):
            if (joint := distinct_tuples(levels, other)).size <= levels.max() + other.max() + 1:
                variables[index] = joint.codes
                break
        else:
            variables.append(levels)
    return variables


def questions(cells: Cells, variables: Variables) -> Array:
    """`(cells * actions, questions)`: the answers at each pair, to questions about the cell or about the action."""
    n_actions, features = cells.steps.n_actions, cells.steps.action_features
    of_cell = _answers(np.column_stack([*variables.free, *variables.derived]), cells.columns)
    stated = np.zeros((n_actions, 0)) if features is None else features
    of_action = _answers(np.arange(n_actions)[:, None], np.column_stack([stated, _kinds_of_action(cells, variables)]))
    return np.hstack([np.repeat(of_cell, n_actions, axis=0), np.tile(of_action, (cells.size, 1))])


def _answers(categories: Array, numbers: Array) -> Array:
    """Whether each column is at each level, and each of `numbers` above it. A question and its negation are one."""
    asked = [column[:, None] == np.unique(column) for column in (*categories.T, *numbers.T)]
    answers = np.hstack(asked + [column[:, None] > np.unique(column) for column in numbers.T])
    answers ^= answers[0].copy()
    answers = np.unique(answers, axis=1)
    return np.asarray(answers[:, answers.any(0)])


def _kinds_of_action(cells: Cells, variables: Variables) -> Array:
    """`(actions, kinds)`: for each level of each variable, the actions that lead to it more than the rest do."""
    n_actions, kinds = cells.steps.n_actions, []
    for levels, size in zip(variables.free, variables.shape, strict=True):
        index = (cells.steps.actions * size + levels[cells.cell]) * size + levels[cells.successor]
        moves = np.bincount(index, minlength=n_actions * size**2).reshape(n_actions, size, size)
        usual = moves.sum(0) / np.maximum(moves.sum((0, 2)), 1)[:, None]
        effects = (moves.sum(1) - moves.sum(2) @ usual) / np.maximum(moves.sum((1, 2)), 1)[:, None]
        kinds.append(effects > (effects.max(0) + effects.min(0)) / 2)
    return np.hstack(kinds)
