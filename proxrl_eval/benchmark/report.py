"""A run's tables, pictures and HTML page."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from proxrl_envs._util.files import atomic_write
from proxrl_envs.formats.tables.write import _guarded
from proxrl_eval.benchmark.paper import results_table
from proxrl_eval.benchmark.summary import MAX_POLICIES, summarise, summarise_selection
from proxrl_eval.display.page import Page, as_png

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROOMY = 6  # columns of a table; more leave no room for standard errors


class ResultTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def _table(title: str, frame: pd.DataFrame, columns: list[str], errors: bool) -> ResultTable:
    def text(row: dict[str, Any], name: str) -> str:
        value, error = row[name], row.get(f"{name}_se")
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        return "-" if pd.isna(value) else f"{value:.3g}" + (f" ± {error:.1g}" if errors and pd.notna(error) else "")

    header = [name.removeprefix("n_").replace("_", " ") for name in columns]
    return ResultTable(title, header, [[text(row, name) for name in columns] for row in frame.to_dict("records")])


def tables(rows: pd.DataFrame, brief: bool) -> Iterator[ResultTable]:
    """`brief` keeps to each task's largest size, and to what fits a terminal."""
    for task, part in rows.groupby("task", sort=False):
        largest = part.n_episodes.max()
        title, sizes = (f"{task}, {largest:,} episodes", []) if brief else (task, ["n_episodes"])
        part = part[part.n_episodes == largest] if brief else part
        many = part.policy.nunique() > MAX_POLICIES
        accuracy = summarise(part.assign(policy="(all)") if many else part)
        accuracy = accuracy.sort_values([*sizes, "policy"], kind="stable")
        further = [] if brief else ["width", "warned", "sign", "seconds", "runs"]
        measures = ["bias", "rmse", "coverage", "silent_miss", *further]
        yield _table(title, accuracy, [*sizes, "policy", "estimator", *measures, "failures"], not brief)
        if (many or not brief) and len(selection := summarise_selection(part)):
            columns = [*sizes, "estimator", "rank_correlation", "regret_at_1", "regret_at_3", "failures"]
            yield _table(f"{title}: choosing a policy", selection, columns, not brief)
    failed = rows[rows.failure != ""]
    if len(failed):
        causes = failed.groupby(["estimator", "failure"], sort=False).size().reset_index(name="count")
        yield _table("Failures", causes.head(20), ["estimator", "count", "failure"], False)


def plot_sweep(rows: pd.DataFrame) -> "Figure":
    """Draw each method's RMSE, over a task's policies on its largest logs, against the argument that was swept.

    Returns:
        A figure with a panel for each task. Its `savefig` writes PDF, SVG or PNG, by the file's suffix.
    """
    from proxrl_eval.benchmark.figures import sweep

    if "swept" not in rows or rows.estimate.isna().all():
        raise ValueError("these rows hold no estimates from a sweep; use run_benchmark(..., sweep={name: values})")
    return sweep(rows)


def paper_table(rows: pd.DataFrame, form: str, measure: str = "rmse") -> str:
    """`results_table` in `"latex"` or `"markdown"`, with standard errors if there is room."""
    table = results_table(rows, measure, errors=rows.groupby(["task", "n_episodes"]).ngroups <= _ROOMY)
    return table.latex() if form == "latex" else table.markdown()


def as_csv(frame: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula is led by an apostrophe."""
    return str(frame.map(lambda cell: _guarded(cell) if isinstance(cell, str) else cell).to_csv(index=False)).encode()


def write_report(rows: pd.DataFrame, folder: Path, settings: dict[str, Any], form: str = "png") -> None:
    import matplotlib

    from proxrl_eval.benchmark.figures import figures

    def write(name: str, content: bytes) -> None:
        with atomic_write(folder / name) as file:
            file.write(content)

    for name, frame in (("rows", rows), ("summary", summarise(rows)), ("selection", summarise_selection(rows))):
        write(f"{name}.csv", as_csv(frame))
    write("table.tex", paper_table(rows, "latex").encode())
    write("table.md", paper_table(rows, "markdown").encode())
    page = Page("ProxRL benchmark")
    note = "Values are total returns, discounted where a task names a gamma. ± is a Monte Carlo standard error."
    page.add("p", f"{note} silent_miss is the share of intervals that miss without a warning.")
    for name, figure in figures(rows):
        png = as_png(figure)
        write(f"{name}.png", png)
        if form != "png":
            # Publishers refuse Matplotlib's usual Type 3 fonts.
            with matplotlib.rc_context({"pdf.fonttype": 42}), atomic_write(folder / f"{name}.{form}") as file:
                figure.savefig(file, format=form)
        page.picture(png, figure.get_suptitle())
    for table in tables(rows, brief=False):
        page.add("h2", table.title)
        page.table(table.header, table.rows)
    page.add("h2", "Settings and versions")
    page.add("pre", json.dumps(settings, indent=1))
    page.save(folder / "report.html")
