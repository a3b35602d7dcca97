"""Progress bars."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import TypeVar

T = TypeVar("T")


def with_progress(items: Iterable[T], total: int, description: str, show: bool = True) -> Iterable[T]:
    """A bar on standard error, and only when a person is watching it."""
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    watched = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal  # a notebook's bar needs it
    return track(items, description, total, console=console, transient=True) if show and watched else items
