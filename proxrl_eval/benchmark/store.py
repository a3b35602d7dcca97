"""A run's folder: its settings, and a file for each finished job, so that a killed run can resume."""

import json
import platform
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from proxrl_envs._util.files import PathLike, atomic_write, check_writable
from proxrl_eval.benchmark.fingerprint import fingerprint, task_fingerprint, without_addresses
from proxrl_eval.benchmark.fqe import FQE
from proxrl_eval.benchmark.suites import Task

FORMAT_VERSION = 3
_CODE, _OPTIONS = "code or state in ", "task options"  # the names of fingerprints
_JOBS = "cells"  # the folder of finished jobs, as format version 1 names it
_FUNCTION = re.compile(r"\b(function|partial|method)\(|<(function|bound method) ")  # as `describe` shows one
Rows = list[dict[str, Any]]


def describe(value: Any) -> Any:
    """Settings as JSON data for people to read. It says nothing of code, which is left to `fingerprint`.

    Defaults are left out, so that a field which a later release adds does not stop an old run from resuming.
    """
    if is_dataclass(value):
        pairs = [(field, getattr(value, field.name)) for field in fields(value)]
        given = {field.name: item for field, item in pairs if repr(item) != repr(field.default)}
        return {"class": type(value).__qualname__, **given}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    text = f"{type(value).__qualname__}({vars(value)!r})" if hasattr(value, "__dict__") else repr(value)
    return without_addresses(text)


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("proxrl", "numpy", "scipy", "gymnasium")}
    return packages | {"python": platform.python_version()}


