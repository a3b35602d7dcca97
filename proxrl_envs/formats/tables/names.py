"""Finding the columns that a user names: in any letter case, joined by commas, or by a pattern."""

import difflib
import re
from collections.abc import Collection, Sequence

from proxrl_envs._util import checks
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.refusals import TableProblem

SEEN = ("observation", "context", "private")  # roles that a header may give as a prefix, as in "context:age"
_NAMED_BY_OPTION = ("episode", "step", "action", "reward")


def split_prefix(name: str, roles: Collection[str] = SEEN) -> tuple[str | None, str]:
    prefix, colon, rest = name.partition(":")
    return (folded(prefix), rest.strip()) if colon and folded(prefix) in roles else (None, name)


def _spellings(name: str) -> set[str]:
    return {folded(name), folded(split_prefix(name)[1])}


def is_pattern(wanted: str, names: Collection[str]) -> bool:
    """`*` stands for any text and `?` for one character, unless a column has that very name."""
    return ("*" in wanted or "?" in wanted) and not any(folded(wanted) in _spellings(name) for name in names)


def matching(wanted: str, names: Collection[str]) -> list[str]:
    """The columns that a name or a pattern stands for, in file order."""
    pattern = re.escape(folded(wanted))
    if is_pattern(wanted, names):
        pattern = re.sub(r"(\\\*)+", ".*", pattern).replace(r"\?", ".")
    return [name for name in names if any(re.fullmatch(pattern, spelling) for spelling in _spellings(name))]


def expanded(wanted: Sequence[str], names: Collection[str]) -> list[str]:
    """With each pattern replaced by its columns. One that has none stays, for `find` to refuse."""
    return [name for each in wanted for name in (is_pattern(each, names) and matching(each, names)) or [each]]


def separated(wanted: str, names: Collection[str]) -> list[str]:
    """The names that commas join, unless a column has the whole for its name, or none has any part."""
    parts = [part.strip() for part in wanted.split(",") if folded(part)]
    if "," not in wanted or matching(wanted, names) or not any(matching(part, names) for part in parts):
        parts = [wanted]
    return expanded(parts, names)


def labelled(wanted: str, names: Collection[str]) -> tuple[str, list[str]]:
    """The column and any labels of `NAME=LABEL,LABEL`, unless a column has the whole for its name."""
    name, _, labels = (wanted, "", "") if matching(wanted, names) else wanted.partition("=")
    return name.strip(), [label.strip() for label in labels.split(",") if label.strip()]


def find(wanted: str, names: Sequence[str], purpose: str) -> str:
    if wanted in names:
        return wanted
    key = folded(wanted)
    for spelled in (str, lambda name: split_prefix(name)[1]):
        if match := next((name for name in names if folded(spelled(name)) == key), None):
            return match
    cause, mend = f"there is no {purpose} column {wanted!r}", {}
    hint, close = checks.suggestion(wanted, names), difflib.get_close_matches(key, list(map(folded, names)), 1, 0.8)
    if purpose in _NAMED_BY_OPTION:
        hint += f" Name it with the {purpose} option (--{purpose} on the command line)."
        if close and (purpose != "action" or key == "action"):  # a second --action would add a column
            mend = {purpose: find(close[0], names, purpose)}
    listed = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
    problem = TableProblem(f"{cause}.{hint}".removesuffix("."), f"The columns are {listed}", **mend)
    problem.is_final = purpose != "ignored"  # which only some files of a log need have
    raise problem


def in_order(names: list[str], known: Sequence[str], kind: str, what: str) -> list[str]:
    """Columns of some `kind`, in the order of the `known` labels that their names hold, or else as they are."""

    def labels(pattern: str) -> list[str]:
        """The longest label that each name holds, or ""."""
        patterns = {label: re.compile(pattern.format(re.escape(folded(label)))) for label in known}
        return [max((k for k in known if patterns[k].search(folded(name))), key=len, default="") for name in names]

    words = labels(r"(?<![^\W_]){}(?![^\W_])")
    for found in (words, labels("{}$")):
        if set(found) == set(known):
            return [names[found.index(label)] for label in known]
    for name, word, label in zip(names, words, known, strict=True):
        if word not in ("", label):
            raise ValueError(
                f"{kind} column {name!r} names {what} {word}, but stands in the place of {label}. Put each "
                f"{what}'s label in its column's name, or give the columns in the order {', '.join(known[:30])}"
            )
    return names
