"""The native file: flat arrays and a JSON header in an `.npz`, with no pickle. See docs/format.md."""

import json
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from proxrl_envs._util.files import PathLike, atomic_write
from proxrl_envs.data.fields import PER_EPISODE, PER_STEP
from proxrl_envs.data.log import Log, Oracle
from proxrl_envs.data.steps import Steps
from proxrl_envs.formats import versions

FORMAT = "proxrl-trajectories"


def save(log: Log, path: PathLike) -> None:
    steps = log.steps
    encoded = json.dumps({"format": FORMAT, "n_actions": steps.n_actions} | versions.header_of(log)).encode("ascii")
    arrays: dict[str, Any] = {
        "header": np.frombuffer(encoded, np.uint8),
        "offsets": steps.offsets,
        **steps.arrays,
    }
    if steps.action_features is not None:
        arrays["action_features"] = steps.action_features
    if log.oracle:
        arrays |= {f"oracle_{name}": array for name, array in vars(log.oracle).items()}
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


def load(path: PathLike) -> Log:
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a ProxRL dataset: it is {'no .npz archive' if file.tell() else 'empty'}")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                return _build(_header(archive), archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            NotImplementedError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is cut off or damaged ({error})") from error
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is an incomplete ProxRL dataset ({error.args[0]})") from error
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error


def _header(archive: Any) -> dict[str, Any]:
    try:
        header = json.loads(archive["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("not a ProxRL dataset: it has no ProxRL header. For plain arrays use Trajectories(...)")
    return header


def _build(header: dict[str, Any], archive: Any) -> Log:
    labels = versions.labels_of(header)
    arrays = {name: archive[name] for name in (*PER_STEP, *PER_EPISODE, "action_features") if name in archive}
    steps = Steps(archive["offsets"], n_actions=header["n_actions"], context=tuple(header["context"]), **arrays)
    oracle = None
    if "oracle_states" in archive:
        oracle = Oracle(*(archive[f"oracle_{field.name}"] for field in fields(Oracle)))
    return Log(steps, labels, oracle)
