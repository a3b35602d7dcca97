"""Copies of a Gymnasium environment, one for each running episode."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.models.driver import Driver

Env = gym.Env[Any, Any]
EnvSource = Env | str | Callable[[], Env]

COPIES = 64  # episodes simulated at a time: enough to share the cost of calling a policy
_SEEDS = 1 << 31  # every library takes a seed below this
_TRUTH_STEPS = 200_000  # a few seconds of an environment that is written in Python
_FEWEST_EPISODES, _MOST_EPISODES = 500, 20_000


def affordable_episodes(horizon: int) -> int:
    """How many episodes to average for a true value, when each is stepped on its own."""
    return min(max(_TRUTH_STEPS // horizon, _FEWEST_EPISODES), _MOST_EPISODES)


def maker_of(env: EnvSource) -> Callable[[], Env]:
    """A function that gives a new environment at each call. An object is copied now, and never used again."""
    if isinstance(env, str):
        return partial(gym.make, env, disable_env_checker=True)
    if isinstance(env, gym.Env):
        try:
            template = copy.deepcopy(env)
        except Exception as error:
            raise ValueError(f"{env} cannot be copied ({error}); pass its id, or a function that makes it") from error
        return partial(copy.deepcopy, template)
    if not callable(env):
        raise TypeError(f"env must be a single Gymnasium environment, its id, or a function that makes it; got {env!r}")
    return env


class Pool:
    """Environments by handle. One that is given back is used again, so there are never more than ran at once."""

    def __init__(self, make: Callable[[], Env]) -> None:
        self.make = make
        self._envs: list[Env] = []
        self._idle: list[int] = []

    def __getitem__(self, handle: int) -> Env:
        return self._envs[handle]

    def take(self) -> int:
        if self._idle:
            return self._idle.pop()
        env = self.make()
        if not isinstance(env, gym.Env):
            raise TypeError(f"the function given as env must return a single Gymnasium environment, got {env!r}")
        if self._envs and env.unwrapped is self._envs[-1].unwrapped:
            raise ValueError("the function given as env must make a new environment at each call")
        if env.unwrapped.render_mode == "human":  # or each copy would open a window, and wait for its frames
            env.unwrapped.render_mode = None
        self._envs.append(env)
        return len(self._envs) - 1

    def reset(self, n: int, rng: np.random.Generator) -> tuple[list[int], list[Any]]:
        """Start `n` episodes. Returns their handles and first observations."""
        handles, observations = [self.take() for _ in range(n)], []
        for handle, seed in zip(handles, rng.integers(_SEEDS - 1, size=n).tolist(), strict=True):
            self[handle].action_space.seed(seed + 1)  # some wrappers draw actions of their own
            observations.append(_own(self[handle].reset(seed=seed)[0]))
        return handles, observations

    def step(self, handles: list[int], actions: Sequence[Any]) -> tuple[Sequence[Any], Array, Array, Array]:
        """Observations, rewards, and which episodes terminated and were truncated."""
        rows = []
        for handle, action in zip(handles, actions, strict=True):
            observation, reward, terminated, truncated, _ = self[handle].step(action)
            rows.append((_own(observation), float(reward), bool(terminated), bool(truncated)))
        observations, *rest = zip(*rows, strict=True)
        rewards, stopped, cut_off = map(np.array, rest)
        if not np.isfinite(rewards).all():
            raise ValueError("the wrapped environment's rewards must be finite, got NaN or infinity")
        return observations, rewards, stopped, cut_off

    def give_back(self, handles: list[int]) -> None:
        self._idle += handles

    def close(self) -> None:
        envs, self._envs, self._idle = self._envs, [], []
        for env in envs:
            env.close()  # type: ignore[no-untyped-call]


def _own(observation: Any) -> Any:
    """A copy, since environments may all write to one buffer."""
    return observation.copy() if isinstance(observation, np.ndarray) else copy.deepcopy(observation)


class Pooled(Driver):
    """A model whose episodes run on copies of an environment. A step moves a copy on, so no state is stepped twice."""

    _pool: Pool

    @abstractmethod
    def handles(self, states: Array) -> list[int]:
        """The copy that runs each state's episode."""

    def batch_size(self, horizon: int) -> int:
        return min(COPIES, super().batch_size(horizon))

    def release(self, states: Any) -> None:
        self._pool.give_back(self.handles(states))

    def fresh(self) -> "Pooled":
        twin = copy.copy(self)
        twin._pool = Pool(self._pool.make)
        return twin

    def close(self) -> None:
        self._pool.close()
