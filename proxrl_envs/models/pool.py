"""Copies of a Gymnasium environment, one for each running episode."""

import copy
import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.models import wrappers
from proxrl_envs.models.driver import Driver
from proxrl_envs.policies.generators import captured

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
        base = env.unwrapped
        is_rebuilt = getattr(type(base), "__setstate__", None) is gym.utils.EzPickle.__setstate__
        is_rebuilt &= not hasattr(base, "__deepcopy__")
        for layer in wrappers.copied(env) + [base] * (not is_rebuilt):
            if shared := wrappers.sharing(layer):
                remedy = "Pass a function that makes a new environment, with nothing that records it"
                raise ValueError(f"episodes run on copies, and {type(layer).__name__} {shared}. {remedy}")
        try:
            if is_rebuilt:
                return partial((plan := _Blueprint(base)).build, wrappers.around(plan, env))
            return partial(copy.deepcopy, wrappers.around(copy.deepcopy(base), env))
        except Exception as error:
            raise ValueError(f"{env} cannot be copied ({error}); pass its id, or a function that makes it") from error
    if not callable(env):
        raise TypeError(f"env must be a single Gymnasium environment, its id, or a function that makes it; got {env!r}")
    return env


class _Blueprint:
    """Stands for an `EzPickle` environment, whose own copies and pickles keep only its constructor's arguments."""

    def __init__(self, base: Any) -> None:
        self._kind = type(base)
        self._arguments = copy.deepcopy((base._ezpickle_args, base._ezpickle_kwargs))
        for name, value in vars(base).items():
            if isinstance(value, np.ndarray) and not isinstance(value.base, np.ndarray | bytes | None):
                raise ValueError(f"its {name} is a view of another object's memory")
        kept = {name: value for name, value in vars(base).items() if self._can_take(value, base)}
        self._attributes = copy.deepcopy(kept, {id(base): self})
        if lost := [name for name in vars(base) if name not in kept]:
            warnings.warn(
                f"Copies of {self._kind.__name__} get {', '.join(lost)} anew from its constructor, without any change "
                "that you made inside. Pass its id, or a function that makes and changes it.",
                stacklevel=5,
            )

    def _can_take(self, value: Any, base: Any) -> bool:
        if inspect.isfunction(value):
            return not any(each is base for each in captured(value))
        try:
            copy.deepcopy(value, {id(base): self})
        except Exception:  # each library refuses in its own way
            return False
        return not wrappers.sharing(SimpleNamespace(value=value))

    def build(self, wrapped: Any) -> Env:
        """`wrapped` is this under the environment's wrappers."""
        arguments, keywords = copy.deepcopy(self._arguments)
        copies = {id(self): (base := self._kind(*arguments, **keywords))}
        vars(base).update(copy.deepcopy(self._attributes, copies))
        made: Env = copy.deepcopy(wrapped, copies)
        return made


class Pool:
    """Environments by handle. One that is given back is used again, so there are never more than ran at once."""

    def __init__(self, make: Callable[[], Env], are_copies: bool = False) -> None:
        self.make, self.are_copies = make, are_copies
        self.infos: dict[int, dict[str, Any]] = {}  # the latest of each handle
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
            observation, info = self[handle].reset(seed=seed)
            observations.append(_own(observation))
            self.infos[handle] = _own_info(info)
        return handles, observations

    def step(self, handles: list[int], actions: Sequence[Any]) -> tuple[Sequence[Any], Array, Array, Array]:
        """Observations, rewards, and which episodes terminated and were truncated."""
        rows = []
        for handle, action in zip(handles, actions, strict=True):
            observation, reward, terminated, truncated, info = self[handle].step(action)
            self.infos[handle] = _own_info(info) if info else {}
            rows.append((_own(observation), float(reward), bool(terminated), bool(truncated)))
        observations, *rest = zip(*rows, strict=True)
        rewards, stopped, cut_off = map(np.array, rest)
        if not np.isfinite(rewards).all():
            raise ValueError("the wrapped environment's rewards must be finite, got NaN or infinity")
        return observations, rewards, stopped, cut_off

    def give_back(self, handles: list[int]) -> None:
        self._idle += handles

    def close(self) -> None:
        envs, self._envs, self._idle, self.infos = self._envs, [], [], {}
        for env in envs:
            # A copied wrapper opened nothing, so whatever it would close is the original's.
            (env.unwrapped if self.are_copies else env).close()  # type: ignore[no-untyped-call]


def _own(observation: Any) -> Any:
    """A copy, since environments may all write to one buffer."""
    return observation.copy() if isinstance(observation, np.ndarray) else copy.deepcopy(observation)


def _own_info(value: Any) -> Any:
    """Its containers and arrays are copied. Any other object may not allow that, and is passed on as it is."""
    if isinstance(value, dict):
        return {key: _own_info(each) for key, each in value.items()}
    return value.copy() if isinstance(value, np.ndarray | list | set) else value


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
        twin._pool = Pool(self._pool.make, self._pool.are_copies)
        return twin

    def close(self) -> None:
        self._pool.close()
