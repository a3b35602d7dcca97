"""How far the belief follows the outcome proxy's own news.

The surprise predicts the future through the hidden state alone, so its slope over the forecast's is the gain. The
rest of the surprise is the reading's error, whose variance is the same at every step. That gives a first step its
gain with no action proxy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util import linear
from proxrl_eval._util.lessons import Lessons
from proxrl_eval.bridges.belief.columns import Columns

_PRIOR = 10.0  # squared standard errors' worth of a gain of one half, which settles it where the future is silent
_LEAST_GAIN = 0.02  # keeps the belief from being a function of the forecast alone
_NOISELESS = 1e-6  # of a standardised outcome's variance, added so that an exact one has a finite weight


@dataclass(frozen=True, eq=False)
class Gain:
    """
    Attributes:
        error: `(k, k)`, the covariance of the reading's own error.
        trust: `(ages, k, k)`, one less the gain: the belief's slope in the forecast.
        levers: `(ages, k, k)`, the map from a change in the pooled gain to that at each age.
        effects: Pairs of `(steps, k)`, whose outer products are each step's effect on the pooled gain.
    """

    error: Array
    trust: Array
    levers: Array
    effects: Sequence[tuple[Array, Array]]

    @classmethod
    def of(
        cls, columns: Columns, known: Array, reading: Array, forecast: Array, age: Array, learned: Lessons
    ) -> "Gain":
        size, surprise = reading.shape[1], reading - forecast
        futures = (columns.proxied & columns.went_on, np.roll(reading, -1, 0)), (columns.proxied, columns.rewards)
        fits = [
            _Fit.of(np.hstack([forecast, surprise, future])[rows], known[rows], rows, size, learned)
            for rows, future in futures[columns.carries_over :]
            if learned(rows.sum) > 2 * (known.shape[1] + 2 * size)
        ]
        signal = sum((fit.signal for fit in fits), _PRIOR * np.eye(size))
        gain, effects = sum((fit.cross for fit in fits), _PRIOR / 2 * np.eye(size)) @ np.linalg.inv(signal), []
        for rows, leverage, errors, _, _ in fits:
            left, right = np.zeros((2, *reading.shape))
            left[rows], right[rows] = leverage[:, size:] - leverage[:, :size] @ gain.T, errors @ np.linalg.inv(signal)
            effects.append((left, right))
        pooled = learned(lambda: linear.covariance(surprise[columns.proxied]))
        error = pooled @ (np.eye(size) - gain)
        error = (error + error.T) / 2
        spreads = learned(lambda: [linear.covariance(surprise[age == each]) for each in range(age.max() + 1)])
        spreads = [spread + 1e-9 * np.eye(size) for spread in spreads]
        trust = np.array([_trust(spread, error) for spread in spreads])
        return cls(error, trust, np.linalg.solve(spreads, pooled), effects)

    def influence(self, slopes: Array, surprise: Array, age: Array, learned: Lessons) -> Array:
        """`(steps,)`: each step's effect, through the gain, on a value whose gradient in the beliefs is `slopes`."""
        by_age = (lever.T @ surprise[age == each].T @ slopes[age == each] for each, lever in enumerate(self.levers))
        in_gain = learned(lambda: sum(by_age, np.zeros_like(self.error)))
        return sum((((left @ in_gain) * right).sum(1) for left, right in self.effects), np.zeros(len(slopes)))


class _Fit(NamedTuple):
    """Of one future on the forecast and the surprise, at some `rows`; and its parts of the gain's two moments."""

    rows: Array
    leverage: Array
    errors: Array
    signal: Array
    cross: Array

    @classmethod
    def of(cls, columns: Array, known: Array, rows: Array, size: int, learned: Lessons) -> "_Fit":
        inputs, future = np.hsplit(linear.residuals(columns, known, learned), [2 * size])
        leverage = inputs @ learned(lambda: np.linalg.pinv(inputs.T @ inputs, hermitian=True))
        slopes = learned(lambda: leverage.T @ future)
        errors = future - inputs @ slopes
        white = learned(lambda: linear.whitener(linear.covariance(errors) + _NOISELESS * np.eye(future.shape[1])))
        by_forecast, by_surprise = np.vsplit(slopes @ white, 2)
        weight = learned(rows.sum) * by_forecast.T
        return cls(rows, leverage, errors @ white @ weight, by_forecast @ weight, by_surprise @ weight)


def _trust(spread: Array, error: Array) -> Array:
    """From the surprise's covariance, and the part of it that is error."""
    white = linear.whitener(spread)
    shares, axes = np.linalg.eigh(white.T @ error @ white)
    return np.asarray(white @ (axes * shares.clip(0, 1 - _LEAST_GAIN)) @ axes.T @ np.linalg.pinv(white))
