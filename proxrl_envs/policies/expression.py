"""The text of a rule, parsed and then worked out with NumPy. None of it is ever run as code."""

import ast
import keyword
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple, NoReturn

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded

PREVIOUS = "previous_action"
_MOST_CHARACTERS, _MOST_DEPTH = 10_000, 100
_WORD = re.compile(
    r"""(?P<label>'[^']*'|"[^"]*")|(?P<name>`[^`]+`|[^\W\d]\w*)|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"""
    r"|(?P<other>//|<>|<<|>>|=[<>]|&&|\|\|)|(?P<sign>\*\*|[<>=!]=|[-+*/<>(),])|\S"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_KEYWORDS = ("and", "or", "not", "in", "if", "else")
_ODD_NAME = "Put a column's name in backticks if it is a word of Python, or has spaces, dots or other odd characters"
_REMEDIES = {
    word: f"Write {remedy}"
    for remedy, words in {
        "'=='": "= is",
        "'!='": "<>",
        "'<='": "=< \u2264",
        "'>='": "=> \u2265",
        "'and'": "& && AND",
        "'or'": "| || OR",
        "'not'": "! ~ NOT",
        "'**'": "^",
        "a list in round brackets, and a column by its name alone": "[",
        "plain quotes or backticks, in pairs": "' \" ` \u2018 \u2019 \u201c \u201d",
        "a choice as A if test else B": "? then elif",
    }.items()
    for word in words.split()
}
_ARITHMETIC: dict[type, np.ufunc] = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply}
_ARITHMETIC |= {ast.Div: np.divide, ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive}
_ORDER: dict[type, np.ufunc] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_ANSWERS = dict.fromkeys(["true", "yes", "t", "y"], 1.0) | dict.fromkeys(["false", "no", "f", "n"], 0.0)


@lru_cache(maxsize=8192)
def number_of(label: str) -> float:
    """Yes is 1 and no is 0. NaN for a label that is no number."""
    return float(label) if _NUMBER.fullmatch(label) else _ANSWERS.get(folded(label), math.nan)


def place_of(wanted: str | float, labels: Sequence[str]) -> int:
    """The position of a label or a number among labels, however it is spelled; -1 if it is none of them."""
    if isinstance(wanted, str):
        # As in a table, "A" and "a" may well be two labels.
        keys = [word if len(word) < 2 else folded(word).removesuffix(".") for word in (wanted.strip(), *labels)]
        if keys[0] in keys[1:]:
            return labels.index(wanted) if wanted in labels else keys.index(keys[0], 1) - 1
        wanted = number_of(wanted)
    return next((place for place, label in enumerate(labels) if math.isclose(number_of(label), wanted)), -1)


