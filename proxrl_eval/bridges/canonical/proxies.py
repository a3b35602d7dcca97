"""Features of the two proxies, and the groups of contexts within which their moments are matched."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from proxrl_envs._util.arrays import Array, distinct_rows, group_sums, one_hot
from proxrl_envs.data.steps import Steps
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import kernels, kmeans, linear
from proxrl_eval.numerics.scalers import rank_scores
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.overlap import most_levels

_MAX_TABLE = 20_000_000  # entries of the moment matrices
_FEW_LEVELS = 16  # a column with more may be a rounded measurement
_LOSS = 0.25  # the share of a table's signal that smooth features may lose, and still replace it
_SMOOTH_SIZES = 6, 24  # the outcome proxy's features grow between these, with the cube root of the steps
_RICHER = 4  # times as many for the action proxy, so that the equations outnumber the unknowns
_STEPS_A_FEATURE, _FEW_CONTEXTS = 5, 8  # a context is solved alone if it has the former, or is one of the latter
_GROUP_SIZE, _GROUP_COUNTS = 16, (4, 32)  # times that least size; and the range of the number of groups
_STEPS_A_VALUE, _TABLE_SIZES = 30, (32, 512)  # what it takes for a proxy's table to be worth trying


@dataclass(frozen=True, eq=False)
class Side:
    """A proxy's features: `table[codes]`, or indicators of the codes when there is no table."""

    codes: Array
    size: int
    table: Array | None = None

    def rows(self, index: Array) -> Array:
        return one_hot(self.codes[index], self.size) if self.table is None else self.table[self.codes[index]]

    def design(self, index: Array, blocks: Array, n_blocks: int) -> Any:
        """A sparse matrix that has each row's features in the columns of its block."""
        if self.table is None:
            values, columns = np.ones((len(index), 1)), self.codes[index, None]
        else:
            values, columns = self.rows(index), np.arange(self.size)
        return linear.sparse_rows(values, self.size * blocks[:, None] + columns, n_blocks * self.size)


SideOf = Callable[[Array, Array, int], Side]


