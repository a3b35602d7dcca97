"""A target policy that is written over a log's column names."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NoReturn

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.words import folded
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.policies.expression import (
    PREVIOUS,
    Calculation,
    Expression,
    Operand,
    listed,
    number_of,
    place_of,
)
from proxrl_envs.policies.protocol import History, Reads

_NUMBERED = re.compile(r"x(0|[1-9][0-9]{0,8})")
_STAND_IN = re.compile(r"observation(\[\d+\])?")  # what an environment calls a column that has no name
_parsed = lru_cache(maxsize=256)(Expression)  # so that a rule holds, and pickles, only its text


@dataclass(frozen=True, repr=False)
class Rule:
    """A policy such as `Rule("cd4 < 350 or previous_action == 1")`, in the table's own units and labels.

    The text is parsed, and never run. It may hold numbers, quoted labels, `True` and `False`; columns, in any letter
    case and in backticks if their names are odd, or `x0`, `x1`, ... if they have none; `step`, from 0, and
    `previous_action`; comparisons and `in (...)`; `+ - * / **`; `and`, `or` and `not`; and `A if test else B`.

    It gives an action's label. With two actions such as 0 and 1, or no and yes, it may give true or false instead.
    For continuous actions it gives the dose.
    A blank category, like `previous_action` at the first step, fails every comparison but `!=` and `not in`.

    Args:
        text: The rule.
    """

    text: str
    _never_draws = True

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise TypeError(f'a rule is a text, such as "age > 65"; got {self.text!r}')
        _parsed(self.text)

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"

    @property
    def reads(self) -> Reads:
        """What `act` is to be shown."""
        return _BoundRule(self.text).reads

    def act(self, history: History) -> Array:
        """The actions `(m,)`, where the columns are `x0`, `x1`, ... and the actions are numbers."""
        return _BoundRule(self.text).act(history)

    @property
    def _reads_previous_action(self) -> bool:
        return PREVIOUS in map(folded, _parsed(self.text).names)

    def _by_name(self, columns: Sequence[str], actions: Sequence[str], doses: DoseSpace | None = None) -> "_BoundRule":
        """For observations with these columns and actions with these labels. Either is empty if it has no names."""
        if doses and doses.size > 1:
            raise ValueError(f"a rule gives one number, and these actions have {doses.size} dimensions; use a function")
        if doses and _BoundRule(self.text, tuple(columns)).reads.window is None:
            raise ValueError(
                "a rule for doses cannot read previous_action; add the previous dose to the log as a column"
            )
        bound = _BoundRule(self.text, tuple(columns), () if doses else tuple(actions), doses is not None)
        bound.act(History.of_windows(np.zeros((0, 1, len(columns))), 0))  # a trial on no rows finds what is unknown
        return bound


@dataclass(frozen=True)
class _BoundRule:
    text: str
    columns: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    gives_doses: bool = False
    _never_draws = True

    @cached_property
    def _places(self) -> dict[str, int | dict[str, int]]:
        """For each name in the rule, the place of its column, or of each of its levels. Empty if it has none."""
        return {name: self._find(name) for name in _parsed(self.text).names}

    def _find(self, name: str) -> int | dict[str, int]:
        for spelled in (str, folded):
            key, levels = spelled(name), dict[str, int]()
            for place, column in enumerate(self.columns):
                if spelled(column) == key:
                    return place
                levels |= {
                    column[i + 1 :]: place for i, c in enumerate(column) if c == "=" and spelled(column[:i]) == key
                }
            if levels:
                return levels
        numbered = all(map(_STAND_IN.fullmatch, self.columns)) and _NUMBERED.fullmatch(folded(name))
        return int(numbered[1]) if numbered else {}

    @property
    def reads(self) -> Reads:
        built_in = {folded(name) for name, place in self._places.items() if place == {}}
        return Reads(window=None) if PREVIOUS in built_in else Reads(step="step" in built_in)

    def results(self, history: History) -> list[tuple[Array, Operand]]:
        """What the rule gives, as truths, numbers or labels, each with the rows that get it."""
        calculation = Calculation(_parsed(self.text), partial(self._column, history))
        results = list(calculation.branches(calculation.expression.tree, np.ones(len(history.observations), bool)))
        for rows, term in results:
            calculation.require(term, rows)
        return results

    def act(self, history: History) -> Array:
        chosen = np.zeros(len(history.observations), float if self.gives_doses else np.int64)
        for rows, term in self.results(history):
            if self.gives_doses:
                if term.cells.dtype == bool or term.levels or isinstance(term.constant, str):
                    _parsed(self.text).refuse(term.node, "is no dose. Give a number, as in 50 if ... else 0")
                chosen[rows] = np.broadcast_to(term.cells, rows.shape)[rows]
            elif term.cells.dtype == bool:
                chosen[rows] = np.broadcast_to(term.cells == self._true_action(term), rows.shape)[rows]
            elif term.constant is not None:
                chosen[rows] = self._action(term, term.constant)
            else:
                found, codes = np.unique(term.cells[rows], return_inverse=True)
                given = [term.levels[each] if term.levels else each for each in found.tolist()]
                chosen[rows] = np.array([self._action(term, each) for each in given], np.int64)[codes]
        return chosen

    def _true_action(self, term: Operand) -> int:
        labels = self.actions or ("0", "1")
        if len(labels) != 2 or [number_of(label) for label in labels].count(1) != 1:
            _parsed(self.text).refuse(
                term.node,
                f"is true or false, which does not choose among the actions {listed(labels)}. Name them, as in "
                f"{labels[0]!r} if ... else {labels[-1]!r}",
            )
        return place_of(1, labels)

    def _action(self, term: Operand, given: str | float) -> int:
        if self.actions:
            action = place_of(given, self.actions)
        else:
            number = number_of(given) if isinstance(given, str) else given
            action = int(number) if number % 1 == 0 and number < 2**31 else -1
        if action < 0:
            gives = f"gives {repr(given).removesuffix('.0')}, which " * term.cells.ndim
            known = listed(self.actions) or "numbered from 0"
            _parsed(self.text).refuse(term.node, f"{gives}is not an action. The actions are {known}")
        return action

    def _column(self, history: History, name: str, node: ast.expr) -> Operand:
        place, seen = self._places[name], as_columns(history.observations[:, -1])
        m, width = seen.shape
        if isinstance(place, int):
            if place < width:
                is_single = seen.dtype == np.float32
                return Operand(
                    node, _as_written(seen[:, place]) if is_single else seen[:, place].astype(float), None, is_single
                )
            if not width:  # in the trial, where unnamed columns cannot yet be counted
                return Operand(node, np.zeros(m))
        elif place:
            hot = seen[:, list(place.values())]
            return Operand(node, np.where(hot.any(1), hot.argmax(1), -1), list(place))
        elif folded(name) == "step":
            return Operand(node, np.full(m, history.step, float))
        elif folded(name) == PREVIOUS:
            last = history.actions[:, -1].astype(np.int64) if history.actions.shape[1] else np.full(m, -1)
            return (
                Operand(node, last, self.actions) if self.actions else Operand(node, np.where(last < 0, np.nan, last))
            )
        return self._refuse_unknown(name, node, width)

    def _refuse_unknown(self, name: str, node: ast.expr, width: int) -> NoReturn:
        names = list(dict.fromkeys(column.partition("=")[0] for column in self.columns))
        hint = checks.suggestion(name, [*names, "step", PREVIOUS])
        if name in self.actions or any(column.endswith(f"={name}") for column in self.columns):
            hint = f" Put a label in quotes: {name!r}."
        known = listed(names or [f"x{i}" for i in range(width)]) or "x0, x1, ..."
        _parsed(self.text).refuse(
            node,
            f"is not a column.{hint} A policy sees only the observation columns, never private, ignored or outcome "
            f"ones. They are {known}",
        )


def _as_written(cells: Array) -> Array:
    """The short decimals that float32 cells stand for, so that `x * 10 <= 1` holds where the table said 0.1."""
    written = exact = cells.astype(float)
    with np.errstate(all="ignore"):
        for digits in (7, 6):
            scale = 10 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(exact))), 0)
            short = np.round(exact * scale) / scale
            written = np.where(short.astype(np.float32) == cells, short, written)
    return written
