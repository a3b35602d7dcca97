"""The files that folders and patterns name, and the columns that folders such as `site=A` give them."""

import glob
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

# What Spark, Excel and people leave beside the data.
_BOOKKEEPING = re.compile(
    r"([._]|~\$|readme\b|licen[cs]e(\.txt)?$|thumbs\.db|desktop\.ini).*|.*\.(crc|md|json|ya?ml|html|pdf|png|py|ipynb)",
    re.IGNORECASE | re.DOTALL,
)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_SHOWN = 5  # of the files that are passed over


class Listing(NamedTuple):
    """
    Attributes:
        files: Each once, in the order of their names, with the values that its folders give to columns.
        notes: On the files that were passed over.
    """

    files: dict[Path, dict[str, str]]
    notes: list[str]


def listing(given: Sequence[Path]) -> Listing:
    kept: dict[Path, Path] = {}
    others: set[Path] = set()
    for named in given:
        matches = [named] if named.exists() else map(Path, glob.glob(str(named), recursive=True))  # noqa: PTH207
        found = [each for match in matches for each in _inside(match, is_named=match == named)]
        if not (logs := [path for path, is_log in found if is_log]):
            cause = f"the folder {named} holds no log" if named.is_dir() else f"no file matches {named}"
            raise FileNotFoundError(". ".join([cause, *_passed_over([path for path, _ in found], set())]))
        kept |= {path.resolve(): path for path in logs}
        others |= {path for path, is_log in found if not is_log}
    above, paths = shared_depth(map(_folder, given)), sorted(kept.values(), key=_natural)
    notes = _passed_over([path for path in others if path.resolve() not in kept], {path.suffix for path in paths})
    return Listing({path: _partition(path.parts[above:-1]) for path in paths}, notes)


def shared_depth(folders: Iterable[Path]) -> int:
    """How many of their first parts are the same."""
    levels = zip(*(folder.parts for folder in folders), strict=False)
    return len(list(takewhile(lambda names: len(set(names)) == 1, levels)))


def _inside(path: Path, is_named: bool, is_hidden: bool = False) -> Iterator[tuple[Path, bool]]:
    """Each file, and whether it is part of the log."""
    if path.is_dir():
        is_hidden |= not is_named and path.name.startswith((".", "_")) and "=" not in path.name
        for each in path.iterdir():
            yield from _inside(each, False, is_hidden)
    else:
        yield path.absolute(), is_named or not (is_hidden or _BOOKKEEPING.fullmatch(path.name))


def _passed_over(paths: Sequence[Path], endings: set[str]) -> list[str]:
    """Those with the `endings` of the log's own files come first, as the likeliest to be missed."""
    paths = sorted(paths, key=lambda path: (path.suffix not in endings, _natural(path)))
    names = ", ".join(map(str, paths[:_SHOWN])) + f" and {len(paths) - _SHOWN:,} more" * (len(paths) > _SHOWN)
    note = f"Files whose names mark them as hidden or as no data were left out: {names}. To read one, rename it."
    return [note] * bool(paths)


def _folder(named: Path) -> Path:
    """The deepest that holds all that is named. Its own name, and those above it, are no columns."""
    return next(each for each in (named.absolute(), *named.absolute().parents) if each.is_dir())


def _partition(folders: Iterable[str]) -> dict[str, str]:
    pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name[1:])
    return {name: "" if value == _NO_VALUE else value for name, value in pairs}


def _natural(path: Path) -> tuple[list[str | int], str]:
    """So that part-2 stands before part-10."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", str(path)))], str(path)
