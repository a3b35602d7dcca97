"""Frozen dataclasses in one `.npz` file: arrays, and a JSON header for all else. See docs/format.md.

The reader is led by the annotations of the class that it is asked for, so a file cannot name any code to run.
"""

import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.files import PathLike
from proxrl_envs.formats import archives

T = TypeVar("T")


class Format(NamedTuple):
    """A kind of file. Renaming or adding a field of anything in it makes a new `version`."""

    noun: str
    version: int

    def save(self, record: object, path: PathLike) -> None:
        arrays: dict[str, Array] = {}
        header = {"format": f"proxrl-{self.noun}", "version": self.version, "record": _written(record, arrays)}
        archives.write(path, header, arrays)

    def load(self, kind: type[T], path: PathLike, trial: Callable[[T], object]) -> T:
        """`trial` uses what was read, so that parts which do not fit each other are found at once."""

        def build(header: dict[str, Any], archive: Any) -> T:
            if header["version"] != self.version:
                raise ValueError(
                    f"it has format version {header['version']!r}, and this ProxRL reads {self.version}; upgrade ProxRL"
                )
            try:
                record: T = _read(kind, header["record"], archive)
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    trial(record)
            except (ValueError, LookupError, AttributeError, ArithmeticError) as error:
                raise ValueError(f"this {self.noun} is damaged: its parts do not fit together ({error})") from error
            return record

        return archives.read(path, f"proxrl-{self.noun}", self.noun, build)


def _written(value: Any, arrays: dict[str, Array]) -> Any:
    """As JSON, in which an array is the name that it was given among the `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return name
    if is_dataclass(value):
        return {field.name: _written(getattr(value, field.name), arrays) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: _written(each, arrays) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_written(each, arrays) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _read(kind: Any, value: Any, archive: Any) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _read(parts[0], value, archive)
    if kind == Array:
        if (array := archive[value]).dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise ValueError(f"{value} must hold finite numbers")
        return array
    if is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return typing.cast(Any, kind)(**{f.name: _read(hints[f.name], value[f.name], archive) for f in fields(kind)})
    if origin is Mapping:
        return {key: _read(parts[1], each, archive) for key, each in value.items()}
    if origin is tuple and isinstance(value, list):
        return tuple(_read(parts[0], each, archive) for each in value)
    if type(value) not in ((int, float) if kind is float else (kind,)) or (kind is float and not np.isfinite(value)):
        raise ValueError(f"{value!r:.40} is no {getattr(kind, '__name__', kind)}")
    return value
