"""The columns of a table that is one of many: those of its folders, and the order that all share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.choices import Disagreement, literal
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.names import matching, split_prefix
from proxrl_envs.formats.tables.sheet import Sheet


def aligned(sheet: Sheet, layout: Layout, partition: Mapping[str, str]) -> Sheet:
    """`partition` has the value that the file's folders give to more columns, as `site=A/` does."""
    own = {_key(name): (name, sheet.frame[name]) for name in sheet.names}
    for name, value in partition.items():
        own.setdefault(_key(name), (name, _constant(sheet, value)))
    if sheet.choices.share is None or len(own) < len(sheet.names):  # "x" beside "observation:x"
        return sheet
    names = sheet.choices(("columns",), partial(_shared, layout.ignore), lambda: [name for name, _ in own.values()])
    decimal = sheet.choices(("decimal",), _only_mark, lambda: sheet.decimal)
    columns = {name: own[_key(name)][1] if _key(name) in own else _constant(sheet, "") for name in names}
    return replace(sheet, frame=pd.DataFrame(columns, copy=False), decimal=sheet.decimal or decimal)


def _constant(sheet: Sheet, value: str) -> pd.Series:
    cells = pd.Categorical.from_codes(np.zeros(len(sheet.frame), np.int8), pd.Index([value], dtype=object))
    return pd.Series(cells, sheet.frame.index)


def _key(name: str) -> str:
    """`to_table` vouches for a column by a prefix only in the files where it seems to leak."""
    return folded(split_prefix(name, ["observation"])[1])


def _shared(ignore: Sequence[str], each: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """In the first file's order. A column that is ignored, or has only the types of rows, may be absent."""
    places = {tuple(names): place for place, names in reversed(list(enumerate(each)))}
    names: dict[str, str] = {}
    for own in sorted(places, key=places.__getitem__):
        names |= {_key(name): name for name in own if len(name) > len(names.get(_key(name), ""))}
        for holder, lacker in ((0, places[own]), (places[own], 0)):
            present = {"row_type", *map(_key, each[lacker])}
            absent = (name for name in each[holder] if _key(name) not in present)
            if odd := [name for name in absent if not any(matching(wanted, [name]) for wanted in ignore)]:
                listed = f"the column{'s' * (len(odd) > 1)} {literal(', '.join(map(repr, odd[:12])))}"
                cause = f"{{1}} lacks {listed}, which {{0}} has" if lacker else f"{{0}} has {listed}, which {{1}} lacks"
                advice = (
                    "Mend the file, or leave out what differs with the ignore option (--ignore on the command line)"
                )
                raise Disagreement(f"{cause}. {advice}", holder, lacker)
    return tuple(names.values())


def _only_mark(each: Sequence[str | None]) -> str | None:
    marks = set(each) - {None}
    return marks.pop() if len(marks) == 1 else None
