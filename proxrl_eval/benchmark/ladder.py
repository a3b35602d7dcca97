"""Policies from poor to good in any environment, for measuring how well an estimator chooses among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from proxrl_envs import Reads, Shift, Target, collect, monte_carlo_value
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.numerics.scalers import Standardiser

_RANDOM_RULES, _MOST_CONSTANTS = 12, 8
_TRIAL_EPISODES, _TRIAL_SEED = 1000, 1 << 61  # far from any log's seed, and from the truth's


@dataclass(frozen=True, eq=False)
class _LinearRule:
    """The action whose linear score is highest; or doses that rise with their scores, from bound to bound."""

    scaler: Standardiser
    slopes: Array
    levels: Array
    doses: DoseSpace | None

    def __call__(self, observations: Array) -> Array:
        scores = self.scaler.transform(as_columns(observations)) @ self.slopes + self.levels
        if not self.doses:
            return np.asarray(scores.argmax(1))
        return self.doses.decoded(np.column_stack([np.ones(len(scores)), (1 + np.tanh(scores)) / 2]))


@dataclass(frozen=True, eq=False)
class _Rung:
    """Follows the `good` policy with chance `share`, and else the `poor` one; or gives that blend of their doses."""

    poor: Target
    good: Target
    share: float

    def __call__(self, observations: Array) -> Array:
        poor, good = (end.probabilities(np.asarray(observations)[:, None], 0) for end in (self.poor, self.good))
        blend = (1 - self.share) * poor + self.share * good
        return self.good.doses.decoded(blend) if self.good.doses else blend


def rungs(env: Any, count: int, gamma: float) -> dict[str, Policy]:
    """Even blends of the worst and the best, in a short trial, of the named, constant and random linear policies."""
    if not count:
        return {}
    scenario, rng = Scenario.of(env), np.random.default_rng(0)
    simulator, doses = scenario.simulator, scenario.simulator.doses
    n = min(max(simulator.truth_episodes // 20, 20), _TRIAL_EPISODES)
    scaler = Standardiser.fit(as_columns(collect(env, n, _TRIAL_SEED).steps.observations))
    shape = len(scaler.scale), doses.size if doses else simulator.n_actions
    constants = np.outer([-1, 0, 1], np.ones(shape[1])) if doses else np.eye(shape[1])[:_MOST_CONSTANTS]
    pool: list[Any] = [_LinearRule(scaler, np.zeros(shape), levels, doses) for levels in constants]
    for slopes in rng.normal(size=(_RANDOM_RULES, *shape)) / np.sqrt(shape[0]):
        pool.append(_LinearRule(scaler, slopes, np.zeros(shape[1]), doses))
    if (env.observation_space.shape, env.action_space) == (
        env.unwrapped.observation_space.shape,
        env.unwrapped.action_space,
    ):
        named = (each for each in simulator.policies.values() if not isinstance(each, Shift))
        pool += [each for each in named if scenario.target(each).reads == Reads()]
    pool.sort(key=lambda policy: monte_carlo_value(env, policy, gamma, n, _TRIAL_SEED).value)
    # Whoever calls a rung tests it for random draws, so its ends need no test of their own.
    poor, good = (scenario.target(pool[end]).trusted() for end in (0, -1))
    return {f"rung-{number}": _Rung(poor, good, number / (count - 1)) for number in range(count)}
