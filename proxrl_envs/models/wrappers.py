"""What each of Gymnasium's wrappers does to a task."""

import contextlib
import copy
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs.models.pomdp import POMDP

Wrapper = gym.Wrapper[Any, Any, Any, Any]


def _classes(module: Any, *names: str) -> tuple[type, ...]:
    """Those that this release of Gymnasium has."""
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


# These check or display what passes. A copy of the environment is better off without them.
SPECTATORS = _classes(gym.wrappers, "PassiveEnvChecker", "RenderCollection", "RecordVideo", "HumanRendering")
_HARMLESS = (
    *(gym.Wrapper, gym.vector.VectorWrapper, *SPECTATORS),
    *_classes(gym.wrappers, "OrderEnforcing", "RecordEpisodeStatistics", "Autoreset", "TimeLimit"),
    *_classes(gym.wrappers.vector, "RecordEpisodeStatistics", "DictInfoToList", "RecordVideo", "HumanRendering"),
)


def layers(env: Any) -> list[Any]:
    """An environment's wrappers, innermost first."""
    found = []
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        found.append(env)
        env = env.env
    return found[::-1]


def time_limit(env: Any) -> int | None:
    """The tightest of its `TimeLimit` wrappers. A `spec` may be missing, and knows of one only."""
    limits = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    return min(limits, default=None)


def changing(env: Any) -> list[Any]:
    """The wrappers that may do more to an episode than limit its length, innermost first."""
    return [layer for layer in layers(env) if not _harmless(layer)]


def _harmless(layer: Any) -> bool:
    if type(layer) is gym.wrappers.FlattenObservation:
        return bool(layer.observation_space == layer.env.observation_space)
    # A subclass is as harmless as the methods that it inherits.
    return all(
        any(getattr(getattr(layer, name), "__func__", None) is getattr(kind, name) for kind in _HARMLESS)
        for name in ("reset", "step")
    )


def named(wrappers: Sequence[Any]) -> str:
    return f"the wrapper{'s' * (len(wrappers) > 1)} {', '.join(type(layer).__name__ for layer in wrappers)}"


def check_copyable(layer: Any) -> None:
    """Refuse a wrapper whose copies would not do what it does."""
    if not isinstance(layer, gym.Wrapper):
        fault = "wraps a vector environment. Wrap a single one, from gym.make"
    elif getattr(layer, "update_running_mean", False):
        fault = (
            "keeps running statistics, so an episode depends on those before it and a policy has no one value. "
            "Freeze them with update_running_mean = False"
        )
    elif any(isinstance(value, gym.Env) and value.unwrapped is layer.unwrapped for value in _captured(layer)):
        fault = (
            "has a function that reads the environment itself, which its copies would share. "
            "Write it as a subclass of gymnasium.Wrapper that reads self.env"
        )
    else:
        return
    raise ValueError(f"{named([layer])} {fault}, or leave the wrapper out")


def _captured(layer: Wrapper) -> Iterator[Any]:
    """What the functions that a wrapper holds can reach by name. `deepcopy` does not follow them."""
    for function in filter(inspect.isfunction, vars(layer).values()):
        yield from function.__defaults__ or ()
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            names = inspect.getclosurevars(function)
            yield from (*names.nonlocals.values(), *names.globals.values())


def with_rewards_of(wrappers: Sequence[Wrapper], model: POMDP) -> POMDP | None:
    """The model that pays as these wrappers do, if each is a fixed function of the rewards in its table."""
    kinds = (gym.wrappers.TransformReward, gym.wrappers.ClipReward)
    if model.reward_noise or any(type(layer) not in kinds for layer in wrappers):
        return None
    values, places = np.unique(model.reward, return_inverse=True)
    repeats = max(4096 // len(values), 2)  # enough to notice a function that seldom draws
    paid = np.tile(values, repeats)
    for layer in wrappers:
        function = copy.deepcopy(vars(layer)["func"])
        try:
            paid = np.array([float(function(reward)) for reward in paid.tolist()])
        except (ArithmeticError, LookupError, ValueError):  # the table may hold a reward that no episode is paid
            return None
    table = paid.reshape(repeats, -1)
    if not np.isfinite(table).all() or (table != table[0]).any():
        return None
    return model.paying(table[0][places].reshape(model.reward.shape))
