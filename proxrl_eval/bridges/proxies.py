"""Features of the two proxies, and the groups of contexts within which their moments are matched."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from proxrl_envs.arrays import Array, distinct_rows, one_hot
from proxrl_eval.bridges import kernel
from proxrl_eval.bridges.classes import Kernel, Tabular
from proxrl_eval.cells import Cells

_MAX_TABLE = 20_000_000  # entries of the moment matrices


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
        entries = (
            values.ravel(),
            (self.size * blocks[:, None] + columns).ravel(),
            values.shape[1] * np.arange(len(index) + 1),
        )
        return sparse.csr_array(entries, shape=(len(index), n_blocks * self.size))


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
    def of(
        cls,
        cells: Cells,
        visits: Array,
        settings: Tabular | Kernel | None,
        sample_size: int,
        rng: np.random.Generator,
    ) -> "ProxyBasis":
        """`sample_size` is the number of steps that one solve will see."""
        n_actions = cells.steps.n_actions
        per_action = sample_size / n_actions
        smooth_size = int(np.clip(per_action ** (1 / 3) / 2, 6, 24))
        outcome = _side(cells.values[:, ~cells.is_context], visits, settings, per_action, smooth_size, rng)
        action = _side(cells.proxy_values, np.bincount(cells.proxy), settings, per_action, 4 * smooth_size, rng)
        contexts = cells.values[:, cells.is_context]
        group, first = distinct_rows(contexts)
        blur, room = 0.0, int(per_action / (5 * (outcome.size + action.size)))
        if len(first) > max(room, 8) and not isinstance(settings, Tabular):
            # Too thin to solve one by one. The regression still tells them apart; only its correction is shared.
            points, counts = kernel.standardise(contexts[first]), np.bincount(group, visits)
            cluster = kernel.clusters(points, counts, min(max(room // 16, 4), 32), rng)
            group, blur = cluster[group], kernel.within_share(points, counts, cluster)
        n_groups = int(group.max()) + 1
        if n_groups * n_actions * outcome.size * action.size > _MAX_TABLE:
            raise ValueError(
                f"tables over {action.size:,} by {outcome.size:,} proxy values, {n_groups:,} contexts and "
                f"{n_actions} actions are too large; use bridges=Kernel()"
            )
        design = outcome.design(np.arange(cells.size), group, n_groups)
        return cls(
            action, outcome, group, n_groups, n_actions, settings.proxy_ridge if settings else None, design, blur
        )

    def by_block(self, table: Array) -> Array:
        """Sums of a table over (cell, action), by block."""
        blocks = self.group[:, None] * self.n_actions + np.arange(self.n_actions)
        return np.bincount(blocks.ravel(), table.ravel())


def _side(
    values: Array,
    counts: Array,
    settings: Tabular | Kernel | None,
    per_action: float,
    size: int,
    rng: np.random.Generator,
) -> Side:
    codes, first = distinct_rows(values)
    limit = size if isinstance(settings, Kernel) else np.clip(per_action / 30, 32, 512)
    if len(first) <= limit or isinstance(settings, Tabular):
        return Side(codes, len(first))
    points, counts = kernel.standardise(values[first]), np.bincount(codes, counts)
    bandwidth = (settings.bandwidth if isinstance(settings, Kernel) else None) or kernel.spread(points, counts)
    features, _ = kernel.eigenfeatures(points / bandwidth, counts, size - 1, 8 * size, rng)
    # Unit scale keeps the weaker features above the rank tolerance of the whitening.
    features -= np.average(features, 0, counts)
    features /= np.maximum(features.std(0), 1e-12)
    return Side(codes, features.shape[1] + 1, np.column_stack([np.ones(len(first)), features]))
