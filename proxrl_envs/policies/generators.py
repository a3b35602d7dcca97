"""The random generators that a policy might draw from."""

import contextlib
import functools
import inspect
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_OBJECTS = 200  # to look through, so that a large model costs no more than a small one


def captured(function: Any) -> Iterator[Any]:
    """What a Python function reaches by name: its defaults, its closure and the globals that it uses."""
    yield from function.__defaults__ or ()
    with contextlib.suppress(ValueError):  # a variable that is not yet assigned
        names = inspect.getclosurevars(function)
        yield from (*names.nonlocals.values(), *names.globals.values())


def states(policy: object) -> list[Any]:
    """The states of the global generators, and of those near a policy. One changes when the policy draws from it."""
    found: list[Any] = [random.getstate(), _numpy_state(np.random.get_state(legacy=False))]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        found.append(torch.get_rng_state().numpy().tobytes())
    queue = [policy]
    for each in queue:
        if isinstance(each, np.random.Generator):
            found.append(_numpy_state(each.bit_generator.state))
        elif isinstance(each, np.random.RandomState):
            found.append(_numpy_state(each.get_state(legacy=False)))
        elif type(each) is random.Random:
            found.append(each.getstate())
        elif len(queue) < _MOST_OBJECTS:
            queue.extend(_parts(each))
    return found


def _numpy_state(state: Any) -> list[bytes]:
    return [np.asarray(part).tobytes() if np.ndim(part) else str(part).encode() for part in state["state"].values()]


def _parts(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        return list(captured(value))
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismodule(value) or inspect.isclass(value):
        return []
    return list(getattr(value, "__dict__", {}).values())
