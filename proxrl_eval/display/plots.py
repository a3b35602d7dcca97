"""The picture of an estimate's diagnostics."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from proxrl_eval.display.figures import Picture
from proxrl_eval.display.text import FORMS, printable, with_interval
from proxrl_eval.results.diagnostics import Diagnostics
from proxrl_eval.results.estimate import Estimate

BLUE, ORANGE, GREY = "#2a6fb0", "#d9730d", "#6b7280"
_MOST_PROXIES, _MOST_DIMENSIONS, _LONGEST_NAME = 30, 10, 28  # what stays legible
_ROW_INCHES = 0.19  # for each proxy's name


def plot_diagnostics(estimate: Estimate) -> Figure:
    found, heights = estimate.diagnostics, [3.2, 3.2]
    if found and found.hidden_dimensions:
        heights.append(max(2.6, 1 + _ROW_INCHES * min(len(found.loadings), _MOST_PROXIES)))
    figure = Picture(10, sum(heights))
    (values, proxies), (weights, running), *belief = figure.subplots(len(heights), 2, height_ratios=heights)
    codes = ", ".join(warning.code for warning in estimate.warnings) or "none"
    figure.suptitle(
        f"{estimate.estimator}: {with_interval(estimate)}\nWarnings: {codes}",
        parse_math=False,
    )
    _values(values, estimate)
    _proxies(proxies, found)
    _weights(weights, found)
    _running(running, estimate)
    if found and belief:
        _loadings(belief[0][0], found)
        _explained(belief[0][1], found)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in (values, running):
        axes.locator_params("x", nbins=5)
    return figure


def _values(axes: Any, estimate: Estimate) -> None:
    forms = estimate.diagnostics.forms if estimate.diagnostics else {}
    points = {FORMS[name]: value for name, value in forms.items()} or {"estimate": estimate.value}
    axes.axvspan(*estimate.interval(), color=BLUE, alpha=0.15, label="95% interval")
    axes.plot(list(points.values()), list(points), "o", color=BLUE)
    if estimate.logged:
        mean = estimate.logged.among(estimate.logged.returns).mean()
        axes.axvline(mean, color=GREY, linestyle="--", label="mean logged return")
    axes.set(title="Do the three ways to estimate agree?", xlabel="value", ylim=(-0.5, len(points) + 0.3))
    axes.legend(ncols=2, loc="upper center", framealpha=1, edgecolor="none")


def _absent(axes: Any, reason: str) -> None:
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _proxies(axes: Any, found: Diagnostics | None) -> None:
    axes.set_title("Are the proxies related?")
    if found is None:
        return _absent(axes, "This estimator reports no proxies.")
    if not found.canonical_correlations:
        return _absent(axes, "No proxies were used: the answer is\nadjusted for the recorded columns alone.")
    shown = found.canonical_correlations[:10]
    axes.bar([str(i + 1) for i in range(len(shown))], shown, color=BLUE, width=0.6)
    axes.axhline(found.noise_correlation, color=ORANGE, linestyle="--", label="noise alone")
    axes.set(xlabel="direction", ylabel="canonical correlation", xlim=(-0.6, max(len(shown), 3) - 0.4), ylim=(0, 1.15))
    axes.legend(frameon=False, loc="upper right")
    return None


def _weights(axes: Any, found: Diagnostics | None) -> None:
    axes.set_title("Do a few steps carry the weight?")
    if found is None:
        return _absent(axes, "This estimator reports no weights.")
    axes.hist(found.weights, bins=50, color=BLUE, log=True)
    unsupported = "" if found.unsupported_share is None else f", {found.unsupported_share:.1%} unsupported"
    axes.set(
        xlabel=f"weight (effective sample {found.effective_sample_size:,.0f} steps{unsupported})",
        ylabel="steps",
    )
    return None


def _loadings(axes: Any, found: Diagnostics) -> None:
    names, table = list(found.loadings), np.array(list(found.loadings.values()))  # (proxies, dimensions)
    rows = np.sort(np.argsort(-np.abs(table).max(1), kind="stable")[:_MOST_PROXIES])
    shown = table[rows, :_MOST_DIMENSIONS]
    axes.imshow(shown, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(shown):
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=8)
    axes.set_yticks(range(len(rows)), [shortened(names[row]) for row in rows], parse_math=False, fontsize=9)
    axes.set_xticks(range(shown.shape[1]), [str(i + 1) for i in range(shown.shape[1])])
    part = f"\nthe strongest {len(rows)} of {len(names):,} proxies" * (len(rows) < len(names))
    axes.set(title="Which proxies read the hidden state?", xlabel="correlation with each hidden dimension" + part)


def shortened(name: str) -> str:
    """Both ends are kept, since related columns often differ only in the last characters."""
    name, half = printable(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _explained(axes: Any, found: Diagnostics) -> None:
    shown = found.explained[:_MOST_DIMENSIONS]
    bars = axes.bar([str(i + 1) for i in range(len(shown))], shown, color=BLUE, width=0.6)
    axes.bar_label(bars, [f"{share:.0%}" for share in shown])
    axes.set(title="How much of it does the belief explain?", xlabel="hidden dimension", ylabel="share of variance")
    axes.set(xlim=(-0.6, max(len(shown), 3) - 0.4), ylim=(0, 1.1))


def _running(axes: Any, estimate: Estimate) -> None:
    n = len(estimate.scores)
    counts = np.unique(np.linspace(max(1, n // 20), n, 400).astype(int))
    axes.axhspan(*estimate.interval(), color=BLUE, alpha=0.15)
    axes.plot(counts, estimate.scores.cumsum()[counts - 1] / counts, color=BLUE)
    axes.set(title="Has the mean settled?", xlabel="episodes", ylabel="mean score so far")
