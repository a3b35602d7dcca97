"""Which files make a log, and whether one is still what it was."""

import glob
import os
import re
import zlib
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from proxrl_envs._util.files import PathLike

_BLOCK = 1 << 20
# What Spark, Excel and people leave beside the data.
_BOOKKEEPING = re.compile(
    r"([._]|~\$|readme\b|licen[cs]e(\.txt)?$|thumbs\.db|desktop\.ini).*|.*\.(crc|md|json|ya?ml|html|pdf|png|py|ipynb)",
    re.IGNORECASE | re.DOTALL,
)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def find(source: PathLike | Iterable[PathLike]) -> dict[Path, dict[str, str]]:
    """The files that some paths, folders or patterns name: each once, in the order of their names.

    With each are the values that its folders give to columns, as `site=A/` does.
    """
    named = [source] if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable) else list(source)
    if wrong := [each for each in named if not isinstance(each, str | os.PathLike)]:
        raise TypeError(f"Shards takes a pattern, a folder or a list of paths; got {type(wrong[0]).__name__}")
    if not named:
        raise ValueError("Shards needs at least one file, and the list is empty")
    given = [Path(each).expanduser() for each in named]
    paths = sorted({path.resolve(): path for each in given for path in _files(each)}.values(), key=_natural)
    if len(kinds := {is_stored(path): path for path in reversed(paths)}) > 1:
        raise ValueError(
            f"{kinds[False]} is no .npz file, as {kinds[True]} is; choose one kind with a pattern, such as 'logs/*.npz'"
        )
    above = shared_depth(map(_folder, given))
    return {path: _partition(path.parts[above:-1]) for path in paths}


def shared_depth(folders: Iterable[Path]) -> int:
    """How many of their first parts are the same."""
    levels = zip(*(folder.parts for folder in folders), strict=False)
    return len(list(takewhile(lambda names: len(set(names)) == 1, levels)))


def is_stored(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def _files(named: Path) -> list[Path]:
    matches = [named] if named.exists() else map(Path, glob.glob(str(named), recursive=True))  # noqa: PTH207
    files = [file.absolute() for match in matches for file in _inside(match, is_named=match == named)]
    if not files:
        raise FileNotFoundError(f"the folder {named} holds no log" if named.is_dir() else f"no file matches {named}")
    return files


def _inside(path: Path, is_named: bool) -> list[Path]:
    if path.is_dir():
        is_hidden = not is_named and path.name.startswith((".", "_")) and "=" not in path.name
        return [] if is_hidden else [file for each in path.iterdir() for file in _inside(each, False)]
    return [path] if is_named or not _BOOKKEEPING.fullmatch(path.name) else []


def _folder(named: Path) -> Path:
    """The deepest that holds all that is named. Its own name, and those above it, are no columns."""
    return next(each for each in (named.absolute(), *named.absolute().parents) if each.is_dir())


def _partition(folders: Iterable[str]) -> dict[str, str]:
    pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name[1:])
    return {name: "" if value == _NO_VALUE else value for name, value in pairs}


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