class Expression:
    """A text that keeps to the grammar. Every number, label and name in its `tree` is an `ast.Name`."""

    def __init__(self, text: str) -> None:
        if not text.strip() or len(text) > _MOST_CHARACTERS:
            raise ValueError(f'a rule needs from 1 to {_MOST_CHARACTERS:,} characters, as in "age > 65"')
        self.text, self.words = text, list(_WORD.finditer(text))
        self.names: dict[str, ast.expr] = {}
        # Python sees only signs, keywords and blanks. Each has a line, so a node's line number finds its word.
        source = " \\\n".join(map(self._masked, self.words))
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            self._too_deep()
        except SyntaxError as error:
            if "too many" in error.msg:
                self._too_deep()
            if "'else'" in error.msg:
                self._refuse(next(word for word in self.words[::-1] if word[0] == "if"), "needs an 'else'")
            word = self.words[min(error.lineno or 1, len(self.words)) - 1]
            if "closed" in error.msg or "unmatched" in error.msg:
                self._refuse(word, "has no matching bracket")
            hint = _REMEDIES.get(word[0], _ODD_NAME if word.lastgroup == "name" else "Something is missing beside it")
            self._refuse(word, f"cannot stand there. {hint}")
        self._check(self.tree, 0)

    def word(self, node: ast.expr) -> re.Match[str]:
        return self.words[node.lineno - 1]

    def name(self, node: ast.expr) -> str | None:
        word = self.word(node)
        is_name = isinstance(node, ast.Name) and word.lastgroup == "name" and folded(word[0]) not in ("true", "false")
        return word[0].strip("`") if is_name else None

    def refuse(self, node: ast.expr, problem: str) -> NoReturn:
        self._refuse(self.word(node), problem, self.words[(node.end_lineno or 0) - 1].end())

    def _refuse(self, word: re.Match[str], problem: str, end: int | None = None) -> NoReturn:
        whole, part = (
            s if len(s) < 100 else f"{s[:97]}..." for s in (self.text, self.text[word.start() : end or word.end()])
        )
        shown = part if word.lastgroup == "label" and part == word[0] and part.isprintable() else repr(part)
        raise ValueError(f"in the rule {whole!r}, {shown} at character {word.start() + 1} {problem}") from None

    def _too_deep(self) -> NoReturn:
        raise ValueError(
            f"a rule may nest or chain at most {_MOST_DEPTH} operations; write this one as a function"
        ) from None

    def _masked(self, word: re.Match[str]) -> str:
        if word.lastgroup == "sign" or word[0] in _KEYWORDS:
            return word[0]
        if word.lastgroup in (None, "other") or (keyword.iskeyword(word[0]) and word[0] not in ("True", "False")):
            hint = _REMEDIES.get(word[0], _ODD_NAME)
            self._refuse(word, f"is not allowed. {hint}")
        if word.lastgroup == "number" and math.isinf(float(word[0])):
            self._refuse(word, "is too large")
        return "_"

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > _MOST_DEPTH:
            self._too_deep()
        parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        if isinstance(node, ast.Compare):
            for op, right in zip(node.ops[:-1], node.comparators, strict=False):
                if isinstance(op, ast.In | ast.NotIn):
                    self.refuse(right, "must end its comparison. Join the next one with 'and'")
            parts[-1:] = _members(node.ops[-1], parts[-1])
        elif isinstance(node, ast.Call):
            self.refuse(node, "is a call, and a rule has no functions. " + _ODD_NAME)
        elif not isinstance(node, ast.Name | ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.IfExp):
            self.refuse(node, "is not allowed. A list may only follow 'in', and a number has no commas")
        elif name := self.name(node):
            self.names.setdefault(name, node)
        for part in parts:
            self._check(part, depth + 1)


def _members(op: ast.cmpop, right: ast.expr) -> list[ast.expr]:
    return right.elts if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.Tuple) else [right]


class Operand(NamedTuple):
    """What a part of a rule comes to.

    Attributes:
        cells: `(m,)`, or `()` for a constant. Truths or numbers, NaN for none; with `levels`, codes, -1 for none.
        is_single: It is a float32 column, so what it is compared with is rounded as its cells were.
    """

    node: ast.expr
    cells: Array
    levels: Sequence[str] | None = None
    is_single: bool = False

    @property
    def constant(self) -> str | float | None:
        return None if self.cells.ndim else self.levels[0] if self.levels else float(self.cells)


