"""Columns of any kind as cells that share one likelihood, and back again.

A cell is a score with noise around its mean. A measurement shows its score; a count, or any column with many ties,
shows only the interval that the score fell in (McCullagh, 1980). A category is a chain of yes-or-no cells, "is it this
level?", which stops at the first yes. A blank is a cell that was not seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from proxrl_envs._util.arrays import Array, distinct_rows, informative
from proxrl_eval.numerics.scalers import Standardiser

FAR = 1e3  # a score that stands for infinity
_MOST_LEVELS = 8  # of a column that is read as a category
_TIES = 0.03  # the share of a column at one value, from which ties are more than rounding
_MOST_VALUES = 512  # that are kept of a column with ties
_SKEW = 1.0  # above which a column's scores are those of its ranks
_STICKY = 0.2  # the share of steps at which a measurement stays exactly as it was, from which that is modelled
INPUT_LIMIT = 6.0  # standard deviations; an outlier must not swamp a network


class CodedCells(NamedTuple):
    """Each `(rows, cells)`. A score lies between `low` and `high`, where only its interval is known."""

    score: Array
    low: Array
    high: Array
    seen: Array


@dataclass(frozen=True, eq=False)
class Variable:
    """One column, or a run of columns of which at most one is ever 1.

    Attributes:
        columns: Their numbers.
        levels: `(levels, columns)`, the values that are asked about in turn.
        knots: `(2, knots)`, values and their scores, for a measurement; empty for a category.
        values: All that a measurement with ties can be; empty for one without.
        sticky: Whether the first question is "is it as it was a step ago?".
    """

    columns: Array
    levels: Array
    knots: Array
    values: Array
    sticky: bool = False

    @property
    def is_measured(self) -> bool:
        return bool(self.knots.size)

    @property
    def is_plain(self) -> bool:
        return self.knots.shape[1] == 2 and not (len(self.values) or self.questions)

    @property
    def questions(self) -> int:
        """A category's last level is what is left."""
        return self.sticky + len(self.levels) - (not self.is_measured)

    def answers(self, own: Array, before: Array | None) -> Iterator[Array]:
        """Whether each row of `own` `(rows, columns)` would answer yes, for each question."""
        if self.sticky:
            yield np.zeros(len(own), bool) if before is None else (own == before).all(1)
        yield from ((own == level).all(1) for level in self.levels[: self.questions - self.sticky])

    def scores(self, values: Array) -> Array:
        return np.asarray(np.interp(values, self.knots[0], self.knots[1]))

    @cached_property
    def edges(self) -> Array:
        """The scores that part the `values`, with one at each end."""
        return np.concatenate([[-FAR], self.scores((self.values[1:] + self.values[:-1]) / 2), [FAR]])

    def decode(self, scores: Array, before: Array | None) -> Array:
        """`(rows, columns)`, from the scores of its cells."""
        if len(self.values):
            own = self.values[np.searchsorted(self.edges[1:-1], scores[:, -1:])]
        elif self.is_measured:
            own = np.interp(scores[:, -1:], self.knots[1], self.knots[0])
        else:
            own = self.levels[-1:]
        for question in reversed(range(self.questions)):
            answer = before if question < self.sticky else self.levels[question - self.sticky]
            own = np.where(scores[:, question, None] > 0, np.asarray(answer), own)
        return np.asarray(own)


