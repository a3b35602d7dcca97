"""Learning from some rows, and doing exactly the same to others."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Lessons:
    """All that a computation learned from its rows, in order: means, slopes, and which way each choice went.

    Code asks for each such thing as `learned(lambda: ...)`. The first run works it out, and a `replay` on other rows
    is given the same answers. Anything that shapes the code's path must be asked for in this way.
    """

    def __init__(self, kept: list[Any] | None = None) -> None:
        self.is_first, self._kept, self._next = kept is None, [] if kept is None else kept, 0

    def __call__(self, learn: Callable[[], T]) -> T:
        if self.is_first:
            return self.keep(learn())
        found: T = self.recall()
        return found

    def keep(self, lesson: T) -> T:
        self._kept.append(lesson)
        return lesson

    def recall(self) -> Any:
        self._next += 1
        return self._kept[self._next - 1]

    def replay(self) -> "Lessons":
        return Lessons(self._kept)


class _Forgotten(Lessons):
    def keep(self, lesson: T) -> T:
        return lesson


ONCE = _Forgotten()  # for a computation that is never replayed
