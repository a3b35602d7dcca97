"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable

# With the mark between groups of three, "1,234" may be a decimal or a thousand.
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
_WRITTEN = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", **dict.fromkeys("$€£¥")}
)
_SHAPE = str.maketrans("23456789", "1" * 8)  # of the digits, only a leading 0 matters to the form
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf, "infinity": math.inf}


def _narrow(text: str) -> str:
    """Full-width digits and signs as plain ones. NFKC would also turn 10\u00b3 into 103."""
    return "".join(chr(ord(c) - 0xFEE0) if "\uff01" <= c <= "\uff5e" else c for c in text)


def _bare(text: str) -> tuple[str, float]:
    """The digits without currency, percent sign or accountants' brackets, and the factor that those imply."""
    text, factor = (text if text.isascii() else _narrow(text)).translate(_PLAIN).strip(), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1].strip(), -1.0
    return (text[:-1].strip(), factor / 100) if text.endswith("%") else (text, factor)


def to_number(text: str, decimal: str) -> float | None:
    bare, factor = _bare(text)
    if not _WRITTEN[decimal].fullmatch(bare):
        return _WORDS.get(bare.lower())
    return factor * float(re.sub(rf"[^\deE+\-{decimal}]", "", bare).replace(",", "."))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some text can only be read with."""
    shapes = {text.translate(_SHAPE) for text in texts}
    readings = ({mark for mark in ".," if _WRITTEN[mark].fullmatch(_bare(shape)[0])} for shape in shapes)
    return {marks.pop() for marks in readings if len(marks) == 1}
