"""Which files make a log, and whether one is still what it was."""

import glob
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from proxrl_envs._util.files import PathLike

_BLOCK = 1 << 20
_BOOKKEEPING = (".", "_")  # how the files that Spark and its kind leave beside the data begin


def find(source: PathLike | Iterable[PathLike]) -> tuple[Path, ...]:
    """The files that some paths, folders or patterns name: each once, in the order of their names."""
    named = [source] if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable) else list(source)
    if wrong := [each for each in named if not isinstance(each, str | os.PathLike)]:
        raise TypeError(f"Shards takes a pattern, a folder or a list of paths; got {type(wrong[0]).__name__}")
    if not named:
        raise ValueError("Shards needs at least one file, and the list is empty")
    found = {path.resolve(): path for each in named for path in _files(Path(each).expanduser())}
    return tuple(sorted(found.values(), key=_natural))


def _files(named: Path) -> list[Path]:
    matches = [named] if named.exists() else map(Path, glob.glob(str(named), recursive=True))  # noqa: PTH207
    files = [file.absolute() for match in matches for file in _inside(match, is_named=match == named)]
    if not files:
        raise FileNotFoundError(f"the folder {named} holds no file" if named.is_dir() else f"no file matches {named}")
    return files


def _inside(path: Path, is_named: bool) -> list[Path]:
    if not is_named and path.name.startswith(_BOOKKEEPING) and "=" not in path.name:
        return []
    return [file for each in path.iterdir() for file in _inside(each, False)] if path.is_dir() else [path]


def _natural(path: Path) -> tuple[list[str | int], str]:
    """So that part-2 stands before part-10."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", str(path)))], str(path)


def checksum(path: Path) -> int:
    """Of the size and the bytes, for a date can be kept through a change, and changed without one."""
    total = size = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            total, size = zlib.crc32(block, total), size + len(block)
    return size << 32 | total
