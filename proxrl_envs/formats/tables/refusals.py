"""Why a table is refused: all its problems at once, and the options that would mend them."""

import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

_MOST_SHOWN = 30


class Problem(ValueError):
    """One thing wrong. `advice` is said once for all that share it, and `mend` holds options of `Layout`."""

    def __init__(self, cause: str, advice: str = "", **mend: Any) -> None:
        super().__init__(f"{cause}. {advice}" if advice else cause)
        self.cause, self.advice, self.mend = cause, advice, mend


class RefusedTable(ValueError):
    """
    Attributes:
        mend: Options to add, which answer some or all of the problems.
        command_line: The message, with those options as flags.
    """

    def __init__(self, message: str, command_line: str = "", mend: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.command_line, self.mend = command_line or message, dict(mend or {})


@dataclass(eq=False)
class Problems:
    found: list[Problem] = field(default_factory=list)

    @contextmanager
    def gathered(self) -> Iterator[None]:
        """A block that fails is left, and reading goes on to find what else is wrong."""
        try:
            yield
        except ValueError as error:
            if str(error) not in map(str, self.found):
                self.found.append(error if isinstance(error, Problem) else Problem(str(error)))

    def forbid(self, option: str, columns: Collection[str]) -> None:
        """Do not offer an option for these columns."""
        for problem in self.found:
            if any(name in columns for name in problem.mend.get(option, ())):
                problem.mend = {}

    def refusal(self, source: str, given: Mapping[str, Any]) -> RefusedTable:
        """`given` are the options so far: a list in Python replaces the earlier one, whereas a flag adds to it."""
        # A column that is offered for a role is not also a stray one.
        offered = {value for problem in self.found for value in problem.mend.values() if isinstance(value, str)}
        self.found = [problem for problem in self.found if offered.isdisjoint(problem.mend.get("ignore", ()))]
        text, mend = _listed(self.found), _merged([problem.mend for problem in self.found])
        if not mend:
            return RefusedTable(f"{source}: {text}")
        count = sum(bool(problem.mend) for problem in self.found)
        what = f"{count} of them" if count < len(self.found) else "them" if count > 1 else "it"
        whole = {name: [*given[name], *new] if isinstance(new, list) else new for name, new in mend.items()}
        lead, options = f"{source}: {text}. To mend {what}", ", ".join(f"{k}={v!r}" for k, v in whole.items())
        flags = shlex.join(word for name, value in mend.items() for word in _flag(name, value))
        return RefusedTable(f"{lead}, pass {options}; or add the flags: {flags}", f"{lead}, add: {flags}", whole)


def _listed(found: Sequence[Problem]) -> str:
    if len(found) == 1:
        return str(found[0])
    advised, lines = set(), []
    for number, problem in enumerate(found[:_MOST_SHOWN], 1):
        lines.append(f"({number}) {problem.cause if problem.advice in advised else problem}")
        advised.add(problem.advice)
    more = [f"And {len(found) - _MOST_SHOWN:,} more"] * (len(found) > _MOST_SHOWN)
    return ". ".join([f"{len(found):,} problems", *lines, *more])


def _merged(mends: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for mend in mends:
        for name, value in mend.items():
            merged[name] = [*merged.get(name, []), *value] if isinstance(value, list) else value
    return merged


def _flag(name: str, value: Any) -> list[str]:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, list):  # a comma would split a name, so a pattern stands in for it
        value = ",".join(str(item).replace(",", "?") for item in value)
    return [flag] if value is True else [f"{flag}={value}"] if value.startswith("-") else [flag, value]
