"""What each of Gymnasium's wrappers does to a task."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.models.pomdp import POMDP
from proxrl_envs.policies.generators import captured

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
        if not str(function.__module__).startswith("gymnasium."):  # its own read only the spaces
            yield from captured(function)


def only_pay(wrappers: Sequence[Wrapper]) -> bool:
    """Whether each is just a function of the reward, which needs no stepping."""
    return all(type(layer) in (gym.wrappers.TransformReward, gym.wrappers.ClipReward) for layer in wrappers)


def paid_by(wrappers: Sequence[Wrapper], rewards: Array) -> Array:
    """What wrappers that `only_pay` make of rewards `(n,)`."""
    for layer in wrappers:
        rewards = np.fromiter(map(vars(layer)["func"], rewards.tolist()), np.float64, len(rewards))
        if not np.isfinite(rewards).all():
            raise ValueError(f"the rewards under {named([layer])} must be finite, got NaN or infinity")
    return rewards


def with_rewards_of(wrappers: Sequence[Wrapper], model: POMDP) -> POMDP | None:
    """The model that pays as these wrappers do, if they are a fixed function of the rewards in its table."""
    if model.reward_noise:
        return None
    values, places = np.unique(model.reward, return_inverse=True)
    repeats = max(4096 // len(values), 2)  # enough to notice a function that seldom draws
    try:
        table = paid_by(wrappers, np.tile(values, repeats)).reshape(repeats, -1)
    except (ArithmeticError, LookupError, ValueError):  # the table may hold a reward that no episode is paid
        return None
    return None if (table != table[0]).any() else model.paying(table[0][places].reshape(model.reward.shape))
