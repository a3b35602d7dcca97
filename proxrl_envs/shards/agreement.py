"""Reading files again until all make the same choices."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from proxrl_envs.formats.forms import FORM
from proxrl_envs.formats.tables.choices import Choice, Choices, Disagreement, Key
from proxrl_envs.formats.tables.refusals import RefusedTable

T = TypeVar("T")
_MOST_ROUNDS = 12  # one choice can change the evidence for the next, but such chains are short


@dataclass(frozen=True, eq=False)
class Look(Generic[T]):
    """One reading of a file. A file that is refused on its own may be read well under the others' choices."""

    made: Mapping[Key, Choice]
    counts: Mapping[str, tuple[int, ...]]
    found: T | None = None
    refusal: RefusedTable | None = None

    @classmethod
    def at(cls, read: Callable[[], T], choices: Choices) -> "Look[T]":
        """Of a file with no rows, nothing is `found`."""
        try:
            return cls(choices.made, choices.counts, read())
        except RefusedTable as refusal:
            if refusal.is_final and not refusal.is_empty:
                raise
            refusal.__traceback__ = None  # which holds the whole table
            return cls(choices.made, choices.counts, refusal=None if refusal.is_empty else refusal)


def agree(
    paths: Sequence[Path], look: Callable[[Sequence[int], Mapping[Key, Any]], Iterable[Look[T]]]
) -> tuple[dict[Key, Any], list[Look[T]]]:
    """The shared choices, and a look at each file under them. `look` reads some of the files under some choices."""
    looks: dict[int, Look[T]] = {}
    agreed: dict[Key, Any] = {}
    odd = list(range(len(paths)))
    for _ in range(_MOST_ROUNDS):
        looks |= zip(odd, look(odd, agreed), strict=True)
        keys = dict.fromkeys(key for each in looks.values() for key in each.made if key != FORM)
        agreed = {key: _decided(key, looks, paths) for key in keys}
        if odd := _dissenting(looks, agreed):
            continue
        for each in looks.values():
            if each.refusal:
                raise each.refusal
        if not any(each.found for each in looks.values()):
            raise ValueError(f"{paths[0]} has no rows" + ", nor has any other file" * (len(paths) > 1))
        agreed[FORM] = _decided(FORM, looks, paths)  # last, for every other choice shapes it
        if not (odd := _dissenting(looks, agreed)):
            return agreed, list(looks.values())
    raise ValueError(f"{paths[odd[0]]} cannot be read as the other files are; give its columns the same types")


def _decided(key: Key, looks: Mapping[int, Look[Any]], paths: Sequence[Path]) -> Any:
    files, choices = zip(*((paths[i], each.made[key]) for i, each in looks.items() if key in each.made), strict=True)
    try:
        return choices[0].rule([choice.evidence for choice in choices])
    except Disagreement as error:
        raise ValueError(str(error).format(*(files[place] for place in error.places))) from None


def _dissenting(looks: Mapping[int, Look[Any]], agreed: Mapping[Key, Any]) -> list[int]:
    return [i for i, each in looks.items() if any(c.made != agreed.get(key, c.made) for key, c in each.made.items())]
