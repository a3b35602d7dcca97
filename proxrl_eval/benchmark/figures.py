"""A benchmark's pictures."""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from proxrl_eval.benchmark.summary import MAX_POLICIES, covers, has_interval, pooled, summarise
from proxrl_eval.display.figures import Picture
from proxrl_eval.display.text import printable

_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#7f7f7f", "#56B4E9", "#8c564b", "#332288"]
_MARKERS = "osD^vPX<>*"
_USUAL = ["MarginalProximalDR", "ProximalDR", "VMM", "TimeIndependentSampling", "TabularMDP", "MeanReward"]
Styles = dict[str, dict[str, Any]]


class _PlainTicks(LogFormatter):
    """Labels the ticks that a log axis would, as 0.2 and not as 2e-01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def figures(rows: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """Each picture with a name for its file."""
    styles, rows = _drawn(rows)
    if "swept" in rows and len(rows):
        yield "sweep", sweep(rows, styles)
    for number, (task, part) in enumerate(rows.groupby("task", sort=False), 1):
        if part.n_episodes.nunique() > 1 and part.policy.nunique() <= MAX_POLICIES:
            yield f"sample-size-{number}", _finish(_against_size(part, styles), task, part, styles)
    if len(rows):
        panels = _panels(rows, _against_truth, styles)
        yield "truth", _finish(panels, "Estimates against the truth, on the largest logs", rows, styles)
    if len(rows := rows[has_interval(rows)]):
        yield "coverage", _finish(_panels(rows, _coverage, styles), "Coverage of 95% intervals", rows, styles)


def _drawn(rows: pd.DataFrame) -> tuple[Styles, pd.DataFrame]:
    """The styles, and the rows that did not fail. A control character in a name would break an SVG file."""
    texts = rows.columns.intersection(["task", "estimator", "policy", "family", "swept"])
    rows = rows.assign(**{name: rows[name].astype(str).map(printable) for name in texts})
    return _styles(list(rows.estimator.unique())), rows.dropna(subset="estimate")


def sweep(rows: pd.DataFrame, styles: Styles | None = None) -> Figure:
    styles, rows = (styles, rows) if styles else _drawn(rows)
    panels = _panels(rows, _against_level, styles, "family")
    return _finish(panels, f"Error against {rows.swept.iloc[0]}", rows, styles)


def _against_level(axes: Any, rows: pd.DataFrame, styles: Styles) -> None:
    rows = rows[rows.n_episodes == rows.n_episodes.max()]
    levels = rows.groupby("task", sort=False)["level"].first()
    # Values that are no numbers, such as flags, stand evenly in the order given.
    places = levels if levels.dtype.kind in "iuf" else pd.Series(range(len(levels)), levels.index)
    errors = pooled(rows)
    for name, part in errors.set_index(places[errors.task].to_numpy()).sort_index().groupby("estimator"):
        rmse, margin = part.rmse, 1.96 * part.rmse_se
        _line_with_band(axes, rmse, np.maximum(rmse - margin, rmse / 3), rmse + margin, styles[name])
    if places is not levels:
        axes.set_xticks(places, [printable(str(level)) for level in levels], parse_math=False)
    if errors.rmse.max() > 30 * errors.rmse.min() > 0:  # or one erratic method would flatten the rest
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(bottom=0)
    axes.set_xlabel(rows.swept.iloc[0], parse_math=False)
    axes.set_ylabel(f"RMSE on {rows.n_episodes.max():,} episodes, with 95% band")


def _styles(names: list[str]) -> Styles:
    """The usual estimators look the same in every run, and others take what is left."""
    spare = (i for i in itertools.count() if i >= len(_USUAL) or _USUAL[i] not in names)
    places = {name: _USUAL.index(name) if name in _USUAL else next(spare) for name in names}
    return {
        name: {"color": _COLOURS[i % len(_COLOURS)], "marker": _MARKERS[i % len(_MARKERS)], "markersize": 4.5}
        for name, i in places.items()
    }


def _finish(figure: Figure, title: str, rows: pd.DataFrame, styles: Styles) -> Figure:
    names = list(rows.estimator.unique())
    figure.suptitle(title, parse_math=False)
    handles = [Line2D([], [], **styles[name]) for name in names]
    columns = min(len(names), int(figure.get_figwidth() / 1.8))
    # A label that starts with an underscore would be left out, so each name is set afterwards.
    stand_ins = ["x"] * len(names)
    legend = figure.legend(handles, stand_ins, loc="outside lower center", ncols=columns, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _view(rows: pd.DataFrame) -> tuple[float, float]:
    """A range that one erratic estimator cannot stretch."""
    groups = rows.groupby(["estimator", "policy"]).estimate
    values = np.concatenate([groups.median(), rows.truth, rows.logging_value])
    margin = max(0.3 * np.ptp(values), groups.std().fillna(0).median()) or 1.0
    return values.min() - margin, values.max() + margin


def _against_size(rows: pd.DataFrame, styles: Styles) -> Figure:
    policies = list(rows.groupby("policy", sort=False))
    figure = Picture(max(3.7 * len(policies), 6), 6.4)
    columns = figure.subplots(2, len(policies), squeeze=False, sharex=True).T
    for (policy, part), (top, bottom) in zip(policies, columns, strict=True):
        view = _view(part)
        for name, runs in part.groupby("estimator", sort=False):
            by_size = runs.groupby("n_episodes").estimate
            mean, spread = by_size.mean(), by_size.std()
            erratic = spread.min() > view[1] - view[0]  # it would paint over the panel, and its error shows below
            if not erratic:
                _line_with_band(top, mean, mean - spread, mean + spread, styles[name])
            errors = summarise(runs).set_index("n_episodes").sort_index()
            rmse, margin = errors.rmse, 1.96 * errors.rmse_se
            _line_with_band(bottom, rmse, np.maximum(rmse - margin, rmse / 3), rmse + margin, styles[name])
        top.axhline(part.truth.iloc[0], color="black", linestyle="--", linewidth=1, zorder=3)
        top.set(xscale="log", ylim=view, ylabel="estimate ± 1 sd (dashed: truth)")
        top.set_title(policy, parse_math=False)
        bottom.set(yscale="log", xlabel="episodes", ylabel="RMSE, with 95% band")
        sizes = sorted(part.n_episodes.unique())
        bottom.set_xticks(sizes, [f"{size:,}" for size in sizes], size=8)
        bottom.set_xticks([], minor=True)
        bottom.yaxis.set_major_formatter("{x:g}")
        bottom.yaxis.set_minor_formatter(_PlainTicks())
    return figure


def _line_with_band(axes: Any, middle: pd.Series, low: pd.Series, high: pd.Series, style: dict[str, Any]) -> None:
    axes.plot(middle.index, middle, **style)
    axes.fill_between(middle.index, low, high, color=style["color"], alpha=0.1, linewidth=0)


def _panels(rows: pd.DataFrame, draw: Any, styles: Styles, by: str = "task") -> Figure:
    tasks = list(rows.groupby(by, sort=False))
    columns = min(len(tasks), 3)
    height = -(-len(tasks) // columns)
    figure = Picture(max(3.9 * columns, 6), 3.4 * height + 0.9)
    for number, (task, part) in enumerate(tasks, 1):
        axes = figure.add_subplot(height, columns, number)
        axes.set_title(textwrap.fill(task, 40), size=9, parse_math=False)
        draw(axes, part, styles)
    return figure


def _against_truth(axes: Any, rows: pd.DataFrame, styles: Styles) -> None:
    rows = rows[rows.n_episodes == rows.n_episodes.max()]
    view = _view(rows)
    for place, (name, runs) in enumerate(rows.groupby("estimator", sort=False)):
        axes.plot(runs.truth, runs.estimate, linestyle="", alpha=0.45, zorder=3 - place / 100, **styles[name])
    axes.axline((view[0], view[0]), slope=1, color="black", linestyle="--", linewidth=1)
    axes.set(xlim=view, ylim=view, xlabel="true value", ylabel="estimate")


def _coverage(axes: Any, rows: pd.DataFrame, styles: Styles) -> None:
    sizes, names = sorted(rows.n_episodes.unique()), list(rows.estimator.unique())
    covered = rows.assign(covered=covers(rows))
    for place, (name, runs) in enumerate(covered.groupby("estimator", sort=False)):
        # Policies share a log, so the run is the unit of error.
        shares = runs.groupby(["n_episodes", "seed"]).covered.mean().groupby("n_episodes").agg(["mean", "sem"])
        x = np.searchsorted(sizes, shares.index) + 0.07 * (place - (len(names) - 1) / 2)
        axes.errorbar(x, shares["mean"], 1.96 * shares["sem"].fillna(0), linewidth=1, **styles[name])
    axes.axhline(0.95, color="black", linestyle="--", linewidth=1)
    axes.set_xticks(range(len(sizes)), [f"{size:,}" for size in sizes], size=8)
    axes.set(ylim=(-0.04, 1.04), xlim=(-0.5, len(sizes) - 0.5), xlabel="episodes", ylabel="coverage")
