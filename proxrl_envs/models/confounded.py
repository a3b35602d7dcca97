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
from proxrl_envs.models.pool import EnvSource, Pool, Pooled, maker_of
from proxrl_envs.models.simulator import Outcome
from proxrl_envs.models.wrappers import time_limit
from proxrl_envs.policies.algorithms import is_algorithm
from proxrl_envs.policies.draws import LOGGED_DRAWS
from proxrl_envs.policies.protocol import Policy, by_name
from proxrl_envs.policies.target import Target, as_function


class Confounded(NoisyState, Pooled):
    """States are `(n, columns + 1)`: the flattened observation, then the handle of the copy that runs the episode."""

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
        logging_policy, self._policies = as_function(logging_policy), dict(policies)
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
            self.time_limit = time_limit(sample)
            self._logging = Target.of(by_name(logging_policy, column_names(self._space), ()), self.n_actions).averaging(
                LOGGED_DRAWS
            )
            self.logging(self.start(1, np.random.default_rng(0)))  # so that a fault shows now

    @property
    def action_names(self) -> Sequence[str]:
        return self._action_names

    @property
    def policies(self) -> Mapping[str, Policy]:
        return dict(self._policies)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self._states(*self._pool.reset(n, rng))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        handles, chosen = self.handles(states), [copy.copy(self._actions[action]) for action in actions.tolist()]
        observations, *rest = self._pool.step(handles, chosen)
        return Outcome(self._states(handles, observations), *map(np.asarray, rest))

    def logging(self, states: Array) -> Array:
        try:
            return self._logging.probabilities(self.hidden(states)[:, None], 0)
        except ValueError as error:
            raise ValueError(f"logging_policy: {error}") from error

    def hidden(self, states: Array) -> Array:
        return states[..., :-1]

    def handles(self, states: Array) -> list[int]:
        handles: list[int] = states[..., -1].astype(np.intp).ravel().tolist()
        return handles

    def _flat(self, observation: Any) -> Array:
        flat, width = np.asarray(gym.spaces.flatten(self._space, observation)), len(self.columns.observation)
        if len(flat) != width:
            raise ValueError(
                f"the wrapped environment's observation has {len(flat)} columns, but its observation_space has {width}"
            )
        return flat

    def _states(self, handles: list[int], observations: Sequence[Any]) -> Array:
        states = np.column_stack([np.array([self._flat(each) for each in observations]), handles]).astype(self._dtype)
        if not (np.abs(states) <= np.finfo(np.float32).max).all():
            raise ValueError("the wrapped environment's observations must be finite as float32, got NaN or infinity")
        return states
