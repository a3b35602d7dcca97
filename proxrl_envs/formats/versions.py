"""The format versions that `.npz` files and Minari datasets share. See docs/format.md."""

from typing import Any

from proxrl_envs.data.fields import BLANKS, EPISODE_NUMBERS
from proxrl_envs.data.log import Labels, Log

MINARI = 3  # the oldest that a Minari dataset is written in; it changes nothing in an `.npz` file
_ADDED_IN = {"action_features": 2, "clusters": 2} | {name: each.version for name, each in EPISODE_NUMBERS.items()}
_ADDED_IN |= dict.fromkeys(("propensities", "action_bounds", *BLANKS), 4)
_NEWEST = max(_ADDED_IN.values())
_FIRST_LABELS = ("observations", "private", "actions", "episodes")
_LATER_LABELS = (*_FIRST_LABELS, "action_features", "clusters")
_STUDY_LABELS = ("events", "times")  # of version 4, where they may be left out


def _label_names(version: int) -> tuple[str, ...]:
    return _FIRST_LABELS if version == 1 else _LATER_LABELS


def header_of(log: Log, oldest: int = 1) -> dict[str, Any]:
    """In the oldest version that holds the log, so that as many releases as possible can open it."""
    version = max([oldest, *(added for name, added in _ADDED_IN.items() if getattr(log.steps, name) is not None)])
    study = _STUDY_LABELS if log.labels.events else ()
    version = max(version, 4 * bool(study))
    labels = {name: getattr(log.labels, name) for name in (*_label_names(version), *study)}
    return {"version": version, "context": log.steps.context, "labels": labels}


def labels_of(header: dict[str, Any]) -> Labels:
    """A header's labels, if this release can read its version."""
    if header["version"] not in range(1, _NEWEST + 1):
        raise ValueError(
            f"its format version is {header['version']}, newer than the {_NEWEST} that this release reads; "
            "upgrade proxrl"
        )
    names = *_label_names(header["version"]), *(name for name in _STUDY_LABELS if name in header["labels"])
    return Labels(**{name: tuple(header["labels"][name]) for name in names})
