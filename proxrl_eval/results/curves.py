"""A value at every horizon, with a band that holds at all of them at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, special

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, group_sums
from proxrl_eval.caveats import Caveat
from proxrl_eval.results.logged import Logged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS, _DRAWS = 100, 20_000
_CHANGED = 3.0  # standard errors between the curve's end and the value, which only another policy could explain


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """From `Estimate.curve`. Arrays have an entry for each horizon.

    Attributes:
        horizons: Numbers of steps.
        times: The same in the table's own units, if it was read with a time to the event.
        values: The value up to each horizon. Risks are made never to fall, by isotonic regression.
        logged: The log's own value up to each, allowing for drop-out; `None` for a difference.
        is_risk: Whether the values are risks.
        warnings: Those of the value at the last horizon.
    """

    horizons: Array
    times: Array
    values: Array
    logged: Array | None
    is_risk: bool
    warnings: tuple[Caveat, ...]
    _points: Sequence[Any]

    @classmethod
    def of(cls, estimate: Any, wanted: Sequence[int] | None) -> "Curve":
        """Of an `Estimate`, whose module imports this one."""
        if estimate._by_horizon is None:
            raise ValueError(
                f"this estimate ({estimate.estimator}) cannot give a curve: that takes MarginalProximalDR with one of "
                "ProxRL's own learners, and an estimate that was not copied"
            )
        end = estimate.horizon
        wanted = np.linspace(1, end, min(end, _MOST_POINTS)).round().astype(int).tolist() if wanted is None else wanted
        if not (horizons := sorted({checks.whole_number("a horizon", each, 1, end) for each in wanted})):
            raise ValueError("horizons must list at least one")
        points = estimate._by_horizon(horizons)
        if horizons[-1] == end:
            if abs(points[-1].value - estimate.value) > _CHANGED * estimate.stderr + 1e-6 * abs(estimate.value):
                raise ValueError("the policy has changed since this estimate was made; estimate it again")
            points[-1] = estimate
        log: Logged | None = estimate.logged
        is_risk, values = bool(log and log.is_risk), np.array([point.value for point in points])
        logged = np.array([point._of_the_log().value for point in points]) if log else None
        if is_risk:
            values, logged = _rising(values), _rising(np.asarray(logged))
        sides = (side.logged for side in estimate._sides or ())
        times = next((each.times for each in (log, *sides) if each and len(each.times) >= end), range(1, end + 1))
        steps = np.array(horizons)
        return cls(steps, np.array(times, float)[steps - 1], values, logged, is_risk, points[-1].warnings, points)

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """`(low, high)`, which holds the whole curve at once: a sup-t band (Montiel Olea and Plagborg-Moller, 2019)."""
        self._points[0].interval(level)  # refuses a bad level
        scores, clusters = np.column_stack([p.scores - p.value for p in self._points]), self._points[-1].clusters
        scores = scores if clusters is None else group_sums(clusters, scores)
        scores /= np.linalg.norm(scores, axis=0).clip(1e-300)
        variances, axes = np.linalg.eigh(scores.T @ scores)
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(axes))) @ (axes * np.sqrt(variances.clip(0))).T
        each = max(2 * special.ndtr(np.quantile(np.abs(draws).max(1), level)) - 1, level)
        low, high = np.transpose([point.interval(each) for point in self._points])
        if self.is_risk:
            low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
        return np.minimum(low, self.values), np.maximum(high, self.values)

    @property
    def low(self) -> Array:
        """The lower edge of the 95% band."""
        return self.band()[0]

    @property
    def high(self) -> Array:
        """Its upper edge."""
        return self.band()[1]

    def plot(self) -> "Figure":
        """Draw the curve and its band, beside the log's own."""
        from proxrl_eval.display.curves import plot_curves

        return plot_curves({"policy": self})

    def __repr__(self) -> str:
        from proxrl_eval.display.curves import curve_text

        return curve_text(self)


def _rising(risks: Array) -> Array:
    """The nearest values that never fall, and that end where these do."""
    end = float(np.clip(risks[-1], 0, 1))
    return np.append(optimize.isotonic_regression(risks).x[:-1].clip(0, end), end)