@dataclass(frozen=True, eq=False)
class ProxyBasis:
    """`action_proxy` is indexed by the code of Z; `outcome_proxy` and `group` by the cell."""

    action_proxy: Side
    outcome_proxy: Side
    group: Array
    n_groups: int
    n_actions: int
    ridge: float | None  # None for the default; 0 for a plain inverse
    outcome_design: Any
    blur: float  # the share of the contexts' variance that lies within groups

    @classmethod
    def of_tables(cls, cells: Cells, ridge: float | None) -> "ProxyBasis":
        sides = map(_table_side, (cells.proxy_values, cells.outcome_proxy))
        group = distinct_rows(cells.context).codes
        return cls._of_sides(cells, next(sides), next(sides), group, ridge, 0.0)

    @classmethod
    def of(
        cls, cells: Cells, side: SideOf, sample_size: float, ridge: float | None, rng: Generator, record: Record
    ) -> "ProxyBasis":
        """`side` takes a proxy's values, each step's row of them, and a size. One solve sees `sample_size` steps."""
        per_action = sample_size / cells.steps.n_actions
        size = int(np.clip(per_action ** (1 / 3) / 2, *_SMOOTH_SIZES))
        outcome = side(cells.outcome_proxy, cells.cell, size)
        action = side(cells.proxy_values, cells.proxy, _RICHER * size)
        contexts = cells.context
        group, first = distinct_rows(contexts)
        blur, room = 0.0, int(per_action / (_STEPS_A_FEATURE * (outcome.size + action.size)))
        choices = "similar ones share a correction", "each has its own correction"
        if record.exceeds("distinct contexts", len(first), max(room, _FEW_CONTEXTS), *choices):
            # Too thin to solve one by one. The regression still tells them apart; only its correction is shared.
            points, counts = rank_scores(contexts[first]), np.bincount(group, cells.counts.sum(1))
            merged = kmeans.groups(points, counts, int(np.clip(room // _GROUP_SIZE, *_GROUP_COUNTS)), rng)
            group, blur = merged[group], kmeans.within_share(points, counts, merged)
        return cls._of_sides(cells, action, outcome, group, ridge, blur)

    @classmethod
    def _of_sides(
        cls, cells: Cells, action: Side, outcome: Side, group: Array, ridge: float | None, blur: float
    ) -> "ProxyBasis":
        n_actions = cells.steps.n_actions
        n_groups = int(group.max()) + 1
        if n_groups * n_actions * outcome.size * action.size > _MAX_TABLE:
            raise ValueError(
                f"tables over {action.size:,} by {outcome.size:,} proxy values, {n_groups:,} contexts and "
                f"{n_actions} actions are too large; use bridges=Kernel()"
            )
        design = outcome.design(np.arange(cells.size), group, n_groups)
        return cls(action, outcome, group, n_groups, n_actions, ridge, design, blur)

    def by_block(self, table: Array) -> Array:
        """Sums of a table over (cell, action), by block."""
        return group_sums(self.group, table).ravel()


def _table_side(values: Array) -> Side:
    codes, first = distinct_rows(values)
    return Side(codes, len(first))


def smooth_side(values: Array, of_step: Array, size: int, bandwidth: float | None, rng: Generator) -> Side:
    """`size` smooth features of the rows of `values`, or a table if that is no larger. `of_step` is each step's row."""
    codes, first = distinct_rows(values)
    if len(first) <= size:
        return Side(codes, len(first))
    points, counts = rank_scores(values[first]), np.bincount(codes[of_step], minlength=len(first))
    points /= bandwidth or kernels.spread(points, counts)
    features, _ = kernels.eigenfeatures(points, counts, size - 1, 8 * size, rng)
    # Unit scale keeps the weaker features above the rank tolerance of the whitening.
    features -= np.average(features, 0, counts)
    features /= np.maximum(features.std(0), 1e-12)
    return Side(codes, 1 + features.shape[1], np.column_stack([np.ones(len(first)), features]))


def best_side(
    values: Array, of_step: Array, size: int, steps: Steps, sample_size: float, rng: Generator, record: Record
) -> Side:
    """A table when the log fills one and the values act as arbitrary codes; else as `smooth_side`."""
    table = _table_side(values)
    most = np.clip(sample_size / steps.n_actions / _STEPS_A_VALUE, *_TABLE_SIZES)
    if record.exceeds("values of a proxy", table.size, most, "it gets smooth features", "a table could hold it"):
        return smooth_side(values, of_step, size, None, rng)
    if most_levels(values) <= _FEW_LEVELS or (smooth := smooth_side(values, of_step, size, None, rng)).table is None:
        return table
    lost, choices = _lost_signal(smooth.table, smooth.codes[of_step], steps), ("it gets a table", "it gets those")
    return table if record.exceeds("share of its signal that smooth features lose", lost, _LOSS, *choices) else smooth


def _lost_signal(features: Array, codes: Array, steps: Steps) -> float:
    """The share of what a table tells about the action and the reward that smooth features do not.

    It is small for a rounded measurement, whose table would drown the proxy in noise; not for arbitrary codes.
    """
    size = len(features)
    counts = np.bincount(codes, minlength=size)
    actions = np.bincount(codes * steps.n_actions + steps.actions, minlength=size * steps.n_actions).reshape(size, -1)
    sums = np.column_stack([actions, np.bincount(codes, steps.rewards, size)])
    means = sums.sum(0) / len(codes)
    variances = np.append(means[:-1] * (1 - means[:-1]), steps.rewards.var())
    roots = np.sqrt(np.maximum(counts, 1))[:, None]
    # In these units noise adds 1 to a sum of squares for each entry.
    scores = ((sums - counts[:, None] * means) / roots)[:, variances > 0] / np.sqrt(variances[variances > 0])
    kept = np.linalg.qr(roots * features)[0].T @ scores
    return float(1 - ((kept**2).sum() - kept.size) / max((scores**2).sum() - scores.size, 1))
