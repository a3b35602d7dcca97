"""The native file: flat arrays and a JSON header in an `.npz`, with no pickle. See docs/format.md."""

from dataclasses import fields
from typing import Any

from proxrl_envs._util.files import PathLike
from proxrl_envs.data.fields import PER_EPISODE, PER_STEP
from proxrl_envs.data.log import Log, Oracle
from proxrl_envs.data.steps import Steps
from proxrl_envs.formats import archives, versions

FORMAT = "proxrl-trajectories"
_OF_ACTIONS = "action_features", "action_bounds"


def save(log: Log, path: PathLike) -> None:
    steps = log.steps
    arrays = {"offsets": steps.offsets, **steps.arrays}
    arrays |= {name: getattr(steps, name) for name in _OF_ACTIONS if getattr(steps, name) is not None}
    if log.oracle:
        arrays |= {f"oracle_{name}": array for name, array in vars(log.oracle).items()}
    archives.write(path, {"format": FORMAT, "n_actions": steps.n_actions} | versions.header_of(log), arrays)


def load(path: PathLike) -> Log:
    return archives.read(path, FORMAT, "dataset", _build, hint=". For plain arrays use Trajectories(...)")


def _build(header: dict[str, Any], archive: Any) -> Log:
    labels = versions.labels_of(header)
    arrays = {name: archive[name] for name in (*PER_STEP, *PER_EPISODE, *_OF_ACTIONS) if name in archive}
    steps = Steps(archive["offsets"], n_actions=header["n_actions"], context=tuple(header["context"]), **arrays)
    oracle = None
    if "oracle_states" in archive:
        oracle = Oracle(*(archive[f"oracle_{field.name}"] for field in fields(Oracle)))
    return Log(steps, labels, oracle)