@dataclass(frozen=True)
class Store:
    folder: Path

    @classmethod
    def open(cls, folder: PathLike, settings: dict[str, Any]) -> "Store":
        """`settings` has the `tasks`, the `estimators` by name, and the `seed`. New estimators join the stored."""
        store, shown = cls(Path(folder)), settings | {"tasks": [_without_objects(task) for task in settings["tasks"]]}
        described, prints = json.loads(json.dumps(shown, default=describe, skipkeys=True)), _fingerprints(settings)
        path = store.folder / "settings.json"
        if path.exists():
            check_writable(path)
            if differing := _differences(earlier := store.settings(), described, prints):
                raise ValueError(
                    f"{folder} holds a run with other {' and '.join(differing)} (see its settings.json); "
                    "resume it with the same settings, give a changed method another name, or choose another folder"
                )
            unchecked = [name for name in earlier["estimators"] if _CODE + name not in earlier.get("fingerprints", {})]
            _warn_of_unchecked_code({name: each for name, each in settings["estimators"].items() if name in unchecked})
            if (joined := _joined(earlier, described, prints)) != earlier:
                _write(path, joined, indent=2)
        elif store.folder.exists() and any(not entry.name.startswith(".") for entry in store.folder.iterdir()):
            raise ValueError(f"{folder} is not empty and holds no benchmark run; choose another folder")
        else:
            store.folder.mkdir(parents=True, exist_ok=True)
            known = {name: [digest] for name, digest in prints.items()}
            content = {"format_version": FORMAT_VERSION, **described, "fingerprints": known, "versions": versions()}
            _write(path, content, indent=2)
        (store.folder / _JOBS).mkdir(exist_ok=True)
        return store

    def admit(self, settings: dict[str, Any]) -> None:
        """After a run. An estimator that has itself filled a cache or a counter is still the same one."""
        stored = self.settings()
        known = stored.get("fingerprints", {})
        prints = _fingerprints(settings).items()
        if new := {name: digest for name, digest in prints if digest not in known.get(name, [digest])}:
            stored["fingerprints"] = known | {name: [*known[name], digest] for name, digest in new.items()}
            _write(self.folder / "settings.json", stored, indent=2)

    def settings(self) -> dict[str, Any]:
        path = self.folder / "settings.json"
        try:
            settings: dict[str, Any] = json.loads(path.read_bytes())
            version = settings["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not the settings of a benchmark run") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"{path} has format version {version}, newer than this release reads; upgrade proxrl")
        return settings

    def read(self, key: str) -> Rows | None:
        """A finished job, or `None` when it has yet to be run."""
        try:
            rows: Rows = json.loads((self.folder / _JOBS / f"{key}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return rows

    def write(self, key: str, rows: Rows) -> None:
        _write(self.folder / _JOBS / f"{key}.json", rows)


def _without_objects(task: Task) -> Task:
    """An environment or a policy is described by its class alone, for its attributes change as it is used."""
    if isinstance(task.policies, Mapping):
        kinds = {n: each if isinstance(each, str) else f"<{type(each).__name__}>" for n, each in task.policies.items()}
        task = replace(task, policies=kinds)
    return task if isinstance(task.env, str) else replace(task, env=f"<{task.name}>")


def _fingerprints(settings: dict[str, Any]) -> dict[str, str]:
    """By what a refusal calls each."""
    prints = {_CODE + name: fingerprint(estimator) for name, estimator in settings["estimators"].items()}
    prints[_OPTIONS] = fingerprint([sorted(task.options.items()) for task in settings["tasks"]])
    for task in settings["tasks"]:
        if not isinstance(task.env, str):
            prints[f"environment in {task.name}"] = task_fingerprint(task.env)
        if isinstance(task.policies, Mapping):
            prints[f"policies in {task.name}"] = task_fingerprint(dict(task.policies))
    return prints


def _differences(earlier: dict[str, Any], described: dict[str, Any], prints: dict[str, str]) -> list[str]:
    def logs(settings: dict[str, Any]) -> dict[str, Any]:
        tasks = [task | {"estimators": None, "slow": None} for task in settings.get("tasks", [])]
        return {"tasks": tasks, "seed": settings.get("seed")}

    known = earlier.get("fingerprints", {})
    if differing := [key for key, now in logs(described).items() if logs(earlier)[key] != now]:
        return differing
    # Format version 1 left only descriptions. Where there is a fingerprint, they may vary, as with a set's order.
    old = {
        n: each for n, each in described["estimators"].items() if n in earlier["estimators"] and _CODE + n not in known
    }
    if any(earlier["estimators"][name] != each for name, each in old.items()):
        return ["estimators"]
    if _FUNCTION.search(json.dumps([old, None if _OPTIONS in known else described["tasks"]])):
        return ["functions, for all that its format version 1 can tell"]
    return [name for name, digest in prints.items() if digest not in known.get(name, [digest])]


def _joined(earlier: dict[str, Any], described: dict[str, Any], prints: dict[str, str]) -> dict[str, Any]:
    """The stored settings, with any estimators that are new."""
    new = {name: each for name, each in described["estimators"].items() if name not in earlier["estimators"]}
    tasks = [
        task | {"estimators": list(dict.fromkeys(task["estimators"] + now["estimators"]))}
        for task, now in zip(earlier["tasks"], described["tasks"], strict=True)
    ]
    if tasks == earlier["tasks"]:
        return earlier
    known = earlier.get("fingerprints", {}) | {_CODE + name: [prints[_CODE + name]] for name in new}
    changes = {"tasks": tasks, "estimators": earlier["estimators"] | new, "fingerprints": known}
    return earlier | {"format_version": FORMAT_VERSION} | changes


def _warn_of_unchecked_code(estimators: dict[str, Any]) -> None:
    """Format version 1 has no fingerprints. The FQE of that time stopped short on long horizons."""
    kinds = {name: type(estimator) for name, estimator in estimators.items()}
    if names := [n for n, kind in kinds.items() if kind is FQE or not kind.__module__.startswith("proxrl_eval.")]:
        warnings.warn(
            f"This folder does not record the code of {', '.join(names)}, so its stored rows may be those of earlier "
            "code. A new folder would.",
            stacklevel=4,
        )


def _write(path: Path, content: Any, indent: int | None = None) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=indent).encode("ascii"))
