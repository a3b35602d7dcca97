"""The result types. All inference is one layer over per-episode scores."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, read_only
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Decision
from proxrl_eval.results import risks
from proxrl_eval.results.curves import Curve
from proxrl_eval.results.diagnostics import Diagnostics
from proxrl_eval.results.exposure import Exposure, Shares, check_shares, robustness, strength
from proxrl_eval.results.logged import Logged
from proxrl_eval.roles.reductions import Reduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK = 1 << 20  # scores at a time, so that those of a long log are not copied whole

BY_PROPENSITIES = {"weights": "recorded propensities"}  # the settings of such an estimate


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value with its uncertainty. An estimator of your own need only give `scores`.

    Attributes:
        scores: One for each episode, in the log's order. Their mean is the value.
        warnings: Reasons not to believe the value; empty when nothing is wrong.
        estimator: The name of the estimator.
        reduction: The reduction that was used.
        gamma: The discount.
        horizon: The number of steps that the value covers.
        settings: What the estimator chose from the data.
        diagnostics: What the data says about this estimate.
        logged: The log's own returns, and how its episodes ended.
        clusters: A label for each episode, if those that share one are not independent.
        exposure: What sensitivity bounds are made of, if the estimator can give them.
        decisions: Each choice that was made from the log, in order, with its `name`, `statistic` and `threshold`, and
            what was `chosen`.
        allowance: The bias to expect from smoothing and extrapolation. It is part of `stderr`, and not of the scores.
    """

    scores: Array
    warnings: tuple[Caveat, ...] = ()
    estimator: str = "Estimate"
    reduction: Reduction | None = None
    gamma: float = 1.0
    horizon: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    diagnostics: Diagnostics | None = None
    logged: Logged | None = None
    clusters: Array | None = None
    exposure: Exposure | None = None
    decisions: tuple[Decision, ...] = ()
    allowance: float = 0.0
    _trials: float | None = None  # of a risk: the number of episodes of equal weight that it rests on
    _sides: "tuple[Estimate, Estimate] | None" = None  # of a difference
    _by_horizon: "Callable[[Sequence[int]], list[Estimate]] | None" = None

    def __post_init__(self) -> None:
        scores = checks.numeric_array("scores", self.scores)
        scores = scores.astype(np.float64, copy=scores.flags.writeable)  # one that cannot change need not be copied
        if scores.ndim != 1 or len(scores) < 2:
            raise ValueError(f"scores must have an entry for each of at least 2 episodes, got shape {scores.shape}")
        if not np.isfinite(scores).all():
            raise ValueError(f"scores must be finite; that of episode {int(np.argmin(np.isfinite(scores)))} is not")
        object.__setattr__(self, "scores", read_only(scores))
        object.__setattr__(self, "warnings", tuple(self.warnings))
        if self.clusters is not None:
            labels, codes = np.unique(self.clusters, return_inverse=True)
            if codes.shape != scores.shape or len(labels) < 2:
                raise ValueError("clusters must have a label for each episode, and at least 2 distinct labels")
            object.__setattr__(self, "clusters", read_only(codes))

    @cached_property
    def value(self) -> float:
        """The estimated return: the mean score."""
        return float(self.scores.mean())

    @cached_property
    def stderr(self) -> float:
        """The standard error of `value`, with each cluster as one unit, and with the `allowance` in quadrature."""
        return math.hypot(standard_error(self.scores, self.clusters), self.allowance)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A two-sided confidence interval, `(low, high)`: normal, or with clusters Student's.

        That of a risk is a score interval, which stays within 0 and 1 and has a width even with no events.
        """
        multiple = self._multiple(level)
        if self._trials:
            return risks.score_interval(self.value, self.stderr, self._trials, multiple)
        if self._sides and all(side._trials for side in self._sides):
            return risks.difference_interval(*self._paired(level))
        return self.value - multiple * self.stderr, self.value + multiple * self.stderr

    def _multiple(self, level: float) -> float:
        normal = normal_quantile(level)
        return normal if self.clusters is None else float(special.stdtrit(self.clusters.max(), (1 + level) / 2))

    def _paired(self, level: float) -> tuple[risks.Span, risks.Span, float]:
        """Of a difference: each side with its interval, and their correlation."""
        assert self._sides
        first, second = (risks.Span(side.value, *side.interval(level)) for side in self._sides)
        errors = self._sides[0].stderr, self._sides[1].stderr
        return first, second, risks.correlation(first, second, *errors, self.stderr, self._multiple(level))

    @property
    def ratio(self) -> risks.Ratio:
        """Of a difference from `compare` or `improvement`: the first value over the second, with `interval()`."""
        if self._sides is None:
            raise ValueError("a ratio needs two values; use compare(first, second).ratio, or improvement().ratio")
        if any(side.value <= 0 and not side._trials for side in self._sides):
            raise ValueError("a ratio needs two risks, or two values above 0; use the difference")
        return risks.Ratio(self._paired, self.warnings)

    def curve(self, horizons: Sequence[int] | None = None) -> Curve:
        """The value up to each horizon, from the same fit. The policy is asked again, so it must not have changed.

        Args:
            horizons: Default: every one, or 100 that are evenly spaced.

        Returns:
            A `Curve`, with a band that holds at all the horizons at once, and the log's own curve.
        """
        return Curve.of(self, horizons)

    def improvement(self) -> "Estimate":
        """This policy's value minus the logging policy's, paired by episode."""
        if self.logged is None:
            raise ValueError("this estimate does not hold the logged returns; use compare(estimate, MeanReward's)")
        # No confounder biases the mean logged return, so the exposure and the allowance stay as they are.
        own, name = self._of_the_log(), f"Improvement over the log, by {self.estimator}"
        changes = dict[str, Any](diagnostics=None, logged=None, _trials=None, _sides=(self, own), settings={})
        changes["_by_horizon"] = self._by_horizon and partial(_improvements, self._by_horizon)
        return replace(
            self, scores=self.scores - own.scores, warnings=self.warnings + own.warnings, estimator=name, **changes
        )

    def _of_the_log(self) -> "Estimate":
        logged = self.logged
        assert logged
        trials = logged.effective_episodes if logged.is_risk else None
        return Estimate(logged.among(logged.returns), logged.warnings, clusters=self.clusters, _trials=trials)

    def sensitivity(self, *, outcome: float, action: float) -> "Bounds":
        """Bounds on the value, if a confounder that is still hidden has these shares at every step.

        Args:
            outcome: Its share of the variance in the outcome that the fit leaves unexplained.
            action: Its share of the mean square of the weights that would allow for it.

        Returns:
            The bounds of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), summed over the steps.
        """
        return Bounds(self, outcome, action)

    @property
    def robustness(self) -> float:
        """The share, for both `outcome` and `action`, at which a bound reaches 0."""
        return robustness(abs(self.value), exposure_of(self).size)

    def plot(self) -> "Figure":
        """Draw the diagnostics. The figure shows itself in a notebook, and has `savefig`."""
        from proxrl_eval.display.plots import plot_diagnostics

        return plot_diagnostics(self)

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves the fit and the policy behind, and so gives no curve."""
        return vars(self) | {"_by_horizon": None}

    def __repr__(self) -> str:
        from proxrl_eval.display.text import brief

        return brief(self)

    def __str__(self) -> str:
        from proxrl_eval.display.text import describe

        return describe(self)