@dataclass(frozen=True)
class Calculation:
    """An expression on a batch of rows. On no rows, it finds every fault that does not depend on the values.

    `live` marks the rows that reach a part. Only they can fail in it, as in `x != 0 and 1 / x > 2`.
    """

    expression: Expression
    column: Callable[[str, ast.expr], Operand]

    def branches(self, node: ast.expr, live: Array) -> Iterator[tuple[Array, Operand]]:
        """Each result that `if` and `else` choose among, with its rows."""
        if isinstance(node, ast.IfExp):
            test = self._truth(node.test, live)
            yield from self.branches(node.body, live & test)
            yield from self.branches(node.orelse, live & ~test)
        elif name := self.expression.name(node):
            yield live, self.column(name, node)
        else:
            yield live, self._term(node, live)

    def require(self, term: Operand, live: Array) -> None:
        """Refuses a value that some row lacks."""
        if (live & (term.cells < 0 if term.levels else np.isnan(term.cells))).any():
            name = self.expression.name(term.node) or ""
            if folded(name) == PREVIOUS:
                self.expression.refuse(term.node, "has no value at the first step. Write ... if step > 0 else ...")
            self.expression.refuse(term.node, f"is blank in some rows. Write ... if `{name} (missing)` else ...")

    def _term(self, node: ast.expr, live: Array) -> Operand:
        if isinstance(node, ast.Compare):
            return Operand(node, self._chain(node, live))
        if isinstance(node, ast.BoolOp):
            is_and, undecided = isinstance(node.op, ast.And), live
            for part in node.values:
                undecided = undecided & (self._truth(part, undecided) == is_and)
            return Operand(node, undecided == is_and)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return Operand(node, ~self._truth(node.operand, live))
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            with np.errstate(all="ignore"):
                cells = np.asarray(_ARITHMETIC[type(node.op)](*[self._amount(part, live) for part in parts]))
            if (live & ~np.isfinite(cells)).any():
                problem = "divides by zero, overflows or has no real value in some rows"
                self.expression.refuse(node, f"{problem}. Test for those first, as in x != 0 and 1 / x > 2")
            return Operand(node, cells)
        word = self.expression.word(node)
        if word.lastgroup == "label":
            return Operand(node, np.array(0), [word[0][1:-1]])
        return Operand(node, np.array(float(word[0]) if word.lastgroup == "number" else folded(word[0]) == "true"))

    def _numbers(self, term: Operand) -> Array:
        if term.levels is None:
            return term.cells.astype(float, copy=False)
        numbers = np.array([*map(number_of, term.levels), np.nan])
        if np.isnan(numbers[:-1]).any():
            hint = f" Its labels are {listed(term.levels)}." * term.cells.ndim
            problem = f"is neither a number nor true or false.{hint} Compare labels with a category, by ==, != or in"
            self.expression.refuse(term.node, problem)
        return np.asarray(numbers[term.cells])

    def _amount(self, node: ast.expr, live: Array) -> Array:
        amount = None
        for rows, term in self.branches(node, live):
            self.require(term, rows)
            amount = self._numbers(term) if amount is None else np.where(rows, self._numbers(term), amount)
        return np.asarray(amount)

    def _truth(self, node: ast.expr, live: Array) -> Array:
        truth = np.zeros_like(live)
        for rows, term in self.branches(node, live):
            if term.node is node and term.constant is not None and term.cells.dtype != bool:
                self.expression.refuse(node, "is not a test. To allow several values, write x in (a, b)")
            truth |= rows & (np.abs(self._numbers(term)) > 0)
        return truth

    def _chain(self, node: ast.Compare, live: Array) -> Array:
        left = list(self.branches(node.left, live))
        for op, part in zip(node.ops, node.comparators, strict=True):
            right = [branch for member in _members(op, part) for branch in self.branches(member, live)]
            holds = np.zeros_like(live)
            for (rows, a), (others, b) in product(left, right):
                holds |= rows & others & self._compare(_ORDER.get(type(op), np.equal), a, b)
            left, live = right, live & (holds != isinstance(op, ast.NotEq | ast.NotIn))
        return live

    def _compare(self, compare: np.ufunc, a: Operand, b: Operand) -> Array:
        for one, other in ((a, b), (b, a)) if compare is np.equal else ():
            if one.levels and one.constant is None and other.constant is not None:
                if (place := place_of(other.constant, one.levels)) < 0:
                    name = self.expression.name(one.node)
                    self.expression.refuse(other.node, f"is no label of {name!r}. Its labels are {listed(one.levels)}")
                return np.asarray(one.cells == place)
        if compare is np.equal and a.levels and b.levels:
            places = np.array([*(place_of(level, a.levels) for level in b.levels), -1])
            return np.asarray((a.cells == places[b.cells]) & (a.cells >= 0))
        kind = np.float32 if a.is_single or b.is_single else np.float64
        with np.errstate(over="ignore"):
            return np.asarray(compare(self._numbers(a).astype(kind), self._numbers(b).astype(kind)))


def listed(words: Sequence[str]) -> str:
    return ", ".join(map(repr, words[:20])) + ", ..." * (len(words) > 20)
