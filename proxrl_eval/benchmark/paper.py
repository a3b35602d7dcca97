"""The table of methods against tasks, as LaTeX or Markdown. Every piece of text is escaped here."""

import math
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from proxrl_envs._util import checks
from proxrl_eval.benchmark.summary import pooled, summarise_selection
from proxrl_eval.display.text import printable

# Each one's title, and the value that is best.
MEASURES = {
    "rmse": ("RMSE", 0),
    "bias": ("Bias", 0),
    "coverage": ("Coverage of 95% intervals", 0.95),
    "width": ("Width of 95% intervals", None),
    "silent_miss": ("Share of intervals that miss with no warning", 0),
    "sign": ("Share of improvements with the right sign", 1),
    "seconds": ("Seconds", 0),
    "rank_correlation": ("Rank correlation", 1),
    "regret_at_1": ("Regret of the top choice", 0),
    "regret_at_3": ("Regret of the best of the top three", 0),
}
_MARKS = {"†": "marks a method that failed on some logs or policies", "‡": "marks one that was given fewer logs"}
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*"}  # a row's first would be read as an option
_LATEX |= {
    c: f"\\text{name}{{}}"
    for c, name in zip(
        "\\~^<>|`", ["backslash", "asciitilde", "asciicircum", "less", "greater", "bar", "asciigrave"], strict=True
    )
}


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(str.maketrans(_LATEX)))


def _markdown(text: str) -> str:
    escaped = re.sub(r"[&<>~$:|]", lambda match: f"&#{ord(match[0])};", printable(text))
    return re.sub(r"[\\`*_\[\]{}]", r"\\\g<0>", escaped)


@dataclass(frozen=True, repr=False)
class Scoreboard:
    """A row for each method and a column for each task, from `results_table`. It prints as Markdown.

    Attributes:
        header: The columns' names.
        rows: Each method's name, and its cells: `None`, or the figures as text, their marks and whether they are best.
        caption: What the figures and the marks mean.
    """

    header: list[str]
    rows: dict[str, list[tuple[list[str], str, bool] | None]]
    caption: str

    def latex(self) -> str:
        """A `tabular` for the booktabs package, under a comment that holds the caption."""

        def cell(figures: list[str], marks: str, best: bool) -> str:
            value, *error = (re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot10^{\1\2}", each) for each in figures)
            above = marks and "^{" + marks.replace("†", r"\dagger").replace("‡", r"\ddagger") + "}"
            return "${" + r" \pm ".join([rf"\mathbf{{{value}}}" if best else value, *error]) + f"}}{above}$"

        head, *body = (" & ".join(line) + r" \\" for line in self._lines(_latex, cell, "--"))
        top = [f"% {self.caption}", rf"\begin{{tabular}}{{l{'r' * len(self.header)}}}", r"\toprule", head, r"\midrule"]
        return "\n".join([*top, *body, r"\bottomrule", r"\end{tabular}", ""])

    def markdown(self) -> str:
        """A pipe table, and then the caption."""

        def cell(figures: list[str], marks: str, best: bool) -> str:
            return " ± ".join([f"**{figures[0]}**" if best else figures[0], *figures[1:]]) + marks

        head, *body = (f"| {' | '.join(line)} |" for line in self._lines(_markdown, cell, "-"))
        return "\n".join([head, "|---|" + "--:|" * len(self.header), *body, "", self.caption, ""])

    def _lines(self, text: Any, cell: Any, dash: str) -> list[list[str]]:
        body = [[text(name), *(cell(*each) if each else dash for each in cells)] for name, cells in self.rows.items()]
        return [["Method", *map(text, self.header)], *body]

    def __repr__(self) -> str:
        return self.markdown()


def results_table(rows: pd.DataFrame, measure: str = "rmse", *, errors: bool = True) -> Scoreboard:
    """One measure for each method on each task and size, over all of the task's policies.

    Args:
        rows: From `run_benchmark`, or a selection of them.
        measure: `rmse`, `bias`, `coverage`, `width`, `silent_miss`, `sign`, `seconds`, `rank_correlation`,
            `regret_at_1` or `regret_at_3`.
        errors: Whether to show each figure's Monte Carlo standard error.

    Returns:
        The table, with `latex()` and `markdown()`.
    """
    title, ideal = MEASURES[checks.one_of("measure", measure, MEASURES)]
    found = summarise_selection(rows) if measure.startswith(("rank", "regret")) else pooled(rows)
    if found.empty:
        raise ValueError(f"these rows give no {measure}; choosing among policies needs a task with at least three")
    header, cells = [], {str(name): list[Any]() for name in found.estimator.unique()}
    shared = f"{rows.family.iloc[0]} " if "family" in rows and rows.family.nunique() == 1 else ""
    for (task, size), column in found.groupby(["task", "n_episodes"], sort=False):
        several = found.n_episodes[found.task == task].nunique() > 1
        header.append(task.removeprefix(shared).replace("-v0", "", 1) + f", n={size:,}" * several)
        # The oracle sees what no method may, so it is no rival.
        gaps = (column[measure] - (math.nan if ideal is None else ideal)).abs()[column.estimator != "StateOracle"]
        known = {
            str(row["estimator"]): row for row in column.dropna(subset=measure).assign(gap=gaps).to_dict("records")
        }
        for name, line in cells.items():
            if row := known.get(name):
                figures = _figures(row[measure], row[f"{measure}_se"] if errors else math.nan)
                marks = "†" * bool(row["failures"]) + "‡" * bool(row["runs"] < column.runs.max())
            line.append(row and (figures, marks, bool(row["gap"] == gaps.min() and gaps.count() > 1)))
    shown = [cell for line in cells.values() for cell in line]
    notes = ["± is a Monte Carlo standard error"] * any(len(cell[0]) > 1 for cell in shown if cell)
    notes += ["the best is in bold"] * any(cell[2] for cell in shown if cell)
    notes += ["a dash means that the method gave no such figure"] * (None in shown)
    notes += [f"{mark} {note}" for mark, note in _MARKS.items() if any(mark in cell[1] for cell in shown if cell)]
    return Scoreboard(header, cells, "; ".join([f"{title}, over each task's policies", *notes]) + ".")


def _figures(value: float, error: float) -> list[str]:
    """The value to three digits, and its error, if it has one, to the same place."""
    given = [value] if math.isnan(error) else [value, error]
    size = max(map(abs, given))
    form = ".1e" if size >= 1e5 else f"z.{min(max(2 - math.floor(math.log10(size or 1)), 0), 3)}f"
    return [f"{each:{form}}" for each in given]
