"""A small decision tree that takes the actions with the greatest summed advantage (Athey and Wager, 2021)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, table_sums

MOST_DEPTH = 6
_BINS, _MOST_ROWS = 16, 40_000
_PAIRED = 24  # columns, among which a split is chosen with its children in view
_LEAST_GAIN = 0.01  # of all that choosing row by row could gain, which a split must bring to be worth reading


class Question(NamedTuple):
    column: int
    threshold: float
    above: bool


@dataclass(frozen=True, eq=False)
class Tree:
    """Arrays have an entry for each node, and the root is first.

    Attributes:
        column: The one that the node reads, or -1 at a leaf.
        threshold: A row that is above it goes to the second of the node's `children` `(nodes, 2)`.
        action: That of a leaf.
    """

    column: Array
    threshold: Array
    children: Array
    action: Array

    @classmethod
    def fit(cls, inputs: Array, advantages: Array, depth: int) -> "Tree":
        """`advantages` is `(rows, actions)`, with any weights already in it."""
        inputs, advantages = inputs[:_MOST_ROWS], advantages[:_MOST_ROWS].astype(float)
        edges = [_edges(column) for column in inputs.T]
        bins = np.column_stack([np.searchsorted(own, column) for own, column in zip(edges, inputs.T, strict=True)])
        least = _LEAST_GAIN * (advantages.max(1).sum() - advantages.sum(0).max()) + 1e-12

        def grown(rows: Array, depth: int, at: int) -> tuple[list[tuple[int, float, int, int, int]], float]:
            """The nodes of a subtree whose root has the number `at`, and the advantage that it collects."""
            sums = advantages[rows].sum(0)
            leaf = [(-1, 0.0, at, at, int(sums.argmax()))], float(sums.max())
            if not depth or len(rows) < 2:
                return leaf
            column, edge = _best_split(bins[rows], advantages[rows], depth > 1, least)
            if edge >= len(edges[column]):
                return leaf
            below, low = grown(rows[bins[rows, column] <= edge], depth - 1, at + 1)
            above, high = grown(rows[bins[rows, column] > edge], depth - 1, at + 1 + len(below))
            node = column, float(edges[column][edge]), at + 1, at + 1 + len(below), 0
            return ([node, *below, *above], low + high - least) if low + high - least > leaf[1] else leaf

        column, threshold, below, above, action = map(
            np.array, zip(*grown(np.arange(len(bins)), depth, 0)[0], strict=True)
        )
        return cls(column, threshold, np.column_stack([below, above]), action)

    def leaves(self, inputs: Array) -> Array:
        """`(rows,)`, the node at which each ends."""
        node, rows = np.zeros(len(inputs), int), np.arange(len(inputs))
        for _ in range(MOST_DEPTH):
            node = self.children[node, 1 * (inputs[rows, self.column[node]] > self.threshold[node])]
        return node

    def __call__(self, inputs: Array) -> Array:
        return np.asarray(self.action[self.leaves(inputs)])

    def paths(self, node: int = 0, path: tuple[Question, ...] = ()) -> Iterator[tuple[int, tuple[Question, ...]]]:
        """Each leaf, with the conditions that lead to it. One that a later condition implies is left out."""
        if (column := int(self.column[node])) < 0:
            yield node, path
            return
        for above, child in zip((False, True), self.children[node], strict=True):
            kept = (each for each in path if (each.column, each.above) != (column, above))
            yield from self.paths(int(child), (*kept, Question(column, float(self.threshold[node]), above)))


def in_words(path: Sequence[Question], names: Sequence[str]) -> str:
    """`names` are those of the inputs, in which a table's reader writes a category as `column=level`."""
    words = []
    for column, threshold, above in path:
        stem, equals, level = names[column].partition("=")
        if equals and threshold == 0:
            words.append(f"{stem} is {'' if above else 'not '}{level}")
        else:
            words.append(f"{names[column]} {'>' if above else '<='} {threshold:.10g}")
    return " and ".join(words)


def _edges(column: Array) -> Array:
    """At most one fewer than the bins. They are round numbers, so a printed rule is the rule itself."""
    values = np.unique(column)
    if len(values) <= _BINS and (values == values.round()).all():
        return values[:-1].astype(float)
    if len(values) <= _BINS:
        edges, room = (values[1:] + values[:-1]) / 2, np.diff(values).min(initial=np.inf)
    else:
        edges = np.quantile(column, np.arange(1, _BINS) / _BINS)
        room = (edges[-1] - edges[0] or np.ptp(values)) / _BINS
    return np.unique(edges.astype(float).round(int(np.ceil(-np.log10(room / 2))))) if len(edges) else edges


def _best_split(bins: Array, advantages: Array, looks_ahead: bool, least: float) -> tuple[int, int]:
    """The column and the last bin below the split. If it `looks_ahead`, each side is valued at its own best split."""

    def sums(index: Array, size: int) -> Array:
        return np.stack([table_sums(index, column, (size,)) for column in advantages.T], -1)

    def split_values(table: Array) -> Array:
        """From sums `(..., bins, actions)`, what a split after each bin collects. The last is no split."""
        below = table.cumsum(-2)
        return np.asarray(below.max(-1) + (below[..., -1:, :] - below).max(-1))

    tables = np.array([sums(column, _BINS) for column in bins.T])
    values = split_values(tables)
    if looks_ahead:
        counts = np.array([np.bincount(column, minlength=_BINS) for column in bins.T]).clip(1)[..., None]
        paired = np.argsort(-(tables**2 / counts).sum((1, 2)), kind="stable")[:_PAIRED]
        ahead = np.full(values.shape, -np.inf)
        for first in paired:
            both = np.array([sums(bins[:, first] * _BINS + bins[:, second], _BINS**2) for second in paired])
            below = both.reshape(len(paired), _BINS, _BINS, -1).cumsum(1)
            sides = (
                split_values(side) - least * (np.arange(_BINS) < _BINS - 1) for side in (below, below[:, -1:] - below)
            )
            ahead[first] = sum(side.max((0, 2)) for side in sides)
        values = ahead
    column, edge = np.unravel_index(values[:, :-1].argmax(), (len(values), _BINS - 1))
    return int(column), int(edge)
