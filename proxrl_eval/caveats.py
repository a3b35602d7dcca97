"""Warnings that travel with an estimate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caveat:
    """A reason not to believe an estimate.

    Attributes:
        code: A stable name; docs/warnings.md lists them.
        message: The figure, its threshold, and what to try.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


class ProxRLWarning(UserWarning):
    """The category under which an evaluator shows a `Caveat`."""
