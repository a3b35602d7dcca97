"""Intervals for risks, and for their differences and ratios."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from proxrl_eval.caveats import Caveat

_NO_EVENTS = 1e-12  # a risk below this is 0, but for rounding
_MOST_LOG = 700  # of a float


class Span(NamedTuple):
    value: float
    low: float
    high: float


def score_interval(value: float, stderr: float, trials: float, multiple: float) -> tuple[float, float]:
    """The risks p from which `value` is within `multiple` standard errors, as in Wilson (1927).

    The variance at p is that at the value, plus the change in p (1 - p) over the number of trials. Both the weights
    and the standard error imply such a number, and the wider end counts: the latter knows nothing of an arm with no
    events, whose scores do not vary.
    """
    value, ends = min(max(value, 0.0), 1.0), []
    nearer = max(min(value, 1 - value), min(stderr, 0.5))  # a risk within its own noise of 0 implies nothing
    implied = nearer * (1 - nearer) / stderr**2 if stderr > _NO_EVENTS else trials
    for share in (multiple**2 / trials, multiple**2 / implied):
        lean = share * (0.5 - value)
        reach = math.sqrt(lean**2 + (1 + share) * (multiple * stderr) ** 2)
        ends += [value + (lean + sign * reach) / (1 + share) for sign in (-1, 1)]
    return max(min(ends), 0.0), min(max(ends), 1.0)


def correlation(first: Span, second: Span, one: float, other: float, apart: float, multiple: float) -> float:
    """From the standard errors of two values and of their difference; 0 if either shows next to no events."""
    if any(2 * multiple * error <= (side.high - side.low) / 2 for side, error in ((first, one), (second, other))):
        return 0.0
    return min(max((one**2 + other**2 - apart**2) / (2 * one * other), -1.0), 1.0)


def difference_interval(first: Span, second: Span, correlation: float) -> tuple[float, float]:
    """By recovering each end's variance from the two intervals (Newcombe, 1998; Zou and Donner, 2008)."""
    if first == second and correlation > 1 - 1e-12:
        return 0.0, 0.0

    def reach(one: float, other: float) -> float:
        return (
            math.inf
            if math.inf in (one, other)
            else math.sqrt(max(one**2 + other**2 - 2 * correlation * one * other, 0))
        )

    below, above = (
        reach(first.value - first.low, second.high - second.value),
        reach(first.high - first.value, second.value - second.low),
    )
    return first.value - second.value - below, first.value - second.value + above


@dataclass(frozen=True, eq=False, repr=False)
class Ratio:
    """One value over another; from `compare(first, second).ratio`.

    Attributes:
        warnings: Those of both values.
    """

    _paired: Callable[[float], tuple[Span, Span, float]]
    warnings: tuple[Caveat, ...]

    @property
    def value(self) -> float:
        """Infinite if the second value is 0; and 1 if both are."""
        first, second, _ = self._paired(0.95)
        return _over(first.value, second.value) if max(first.value, second.value) > _NO_EVENTS else 1.0

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A two-sided confidence interval, `(low, high)`, from that of the difference in logarithms."""
        first, second, together = self._paired(level)
        if min(first.value, second.value) <= _NO_EVENTS:
            return _over(first.low, second.high), _over(first.high, second.low)
        logs = (Span(*(math.log(end) if end > 0 else -math.inf for end in side)) for side in (first, second))
        low, high = difference_interval(next(logs), next(logs), together)
        return math.exp(low), math.exp(high) if high < _MOST_LOG else math.inf

    def __repr__(self) -> str:
        return "Ratio(value={:.3g}, interval=({:.3g}, {:.3g}))".format(self.value, *self.interval())


def _over(top: float, bottom: float) -> float:
    return max(top, 0.0) / bottom if bottom > _NO_EVENTS else math.inf
