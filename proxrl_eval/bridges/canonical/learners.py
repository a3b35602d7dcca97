"""Tables and kernels as learners. Whatever is left as `None` is chosen from the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from proxrl_envs._util import checks
from proxrl_eval.bridges.canonical import proxies
from proxrl_eval.bridges.canonical.basis import Basis
from proxrl_eval.bridges.canonical.marginal import CanonicalBridges
from proxrl_eval.bridges.canonical.proxies import ProxyBasis
from proxrl_eval.bridges.canonical.solver import CanonicalStep
from proxrl_eval.bridges.learner import Fit, SequentialBridges
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.transitions import Transitions
from proxrl_eval.bridges.vmm.domain import Domain, Inputs
from proxrl_eval.bridges.vmm.hypotheses import Expansions, Tables
from proxrl_eval.bridges.vmm.step import by_vmm
from proxrl_eval.decisions import Record
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.overlap import fills_a_table
from proxrl_eval.roles.sample import Sample

_VMM_RIDGE = 1e-6  # on the kernel class's norm: only enough to make its solve well posed


def _check_positive(settings: object, *names: str) -> None:
    for name in names:
        if getattr(settings, name) is not None:
            checks.positive(name, getattr(settings, name))


class _BasisLearner(ABC):
    least_folds: ClassVar[int] = 2
    streams: ClassVar[bool] = True

    @abstractmethod
    def basis(self, cells: Cells, sample_size: float, rng: np.random.Generator, record: Record) -> Basis:
        """`sample_size` is the number of steps that one solve will see."""

    @abstractmethod
    def by_vmm(self, sample: Sample, bridges: SequentialBridges, solver: VMM) -> SequentialBridges: ...

    def marginal(self, sample: Sample) -> Fit:
        return self.bridges(sample, record := Record()).checked(record)

    def bridges(self, sample: Sample, record: Record) -> CanonicalBridges:
        rows, rng = Transitions.of(sample), np.random.default_rng(sample.seed)
        size = float(rows.tally.sums[0, 0] @ (rows.tally.entries.stage == 0))
        return CanonicalBridges.of(rows, self.basis(rows.sample.cells, size, rng, record))

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        size = float(sample.cells.starts.sum())
        basis = self.basis(sample.cells, size, np.random.default_rng(sample.seed), record := Record())
        steps = [CanonicalStep(sample.cells, basis, stage) for stage in sample.stages]
        bridges = SequentialBridges(steps, basis.region, basis.settings, basis.warnings, basis.sparse, record)
        return self.by_vmm(sample, bridges, solver) if solver else bridges


@dataclass(frozen=True, kw_only=True)
class Tabular(_BasisLearner):
    """A free value for each cell.

    Args:
        proxy_ridge: The ridge on squared canonical correlations, times the effective sample size.
    """

    proxy_ridge: float | None = None

    def __post_init__(self) -> None:
        _check_positive(self, "proxy_ridge")

    def basis(self, cells: Cells, sample_size: float, rng: np.random.Generator, record: Record) -> Basis:
        basis = Basis.of_tables(cells, sample_size)
        return basis.with_proxies(ProxyBasis.of_tables(cells, self.proxy_ridge)) if cells.has_proxies else basis

    def by_vmm(self, sample: Sample, bridges: SequentialBridges, solver: VMM) -> SequentialBridges:
        def domain(inputs: Inputs) -> Domain:
            return Domain(inputs.features(solver.n_critics), Tables(len(inputs.points)))

        return by_vmm(sample, bridges, solver, "tabular", domain)


@dataclass(frozen=True, kw_only=True)
class Kernel(_BasisLearner):
    """Smooth functions, through Nystrom features of a kernel on the columns' ranks.

    Args:
        bandwidth: One length scale for all columns, each of which has standard deviation 1. Default: one for
            each column, by marginal likelihood.
        ridge: The regression's ratio of noise variance to prior variance.
        n_features: The most coefficients in the regression.
        proxy_ridge: As for `Tabular`.
    """

    bandwidth: float | None = None
    ridge: float | None = None
    n_features: int | None = None
    proxy_ridge: float | None = None

    def __post_init__(self) -> None:
        _check_positive(self, "bandwidth", "ridge", "proxy_ridge")
        if self.n_features is not None:
            checks.whole_number("n_features", self.n_features, 2, 10_000)

    def basis(self, cells: Cells, sample_size: float, rng: np.random.Generator, record: Record) -> Basis:
        basis = Basis.of_kernels(cells, self, rng)
        if not cells.has_proxies:
            return basis
        side = partial(proxies.smooth_side, bandwidth=self.bandwidth, rng=rng)
        return basis.with_proxies(ProxyBasis.of(cells, side, sample_size, self.proxy_ridge, rng, record))

    def by_vmm(self, sample: Sample, bridges: SequentialBridges, solver: VMM) -> SequentialBridges:
        def domain(inputs: Inputs) -> Domain:
            features = inputs.features(max(solver.n_critics, self.n_features or 0), self.bandwidth)
            hypotheses = Expansions(features[:, : self.n_features], self.ridge or _VMM_RIDGE)
            return Domain(features[:, : solver.n_critics], hypotheses)

        return by_vmm(sample, bridges, solver, "kernel", domain)


@dataclass(frozen=True)
class TablesOrKernels(_BasisLearner):
    """Tables for the regression, and for each proxy, where the log fills them; else kernels."""

    def basis(self, cells: Cells, sample_size: float, rng: np.random.Generator, record: Record) -> Basis:
        filled = fills_a_table(cells, sample_size, record)
        basis = Basis.of_tables(cells, sample_size) if filled else Basis.of_kernels(cells, Kernel(), rng)
        if not cells.has_proxies:
            return basis
        side = partial(proxies.best_side, steps=cells.steps, sample_size=sample_size, rng=rng, record=record)
        return basis.with_proxies(ProxyBasis.of(cells, side, sample_size, None, rng, record))

    def by_vmm(self, sample: Sample, bridges: SequentialBridges, solver: VMM) -> SequentialBridges:
        learner = Tabular() if bridges.settings["bridges"] == "tabular" else Kernel()
        return learner.by_vmm(sample, bridges, solver)
