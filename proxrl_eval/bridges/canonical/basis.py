"""The functions that tables and kernels fit a log with."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval.bridges.canonical.correction import RIDGE, Instruments
from proxrl_eval.bridges.canonical.proxies import ProxyBasis
from proxrl_eval.bridges.canonical.regression import KernelSettings, Regressor, kernel_regression, table_regression
from proxrl_eval.caveats import Caveat
from proxrl_eval.numerics.scalers import rank_scores
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.overlap import fills_a_table, regions


@dataclass(frozen=True, eq=False)
class Basis:
    """
    Attributes:
        region: `(cells,)`, the neighbourhood within which the log's support for an action is counted.
        settings: What was chosen, for the result to report.
        sparse: Whether these are tables that the log cannot fill.
        borrows: Whether a cell borrows from its neighbours.
        proxies: `None` when every column is context, so that the regression needs no correction.
    """

    regression: Regressor
    region: Array
    settings: dict[str, Any] = field(default_factory=dict)
    sparse: bool = False
    borrows: bool = False
    proxies: ProxyBasis | None = None

    @classmethod
    def of_tables(cls, cells: Cells, sample_size: float) -> "Basis":
        """`sample_size` is the number of steps that one solve will see."""
        sparse = not fills_a_table(cells, sample_size)
        return cls(table_regression(cells), np.arange(cells.size), {"bridges": "tabular"}, sparse)

    @classmethod
    def of_kernels(cls, cells: Cells, settings: KernelSettings, rng: np.random.Generator) -> "Basis":
        points = rank_scores(cells.columns)
        regression, chosen = kernel_regression(cells, points, settings, rng)
        region = regions(cells.counts, points / np.array(chosen["bandwidth"]), rng)
        return cls(regression, region, {"bridges": "kernel", **chosen}, borrows=True)

    def with_proxies(self, proxies: ProxyBasis) -> "Basis":
        chosen = {
            "proxy_features": (proxies.action_proxy.size, proxies.outcome_proxy.size),
            "context_groups": proxies.n_groups,
            "proxy_ridge": proxies.ridge or RIDGE,
        }
        return replace(self, proxies=proxies, settings=self.settings | chosen)

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        return caveats.COARSE_CONTEXT.check(self.proxies.blur, groups=self.proxies.n_groups) if self.proxies else ()

    def instruments(self, proxy: Array, cell: Array, action: Array) -> Instruments | None:
        return Instruments(self.proxies, proxy, cell, action) if self.proxies else None