@dataclass(frozen=True, eq=False)
class Coder:
    """A fitted map between some columns and their cells.

    Attributes:
        variables: The columns that hold information.
        constants: `(columns,)`, a row of the log, which supplies the columns that never vary.
        copies: `(2, copies)`, columns that repeat another, and those that they repeat.
    """

    variables: tuple[Variable, ...]
    constants: Array
    copies: Array

    @classmethod
    def fit(cls, table: Array, blank: Array | None = None, changes: Array | None = None) -> "Coder":
        """`table` and `blank` are `(rows, columns)`. `changes` is the share of steps at which each column changes."""
        blank = np.zeros(table.shape, bool) if blank is None else blank
        kept = informative(table) if table.size else np.zeros(0, int)
        variables = []
        for run in _runs(table, kept):
            own = table[:, run][~blank[:, run].any(1)]
            sticky = changes is not None and 0 < changes[run[0]] < 1 - _STICKY
            variables += [_variable(run, own, sticky)] if len(own) and np.ptp(own, axis=0).any() else []
        idle = [j for j in np.setdiff1d(np.arange(table.shape[1]), kept) if np.ptp(table[:, j])]
        originals = [next(i for i in kept if np.array_equal(table[:, i], table[:, j])) for j in idle]
        return cls(tuple(variables), table[blank.argmin(0), range(table.shape[1])], np.array([idle, originals], int))

    @classmethod
    def of_rewards(cls, rewards: Array) -> "Coder":
        """A reward keeps its own scale, since its mean is the point. One value that it often has gets a question."""
        values, counts = np.unique(rewards, return_counts=True)
        if len(values) <= _MOST_LEVELS:
            return cls.fit(rewards[:, None])
        common = values[[counts.argmax()] if counts.max() > _STICKY * len(rewards) else []]
        variable = Variable(np.zeros(1, int), common[:, None], _knots(rewards[~np.isin(rewards, common)]), np.zeros(0))
        return cls((variable,), rewards[:1], np.zeros((2, 0), int))

    @cached_property
    def owners(self) -> Array:
        """`(cells,)`, the number of each cell's variable."""
        return np.repeat(np.arange(len(self.variables)), [v.questions + v.is_measured for v in self.variables])

    @cached_property
    def is_question(self) -> Array:
        return np.array([i < v.questions for v in self.variables for i in range(v.questions + v.is_measured)], bool)

    @cached_property
    def is_interval(self) -> Array:
        """`(cells,)`, whether only an interval of the score is seen."""
        return np.asarray(self.is_question | np.array([len(v.values) > 0 for v in self.variables], bool)[self.owners])

    def encode(self, table: Array, blank: Array | None = None, before: Array | None = None) -> CodedCells:
        """The cells of a `table`. `before` has each row's values a step earlier."""
        score, low, high = np.zeros((3, len(self.owners), len(table)), np.float32)
        seen, cell = np.zeros(score.shape, bool), 0
        for variable in self.variables:
            own, earlier = table[:, variable.columns], None if before is None else before[:, variable.columns]
            asked = np.ones(len(table), bool) if blank is None else ~blank[:, variable.columns].any(1)
            for yes in variable.answers(own, earlier):
                score[cell], low[cell], high[cell], seen[cell] = 2.0 * yes - 1, FAR * (yes - 1.0), FAR * yes, asked
                asked, cell = asked & ~yes, cell + 1
            if variable.is_measured:
                score[cell], seen[cell] = variable.scores(own[:, 0]), asked
                if len(variable.values):
                    place = np.searchsorted(variable.edges[1:-1], score[cell])
                    low[cell], high[cell] = variable.edges[place], variable.edges[place + 1]
                cell += 1
        return CodedCells((score * seen).T, low.T, high.T, seen.T)

    @cached_property
    def _plain(self) -> tuple[Array, Array, Standardiser]:
        """The columns and cells of the variables that are only standardised. A simulator takes these all at once."""
        plain = [(i, v.columns[0], *v.knots[0]) for i, v in enumerate(self.variables) if v.is_plain]
        numbers, columns, low, high = np.array(plain).reshape(-1, 4).T
        scaler = Standardiser((high + low) / 2, (high - low) / (2 * FAR))
        return columns.astype(int), np.asarray(np.searchsorted(self.owners, numbers)), scaler

    @cached_property
    def _others(self) -> tuple[Array, "Coder"]:
        """The cells of the rest, and a coder of them alone."""
        cells = np.setdiff1d(np.arange(len(self.owners)), self._plain[1])
        return cells, replace(self, variables=tuple(v for v in self.variables if not v.is_plain))

    def inputs(self, table: Array) -> Array:
        """`(rows, cells)`, the columns as a network reads them."""
        (columns, cells, scaler), (other_cells, others) = self._plain, self._others
        scores = scaler.transform(table.take(columns, 1)).astype(np.float32)
        if len(other_cells):
            scores = np.hstack([scores, others.encode(table).score]).take(np.argsort(np.append(cells, other_cells)), 1)
        return np.asarray(scores.clip(-INPUT_LIMIT, INPUT_LIMIT, out=scores))

    def decode(self, scores: Array, before: Array | None = None) -> Array:
        """`(rows, columns)`, from scores `(rows, cells)`."""
        (columns, cells, scaler), (other_cells, others) = self._plain, self._others
        table, cell, rest = np.tile(self.constants.astype(np.float64), (len(scores), 1)), 0, scores[:, other_cells]
        table[:, columns] = scaler.centre + scaler.scale * scores.take(cells, 1)
        for variable in others.variables:
            own = rest[:, cell : (cell := cell + variable.questions + variable.is_measured)]
            table[:, variable.columns] = variable.decode(own, None if before is None else before[:, variable.columns])
        table[:, self.copies[0]] = table[:, self.copies[1]]
        return table


