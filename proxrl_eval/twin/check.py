"""Held-out episodes beside simulated ones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, one_hot, table_sums
from proxrl_envs.data.log import Labels
from proxrl_envs.data.steps import Steps
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.display.text import printable
from proxrl_eval.numerics.scalers import Standardiser
from proxrl_eval.results.estimate import standard_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOISE = 3.5  # standard errors that one of many figures may be off by chance
_QUANTILES = np.linspace(0.005, 0.995, 100)
_LIMIT = 4.0  # standard deviations, at which a column is cut off before products are taken
_ROUNDING = 1e-9
_MOST_ROWS = 5
_MOST_ACTIONS = 8  # whose relations to the columns are compared


@dataclass(frozen=True)
class Comparison:
    """One figure, as a mean over episodes.

    Attributes:
        name: What it is.
        held_out: Its value in the episodes that the twin was not fitted to, and `stderr` its standard error.
        simulated: Its value in the twin, under the twin's own logging policy.
        spread: Its standard deviation between episodes.
    """

    name: str
    held_out: float
    simulated: float
    stderr: float
    spread: float

    @property
    def misfit(self) -> float:
        """The gap beyond what noise explains, in units of `spread`. It is negative when noise explains it all."""
        if self.spread <= _ROUNDING * abs(self.held_out):
            return -1.0 if np.isclose(self.simulated, self.held_out) else 1.0
        return (abs(self.simulated - self.held_out) - NOISE * self.stderr) / self.spread


@dataclass(frozen=True, eq=False, repr=False)
class TwinCheck:
    """How well a twin reproduces episodes that it was not fitted to. Each array has the log's row, then the twin's.

    Attributes:
        figures: The return, the length and each action's share; then the level, spread and relations of each
            column and dose.
        n_held_out: The number of held-out episodes.
        returns: `(2, 100)`, evenly spaced quantiles of the return.
        rewards: `(2, steps)`, the mean reward at each step, in which an episode that is over counts as 0.
        spreads: `(2, steps)`, the standard deviation of those rewards.
        running: `(2, steps)`, the share of the episodes that reach each step.
    """

    figures: tuple[Comparison, ...]
    n_held_out: int
    returns: Array
    rewards: Array
    spreads: Array
    running: Array

    @classmethod
    def of(cls, held: Steps, simulated: Steps, labels: Labels, columns: Array, gamma: float) -> "TwinCheck":
        """`columns` are those of the observation and then the private view that the twin has to predict."""
        weights = np.ones(held.n_episodes) if held.weights is None else held.weights / held.weights.mean()
        clusters = None if held.clusters is None else np.unique(held.clusters, return_inverse=True)[1]
        scaler = Standardiser.fit(_numbers(held, columns))
        ours, theirs = (_by_episode(steps, labels, columns, scaler, gamma) for steps in (held, simulated))
        figures = []
        for name, own in ours.items():
            mean, other = float(np.average(own, weights=weights)), theirs[name]
            # A rare event may be absent from the held-out episodes, whose own spread is then no guide.
            spread = float(max(own.std(), other.std()))
            error = max(standard_error(weights * (own - mean), clusters), spread / np.sqrt(len(own)))
            figures.append(Comparison(name, mean, float(other.mean()), float(error), spread))
        sides = (held, weights), (simulated, np.ones(simulated.n_episodes))
        curves = zip(*(_Curves.of(*side, gamma, max(held.longest, simulated.longest)) for side in sides), strict=True)
        return cls(tuple(figures), held.n_episodes, *map(np.array, curves))

    @property
    def worst(self) -> Comparison:
        """The figure with the greatest `misfit`."""
        return max(self.figures, key=lambda figure: figure.misfit)

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        """Empty if the twin passes. Otherwise every answer of the twin carries this warning."""
        worst = self.worst
        return caveats.POOR_TWIN.check(worst.misfit, name=worst.name, held=worst.held_out, twin=worst.simulated)

    def plot(self) -> "Figure":
        """Draw the returns, the rewards and endings by step, and the figures that are furthest apart."""
        from proxrl_eval.twin.pictures import plot_check

        return plot_check(self)

    def rows(self) -> list[list[str]]:
        """The return, the length and the figures that are furthest apart: name, held-out value and simulated value."""
        furthest = sorted(self.figures[2:], key=lambda each: -each.misfit)[:_MOST_ROWS]
        return [
            [printable(each.name), f"{each.held_out:.3g} ± {each.stderr:.2g}", f"{each.simulated:.3g}"]
            for each in (*self.figures[:2], *furthest)
        ]

    def __repr__(self) -> str:
        rows = [["", "held out", "twin"], *self.rows()]
        widths = [max(len(row[column]) for row in rows) for column in range(2)]
        lines = [f"  {name:<{widths[0]}}  {held:<{widths[1]}}  {twin}" for name, held, twin in rows]
        head = (
            f"The twin beside {self.n_held_out:,} held-out episodes, in {len(rows) - 1} of {len(self.figures)} figures"
        )
        return "\n".join(
            [head, *lines, *(map(printable, map(str, self.warnings)) if self.warnings else ["No warnings."])]
        )


class _Curves(NamedTuple):
    returns: Array
    rewards: Array
    spreads: Array
    running: Array

    @classmethod
    def of(cls, steps: Steps, weights: Array, gamma: float, longest: int) -> "_Curves":
        share = weights[steps.episode] / weights.sum()
        returns = np.quantile(steps.returns(gamma), _QUANTILES, weights=weights, method="inverted_cdf")
        running, mean, square = (table_sums(steps.step, share * steps.rewards**k, (longest,)) for k in range(3))
        return cls(returns, mean, np.sqrt((square - mean**2).clip(0)), running)


def _numbers(steps: Steps, columns: Array) -> Array:
    """A row for each step: the columns, any doses, and last the reward."""
    views = [as_columns(view) for view in (steps.observations, steps.private) if view is not None]
    return np.column_stack([np.hstack(views)[:, columns], *[steps.actions] * bool(steps.doses), steps.rewards])


def _by_episode(steps: Steps, labels: Labels, columns: Array, scaler: Standardiser, gamma: float) -> dict[str, Array]:
    """Each figure's value in each episode. Confounding shows in how the columns go with the actions and the reward."""

    def means(values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, steps.first).T / steps.lengths)

    numbers, taken = _numbers(steps, columns), one_hot(steps.choices, steps.n_actions)
    doses, actions = (labels.actions, ()) if steps.doses else ((), labels.actions)
    names = [*np.array((*labels.observations, *labels.private), object)[columns], *doses, "the reward"]
    z = scaler.transform(numbers).clip(-_LIMIT, _LIMIT)
    earlier = np.roll(z, 1, 0) * (steps.step > 0)[:, None]
    found = {"return": steps.returns(gamma), "length": steps.lengths.astype(float)}
    found |= {f"share of action {name}": row for name, row in zip(actions, means(taken), strict=False)}
    products = {
        "mean of {}": numbers,
        "relative variance of {}": z**2,
        "correlation of {} with its last value": z * earlier,
        "correlation of {} with the reward": (z * z[:, -1:])[:, :-1],
    }
    for action in range(1, steps.n_actions, 1 + steps.n_actions // _MOST_ACTIONS):
        products[f"covariance of {{}} with action {labels.actions[action]}"] = z * taken[:, action, None]
    for place, name in enumerate(doses[:_MOST_ACTIONS], len(columns)):
        products[f"correlation of {{}} with {name}"] = z[:, :place] * z[:, place, None]
    for form, values in products.items():
        found |= {form.replace("{}", name, 1): row for name, row in zip(names, means(values), strict=False)}
    return found
