"""Curves, as pictures and as tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from proxrl_eval.display.text import figure, printable
from proxrl_eval.results.curves import Curve
from proxrl_eval.results.dose_response import DoseResponse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def curve_table(curves: Mapping[str, Curve], most: int | None = None) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each horizon or for `most` of them. The curves are from one log."""
    first, columns = next(iter(curves.values())), {}
    for name, curve in curves.items():
        rows = zip(curve.values, *curve.band(), strict=True)
        columns[name] = ["{} ({} to {})".format(*(figure(x, (row[2] - row[1]) / 4) for x in row)) for row in rows]
    if first.logged is not None:
        columns["the log"] = [f"{value:.3g}" for value in first.logged]
    shown = np.unique(np.linspace(len(first.times) - 1, 0, most or len(first.times)).round().astype(int))
    return [_axis(first), *columns], [[f"{first.times[i]:g}", *(each[i] for each in columns.values())] for i in shown]


def _axis(curve: Curve) -> str:
    return "steps" if np.array_equal(curve.times, curve.horizons) else "time"


def curve_text(curve: Curve) -> str:
    header, rows = curve_table({f"{'risk' if curve.is_risk else 'value'} (95% band)": curve})
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in (header, *rows)]
    return "\n".join([*lines, *map(str, curve.warnings)])


def plot_curves(curves: Mapping[str, Curve], what: str = "") -> "Figure":
    from proxrl_eval.display.figures import Picture
    from proxrl_eval.display.plots import GREY

    picture, first = Picture(7.5, 4.2), next(iter(curves.values()))
    axes: Any = picture.subplots()
    times, lines = np.append(0, first.times), []
    for curve in curves.values():
        lines += axes.plot(times, np.append(0, curve.values), marker="." if len(times) < 30 else "")
        axes.fill_between(
            times, *(np.append(0, x) for x in curve.band()), color=lines[-1].get_color(), alpha=0.18, lw=0
        )
    if first.logged is not None:
        lines += axes.plot(times, np.append(0, first.logged), "--", color=GREY)
    names = [*map(printable, curves), "the log, allowing for drop-out"]
    for text in axes.legend(lines, names[: len(lines)], frameon=False).get_texts():
        text.set_parse_math(False)
    axes.set_ylabel(printable(what) or ("risk" if first.is_risk else "value so far"), parse_math=False)
    axes.set(xlabel=_axis(first), xlim=(0, None), title="Each band holds at all times at once, with 95% confidence")
    axes.xaxis.get_major_locator().set_params(integer=bool((times % 1 == 0).all()))
    axes.spines[["top", "right"]].set_visible(False)
    return picture


def plot_dose_response(found: DoseResponse) -> "Figure":
    from proxrl_eval.display.figures import Picture
    from proxrl_eval.display.plots import BLUE, GREY, ORANGE

    picture, values = Picture(7.5, 4.6), np.array([each.value for each in found.estimates])
    above, below = picture.subplots(2, sharex=True, height_ratios=[5, 1])
    above.plot(found.doses, values, ".-", color=BLUE, label="the same dose for everyone, with 95% intervals")
    above.fill_between(
        found.doses, *np.transpose([each.interval() for each in found.estimates]), color=BLUE, alpha=0.18
    )
    if (warned := np.array([bool(each.warnings) for each in found.estimates])).any():
        above.plot(found.doses[warned], values[warned], "x", color=ORANGE, markersize=9, label="with a warning")
    above.axhline(found.estimates[0]._of_the_log().value, color=GREY, linestyle="--", label="the log")
    above.set_ylabel("value")
    above.legend(frameon=False)
    below.hist(found.logged, 50, color=GREY)
    below.set_xlabel(printable(found.name), parse_math=False)
    below.set(ylabel="logged", yticks=[])
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)
    return picture
