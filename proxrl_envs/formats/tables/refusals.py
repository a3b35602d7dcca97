"""Why a table is refused: all its problems at once, and the options that would mend them."""

import re
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

_SHOWN = 3  # of the columns that have one problem
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_COLUMN = re.compile(rf"column ({_QUOTED})")
_PARTICULARS = re.compile(rf"(?<!\w){_QUOTED}| \([\d,]+ more rows are like it\)|\d[\d,]*")
_SHAPING = {"wide", "episode", "step", "action", "reward", "outcome", "irregular_steps", "drop_incomplete"}


class TableProblem(ValueError):
    """One thing wrong. `advice` is said once for all that share it, and `mend` holds options of `Layout`."""

    is_final = False  # as of a `RefusedTable`

    def __init__(self, cause: str, advice: str = "", **mend: Any) -> None:
        super().__init__(f"{cause}. {advice}" if advice else cause)
        self.cause, self.advice, self.mend = cause, advice, mend


class Blank(TableProblem):
    """A step has no action or reward, or an episode no outcome."""


class NoRows(TableProblem):
    """Nothing is there to read, which one file among many may well be."""


class RefusedTable(ValueError):
    """
    Attributes:
        mend: Options to add, which answer some or all of the problems.
        command_line: The message, with those options as flags.
        is_empty: The table has no rows.
        is_final: No other file of the same log could make it readable.
    """

    is_empty = is_final = False

    def __init__(self, message: str, command_line: str = "", mend: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.command_line, self.mend = command_line or message, dict(mend or {})


@dataclass(eq=False)
class Problems:
    found: list[TableProblem] = field(default_factory=list)

    @contextmanager
    def gathered(self) -> Iterator[None]:
        """A block that fails is left, and reading goes on to find what else is wrong."""
        try:
            yield
        except ValueError as error:
            if str(error) not in map(str, self.found):
                self.found.append(error if isinstance(error, TableProblem) else TableProblem(str(error)))

    def forbid(self, option: str, columns: Collection[str]) -> None:
        """Do not offer an option for these columns."""
        for problem in self.found:
            if any(name in columns for name in problem.mend.get(option, ())):
                problem.mend = {}

    def offer(self, kind: type[TableProblem], advice: str, **mend: Any) -> None:
        """Give all problems of a kind this remedy, if they have none."""
        self.found = [
            TableProblem(each.cause, advice, **mend) if isinstance(each, kind) and not each.mend else each
            for each in self.found
        ]

    def of_shape(self) -> "Problems":
        """Those whose remedy changes what the rows and columns are taken for."""
        return Problems([problem for problem in self.found if problem.mend.keys() & _SHAPING])

    def mended(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options to change. A list replaces the one `given` so far, and so it repeats its items."""
        mend = _merged([problem.mend for problem in self.found])
        return {name: [*given[name], *new] if isinstance(new, list) else new for name, new in mend.items()}

    def refusal(self, source: str, given: Mapping[str, Any]) -> RefusedTable:
        text, mend = _listed(self.found), _merged([problem.mend for problem in self.found])
        if not mend:
            return RefusedTable(f"{source}: {text}")
        count = sum(bool(problem.mend) for problem in self.found)
        what = f"{count} of them" if count < len(self.found) else "them" if count > 1 else "it"
        whole = self.mended(given)
        gap = "\n" if len(self.found) > 1 else ". "
        lead, options = f"{source}: {text}{gap}To mend {what}", ", ".join(f"{k}={v!r}" for k, v in whole.items())
        flags = shlex.join(word for name, value in mend.items() for word in _flag(name, value))
        return RefusedTable(f"{lead}, pass {options}; or add the flags: {flags}", f"{lead}, add: {flags}", whole)


def _listed(found: Sequence[TableProblem]) -> str:
    """A line for each remedy."""
    if len(found) == 1:
        return str(found[0])
    remedies: dict[str, dict[str, list[TableProblem]]] = {}
    for problem in found:
        kind = _PARTICULARS.sub("", problem.cause)
        remedies.setdefault(problem.advice or kind, {}).setdefault(kind, []).append(problem)
    lines = [f"{len(found):,} problems."]
    for kinds in remedies.values():
        groups = list(kinds.values())
        lines.append(". ".join(filter(None, [*map(_together, groups), groups[0][0].advice])))
    return "\n- ".join(lines)


def _together(alike: Sequence[TableProblem]) -> str:
    """Problems that differ only in their column, row and value."""
    columns = list(dict.fromkeys(named[1] for each in alike if (named := _COLUMN.search(each.cause))))
    if len(alike) < _SHOWN or len(columns) < len(alike):
        return "; ".join(each.cause for each in alike)
    what = "missing values" if list(alike[0].mend) == ["missing"] else "the same problem"
    names = ", ".join(columns[:_SHOWN]) + f", and {len(columns) - _SHOWN:,} more" * (len(columns) > _SHOWN)
    return f"{len(columns):,} columns have {what} ({names}). The first: {alike[0].cause}"


def _merged(mends: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for mend in mends:
        for name, value in mend.items():
            merged[name] = list(dict.fromkeys([*merged.get(name, []), *value])) if isinstance(value, list) else value
    return merged


def _flag(name: str, value: Any) -> list[str]:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, list):  # a comma would split a name, so a pattern stands in for it
        value = ",".join(
            item.replace(",", "?") if isinstance(item, str) else str(item).removesuffix(".0") for item in value
        )
    return [flag] if value is True else [f"{flag}={value}"] if value.startswith("-") else [flag, value]
