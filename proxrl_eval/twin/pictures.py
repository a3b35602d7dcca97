"""A twin's check and its returns, drawn."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from proxrl_envs._util.arrays import Array
from proxrl_eval.caveats import Caveat
from proxrl_eval.display.figures import Picture
from proxrl_eval.display.plots import BLUE, GREY, ORANGE
from proxrl_eval.display.text import printable
from proxrl_eval.twin.answers import Returns
from proxrl_eval.twin.check import NOISE, TwinCheck

_MOST_FIGURES, _LONGEST_NAME = 8, 48
_TAIL = 0.1


def plot_check(check: TwinCheck) -> Figure:
    figure = _figure(f"The twin beside {check.n_held_out:,} held-out episodes", check.warnings, (11, 6.6))
    (returns, rewards), (running, gaps) = figure.subplots(2, 2)
    steps, marker = np.arange(1, check.rewards.shape[1] + 1), "o" if check.rewards.shape[1] <= 20 else ""
    for side, (label, colour) in enumerate((("held out", GREY), ("twin", BLUE))):
        _distribution(returns, check.returns[side], color=colour, label=label)
        rewards.plot(steps, check.rewards[side], color=colour, marker=marker)
        running.plot(steps, check.running[side], color=colour, marker=marker)
    margin = 2 * check.spreads[0] / np.sqrt(check.n_held_out)
    ends = check.rewards[0] - margin, check.rewards[0] + margin
    rewards.vlines(steps, *ends, color=GREY, alpha=0.3, linewidth=4 if marker else 1.5, zorder=0)
    returns.set(title="Are the returns alike?", xlabel="return", ylabel="share of episodes at or below")
    returns.legend(frameon=False)
    rewards.set(
        title="Are the rewards alike?",
        xlabel="step (grey bars: two standard errors)",
        ylabel="mean reward (0 once ended)",
    )
    running.set(title="Do episodes last as long?", xlabel="step", ylabel="share still running", ylim=(0, 1.05))
    for axes in (rewards, running):
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    _gaps(gaps, check)
    return _tidied(figure)


def _gaps(axes: Any, check: TwinCheck) -> None:
    shown = sorted(check.figures, key=lambda each: each.misfit)[-_MOST_FIGURES:]
    gaps, noises = np.array([[each.simulated - each.held_out, NOISE * each.stderr] for each in shown]).T
    spreads, places = np.array([each.spread or 1.0 for each in shown]), np.arange(len(shown))
    axes.barh(places, 2 * noises / spreads, left=-noises / spreads, color=GREY, alpha=0.2)
    axes.scatter(gaps / spreads, places, color=[ORANGE if each.misfit > 0 else BLUE for each in shown], zorder=2)
    names = [printable(each.name) for each in shown]
    names = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in names]
    axes.set_yticks(places, names, parse_math=False, fontsize=8)
    axes.locator_params(axis="x", nbins=5)
    axes.set(
        title=f"The furthest apart of {len(check.figures):,} figures",
        xlabel="twin minus held out, in standard deviations\n(grey: what noise explains)",
    )


def plot_returns(returns: Returns) -> Figure:
    figure = _figure("The policy's returns in the twin, beside the log's", returns.warnings, (7, 4.2))
    axes, low = figure.subplots(), returns.quantile(_TAIL)
    _distribution(axes, returns.logged[1:-1], color=GREY, label="the log")
    values = np.quantile(returns.values, np.linspace(0.005, 0.995, 199), method="inverted_cdf")
    _distribution(axes, values, color=BLUE, label=f"the policy: mean {returns.mean:.3g}")
    label = f"its lowest tenth: up to {low:.3g}, with mean {returns.cvar(_TAIL):.3g}"
    axes.plot(low, _TAIL, "o", color=ORANGE, label=label)
    axes.set(xlabel="return", ylabel="share of episodes at or below")
    figure.legend(frameon=False, loc="outside lower center", ncols=3, fontsize=9)
    return _tidied(figure)


def _figure(title: str, warnings: tuple[Caveat, ...], size: tuple[float, float]) -> Figure:
    figure = Picture(*size)
    figure.suptitle(f"{title}\nWarnings: {', '.join(warning.code for warning in warnings) or 'none'}")
    return figure


def _distribution(axes: Any, quantiles: Array, **style: Any) -> None:
    axes.step(np.append(quantiles[0], quantiles), np.linspace(0, 1, len(quantiles) + 1), where="post", **style)


def _tidied(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure
