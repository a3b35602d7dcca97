"""The picture of an estimate's sensitivity to hidden confounding."""

import numpy as np
from matplotlib.figure import Figure

from proxrl_eval.display.figures import Picture
from proxrl_eval.display.plots import BLUE, GREY, ORANGE, shortened
from proxrl_eval.results.estimate import Bounds, exposure_of
from proxrl_eval.results.exposure import strength

_LEAST_REACH, _MOST_REACH, _MARGIN = 0.05, 0.95, 1.3  # of the axes; the bound is infinite at an action share of 1
_MARKERS = "^sDvP"


def plot_sensitivity(bounds: Bounds) -> Figure:
    estimate, columns = bounds.estimate, bounds.columns
    value, size, robustness = estimate.value, exposure_of(estimate).size, estimate.robustness
    furthest = max(bounds.outcome, bounds.action, robustness, *(max(each) for each in columns.values()))
    reach = max(float(np.clip(_MARGIN * furthest, _LEAST_REACH, _MOST_REACH)), bounds.outcome, bounds.action)
    shares = reach * np.linspace(0, 1, 120) ** 2  # closer near the axes, where the contours bend
    side, sign = ("Lower", -1) if value >= 0 else ("Upper", 1)
    surface = value + sign * size * strength(shares[:, None], shares)

    figure = Picture(8, 5)
    axes = figure.subplots()
    if np.ptp(surface) > 0:
        axes.clabel(axes.contour(shares, shares, surface, 8, colors=GREY, linewidths=0.7, linestyles="-"), fontsize=8)
    if surface.min() < 0 < surface.max():
        axes.contour(shares, shares, surface, [0], colors=ORANGE, linewidths=2)
        axes.plot(robustness, robustness, "o", color=ORANGE, label=f"reaches 0 at {robustness:.1%} of each")
    chosen = f"{bounds.low if sign < 0 else bounds.high:.3g} at shares of {bounds.outcome:.0%} and {bounds.action:.0%}"
    axes.plot(bounds.action, bounds.outcome, "X", color="black", label=chosen, clip_on=False)
    for (name, found), marker in zip(columns.items(), _MARKERS, strict=False):
        place = np.minimum([found.action, found.outcome], reach)
        axes.plot(*place, marker, color=BLUE, label=f"as strong as {shortened(name)}", clip_on=False)
    for text in figure.legend(loc="outside right upper", frameon=False).get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="action: share of the weights", ylabel="outcome: share of the residual variance")
    axes.set(title=f"{side} bound on {value:.3g}", xlim=(0, reach), ylim=(0, reach))
    axes.spines[["top", "right"]].set_visible(False)
    return figure
