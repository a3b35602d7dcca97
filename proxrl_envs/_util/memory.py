"""How much memory there is, and when freed memory goes back to the system."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class _Setting(NamedTuple):
    """One of glibc's allocator, in bytes."""

    number: int
    variable: str
    reusing: int


_TRIM = _Setting(-1, "MALLOC_TRIM_THRESHOLD_", 256 << 20)
_SETTINGS = _TRIM, _Setting(-2, "MALLOC_TOP_PAD_", 64 << 20), _Setting(-3, "MALLOC_MMAP_THRESHOLD_", 32 << 20)
_DEFAULT = 128 << 10  # of all three
_lock, _running = threading.Lock(), 0


def capacity() -> float:
    """The most bytes that this process could hold: the machine's, or less under a container's limit or `ulimit`."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size, and then the physical memory
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    import resource

    limits += os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(each for each in limits if each > 0)


def release() -> None:
    """Allocators keep what a file's arrays took, and the far longer arrays of a whole log cannot reuse it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if trim := _libc("malloc_trim"):
        trim(0)


def reusing(task: Callable[[], T]) -> T:
    """Run a task with an allocator that reuses freed arrays, and put its settings back afterwards.

    Dask starts its workers with a trim threshold under which every array gets new pages from the kernel. That
    doubles the time of work in NumPy.
    """
    global _running
    given = [os.environ.get(each.variable, str(_DEFAULT)) for each in _SETTINGS]
    if _TRIM.variable not in os.environ or not all(map(str.isdecimal, given)) or not (mallopt := _libc("mallopt")):
        return task()
    with _lock:
        _running += 1
        for each in _SETTINGS:
            mallopt(each.number, each.reusing)
    try:
        return task()
    finally:
        with _lock:
            _running -= 1
            if not _running:
                for each, value in zip(_SETTINGS, given, strict=True):
                    mallopt(each.number, int(value))
                release()


def _libc(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
