"""What the table reader says of each file, as it would say it of the whole log."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from proxrl_envs.formats.tables.choices import filled

_PLACE = re.compile(r"\b([Rr]ow|line) \d.*|Read from .*|The file .*")  # from here on, a note is about one file


class Remarks(NamedTuple):
    """As in a `Table`."""

    roles: dict[str, str]
    alerts: list[str]
    notes: list[str]


def merged(
    paths: Sequence[Path], each: Sequence[Remarks | None], counts: Sequence[Mapping[str, tuple[int, ...]]]
) -> Remarks:
    """`each` has `None` for a file with no rows. `counts` are those of each file's `Choices`."""
    totals: dict[str, list[int]] = {}
    for own in counts:
        for template, figures in own.items():
            totals[template] = [a + b for a, b in zip(figures, totals.get(template, [0] * len(figures)), strict=True)]
    said: tuple[dict[str, list[tuple[Path, str]]], ...] = {}, {}
    for path, remarks, own in zip(paths, each, counts, strict=True):
        summed = {filled(template, figures): filled(template, totals[template]) for template, figures in own.items()}
        for kind, texts in zip(said, remarks[1:] if remarks else (), strict=False):
            for text in (summed.get(text, text) for text in texts):
                kind.setdefault(_PLACE.sub(lambda found: found[0][:3], text), []).append((path, text))
    alerts, notes = ([_once(alike) for alike in kind.values()] for kind in said)
    unsaid = (filled(template, figures) for template, figures in totals.items() if figures[0])
    alerts += [text for text in unsaid if text not in alerts + notes]  # of files that kept no episode
    if empty := [path for path, remarks in zip(paths, each, strict=True) if remarks is None]:
        notes.append(f"{_files(empty)}: skipped, for there is no episode to read.")
    return Remarks(next(remarks.roles for remarks in each if remarks), alerts, notes)


def _once(alike: Sequence[tuple[Path, str]]) -> str:
    text = alike[0][1]
    return f"{_files([path for path, _ in alike])}: {text}" if _PLACE.search(text) else text


def _files(paths: Sequence[Path]) -> str:
    others = len(set(paths)) - 1
    return f"{paths[0]}" + f" (and {others:,} other file{'s' * (others > 1)})" * bool(others)
