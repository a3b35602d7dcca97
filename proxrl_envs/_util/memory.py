"""Handing freed memory back to the system."""

import ctypes
import sys


def release() -> None:
    """Allocators keep what a file's arrays took, and the far longer arrays of a whole log cannot reuse it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
