"""What a benchmark runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs import policy_names, target_policy
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import one_hot
from proxrl_envs.models.finite import TablePolicy
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy

SLOW_RUNS = 3  # enough to show a gross bias


@dataclass(frozen=True)
class Task:
    """One environment in a benchmark.

    Args:
        env: Its id.
        options: Arguments for `gym.make`.
        policies: Names of its policies. Default: all, or none when there are `candidates`.
        candidates: A number of different random deterministic policies to choose among.
        sizes: Episodes in a log.
        runs: Logs of each size.
        estimators: Their names, or `module:Class`.
        slow: More estimators, which are given only the first three logs of each size.
        gamma: The discount of the true values, of the logged mean and of every estimator.
    """

    env: str
    options: Mapping[str, Any] = field(default_factory=dict)
    policies: Sequence[str] = ()
    candidates: int = 0
    sizes: Sequence[int] = (10_000,)
    runs: int = 20
    estimators: Sequence[str] = ("MarginalProximalDR", "ProximalDR", "TabularMDP")
    slow: Sequence[str] = ()
    gamma: float = 1.0

    def __post_init__(self) -> None:
        checks.probability("gamma", self.gamma)
        checks.whole_number("runs", self.runs)
        checks.whole_number("candidates", self.candidates, 0)
        if len({checks.whole_number("sizes", size, 2) for size in self.sizes}) < max(len(self.sizes), 1):
            raise ValueError(f"sizes must list at least one size, and none twice; got {self.sizes!r}")

    @property
    def name(self) -> str:
        options = "".join(f" {name}={value}" for name, value in self.options.items())
        return self.env.removeprefix("ProxRL/") + options + ("" if self.gamma == 1 else f" gamma={self.gamma}")

    def make(self) -> tuple[Any, dict[str, Policy]]:
        """The environment, and the policies to evaluate in it."""
        env = gym.make(self.env, **self.options)
        names = self.policies or ([] if self.candidates else policy_names(env))
        policies = {name: target_policy(env, name) for name in names} | _candidates(env, self.candidates)
        if not policies:
            raise ValueError(f"{self.env} has no named policies; give the task some candidates=")
        return env, policies


def _candidates(env: Any, count: int) -> dict[str, TablePolicy]:
    if not count:
        return {}
    model, rng = Scenario.of(env).finite("a task with candidates"), np.random.default_rng(0)
    view, tables = model.observation, dict[tuple[int, ...], None]()
    checks.whole_number("candidates", count, 0, min(model.n_actions**view.n_symbols, 10_000))
    while len(tables) < count:
        tables[tuple(rng.integers(model.n_actions, size=view.n_symbols))] = None
    named = {f"candidate-{number}": np.array(table) for number, table in enumerate(tables)}
    return {name: TablePolicy(name, view, one_hot(table, model.n_actions)) for name, table in named.items()}


_NOISY, _SEPSIS, _RANDOM = "ProxRL/NoisyObs-v0", "ProxRL/Sepsis-v0", "ProxRL/RandomPOMDP-v0"
_PAPER = ("MarginalProximalDR", "ProximalDR", "VMM", "TimeIndependentSampling", "TabularMDP", "MeanReward")
_OTHERS = ("OrdinaryDR", "PerDecisionIS", "StateOracle")
_BRIEF = ("MarginalProximalDR", "ProximalDR", "TabularMDP", "MeanReward")
_SIZES = (200, 500, 1000, 2000, 5000, 10_000)
_CONTINUOUS = ("MarginalProximalDR", "Linear", "Ordinary", "StateOracle")
_DOSES = ("MarginalProximalDR", "BinnedDoses", "Ordinary", "StateOracle")
WARDS: Sequence[dict[str, Any]] = ({}, {"instance": 1}, {"n_hidden": 2}, {"n_context": 40, "discharge": False})


def _continuous(name: str, size: int, **fields: Any) -> Task:
    return replace(Task(f"ProxRL/{name}-v0", sizes=[size], estimators=_CONTINUOUS, slow=["FQE"]), **fields)


SUITES: dict[str, Sequence[Task]] = {
    "quick": [
        Task(_NOISY, sizes=(1000, 3000, 10_000), runs=10),
        Task(_RANDOM, {"horizon": 5}, candidates=10, runs=4, estimators=("MarginalProximalDR", "TabularMDP")),
        Task(_SEPSIS, policies=["mdp-greedy"], runs=3),
    ],
    "paper": [
        *(Task(_NOISY, {"noise": noise}, sizes=_SIZES, runs=100, estimators=_PAPER) for noise in (0.0, 0.2)),
        Task(_SEPSIS, policies=["mdp-greedy"], runs=50, estimators=_BRIEF),
    ],
    "full": [
        Task(_NOISY, sizes=_SIZES, runs=100, estimators=_PAPER + _OTHERS),
        Task(_NOISY, {"horizon": 20}, runs=50),
        Task("ProxRL/GaussianObs-v0", runs=50, estimators=("MarginalProximalDR", "ProximalDR", *_OTHERS)),
        *(
            Task(
                _RANDOM,
                {"instance": instance, "horizon": 5, "confounding": 1.0},
                candidates=20,
                sizes=[20_000],
                runs=10,
            )
            for instance in range(10)
        ),
        Task(_SEPSIS, runs=50, estimators=_BRIEF + _OTHERS[1:]),
        Task(
            "ProxRL/SepsisTwoView-v0",
            policies=["trust-reading", "antibiotics-ventilation"],
            sizes=(10_000, 100_000),
            estimators=_PAPER + _OTHERS,
        ),
    ],
    "continuous": [
        *(_continuous("Ward", 5000, options=ward, runs=10) for ward in WARDS),
        # FQE reads no private view, so it would only repeat itself.
        *(_continuous("Ward", 5000, options=ward | {"private": False}, runs=10, slow=()) for ward in WARDS),
        _continuous("PointTreatment", 2000, runs=50),
        _continuous("Drift", 500, policies=["slope-minus-2", "slope-2"], gamma=0.95),
        _continuous("NoisyCartPole", 1000, runs=10),
    ],
    "doses": [
        _continuous("WardDose", 5000, runs=20, estimators=_DOSES),
        _continuous("NoisyPendulum", 1000, runs=5, estimators=_DOSES, slow=["FQE", "Twin"]),
    ],
}
"""The tasks of each named suite."""
