"""Finding a policy's columns by name, in another log or in a raw table.

The names are those of a table's reader: `lab` for a number, `ward=east` for a level, and `lab (missing)` for a marker.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.words import MISSING, folded
from proxrl_envs.data.fields import MARKED
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.names import split_prefix
from proxrl_eval.learning.preferences import windows_of


@dataclass(frozen=True, eq=False)
class KnownColumns:
    """
    Attributes:
        names: Of the observation's columns; empty if the log had none.
        fills: `(columns,)`, what stood for a marked blank in each, or 0.
    """

    names: tuple[str, ...]
    fills: Array

    @classmethod
    def of(cls, data: Trajectories) -> "KnownColumns":
        seen, flags = as_columns(data.steps.observations), data.steps.missing
        marked = np.zeros((1, seen.shape[1]), bool) if flags is None else flags == MARKED
        fills = seen[marked.argmax(0), np.arange(seen.shape[1])] * marked.any(0)
        return cls(data.labels.observations, fills.astype(float))

    def _levels(self, stem: str) -> list[str]:
        return [name[len(stem) + 1 :] for name in self.names if name.startswith(f"{stem}=")]

    def places(self, columns: Sequence[str], used: Array) -> Array:
        """`(2, columns)`: where each column is among `columns`, and where its marker is; -1 for nowhere.

        A level or a marker that the other log lacks is 0 throughout. Any other `used` column must be there.
        """
        place = {folded(name): number for number, name in enumerate(columns)}
        stems, own = {_stem(name) for name in place}, set(map(folded, self.names))
        wanted = {_stem(folded(self.names[number])): _stem(self.names[number]) for number in used}
        plain = {folded(self.names[number]) for number in used} & set(wanted)
        _refuse_lacking([name for key, name in wanted.items() if key not in (place if key in plain else stems)])
        for name, number in place.items():
            if _stem(name) in wanted and name not in own and not name.endswith(MISSING):
                raise ValueError(f"this policy has never seen {columns[number]!r}; it knows only the levels of its log")
        keys = [folded(name) for name in self.names]
        return np.array([[place.get(key + end, -1) for key in keys] for end in ("", MISSING)])

    def taken(self, observations: Array, places: Array) -> Array:
        """The policy's own columns, from observations `(..., columns)`. A marked blank gets the policy's own fill."""
        values, marks = (observations[..., own] * (own >= 0) for own in places)
        return np.where((marks == 1) & np.isin([name + MISSING for name in self.names], self.names), self.fills, values)

    def read(self, source: Any, used: Array, window: int) -> Array:
        """`(rows, window * columns)`, from a DataFrame or a file. Columns that are not `used` are left at 0."""
        from proxrl_envs.formats.tables import sources, values  # pandas loads only on use

        if not self.names:
            raise ValueError("this policy's log did not name its columns; call it on an array instead")
        stems = {number: _stem(self.names[number]) for number in used}
        sheet = sources.open_sheet(source, Layout(), sorted({stem for stem in stems.values() if self._levels(stem)}))
        headers = {folded(split_prefix(header)[1]): header for header in reversed(sheet.frame.columns)}
        needed = [*dict.fromkeys(stems.values()), *["episode"] * (window > 1)]
        _refuse_lacking([stem for stem in needed if folded(stem) not in headers and not self._given(stem, headers)])
        table = np.zeros((len(sheet.frame), len(self.names)))
        for number, stem in stems.items():
            name = self.names[number]
            if folded(name) in headers and name != stem:  # it is encoded already
                stem = name
            header, levels = headers[folded(stem)], self._levels(stem)
            if levels:
                codes, words = values.texts(sheet, header)
                found = np.array([values.action_number(word, levels, sheet.decimal) for word in words])[codes]
                blank = np.array([not word for word in words])[codes]
                if (unknown := (found < 0) & ~blank).any():
                    sheet.refuse(header, unknown, "{} is no level that the policy has seen")
                own = found == levels.index(name[len(stem) + 1 :]) if name.startswith(f"{stem}=") else blank
            else:
                own = values.check_numbers(sheet, header, *values.try_numbers(sheet, header))
                blank = np.isnan(own)
            if blank.any() and stem + MISSING not in self.names:
                sheet.refuse(header, blank, "the value is missing, and the policy's log marked no blank there")
            table[:, number] = blank if name == stem + MISSING else np.where(blank, self.fills[number], own)
        if window == 1:
            return table
        episode = values.texts(sheet, headers["episode"]).codes
        time = (
            values.numbers(sheet, headers["step"], np.ones(len(table), bool), "step")
            if "step" in headers
            else 0 * episode
        )
        order = np.lexsort((time, episode))
        step = np.arange(len(order)) - np.searchsorted(episode[order], episode[order])
        return windows_of(table[order], step, window)[np.argsort(order)]

    def _given(self, stem: str, headers: dict[str, str]) -> bool:
        """Whether a table has a category as its encoded columns, as one that ProxRL wrote does."""
        own = [folded(name) for name in self.names if _stem(name) == stem]
        return bool(own) and all(name in headers for name in own)


def _stem(name: str) -> str:
    return name.removesuffix(MISSING).partition("=")[0]


def _refuse_lacking(names: Sequence[str]) -> None:
    if names:
        listed = ", ".join(map(repr, names[:8])) + f", and {len(names) - 8} more" * (len(names) > 8)
        raise ValueError(f"this policy reads columns that are not among the observations here: {listed}")
