"""A digest of an object's state and code, which is the same in another process.

Code of the user's own is followed into its closures, defaults, classes and the globals that it reads. That of Python,
ProxRL and installed packages counts by name, so that an upgrade does not stop a run from resuming.
"""

import contextlib
import dis
import hashlib
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

import proxrl_envs
import proxrl_eval
from proxrl_envs.env import POMDPEnv
from proxrl_envs.models import wrappers
from proxrl_envs.models.pool import Pool
from proxrl_envs.models.scenario import Scenario

_LIBRARIES = [sysconfig.get_path("stdlib"), *proxrl_envs.__path__, *proxrl_eval.__path__]


def fingerprint(value: Any) -> str:
    return _Walk().digest(value)


def task_fingerprint(value: Any) -> str:
    """That of an environment or of policies, which is the same before and after they have been used."""
    return _TaskWalk().digest(value)


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, str]] = {}  # holding each object keeps its id from being used again

    def digest(self, value: Any) -> str:
        if type(value) in (type(None), bool, int, float, complex, str):
            return repr(value)
        if type(value) is bytes:
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"<cycle to {type(value).__name__}>"
            parts = [type(value).__qualname__, *map(self.digest, self._parts(value))]
            self._seen[id(value)] = value, self.digest(ascii(parts).encode())
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        """What tells this value from others of its type."""
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if isinstance(value, set | frozenset):  # whose order changes between processes
            return sorted(map(self.digest, value))
        if isinstance(value, ModuleType):
            return [value.__name__, _source(getattr(value, "__file__", None))]
        if name := _library_name(value):
            return [name]
        if is_dataclass(type(value)) and _library_name(type(value)):
            # Without defaults, so that a field which a later release adds changes nothing.
            pairs = [(field, getattr(value, field.name, None)) for field in fields(value)]
            return [(field.name, item) for field, item in pairs if self.digest(item) != self.digest(field.default)]
        return _code_parts(value) or _state_parts(value)


class _TaskWalk(_Walk):
    """Leaves out episodes in progress, and whatever is worked out on first use."""

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, gym.Env) and isinstance(value.unwrapped, POMDPEnv):
            model, unused = Scenario.beneath(value), ("env", "_cached_spec", "_action_space", "_observation_space")
            layers = [(type(w), [x for x in vars(w).items() if x[0] not in unused]) for w in wrappers.changing(value)]
            return [model, dict(model.simulator.policies), wrappers.time_limit(value), layers]
        if isinstance(value, proxrl_envs.Target):
            return [value.reads, value.act]
        if isinstance(value, Pool):
            return [value.make]
        if sparse.issparse(value):
            return [value.shape, *sparse.find(value)]
        kind = type(value)
        lazy = {name for base in kind.__mro__ for name, item in vars(base).items() if isinstance(item, cached_property)}
        if lazy and not (is_dataclass(kind) and _library_name(kind)):
            return [kind, {name: item for name, item in vars(value).items() if name not in lazy}]
        return super()._parts(value)


def _code_parts(value: Any) -> list[Any]:
    """Empty for what is not code. Neither its file nor its line counts."""
    if isinstance(value, CodeType):
        arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames)
        return [value.co_code, value.co_consts, value.co_names, arguments, getattr(value, "co_exceptiontable", None)]
    if isinstance(value, FunctionType):
        cells = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a cell that is not yet filled
                cells.append(cell.cell_contents)
        read = [] if _is_library(value.__code__.co_filename) else list(_read_by(value.__code__, value.__globals__))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), cells, read]
    if isinstance(value, type):
        # Python fills in special attributes of its own, and some only once the class has been used.
        body = {name: item for name, item in vars(value).items() if callable(item) or not re.match("__|_abc_", name)}
        return [value.__name__, value.__bases__, body]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    return [value.__func__] if isinstance(value, staticmethod | classmethod) else []


def _read_by(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that code reads, what it takes from the user's modules, and the source of those it imports."""
    for instruction in dis.get_instructions(code):
        name = instruction.argval
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in namespace:
            yield (value := namespace[name])
            if isinstance(value, ModuleType) and not _is_library(getattr(value, "__file__", None)):
                yield [vars(value).get(attribute) for attribute in code.co_names]
        elif instruction.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError, ValueError):
                yield _source(getattr(importlib.util.find_spec(name), "origin", None))
        elif isinstance(name, CodeType):
            yield from _read_by(name, namespace)


def _state_parts(value: Any) -> list[Any]:
    if type(value) is np.ndarray:
        return [str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):  # whose pickle holds an address
        return [value.detach().cpu().tolist()]
    attributes = dict(getattr(value, "__dict__", {}))
    try:
        recipe = value.__reduce_ex__(4)  # what copying it would copy; nothing is pickled
    except Exception:
        return [type(value), without_addresses(repr(value)), attributes]
    if isinstance(recipe, str):  # it goes by name, as a cached function does
        return [recipe, attributes]
    items = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return [type(value), items, None if _library_name(type(value)) else attributes]


def _library_name(value: Any) -> str | None:
    """The name under which a library offers this very class or function."""
    if not callable(value) or not isinstance(name := getattr(value, "__qualname__", None), str):
        return None
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or module.__name__ == "__main__" or not _is_library(getattr(module, "__file__", None)):
        return None
    found: Any = module
    for part in name.split("."):
        found = getattr(found, part, None)
    offered = found is value or (isinstance(value, type) and module.__name__ == "builtins")
    return f"{module.__name__.partition('.')[0]}.{name}" if offered else None


@cache
def _is_library(file: str | None) -> bool:
    if file is None or file.startswith(("<frozen", "frozen", "built-in")):
        return True
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(map(path.is_relative_to, _LIBRARIES))


def _source(file: str | None) -> bytes | None:
    return Path(file).read_bytes() if file and not _is_library(file) and Path(file).is_file() else None
