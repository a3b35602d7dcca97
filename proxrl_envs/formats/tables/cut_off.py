"""Signs that a text file ends in the middle of its last row."""

import re
from collections import Counter
from collections.abc import Sequence

_NUMBER = re.compile(r"[+-]?(\d*)((?:[.,]\d*)?(?:[eE][+-]?\d*)?)")
_UNFINISHED = re.compile(r"[+-]?\d+[.,]|[+-]|[+-]?[\d.,]+[eE]([+-]0?)?")
_SHAPE = str.maketrans("123456789E+", "000000000e-")
# How many other cells it takes to show a habit: one that is plain to see, and one that chance could mimic.
_FEW, _SOME, _MANY = 3, 8, 100


def cut_short(rows: Sequence[Sequence[str]]) -> str | None:
    """Why the last of these rows, which has no line end, looks incomplete; None if it looks like the others."""
    others, last = [row for row in rows[:-1] if len(row) > 1], rows[-1] if rows else []
    if len(others) < _FEW or len(last) < 2:
        return None
    if any(not cell and all(all(row[i : i + 1]) for row in others) for i, cell in enumerate(last[:-1])):
        return None  # a total or a footnote
    if len(last) < min(map(len, others)):
        return "it has fewer cells than the others"
    cell, column = last[-1].strip(), [row[len(last) - 1].strip() for row in others if len(row) >= len(last)]
    if len(column) >= _FEW and cell not in column and (_opens_a_label(cell, column) or _lacks_digits(cell, column)):
        example = max(column, key=len)
        return f"its last cell, {cell[:60]!r}, is shorter than others in its column, such as {example[:60]!r}"
    return None


def _opens_a_label(cell: str, column: list[str]) -> bool:
    """The column repeats a few values, and this is only the start of one."""
    counts = Counter(column)
    settled = len(column) >= _SOME * len(counts) and min(counts.values()) > 1
    return (settled or (not cell and len(column) >= _SOME)) and any(other.startswith(cell) for other in counts)


def _lacks_digits(cell: str, column: list[str]) -> bool:
    numbers = [match for other in column if (match := _NUMBER.fullmatch(other)) and any(match.groups())]
    if len(numbers) < _FEW or not cell or not (own := _NUMBER.fullmatch(cell)):
        return False
    tail, tails = own[2].translate(_SHAPE), {match[2].translate(_SHAPE) for match in numbers}
    if _UNFINISHED.fullmatch(cell) and (not own[1] or tail not in tails):
        return True
    if tail in tails:
        # A whole number that has lost a digit is a tenth of what it was.
        sizes = [float(match[1] or 0) for match in numbers]
        return not tail and len(sizes) >= _SOME and 4 * float(own[1] or 0) < min(sizes) > max(sizes) / 10 >= 1
    lost = min((len(other) - len(tail) for other in tails if other.startswith(tail)), default=0)
    # A writer that keeps the zeros of 1.50 or 2.0 drops them nowhere.
    padded = any(match[2].endswith("0") for match in numbers) and (len(tails) == 1 or not tail)
    needed = _FEW if padded or lost > 3 else _SOME if len(tails) == 1 or lost > 2 else _MANY
    return lost > 0 and len(numbers) >= needed
