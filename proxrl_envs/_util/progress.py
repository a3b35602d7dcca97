"""Progress bars."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def with_progress(items: Iterable[T], total: int, description: str, show: bool = True) -> Iterable[T]:
    """A bar on standard error, and only when a person is watching it."""
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    watched = console.is_terminal or console.is_jupyter
    return track(items, description, total, console=console, transient=True) if show and watched else items