@dataclass(frozen=True, eq=False, repr=False)
class Bounds:
    """Where the value could lie under hidden confounding of a given strength; from `Estimate.sensitivity`.

    Attributes:
        estimate: What is bounded.
        outcome: The share of the residual variance that the confounder explains.
        action: The share of the weights' mean square that it accounts for.
    """

    estimate: Estimate
    outcome: float
    action: float

    def __post_init__(self) -> None:
        check_shares(self.outcome, self.action)
        exposure_of(self.estimate)

    @property
    def bias(self) -> float:
        """The most by which such a confounder could move the value."""
        return float(strength(self.outcome, self.action)) * exposure_of(self.estimate).size

    @property
    def low(self) -> float:
        """The value less `bias`."""
        return self.estimate.value - self.bias

    @property
    def high(self) -> float:
        """The value plus `bias`."""
        return self.estimate.value + self.bias

    @property
    def columns(self) -> Mapping[str, Shares]:
        """For scale: the `(outcome, action)` shares of the strongest context columns, by linear fits."""
        return exposure_of(self.estimate).columns

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The bounds widened for sampling error, in the value and in `bias`."""
        estimate, (least, most) = replace(self.estimate, _trials=None, _sides=None), self.estimate.interval(level)
        shift = strength(self.outcome, self.action) * exposure_of(estimate).scores
        low, high = (replace(estimate, scores=estimate.scores + sign * shift).interval(level) for sign in (-1, 1))
        plain = estimate.interval(level)
        return low[0] + least - plain[0], high[1] + most - plain[1]  # a risk's interval leans to one side

    def plot(self) -> "Figure":
        """Draw the bound that is nearer to 0 over both shares, with `columns` marked."""
        from proxrl_eval.display.contours import plot_sensitivity

        return plot_sensitivity(self)

    def __repr__(self) -> str:
        return f"Bounds(low={self.low:.4g}, high={self.high:.4g}, outcome={self.outcome:g}, action={self.action:g})"


def _improvements(by_horizon: Callable[[Sequence[int]], list[Estimate]], horizons: Sequence[int]) -> list[Estimate]:
    return [each.improvement() for each in by_horizon(horizons)]


def standard_error(scores: Array, clusters: Array | None) -> float:
    """Of the mean of `scores`. With `clusters`, numbered from 0, it is the sandwich of Liang and Zeger (1986)."""
    mean = scores.mean(dtype=np.float64)
    if clusters is None:
        count, starts = len(scores), range(0, len(scores), _BLOCK)
        units: Iterable[Array] = (scores[start : start + _BLOCK] - mean for start in starts)
    else:
        count, units = int(clusters.max()) + 1, [np.bincount(clusters, scores - mean)]
    return math.sqrt(sum(np.einsum("i,i", each, each) for each in units) * count / (count - 1)) / len(scores)


def is_by_propensities(estimate: Estimate) -> bool:
    return bool(estimate.settings == BY_PROPENSITIES)


def exposure_of(estimate: Estimate) -> Exposure:
    if is_by_propensities(estimate):
        raise ValueError("this estimate rests on recorded propensities, which leave no confounding to bound")
    if estimate.exposure is None:
        raise ValueError(
            f"this estimate ({estimate.estimator}) cannot give sensitivity bounds: they need each step's residuals "
            "and weights from every estimator behind it; use MarginalProximalDR"
        )
    if not math.isfinite(estimate.exposure.size):
        raise ValueError(f"this estimate ({estimate.estimator}) cannot give sensitivity bounds: its values diverged")
    return estimate.exposure


def normal_quantile(level: float) -> float:
    """The multiple of the standard error that a two-sided interval spans on each side."""
    if not 0 < checks.number("level", level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, as 0.95 does; got {level!r}")
    return float(special.ndtri((1 + level) / 2))
