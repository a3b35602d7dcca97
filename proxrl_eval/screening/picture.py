"""The Love plot of balance, beside histograms of the propensities."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from proxrl_envs._util.arrays import Array
from proxrl_eval.display.figures import Picture
from proxrl_eval.display.plots import BLUE, GREY, ORANGE, shortened
from proxrl_eval.screening.balance import BALANCED
from proxrl_eval.screening.rows import Screened

_MOST_COLUMNS, _MOST_PANELS, _BINS = 25, 4, 40


def plot_balance(sample: Screened, chances: Array, before: Array, after: Array) -> Figure:
    # With two actions one panel says it all. With many, the rarest have the least overlap.
    actions = [1] if chances.shape[1] == 2 else sorted(np.argsort(chances.mean(0), kind="stable")[:_MOST_PANELS])
    worst = np.argsort(-np.maximum(before, after), kind="stable")[:_MOST_COLUMNS]
    figure = Picture(11, max(3.5, 1.5 + 0.2 * len(worst), 1.8 * len(actions)))
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    love, places = left.subplots(), np.arange(len(worst))
    love.hlines(places, before[worst], after[worst], color=GREY, linewidth=0.6)
    love.plot(before[worst], places, "o", color=ORANGE, label="as logged", clip_on=False)
    love.plot(after[worst], places, "D", color=BLUE, markersize=5, label="after weighting", clip_on=False)
    love.axvline(BALANCED, color=GREY, linestyle="--", label="customary limit")
    love.set_yticks(places, [shortened(sample.names[i]) for i in worst], parse_math=False, fontsize=9)
    part = f"\nthe worst {len(worst)} of {len(before):,} columns" * (len(worst) < len(before))
    love.set(xlabel="largest standardised difference between actions" + part, ylim=(max(len(worst), 1) - 0.5, -0.5))
    love.set(title="Does weighting balance the columns?" if len(worst) else "No column varies", xlim=(0, None))
    left.legend(loc="outside lower center", ncols=3, frameon=False)
    panels = right.subplots(len(actions), squeeze=False)[:, 0]
    for axes, action in zip(panels, actions, strict=True):
        _overlap(axes, sample, chances[:, action], action)
    panels[0].set_title("Do the actions overlap?")
    right.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    for axes in (love, *panels):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _overlap(axes: Any, sample: Screened, chances: Array, action: int) -> None:
    own, edges = sample.actions == action, np.linspace(0, 1, _BINS + 1)
    for rows, sign, colour, label in ((own, 1, BLUE, "steps that took it"), (~own, -1, ORANGE, "other steps")):
        shares = np.histogram(chances[rows].clip(0, 1), edges, weights=sample.weights[rows])[0]
        axes.stairs(sign * shares / (shares.sum() or 1), edges, fill=True, color=colour, label=label)
    axes.yaxis.set_major_formatter(lambda share, _: f"{round(100 * abs(share), 2):g}%")
    axes.set_xlabel(f"estimated chance of action {shortened(sample.action_names[action])}", parse_math=False)
    axes.set(ylabel="share of each group", xlim=(0, 1))
