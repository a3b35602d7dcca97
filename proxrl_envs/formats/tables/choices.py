"""The choices that the reader makes from the data, which all the files of one log must make alike."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

E = TypeVar("E")
T = TypeVar("T")
H = TypeVar("H", bound=Hashable)
Key = tuple[str, ...]


class Choice(NamedTuple):
    """`rule` makes it from each file's evidence. `made` is how it went when this file was read."""

    rule: Callable[[Sequence[Any]], Any]
    evidence: Any
    made: Any


class Disagreement(ValueError):
    """From a rule. The message has `{0}` and `{1}` for the files at these `places` in the evidence."""

    def __init__(self, message: str, *places: int) -> None:
        super().__init__(message)
        self.places = places


@dataclass(eq=False)
class Choices:
    """One reading's choices. A table on its own makes each from its own evidence.

    Attributes:
        agreed: What the files of a log have agreed on so far.
        share: This file's part of that log; `None` for a table on its own.
        settled: The file has been read in this way before, so that evidence and checks can be skipped.
        named: Whether episodes' names are wanted.
        counts: For each note's template, its figures in this file.
    """

    agreed: Mapping[Key, Any] = field(default_factory=dict)
    share: float | None = None
    settled: bool = False
    named: bool = True
    made: dict[Key, Choice] = field(default_factory=dict)
    counts: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def __call__(self, key: Key, rule: Callable[[Sequence[E]], T], evidence: Callable[[], E]) -> T:
        """The evidence and the rule travel between processes, so both must be small. The answer must have `==`."""
        if not (self.settled and key in self.agreed):
            own = evidence()
            self.made[key] = Choice(rule, own, self.agreed[key] if key in self.agreed else rule([own]))
        answer: T = self.made[key].made if key in self.made else self.agreed[key]
        return answer

    def quota(self, total: float) -> float:
        """This file's part of some evidence whose size is `total` for a whole log."""
        return math.inf if self.share is None else self.share * total

    def count(self, notes: list[str], template: str, *figures: int) -> None:
        """A note whose figures add up over files, unless the first is 0. The template has `{#}` for each."""
        self.counts[template] = tuple(map(int, figures))
        notes += [filled(template, figures)] * bool(figures[0])


def filled(template: str, figures: Iterable[int]) -> str:
    for figure in figures:
        template = template.replace("{#}", f"{figure:,}", 1)
    return template


def union(each: Sequence[Iterable[H]]) -> frozenset[H]:
    return frozenset[H]().union(*each)


def total(most: int, each: Sequence[int]) -> int:
    """A sum that matters only up to `most`, so that files that reach it alone need no second reading."""
    return min(sum(each), most)


def literal(text: str) -> str:
    """Users' text, for a `Disagreement`."""
    return text.replace("{", "{{").replace("}", "}}")
