"""What a benchmark runs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs import Shift, policy_names, target_policy
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import one_hot
from proxrl_envs.models.finite import TablePolicy
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.benchmark.catalogue import ESTIMATORS
from proxrl_eval.benchmark.ladder import rungs

SLOW_RUNS = 3  # enough to show a gross bias


def made(sent: Any) -> Any:
    """The environment, from what `Task.sent` gave."""
    return sent if isinstance(sent, gym.Env) else gym.make(sent)


@dataclass(frozen=True)
class Task:
    """One environment in a benchmark.

    Args:
        env: Its id; or a ProxRL environment itself, such as `twin.env()` or what `confound` returns.
        options: Arguments for `gym.make`, with an id.
        policies: Names of its policies, or a mapping from names to policies of your own. Default: all of its own, or
            none when there are `candidates` or a `ladder`.
        candidates: A number of different random deterministic policies to choose among, in a finite model.
        sizes: Episodes in a log.
        runs: Logs of each size.
        estimators: Their names, or `module:Class`.
        slow: More estimators, which are given only the first three logs of each size.
        gamma: The discount of the true values, of the logged mean and of every estimator.
        ladder: A number of policies to choose among in any environment, in even blends from a poor one to a good one.
        label: Its name in rows and tables. Default: the id, with the options and the discount.
    """

    env: str | Any
    options: Mapping[str, Any] = field(default_factory=dict)
    policies: Sequence[str] | Mapping[str, Policy | str] = ()
    candidates: int = 0
    sizes: Sequence[int] = (10_000,)
    runs: int = 20
    estimators: Sequence[str] = ("MarginalProximalDR", "ProximalDR", "TabularMDP")
    slow: Sequence[str] = ()
    gamma: float = 1.0
    ladder: int = 0
    label: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.env, str):
            if not isinstance(self.env, gym.Env):
                raise TypeError(f"env must be an id or an environment, such as twin.env(); got {self.env!r}")
            if self.options:
                raise ValueError(
                    "options and sweeps need an id; register this environment's model, or make a task each"
                )
        if isinstance(self.policies, str) or not all(isinstance(name, str) for name in self.policies):
            raise TypeError(f"policies must be a list of names, or a mapping from names; got {self.policies!r}")
        if self.ladder != 0:
            checks.whole_number("ladder", self.ladder, 2, 1000)
        checks.probability("gamma", self.gamma)
        checks.whole_number("runs", self.runs)
        checks.whole_number("candidates", self.candidates, 0)
        if len({checks.whole_number("sizes", size, 2) for size in self.sizes}) < max(len(self.sizes), 1):
            raise ValueError(f"sizes must list at least one size, and none twice; got {self.sizes!r}")

    @property
    def name(self) -> str:
        env_id = self.env if isinstance(self.env, str) else getattr(self.env.unwrapped.spec, "id", "Environment")
        options = "".join(f" {name}={value}" for name, value in self.options.items())
        return self.label or env_id.removeprefix("ProxRL/") + options + f" gamma={self.gamma}" * (self.gamma != 1)

    def environment(self) -> Any:
        """A new one from the id, or the very object that was given."""
        return gym.make(self.env, **self.options) if isinstance(self.env, str) else self.env

    def sent(self, env: Any) -> Any:
        """What a worker needs of this task's environment. It may not know the id, so it gets the id's spec."""
        return env.spec if isinstance(self.env, str) else env

    def make(self) -> tuple[Any, dict[str, Policy]]:
        """The environment, and the policies to evaluate in it."""
        env = self.environment()
        given = self.policies or ([] if self.candidates or self.ladder else policy_names(env))
        pairs = given.items() if isinstance(given, Mapping) else zip(given, given, strict=True)
        policies = {name: target_policy(env, each) if isinstance(each, str) else each for name, each in pairs}
        for policy in policies.values():
            if not isinstance(policy, Shift):
                Scenario.of(env).target(policy)  # `None` or an array would get the truth of a logging policy
        made = _candidates(env, self.candidates) | rungs(env, self.ladder, self.gamma)
        if clash := policies.keys() & made:
            raise ValueError(f"{min(clash)} is the name of a policy that the task makes; give yours another")
        if not policies and not made:
            raise ValueError(f"{self.name} has no named policies; give the task policies=, ladder= or candidates=")
        return env, policies | made


def swept(tasks: Sequence[Task], sweep: Mapping[str, Sequence[Any]]) -> list[tuple[Task, dict[str, Any]]]:
    """Each task at each value of one argument, with the columns that its rows gain."""
    values = next(iter(sweep.values())) if isinstance(sweep, Mapping) and len(sweep) == 1 else ()
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ValueError(f"sweep must give one argument its values, as {{'confounding': [0, 1]}} does; got {sweep!r}")
    (argument,), found = sweep, []
    for task, value in product(tasks, values):
        family = replace(task, options={name: each for name, each in task.options.items() if name != argument})
        value = value.item() if isinstance(value, np.generic) else value
        one = replace(family, options={**family.options, argument: value}, label=f"{family.name} {argument}={value}")
        found.append((one, {"family": family.name, "swept": argument, "level": value}))
    return found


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
_STEPWISE = ("VMM", "MedianVMM", "NeuralVMM")  # these solve a game at each step, which over many steps takes hours
_SLOW, _SHORT = ("Twin", "FQE", *_STEPWISE), ("NoisyObs", "GaussianObs", "RandomPOMDP", "PointTreatment")
WARDS: Sequence[dict[str, Any]] = ({}, {"instance": 1}, {"n_hidden": 2}, {"n_context": 40, "discharge": False})


def _continuous(name: str, size: int, **fields: Any) -> Task:
    return replace(Task(f"ProxRL/{name}-v0", sizes=[size], estimators=_CONTINUOUS, slow=["FQE"]), **fields)


def _result(name: str, size: int, **fields: Any) -> Task:
    """Every method of the catalogue. One that cannot run on a task fails at once, and shows as a dash."""
    slow = [each for each in _SLOW if each not in _STEPWISE or name in _SHORT]
    fast = [each for each in ESTIMATORS if each not in _SLOW]
    return Task(f"ProxRL/{name}-v0", sizes=[size], runs=10, estimators=fast, slow=slow, label=name, **fields)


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
    "results": [
        *(_result(name, 10_000) for name in ("NoisyObs", "GaussianObs")),
        _result("RandomPOMDP", 20_000, options={"instance": 100, "horizon": 5}),
        _result("Sepsis", 10_000, policies=["mdp-greedy", "antibiotics-ventilation"]),
        _result("SepsisTwoView", 10_000, policies=["trust-reading", "antibiotics-ventilation"]),
        _result("PointTreatment", 2000),
        *(_result(name, 5000) for name in ("Ward", "Maintenance", "Offers", "RandomLog")),
        _result("Drift", 500, policies=["slope-minus-2", "slope-2"], gamma=0.95),
        _result("NoisyCartPole", 1000),
        _result("WardDose", 5000),
        _result("NoisyPendulum", 1000),
    ],
}
"""The tasks of each named suite."""
