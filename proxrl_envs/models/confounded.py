"""Any Gymnasium environment as a model whose hidden state is that environment's observation."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.spaces import column_names, listed_actions
from proxrl_envs.models.noisy_state import NoisyState
from proxrl_envs.models.pool import Env, EnvSource, Pool, maker_of
from proxrl_envs.models.simulator import Outcome
from proxrl_envs.policies.algorithms import is_algorithm
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import as_function, as_probabilities

COPIES = 64  # episodes simulated at a time: enough to share the cost of calling a policy
_SEEDS = 1 << 31  # every library takes a seed below this


class Confounded(NoisyState):
    """States are `(n, columns + 1)`: the flattened observation, then the handle of the copy that runs the episode.

    A step moves that copy on, so each state can be stepped only once.
    """

    def __init__(
        self,
        env: EnvSource,
        logging_policy: Policy,
        noise: ArrayLike,
        private_noise: ArrayLike | None,
        context: Iterable[int],
        policies: Mapping[str, Policy],
    ) -> None:
        if not (callable(logging_policy) or is_algorithm(logging_policy)):
            raise TypeError(
                f"logging_policy must be a function of a batch of states, or a d3rlpy algorithm; got {logging_policy!r}"
            )
        if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
            raise TypeError(f"policies must map names to policies, got {policies!r}")
        self._logging, self._policies = as_function(logging_policy), dict(policies)
        self._pool = Pool(maker_of(env))
        with closing(self._pool):
            sample = self._pool[self._pool.take()]
            self._actions, self._space = listed_actions(sample.action_space), sample.observation_space
            self._action_names = tuple(map(str, self._actions))
            if not isinstance(sample.action_space, gym.spaces.Discrete):
                self.action_features = np.reshape(self._actions, (self.n_actions, -1)).astype(np.float64)
                self.action_feature_names = tuple(f"action[{i}]" for i in range(self.action_features.shape[1]))
            super().__init__(column_names(self._space), noise, private_noise, context)
            self._dtype = np.float64 if gym.spaces.flatten_space(self._space).dtype == np.float64 else np.float32
            self.time_limit = _time_limit(sample)
            self.logging(self.start(1, np.random.default_rng(0)))  # so that a fault shows now

    @property
    def action_names(self) -> Sequence[str]:
        return self._action_names

    @property
    def policies(self) -> Mapping[str, Policy]:
        return dict(self._policies)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        handles, observations = [self._pool.take() for _ in range(n)], []
        for handle, seed in zip(handles, rng.integers(_SEEDS - 1, size=n).tolist(), strict=True):
            env = self._pool[handle]
            env.action_space.seed(seed + 1)  # some wrappers draw actions of their own
            observations.append(self._flat(env.reset(seed=seed)[0]))
        return self._states(observations, handles)

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        handles, rows = _handles(states), []
        for handle, action in zip(handles, actions.tolist(), strict=True):
            observation, reward, terminated, truncated, _ = self._pool[handle].step(copy.copy(self._actions[action]))
            rows.append((self._flat(observation), float(reward), bool(terminated), bool(truncated)))
        observations, *rest = zip(*rows, strict=True)
        outcome = Outcome(self._states(observations, handles), *map(np.array, rest))
        if not np.isfinite(outcome.rewards).all():
            raise ValueError("the wrapped environment's rewards must be finite, got NaN or infinity")
        return outcome

    def logging(self, states: Array) -> Array:
        answer = self._logging(self.hidden(states).copy())
        try:
            return as_probabilities(answer, len(states), self.n_actions)
        except ValueError as error:
            raise ValueError(f"logging_policy: {error}") from None

    def batch_size(self, horizon: int) -> int:
        return min(COPIES, super().batch_size(horizon))

    def hidden(self, states: Array) -> Array:
        return states[..., :-1]

    def release(self, states: Any) -> None:
        self._pool.give_back(_handles(states))

    def fresh(self) -> "Confounded":
        twin = copy.copy(self)
        twin._pool = Pool(self._pool.make)
        return twin

    def close(self) -> None:
        self._pool.close()

    def _flat(self, observation: Any) -> Array:
        flat, width = np.asarray(gym.spaces.flatten(self._space, observation)), len(self.columns.observation)
        if len(flat) != width:
            raise ValueError(
                f"the wrapped environment's observation has {len(flat)} columns, but its observation_space has {width}"
            )
        return flat

    def _states(self, observations: Sequence[Array], handles: list[int]) -> Array:
        states = np.column_stack([np.array(observations), handles]).astype(self._dtype)
        if not (np.abs(states) <= np.finfo(np.float32).max).all():
            raise ValueError("the wrapped environment's observations must be finite as float32, got NaN or infinity")
        return states


def _handles(states: Array) -> list[int]:
    handles: list[int] = states[..., -1].astype(np.intp).ravel().tolist()
    return handles


def _time_limit(env: Env) -> int | None:
    """The tightest of its `TimeLimit` wrappers. A `spec` may be missing, and knows of one only."""
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return min(limits, default=None)
