"""The format versions that `.npz` files and Minari datasets share. See docs/format.md."""

from typing import Any

from proxrl_envs.data.log import Labels, Log

NPZ, MINARI = 2, 3  # the newest of each; version 3 changes nothing in an `.npz` file
_FIRST_LABELS = ("observations", "private", "actions", "episodes")
_LATER_LABELS = (*_FIRST_LABELS, "action_features", "clusters")


def _label_names(version: int) -> tuple[str, ...]:
    return _FIRST_LABELS if version == 1 else _LATER_LABELS


def header_of(log: Log, oldest: int = 1) -> dict[str, Any]:
    """In the oldest version that holds the log, so that as many releases as possible can open it."""
    version = max(oldest, 1 if log.steps.action_features is None and log.steps.clusters is None else 2)
    labels = {name: getattr(log.labels, name) for name in _label_names(version)}
    return {"version": version, "context": log.steps.context, "labels": labels}


def labels_of(header: dict[str, Any], newest: int = NPZ) -> Labels:
    """A header's labels, if this release can read its version."""
    if header["version"] not in range(1, newest + 1):
        raise ValueError(
            f"its format version is {header['version']}, newer than the {newest} that this release reads; "
            "upgrade proxrl"
        )
    return Labels(**{name: tuple(header["labels"][name]) for name in _label_names(header["version"])})
