"""Rewrites the table in docs/warnings.md from the warnings' own messages. A test holds the two together."""

import re
from pathlib import Path
from string import Formatter

from proxrl_eval.caveats import RULES, Threshold

PAGE = Path(__file__).parents[1] / "docs" / "warnings.md"
TABLE = re.compile(r"^\| Code \|.*?\n\n", re.MULTILINE | re.DOTALL)


def filled(template: str, rule: Threshold) -> str:
    """With its limit, and with dots for what depends on the log."""
    parts = Formatter().parse(template)
    return "".join(
        text + (format(rule.limit, spec or "") if name == "limit" else "…" * bool(name))
        for text, name, spec, _ in parts
    )


def with_table(page: str) -> str:
    rows = [
        f"| `{code}` | {filled(rule.finding, rule)} | {filled(rule.advice, rule)} |" for code, rule in RULES.items()
    ]
    return TABLE.sub(
        lambda _: "\n".join(["| Code | It says | And advises |", "|---|---|---|", *rows, "\n"]), page, count=1
    )


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text("utf-8")), "utf-8")
