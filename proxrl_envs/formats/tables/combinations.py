"""The labels of actions that combine several columns, such as `antibiotics=1+ventilation=0`."""

import re
from collections.abc import Sequence

from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables import values


def label_of(columns: Sequence[str], parts: Sequence[str]) -> str:
    # No comma, which separates the items of a flag.
    return "+".join(f"{column}={part}" for column, part in zip(columns, parts, strict=True))


def parts_of(word: str, columns: Sequence[str]) -> list[str] | None:
    """Each column's value, from `a=1+b=0` in any order or from `1+0`. Commas may stand for the plus signs."""
    names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
    lead, *pairs = re.split(rf"(?:^|[+,;])\s*({names})\s*=", word, flags=re.IGNORECASE)
    if pairs:
        given = dict(zip(map(folded, pairs[::2]), pairs[1::2], strict=True))
        if lead or len(pairs) != 2 * len(columns):
            return None
        parts = [given.get(folded(column), "") for column in columns]
    else:
        parts = word.split(next((mark for mark in "+;" if mark in word), ","))
    parts = [values.as_text(part) for part in parts]
    return parts if len(parts) == len(columns) and all(parts) else None


def action_numbers(
    words: Sequence[str], known: Sequence[str], decimal: str | None, columns: Sequence[str] = ()
) -> list[int]:
    """The position of each word among the known labels, or -1. Without `columns`, the labels show what they combine."""
    columns = columns or re.findall(r"(?:^|\+)([^+=]+)=", known[0])
    parsed = (parts_of(label, columns) for label in known if len(columns) > 1)
    number = {tuple(parts): action for action, parts in enumerate(parsed) if parts}
    levels = [list(dict.fromkeys(level)) for level in zip(*number, strict=True)]

    def combined(word: str) -> int:
        if not number or (parts := parts_of(word, columns)) is None:
            return -1
        places = [values.action_number(part, level, decimal) for part, level in zip(parts, levels, strict=True)]
        return -1 if -1 in places else number.get(tuple(map(list.__getitem__, levels, places)), -1)

    return [whole if (whole := values.action_number(word, known, decimal)) >= 0 else combined(word) for word in words]
