"""Any Gymnasium environment as a model whose hidden state is that environment's observation."""

import copy
import inspect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.doses import DoseSpace, checked_bounds
from proxrl_envs.data.spaces import column_names, listed_actions
from proxrl_envs.models.noisy_state import NoisyState
from proxrl_envs.models.pool import EnvSource, Pool, Pooled, maker_of
from proxrl_envs.models.simulator import Outcome
from proxrl_envs.models.wrappers import layers, time_limit
from proxrl_envs.policies.algorithms import is_algorithm
from proxrl_envs.policies.draws import LOGGED_DRAWS
from proxrl_envs.policies.protocol import Policy, by_name
from proxrl_envs.policies.rule import Rule
from proxrl_envs.policies.target import Target

# Readers of a recording take these for this task's own, so they are never the wrapped environment's.
_OUR_KEYS = {"state", "private", "logging_probabilities", "logging_action"}
_OUR_KEYS |= {"previous_observation", "previous_action", "previous_reward"}


class Confounded(NoisyState, Pooled):
    """States are `(n, columns + 1)`: the flattened observation, then the handle of the copy that runs the episode."""

    def __init__(
        self,
        env: EnvSource,
        logging_policy: Any,
        noise: ArrayLike,
        private_noise: ArrayLike | None,
        context: Iterable[int],
        policies: Mapping[str, Policy],
    ) -> None:
        if not (callable(logging_policy) or is_algorithm(logging_policy) or isinstance(logging_policy, Rule)):
            raise TypeError(
                f"logging_policy must be a function of a batch of states, or a d3rlpy algorithm; got {logging_policy!r}"
            )
        if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
            raise TypeError(f"policies must map names to policies, got {policies!r}")
        self._policies = dict(policies)
        self._pool = Pool(maker_of(env), are_copies=isinstance(env, gym.Env))
        with closing(self._pool):
            sample = self._pool[self._pool.take()]
            self._space = sample.observation_space
            self._read_actions(sample.action_space)
            super().__init__(column_names(self._space), noise, private_noise, context)
            self._dtype = np.float64 if gym.spaces.flatten_space(self._space).dtype == np.float64 else np.float32
            self.time_limit = time_limit(sample)
            # Such statistics are a copy's, and the same wrapper around this task refuses a key that is taken.
            counting = (layer for layer in layers(sample) if isinstance(layer, gym.wrappers.RecordEpisodeStatistics))
            self._withheld = _OUR_KEYS | {layer._stats_key for layer in counting}
            named = by_name(logging_policy, column_names(self._space), (), self.doses)
            self._logging = Target.of(named, self.action_space).averaging(1 if self.doses else LOGGED_DRAWS)
            self._drawn = logging_policy if self.doses and _takes_a_generator(logging_policy) else None
            self.act(self.start(1, rng := np.random.default_rng(0)), rng)  # so that a fault shows now

    def _read_actions(self, space: gym.Space[Any]) -> None:
        if isinstance(space, gym.spaces.Box):
            self.doses, self._box = DoseSpace(checked_bounds("the bounds of the environment's actions", space)), space
            self._action_names = tuple(column_names(space, "action"))
            return
        self._actions = listed_actions(space)
        self._action_names = tuple(map(str, self._actions))
        if not isinstance(space, gym.spaces.Discrete):
            self.action_features = np.reshape(self._actions, (self.n_actions, -1)).astype(np.float64)
            self.action_feature_names = tuple(f"action[{i}]" for i in range(self.action_features.shape[1]))

    @property
    def action_names(self) -> Sequence[str]:
        return self._action_names

    @property
    def policies(self) -> Mapping[str, Policy]:
        return dict(self._policies)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self._states(*self._pool.reset(n, rng))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        if self.doses:
            chosen = list(actions.astype(self._box.dtype).reshape(-1, *self._box.shape))
        else:
            chosen = [copy.copy(self._actions[action]) for action in actions.tolist()]
        observations, *rest = self._pool.step(handles := self.handles(states), chosen)
        return Outcome(self._states(handles, observations), *map(np.asarray, rest))

    def act(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if not self.doses:
            return super().act(states, rng)
        drawn = (
            self._drawn(self.hidden(states).copy(), rng) if self._drawn else self.doses.decoded(self.logging(states))
        )
        return self.doses.checked("the doses from logging_policy", drawn, len(states)), np.ones(len(states))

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

    def inner_infos(self, states: Array) -> list[dict[str, Any]]:
        infos = (self._pool.infos[handle] for handle in self.handles(states))
        return [{key: value for key, value in info.items() if key not in self._withheld} for info in infos]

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


def _takes_a_generator(policy: Any) -> bool:
    return (inspect.isfunction(policy) or inspect.ismethod(policy)) and "rng" in list(
        inspect.signature(policy).parameters
    )[1:2]
