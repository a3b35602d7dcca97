"""One column's cells as numbers, labels or flags. Text is parsed once for each distinct value."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.data.steps import MAX_MAGNITUDE
from proxrl_envs.formats.tables.choices import Disagreement, literal, union
from proxrl_envs.formats.tables.layout import MAX_CATEGORIES
from proxrl_envs.formats.tables.numbers import decimal_marks, to_number
from proxrl_envs.formats.tables.sheet import Sheet, factorised
from proxrl_envs.formats.tables.text import unguarded

_MISSING = {"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N"}
_NO_NUMBER = {"", "na", "n/a", "nan", "null", "#n/a", "-", "--", "\u2013", "\u2014", "?", "."}
_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y", "x", "wahr", "vrai"], True)
_FLAGS |= dict.fromkeys(["0", "false", "f", "no", "n", "falsch", "faux", ""], False)
_TYPESET = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_BARE = re.compile(r"[\w./:-]*", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)(?:[.,]0+)?")
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")
_PLAINLY = 20  # cells that show a file's column to be of numbers, or of words


class Coded(NamedTuple):
    codes: Array  # -1 where the value is missing
    names: list[str]


def as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    text = (value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)).strip()
    return "" if text in _MISSING else unicodedata.normalize("NFC", text)


def texts(sheet: Sheet, name: str) -> Coded:
    """Distinct spellings in no order, with "" last, for empty cells."""
    codes, values = factorised(sheet.frame[name])
    if set(map(type, values)) == {str} and _BARE.fullmatch("".join(values)) and _MISSING.isdisjoint(values):
        return Coded(codes, [*values, ""])  # ids are many, and seldom need tidying
    words = map(as_text, values)
    return Coded(codes, [*(map(unguarded, words) if sheet.guarded else words), ""])


def try_numbers(sheet: Sheet, name: str) -> tuple[Array, Array]:
    """The numbers, NaN where there is none; and which cells hold some other text."""
    column = sheet.frame[name]
    if pd.api.types.is_numeric_dtype(column):
        kind = np.float32 if column.dtype == np.float32 else np.float64
        gaps = {} if isinstance(column.dtype, np.dtype) else {"na_value": np.nan}  # which costs a copy
        return column.to_numpy(kind, **gaps), np.zeros(len(column), bool)
    codes, values = factorised(column)
    words = [value if isinstance(value, int | float) else as_text(value) for value in values]
    written = [word for word in words if isinstance(word, str)]
    marks = decimal_marks(written[:2000])
    decimal = marks.pop() if len(marks) == 1 else sheet.decimal
    parsed = [to_number(word, decimal or ".") if isinstance(word, str) else word for word in words]
    if decimal is None:
        doubts = [
            isinstance(w, str) and "," in w and None not in (n, to_number(w, ","))
            for w, n in zip(words, parsed, strict=True)
        ]
        if any(doubts):
            sheet.refuse(
                name,
                np.array([*doubts, False])[codes],
                "{} could have decimals or thousands; set the decimal option (--decimal)",
            )
    # "None" is how Python writes a missing value, whereas "none" may well mean zero.
    other = [n is None and w != "None" and str(w).lower() not in _NO_NUMBER for w, n in zip(words, parsed, strict=True)]
    return np.array([*parsed, None], float)[codes], np.array([*other, False])[codes]


def as_amounts(sheet: Sheet, name: str) -> Sheet:
    """One column: as numbers, true and false among them, unless it holds other text or codes."""
    sheet = sheet.coded(name)
    amounts, other = try_numbers(sheet, name)

    def is_text() -> bool:
        cells = factorised(sheet.frame[name])[1]
        return bool(other.any()) or any(isinstance(cell, str) and is_code(cell.strip()) for cell in cells)

    if sheet.choices(("text", name), any, is_text):
        return sheet
    frame = pd.DataFrame({name: check_numbers(sheet, name, amounts, other)}, sheet.frame.index)
    return replace(sheet, frame=frame, decimal=".")


def check_numbers(sheet: Sheet, name: str, values: Array, other: Array, advice: str = "") -> Array:
    if other.any():
        sheet.refuse(name, other, "{} is not a number" + advice)
    if not sheet.choices.settled and max(float(np.fmax.reduce(values)), -float(np.fmin.reduce(values))) > MAX_MAGNITUDE:
        sheet.refuse(name, np.abs(values, dtype=float) > MAX_MAGNITUDE, "{} is not finite, or is too large")
    return values


def numbers(sheet: Sheet, name: str, needed: Array, what: str) -> Array:
    values = check_numbers(sheet, name, *try_numbers(sheet, name))
    if (absent := np.isnan(values) & needed).any():
        sheet.refuse(name, absent, f"the {what} is missing")
    return values


def label_key(word: str) -> str:
    """What spellings of one label share: "Treat" and "treat." are one, but "A" and "a" may well be two."""
    return word if len(word) < 2 else folded(word).translate(_TYPESET).removesuffix(".")


def action_number(word: str, known: Sequence[str], decimal: str | None) -> int:
    """The position of a label among the known ones, however it is spelled; -1 if it is none of them."""
    number = to_number(word, decimal or ".")
    spellings = [word] + ([] if number is None else [as_text(number)])
    spellings += [label for label in known if label_key(label) == label_key(word)]
    return next((known.index(spelling) for spelling in spellings if spelling in known), -1)


def is_code(word: str) -> bool:
    """Leading zeros and long digit strings mark codes, which stay as they are written."""
    return word.isdigit() and ((word.startswith("0") and len(word) > 1) or len(word) > 15)


def sorted_labels(words: Sequence[str], decimal: str | None) -> dict[str, str]:
    """Each spelling's label, in the labels' order: by value when all are numbers, else by character code."""
    words = sorted(set(words) - {""})
    values = [None if word.isalpha() else to_number(word, decimal or ".") for word in words]
    if None in values:
        # The plainest spelling stands for the rest, and lower case wins a tie.
        spelling = {label_key(word): word for word in sorted(words, key=lambda word: -len(word.encode()))}
        pairs = [(word, spelling[label_key(word)]) for word in words]
        return dict(sorted(pairs, key=lambda pair: pair[1]))
    coded = any(map(is_code, words))
    ordered = sorted(zip(np.array(values).tolist(), words, strict=True))
    return {word: word if coded else as_text(value) for value, word in ordered}


def labels(sheet: Sheet, name: str, extra: Sequence[object] = ()) -> Coded:
    """A column as codes into its sorted labels, among which are `extra`."""
    codes, words = texts(sheet, name)
    known = sheet.choices(("labels", name), union, lambda: words)
    label = sorted_labels([*known, *words, *map(as_text, extra)], sheet.decimal)
    if merged := next(((a, b) for a, b in label.items() if a != b and label_key(a) == label_key(b)), None):
        sheet.notes.append(
            f"In column {name!r}, labels that differ only in letter case, spacing or punctuation count as one: "
            f"{merged[0]!r} and {merged[1]!r}."
        )
    number = {each: code for code, each in enumerate(dict.fromkeys(label.values()))}
    return Coded(np.array([number[label[word]] if word else -1 for word in words])[codes], list(number))


def distinct(sheet: Sheet, name: str) -> int:
    """How many values a column has, in all the files of its log."""
    own = factorised(sheet.frame[name])[1]
    return max(
        len(own), sheet.choices(("distinct", name), _count, lambda: set(map(as_text, own[: MAX_CATEGORIES + 2])))
    )


def _count(each: Sequence[set[str]]) -> int:
    return len(union(each) - {""})


def check_one_type(sheet: Sheet, name: str, remedy: str, counts: Callable[[], tuple[int, int]]) -> None:
    """Numbers in one file and words in another are two codings. `counts` has the cells of each kind."""
    if sheet.choices.share is not None:
        sheet.choices(("type", name), partial(_check_one_type, name, remedy), counts)


def _check_one_type(name: str, remedy: str, each: Sequence[tuple[int, int]]) -> None:
    pure = [next((i for i, n in enumerate(each) if n[kind] == sum(n) >= _PLAINLY), -1) for kind in (0, 1)]
    if -1 not in pure and not any(map(all, each)):
        cause = f"column {literal(repr(name))} holds numbers in {{0}} and text in {{1}}"
        raise Disagreement(f"{cause}. Write it in one way; or, if all are labels, {remedy}", *pure)


def identifiers(sheet: Sheet, name: str, named: bool = True) -> Coded:
    """As `labels`, for many values that must never be merged. Unless `named`, the names may be left out."""
    column = sheet.frame[name]
    if column.dtype.kind in "iu" and not column.hasnans and column.min() >= 0:  # which sort as their names do
        codes, ids = pd.factorize(column.to_numpy(np.uint64), sort=True)
        return Coded(codes, list(map(str, ids.tolist())) if named else [])
    codes, words = texts(sheet, name)
    joined = "".join(words)
    if "E+" in joined and (rounded := next(filter(_ROUNDED.fullmatch, words), None)):
        problem = "{} is an id that a spreadsheet has rounded; export the column as text"
        sheet.refuse(name, codes == words.index(rounded), problem)
    if not joined.isdigit() and all(map(_WHOLE.fullmatch, filter(None, words))):
        words = [_WHOLE.sub(r"\1", word) for word in words]  # one empty cell makes pandas write 12 as 12.0
    names = sorted(dict.fromkeys(filter(None, words)))
    if "".join(names).isdigit():
        padded = any(len(word) > 1 and word[0] == "0" for word in names[:2])
        names.sort(key=len)
        if padded and len({word.lstrip("0") for word in names}) < len(names):
            sheet.notes.append(f"In column {name!r}, ids that differ only in leading zeros count as different.")
    return Coded(pd.Index(names, dtype=object).get_indexer(pd.Index(words, dtype=object))[codes], names)


def flags(sheet: Sheet, name: str) -> Array:
    if sheet.frame[name].dtype == bool:
        return np.asarray(sheet.frame[name])
    codes, words = texts(sheet, name)
    meanings = [_FLAGS.get(word.lower().removesuffix(".0").removesuffix(",0")) for word in words]
    if None in meanings:
        sheet.refuse(name, np.array([meaning is None for meaning in meanings])[codes], "{} is neither true nor false")
    return np.asarray(np.array(meanings)[codes])


def is_filled(sheet: Sheet, name: str) -> Array:
    """Which cells of a column, of numbers or of text, hold a value."""
    if pd.api.types.is_numeric_dtype(sheet.frame[name]):
        return np.asarray(sheet.frame[name].notna())
    codes, words = texts(sheet, name)
    return np.asarray(np.array([word not in ("", ".") for word in words])[codes])
