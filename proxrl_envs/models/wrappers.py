"""What each of Gymnasium's wrappers does to a task."""

import copy
import inspect
import io
import logging
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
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


# These check, display or record what passes. A copy of the environment is better off without them.
_SPECTATORS = _classes(gym.wrappers, "PassiveEnvChecker", "RenderCollection", "RecordVideo", "HumanRendering")
_RECORDERS = {"minari.data_collector.data_collector": "DataCollector", "stable_baselines3.common.monitor": "Monitor"}
_HARMLESS = (
    *(gym.Wrapper, gym.vector.VectorWrapper),
    *_classes(gym.wrappers, "OrderEnforcing", "RecordEpisodeStatistics", "Autoreset", "TimeLimit"),
    *_classes(gym.wrappers.vector, "RecordEpisodeStatistics", "DictInfoToList", "RecordVideo", "HumanRendering"),
)
# Names in a wrapper's code that change a file; the second kind only together with `open`.
_SAVING = {"write_text", "write_bytes", "to_csv", "to_parquet", "save", "savez", "savez_compressed", "savetxt"}
_SAVING |= {"savefig", "imwrite", "imsave", "mimsave", "write_videofile", "unlink", "rmtree"}
_WRITING = {"write", "writelines", "writerow", "writerows", "dump", "print"}
_MOST_OBJECTS = 500  # to look through in one wrapper, so that a large model costs no more than a small one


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
    return _watches(layer) or _acts_as(layer, _HARMLESS)


def _watches(layer: Any) -> bool:
    # A library that is not imported has wrapped nothing.
    recorders = [kind for module, name in _RECORDERS.items() for kind in _classes(sys.modules.get(module), name)]
    return _acts_as(layer, (*_SPECTATORS, *recorders))


def _acts_as(layer: Any, kinds: Sequence[type]) -> bool:
    """A subclass is as harmless as the methods that it inherits."""
    return all(
        any(getattr(getattr(layer, name), "__func__", None) is getattr(kind, name) for kind in kinds)
        for name in ("reset", "step")
    )


def copied(env: Any) -> list[Any]:
    """The wrappers that a copy of the environment has, innermost first."""
    return [layer for layer in layers(env) if not _watches(layer)]


def around(base: Any, env: Any) -> Any:
    """Copies of an environment's wrappers around another `base`, without those that only watch."""
    made, kept = base, set(map(id, copied(env)))
    copies: dict[int, Any] = {id(env.unwrapped): base}
    for layer in layers(env):
        if id(layer) in kept:
            if spec := getattr(layer, "_cached_spec", None):
                copies[id(spec)] = None  # which holds the model, and is worked out again on use
            made = copy.deepcopy(layer, copies)
        copies[id(layer)] = made
    return made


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
    elif shared := sharing(layer):
        fault = f"{shared}. Put it around the environment only when you run that yourself"
    else:
        return
    raise ValueError(f"{named([layer])} {fault}, or leave the wrapper out")


def sharing(layer: Any) -> str:
    """How a copy of a wrapper, or of a bare environment, would touch what belongs to the original; or nothing."""
    is_wrapper = isinstance(layer, gym.Wrapper)
    if is_wrapper and isinstance(layer, gym.utils.EzPickle):
        return "is an EzPickle, so its copies would lose any change made since it was built"
    if is_wrapper and ((names := _names_run(layer)) & _SAVING or ("open" in names and names & _WRITING)):
        return "writes files as it runs, and its copies would write simulated episodes there"
    queue, seen = list(vars(layer).values()), {id(sys.stdout), id(sys.stderr)}
    for each in queue:
        if id(each) in seen or isinstance(each, gym.Env):
            continue
        seen.add(id(each))
        if held := _resource(each):
            return f"holds {held}, which its copies would share"
        if len(queue) < _MOST_OBJECTS:
            queue += _parts(each)[:_MOST_OBJECTS]
    return ""


def _resource(value: Any) -> str:
    if isinstance(value, tempfile.TemporaryDirectory):
        return "a temporary folder"
    if isinstance(value, socket.socket):
        return "a connection"
    if inspect.isbuiltin(value) and value.__name__ in (
        "append",
        "extend",
    ):  # `deepcopy` leaves it bound to the original
        return "a method that adds to a list"
    is_file = isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO)
    return "an open file" if is_file and not value.closed and value.writable() else ""


def _parts(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        return [] if str(value.__module__).startswith("gymnasium.") else list(captured(value))
    if inspect.ismethod(value) or inspect.isbuiltin(value):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)
    if inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, logging.Logger):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _names_run(layer: Wrapper) -> set[str]:
    """Every name in `reset`, `step`, and the methods that they call. A path is only a string, so this is the clue."""
    names = ["reset", "step"]
    for name in names:
        for method in filter(inspect.isfunction, (vars(kind).get(name) for kind in type(layer).__mro__)):
            names += set(method.__code__.co_names) - set(names)
    return set(names)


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
