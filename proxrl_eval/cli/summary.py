"""The default output of `proxrl evaluate`, which fits one screen."""

import re
from collections.abc import Iterator, Sequence

from proxrl_eval.cli.findings import Findings, codes
from proxrl_eval.cli.output import SCREEN, paragraph, print_table, say
from proxrl_eval.cli.sources import Source
from proxrl_eval.display.text import listed

_MOST_NAMES = 5  # of the columns in one role, or of the actions
_FILLED = re.compile(r"Column (?P<name>.*): (?P<count>[\d,]+) missing values were (?P<how>.*)")
_ROLES = {"observation": "proxies"} | {role: role for role in ("private", "context", "withheld", "ignored")}
_ROLES |= {"sampling_weight": "weights", "propensity": "propensities", "time": "time"}


def show_summary(findings: Findings) -> None:
    findings.show_verdict()
    print_table(*findings.values(), width=SCREEN)
    if remarks := [*findings.remarks(), *_warnings(findings)]:
        for remark in remarks:
            paragraph(remark)
        say()
    for block in findings.extras(full=False):
        print_table(*block, width=SCREEN)
    for line in what_was_read(findings.source, findings.notes):
        paragraph(line)
    paragraph(findings.brief_assumption)
    paragraph("--verbose and --report FILE have every warning, the diagnostics and the assumption in full.", "dim")


def _warnings(findings: Findings) -> Iterator[str]:
    """The codes of each policy's warnings, when the verdict's one is not all."""
    named: dict[str, list[str]] = {}
    for name, estimate in findings.estimates.items():
        if found := codes(estimate.improvement() if estimate.logged else estimate):
            named.setdefault(found, []).append(name)
    for found, names in named.items():
        if len(findings.estimates) > 1 or "," in found:
            yield f"Warnings for {', '.join(names)}: {found}"


def what_was_read(source: Source, notes: Sequence[str]) -> Iterator[str]:
    """Every note is shown, however many: each is a choice that the user did not make."""
    data = source.data
    (shortest, longest), count = source.lengths, data.steps.outline.n_episodes
    length = f"{shortest:,} to " * (shortest < longest) + f"{longest:,} step{'s' * (longest > 1)}"
    clusters = f" in {source.clusters:,} clusters" if source.clusters else ""
    actions = source.described_actions
    yield f"Read {source.name}: {count:,} episodes of {length}{clusters}; actions {listed(actions, _MOST_NAMES)}"
    for role, title in _ROLES.items():
        if names := [name for name, given in source.roles.items() if given.partition(",")[0] == role]:
            yield f"  {title}: {listed(names, _MOST_NAMES)}"
    for note in _gathered(notes):
        yield f"  note: {note}"


def _gathered(notes: Sequence[str]) -> list[str]:
    """With one note for many columns whose blanks were filled alike."""
    filled = [found for note in notes if (found := _FILLED.fullmatch(note))]
    if len(filled) <= _MOST_NAMES:
        return list(notes)
    names = listed([f"{each['name']} ({each['count']})" for each in filled], _MOST_NAMES)
    return [
        *(note for note in notes if not _FILLED.fullmatch(note)),
        f"Missing values in {names} were {filled[0]['how']}",
    ]
