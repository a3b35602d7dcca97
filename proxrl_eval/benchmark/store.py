"""A run's folder: its settings, and a file for each finished job, so that a killed run can resume."""

import json
import platform
import re
import warnings
from dataclasses import dataclass, fields, is_dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from proxrl_envs._util.files import PathLike, atomic_write
from proxrl_eval.benchmark.fingerprint import fingerprint, without_addresses
from proxrl_eval.benchmark.fqe import FQE

FORMAT_VERSION = 2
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
        """`settings` has the `tasks`, the `estimators` by name, and the `seed`."""
        store, described = cls(Path(folder)), json.loads(json.dumps(settings, default=describe, skipkeys=True))
        path = store.folder / "settings.json"
        if path.exists():
            if differing := _differences(store.settings(), described, _fingerprints(settings)):
                raise ValueError(
                    f"{folder} holds a run with other {' and '.join(differing)} (see its settings.json); "
                    "resume it with the same settings, or choose another folder"
                )
            if store.settings()["format_version"] == 1:
                _warn_of_unchecked_code(settings["estimators"])
        elif store.folder.exists() and any(not entry.name.startswith(".") for entry in store.folder.iterdir()):
            raise ValueError(f"{folder} is not empty and holds no benchmark run; choose another folder")
        else:
            store.folder.mkdir(parents=True, exist_ok=True)
            prints = {name: [digest] for name, digest in _fingerprints(settings).items()}
            content = {"format_version": FORMAT_VERSION, **described, "fingerprints": prints, "versions": versions()}
            _write(path, content, indent=2)
        (store.folder / _JOBS).mkdir(exist_ok=True)
        return store

    def admit(self, settings: dict[str, Any]) -> None:
        """After a run. An estimator that has itself filled a cache or a counter is still the same one."""
        stored = self.settings()
        known = stored.get("fingerprints", {})
        new = {name: digest for name, digest in _fingerprints(settings).items() if digest not in known.get(name, [])}
        if known and new:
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


def _fingerprints(settings: dict[str, Any]) -> dict[str, str]:
    """By what a refusal calls each."""
    parts = {f"code or state in {name}": estimator for name, estimator in settings["estimators"].items()}
    parts["task options"] = [sorted(task.options.items()) for task in settings["tasks"]]
    return {name: fingerprint(part) for name, part in parts.items()}


def _differences(earlier: dict[str, Any], described: dict[str, Any], prints: dict[str, str]) -> list[str]:
    differing = [key for key in described if earlier.get(key) != described[key]]
    if earlier["format_version"] > 1:
        known = earlier.get("fingerprints", {})
        changed = [name for name, digest in prints.items() if digest not in known.get(name, [])]
        if not changed and known.keys() == prints.keys():  # a description may vary, as with a set's order
            return [key for key in differing if key != "estimators"]
        return differing or changed
    if not differing and _FUNCTION.search(json.dumps(described)):
        return ["functions, for all that its format version 1 can tell"]
    return differing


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
