"""Which files make a log, and whether one is still what it was."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path

from proxrl_envs._util.files import PathLike
from proxrl_envs.formats.folders import Listing, listing

_BLOCK = 1 << 20


def find(source: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that some paths, folders or patterns name."""
    return list(listed(source).files)


def listed(source: PathLike | Iterable[PathLike]) -> Listing:
    named = [source] if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable) else list(source)
    if wrong := [each for each in named if not isinstance(each, str | os.PathLike)]:
        raise TypeError(f"Shards takes a pattern, a folder or a list of paths; got {type(wrong[0]).__name__}")
    if not named:
        raise ValueError("Shards needs at least one file, and the list is empty")
    found = listing([Path(each).expanduser() for each in named])
    if len(kinds := {is_stored(path): path for path in reversed(found.files)}) > 1:
        raise ValueError(
            f"{kinds[False]} is no .npz file, as {kinds[True]} is; choose one kind with a pattern, such as 'logs/*.npz'"
        )
    return found


def is_stored(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def checksum(path: Path) -> int:
    """Of the size and the bytes, for a date can be kept through a change, and changed without one."""
    total = size = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            total, size = zlib.crc32(block, total), size + len(block)
    return size << 32 | total
