"""The paper's bilinear network as a learner."""

from dataclasses import dataclass
from typing import ClassVar

from proxrl_envs._util import checks
from proxrl_eval.bridges.canonical.learners import TablesOrKernels
from proxrl_eval.bridges.learner import MarginalBridges, SequentialBridges
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.vmm.domain import Domain, Inputs
from proxrl_eval.bridges.vmm.step import by_vmm
from proxrl_eval.roles.sample import Sample


@dataclass(frozen=True, kw_only=True)
class Neural:
    """The paper's bilinear network, for `ProximalDR`. It needs torch, and is fitted by `VMM`.

    Args:
        iterations: Of L-BFGS, for each bridge in each round.
    """

    least_folds: ClassVar[int] = 2
    iterations: int = 100

    def __post_init__(self) -> None:
        checks.whole_number("iterations", self.iterations)

    def marginal(self, sample: Sample) -> MarginalBridges:
        raise TypeError("bridges=Neural() is fitted by VMM, which only ProximalDR has")

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        checks.require("torch", "d3rlpy")
        from proxrl_eval.bridges.vmm.networks import Networks

        settings = solver or VMM()

        def domain(inputs: Inputs) -> Domain:
            networks = Networks(inputs.points, inputs.action_columns, self.iterations, sample.seed)
            return Domain(inputs.features(settings.n_critics), networks)

        return by_vmm(sample, TablesOrKernels().sequential(sample, None), settings, "neural", domain)
