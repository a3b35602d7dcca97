"""The gain: how far the belief follows the innovation, as in the filter of Kalman (1960).

The innovation predicts the future through the hidden state alone, so its slope over the forecast's is the gain. The
rest of the innovation is the signal's error, whose variance is the same at every step. That gives a first step its
gain with no action proxy.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.features.columns import StepColumns
from proxrl_eval.numerics import linear

_PRIOR = 10.0  # squared standard errors' worth of a gain of one half, which settles it where the future is silent
_LEAST_GAIN = 0.02  # keeps the belief from being a function of the forecast alone
_NOISELESS = 1e-6  # of a standardised outcome's variance, added so that an exact one has a finite weight


class FutureFit(NamedTuple):
    """The regression of one future on the forecast and the innovation, all net of the known columns.

    Attributes:
        net: The slopes of all three on the known columns.
        inverse: Of the two inputs' Gram matrix; `slopes` are the future's on them.
        weighting: `(future, k)`, the efficient way to combine the future's columns.
    """

    net: Array
    inverse: Array
    slopes: Array
    weighting: Array

    @classmethod
    def fit(cls, columns: Array, known: Array, weights: Array, size: int) -> "FutureFit":
        inputs, future = np.hsplit(columns - known @ (net := linear.slopes(columns, known, weights)), [2 * size])
        inverse = np.linalg.pinv(linear.gram(inputs, weights), hermitian=True)
        slopes = inverse @ (inputs.T * weights) @ future
        noise = linear.covariance(future - inputs @ slopes, weights)
        white = linear.whitener(noise + _NOISELESS * np.eye(len(noise)))
        return cls(net, inverse, slopes, weights.sum() * white @ (slopes[:size] @ white).T)


class Gain(NamedTuple):
    """
    Attributes:
        by_age: `(ages, k, k)`, the gain within each group of steps.
        error: `(k, k)`, the covariance of the signal's own error.
        pooled: `(k, k)`, the gain over all steps that have an action proxy; `information` weighs the evidence for it.
        levers: `(ages, k, k)`, the map from a change in that to one in `by_age`.
        fits: By the futures' numbers in `_futures`.
    """

    by_age: Array
    error: Array
    pooled: Array
    information: Array
    levers: Array
    fits: Mapping[int, FutureFit]

    @classmethod
    def fit(cls, columns: StepColumns, known: Array, forecast: Array, innovation: Array, age: Array) -> "Gain":
        size, weights = forecast.shape[1], columns.weights
        fits = {
            number: FutureFit.fit(table, known[rows], weights[rows], size)
            for number, (rows, table) in enumerate(_futures(columns, forecast, innovation))
            if weights[rows].sum() > 2 * (known.shape[1] + 2 * size)
        }
        prior = _PRIOR * np.vstack([np.eye(size), np.eye(size) / 2])
        information, cross = np.vsplit(sum((fit.slopes @ fit.weighting for fit in fits.values()), prior), 2)
        pooled, spread = cross @ np.linalg.inv(information), linear.covariance(innovation, weights * columns.proxied)
        error = spread @ (np.eye(size) - pooled)
        error = (error + error.T) / 2
        spreads = np.array([linear.covariance(innovation, weights * (age == each)) for each in range(age.max() + 1)])
        spreads += 1e-9 * np.eye(size)
        by_age = np.array([_gain(each, error) for each in spreads])
        return cls(by_age, error, pooled, information, np.linalg.solve(spreads, spread), fits)

    def effects(self, columns: StepColumns, known: Array, forecast: Array, innovation: Array) -> Sequence[Array]:
        """Arrays `(2, steps, k)`, whose outer products sum to each step's influence on the pooled gain."""
        size, found = forecast.shape[1], []
        for number, (rows, table) in enumerate(_futures(columns, forecast, innovation)):
            if fit := self.fits.get(number):
                inputs, future = np.hsplit(table - known[rows] @ fit.net, [2 * size])
                found.append(np.zeros((2, *forecast.shape)))
                found[-1][0, rows] = inputs @ (fit.inverse[:, size:] - fit.inverse[:, :size] @ self.pooled.T)
                found[-1][1, rows] = (future - inputs @ fit.slopes) @ fit.weighting @ np.linalg.inv(self.information)
        return found


def _futures(columns: StepColumns, forecast: Array, innovation: Array) -> Iterator[tuple[Array, Array]]:
    """For the reward and for the next signal: the rows that show it, and there the forecast, the innovation and it."""
    rows, later = columns.proxied, np.roll(forecast + innovation, -1, 0)
    for shown, future in [(rows, columns.rewards), (rows & columns.went_on, later)][: 2 - columns.carries_over]:
        yield shown, np.hstack([forecast, innovation, future])[shown]


def _gain(spread: Array, error: Array) -> Array:
    """From the innovation's covariance, and the part of it that is error."""
    white = linear.whitener(spread)
    shares, axes = np.linalg.eigh(white.T @ error @ white)
    return np.asarray(white @ (axes * (1 - shares).clip(_LEAST_GAIN, 1)) @ axes.T @ np.linalg.pinv(white))
