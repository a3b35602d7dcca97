"""Estimators by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from proxrl_envs._util import checks
from proxrl_eval._util.imports import import_object
from proxrl_eval.benchmark.comparators import BinnedDoses, OrdinaryDR, StateOracle
from proxrl_eval.benchmark.fqe import FQE
from proxrl_eval.benchmark.ordinary import MarginalIS, ModelBased, PerDecisionIS, WeightedDR, WeightedIS
from proxrl_eval.bridges.linear.learner import Linear
from proxrl_eval.bridges.neural import Neural
from proxrl_eval.bridges.solvers import VMM, MedianVMM
from proxrl_eval.estimators.base import Estimator
from proxrl_eval.estimators.baselines import MeanReward, TabularMDP, TimeIndependentSampling
from proxrl_eval.estimators.marginal import MarginalProximalDR
from proxrl_eval.estimators.sequential import ProximalDR
from proxrl_eval.roles.reductions import NoProxy
from proxrl_eval.twin.estimator import Twin

ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "MarginalProximalDR": MarginalProximalDR,
    "ProximalDR": ProximalDR,
    "Twin": Twin,
    "Linear": partial(MarginalProximalDR, bridges=Linear()),
    "TwoStageLeastSquares": partial(MarginalProximalDR, bridges=Linear(additive=True), score="reg", folds=1),
    "VMM": partial(ProximalDR, solver=VMM()),
    "MedianVMM": partial(ProximalDR, solver=MedianVMM(n_jobs=1, progress=False), folds=2),
    "NeuralVMM": partial(ProximalDR, bridges=Neural(), folds=2),
    "TimeIndependentSampling": TimeIndependentSampling,
    "TabularMDP": TabularMDP,
    "MeanReward": MeanReward,
    "Ordinary": partial(MarginalProximalDR, reduction=NoProxy()),
    "OrdinaryDR": OrdinaryDR,
    "PerDecisionIS": PerDecisionIS,
    "WeightedIS": WeightedIS,
    "WeightedDR": WeightedDR,
    "MarginalIS": MarginalIS,
    "ModelBased": ModelBased,
    "FQE": FQE,
    "BinnedDoses": BinnedDoses,
    "StateOracle": StateOracle,
}


def make_estimator(name: str, **options: Any) -> Estimator:
    """One of `ESTIMATORS`, or a `module:Class` of your own."""
    made = import_object(name) if ":" in name else ESTIMATORS[checks.one_of("estimator", name, ESTIMATORS)]
    try:
        estimator: Estimator = made(**options) if callable(made) else made
    except TypeError as error:
        raise TypeError(f"{name} cannot be made with {', '.join(options) or 'no arguments'}: {error}") from error
    if not hasattr(estimator, "fit"):
        raise TypeError(f"{name} is not an estimator: it has no fit method")
    return estimator
