"""Unpacking the table in a compressed file or an archive, no further than the limits allow."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.kinds import HEAD, damaged, kind_of
from proxrl_envs.formats.tables.sheet import HEADER_SEARCH, check_size

MAX_BYTES = 4_000_000_000  # once unpacked
_CHUNK = 1 << 24  # bytes; also the longest line
_STREAMS: dict[str, Callable[[Path], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_LITTER = re.compile(r"(.*/)?(__MACOSX/.*|(\.|~\$)[^/]*|Thumbs\.db|desktop\.ini)", re.IGNORECASE)
_PAPERS = re.compile(r"(.*/)?(read_?me|licen[cs]e|copying|citation|change(s|log)|codebook)[^/]*", re.IGNORECASE)
_TABLE = re.compile(r".*\.(csv|tsv|tab|txt|dat|parquet|xlsx|dta|sas7bdat|xpt|z?sav)(\.(gz|bz2|xz))?", re.IGNORECASE)


def is_workbook(path: Path) -> bool:
    """An .xlsx file is a zip too."""
    with damaged("an .xlsx workbook or a zip file"), zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if found := "[Content_Types].xml" in sizes:
        _check_bytes(sum(sizes.values()))
    return found


def unpack(path: Path, kind: str, target: Path, wanted: str | None) -> str | None:
    """Write the table to `target`. If it was chosen among several files, return its name. `wanted` chooses."""
    what = f"a{'n' * (kind == 'xz')} {kind} file"
    with ExitStack() as stack:
        if kind in _STREAMS:
            _copy(stack.enter_context(_STREAMS[kind](path)), target, what)
            return None
        with damaged(what):
            if kind == "zip":
                archive = stack.enter_context(zipfile.ZipFile(path))
                sizes = {each.filename: each.file_size for each in archive.infolist() if not each.is_dir()}
                locked = {each.filename for each in archive.infolist() if each.flag_bits & 1}
                member: Callable[[str], Any] = archive.open
            else:
                tape = stack.enter_context(tarfile.TarFile(path))
                sizes, locked, member = (
                    {each.name: each.size for each in tape if each.isfile()},
                    set(),
                    tape.extractfile,
                )
        names = [name for name in sizes if not _LITTER.fullmatch(name)]
        name = _choose(names, wanted)
        if name in locked:
            raise ValueError("the archive has a password; unpack it first")
        _check_bytes(sizes[name])
        with damaged(what):
            stream = stack.enter_context(member(name))
        _copy(stream, target, what)
    return name if len(names) > 1 else None


def names_member(wanted: str | None, name: str) -> bool:
    return wanted is not None and folded(wanted) in map(folded, (name, Path(name).name, Path(name).stem))


def _choose(names: list[str], wanted: str | None) -> str:
    if not names:
        raise ValueError("the archive is empty")
    data = [name for name in names if not _PAPERS.fullmatch(name)] or names
    tables = [name for name in data if _TABLE.fullmatch(name)] or data
    tables = [name for name in names if names_member(wanted, name)] or tables
    if len(tables) > 1:
        listed = ", ".join(map(repr, tables[:12])) + ", ..." * (len(tables) > 12)
        raise ValueError(
            f"the archive holds several tables or other files: {listed}. Unpack it, or choose one with the sheet "
            "option (--sheet on the command line)"
        )
    return tables[0]


def _copy(stream: Any, target: Path, what: str) -> None:
    def read() -> bytes:
        with damaged(what):
            return bytes(stream.read(_CHUNK))

    size = lines = 0
    with target.open("wb") as file:
        for chunk in iter(read, b""):
            if not size:
                is_text = kind_of(chunk[:HEAD]) == "text"
            _check_bytes(size := size + len(chunk))
            if is_text:
                breaks = chunk.count(b"\n") or chunk.count(b"\r")
                if not breaks and len(chunk) == _CHUNK:
                    raise ValueError(f"this unpacks to no table: a line is longer than the limit of {_CHUNK:,} bytes")
                check_size((lines := lines + breaks) - HEADER_SEARCH, 0)
            file.write(chunk)


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the file unpacks to more than the limit of {MAX_BYTES:,} bytes")