def _runs(table: Array, kept: Array) -> list[Array]:
    """The columns one by one, but for neighbouring indicators that exclude each other."""
    runs: list[list[int]] = []
    taken = None  # the rows in which the open run has a 1
    for column in kept:
        ones = table[:, column] == 1
        is_indicator = (ones | (table[:, column] == 0)).all()
        if is_indicator and taken is not None and not (taken & ones).any():
            runs[-1].append(column)
            taken |= ones
        else:
            runs.append([column])
            taken = ones if is_indicator else None
    return [np.array(run) for run in runs]


def _variable(columns: Array, own: Array, sticky: bool) -> Variable:
    codes, first = distinct_rows(own)
    counts, nothing = np.bincount(codes), np.zeros(0)
    if len(columns) > 1 or len(first) <= _MOST_LEVELS:
        return Variable(columns, np.unique(own[first], axis=0), np.zeros((2, 0)), nothing)
    values = own[:, 0]
    tied = counts.max() > max(_TIES * len(values), 2)
    kept = np.unique(values)
    if len(kept) > _MOST_VALUES:
        kept = np.unique(np.quantile(values, np.linspace(0, 1, _MOST_VALUES), method="nearest"))
    standard = (values - values.mean()) / values.std()
    knots = _rank_knots(values) if abs(np.mean(standard**3)) > _SKEW else _knots(values)
    return Variable(columns, np.zeros((0, 1)), knots, kept if tied else nothing, bool(sticky))


def _knots(values: Array) -> Array:
    """Of plain standardising."""
    scores = np.array([-FAR, FAR])
    return np.array([values.mean() + values.std() * scores, scores])


def _rank_knots(values: Array) -> Array:
    """Of normal scores, continued in a straight line. A column that is never negative stays so."""
    ordered = np.sort(values)
    at = np.unique(np.quantile(ordered, ndtr(np.linspace(-4, 4, 33)), method="nearest"))
    at = at if len(at) > 1 else ordered[[0, -1]]
    scores = ndtri((np.searchsorted(ordered, at) + np.searchsorted(ordered, at, "right")) / (2 * len(ordered)))
    inner = len(at) // 4 or 1
    below, above = ((at[i] - at[j]) / (scores[i] - scores[j]) for i, j in ((inner, 0), (-1, -1 - inner)))
    lowest = at[0] - below * FAR
    return np.array([[max(lowest, 0) if at[0] > 0 else lowest, *at, at[-1] + above * FAR], [-FAR, *scores, FAR]])
