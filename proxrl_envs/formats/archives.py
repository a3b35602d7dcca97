"""Arrays and a JSON header in an `.npz`, with no pickle: the container of every file that ProxRL writes for itself."""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from proxrl_envs._util.files import PathLike, atomic_write

T = TypeVar("T")
_READERS = {"proxrl-trajectories": "Trajectories.load", "proxrl-twin": "Twin.load", "proxrl-policy": "load_policy"}


def write(path: PathLike, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode("ascii"), np.uint8), **arrays}
    with atomic_write(path) as file:
        np.savez_compressed(file, **members)


def read(path: PathLike, name: str, noun: str, build: Callable[[dict[str, Any], Any], T], hint: str = "") -> T:
    """What `build` makes of the header and the arrays. The header's `format` must be `name`; errors say `noun`."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a ProxRL {noun}: it is {'no .npz archive' if file.tell() else 'empty'}")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if (found := str((header := _header(archive)).get("format"))) == name:
                    return build(header, archive)
                other = f"open it with {_READERS[found]}" if found in _READERS else f"it has no ProxRL header{hint}"
                raise ValueError(f"not a ProxRL {noun}: {other}")
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError) as error:
            raise ValueError(f"{path} is cut off or damaged ({error})") from error
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is an incomplete ProxRL {noun} ({error.args[0]})") from error
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error


def _header(archive: Any) -> dict[str, Any]:
    try:
        header = json.loads(archive["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        return {}
    return header if isinstance(header, dict) else {}
