"""What a column's name says of its time: `next_x` beside `x`, or `x_lag`."""

import re
from collections.abc import Collection

from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.names import split_prefix

_WORD = r"(?<![a-z])({})(?![a-z])"
LATER = re.compile(r"next|prime|'$|" + _WORD.format(r"lead|future|after|post|new|tp1|t\+1"))
EARLIER = re.compile(r"prev|" + _WORD.format(r"lag|lagged|last|prior|past|before|old|tm1|t-1"))
_NEXT = re.compile(r"next|'$|" + _WORD.format(r"prime|lead1?|tp1|t\+1"))  # surer words, to be believed on their own


def present_of(name: str, names: Collection[str]) -> str | None:
    """The column of which this one is called the next value."""
    bare, marks = _NEXT.subn("", _plain(name))
    if marks != 1:
        return None
    return next((other for other in names if _letters(_plain(other)) in (_letters(bare), _letters(bare) + "t")), None)


def opens_with_next(name: str) -> bool:
    return bool(re.match(r"next[\W_]", _plain(name)))


def _plain(name: str) -> str:
    return folded(split_prefix(name)[1])


def _letters(name: str) -> str:
    return re.sub(r"[^\w']|_", "", name)
