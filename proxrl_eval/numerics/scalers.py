"""Maps that put columns `(rows, d)` on a common scale. Each is fitted to some rows, and then applies to any."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from proxrl_envs._util.arrays import Array

_TAIL = 4.0  # standard deviations, beyond which values are clipped softly, so that a slip has little leverage
_BULK, _BULK_ROWS = (0.005, 0.995), 4000  # the quantiles within which those are measured, and on how many rows
_SKEW, _LEVELS = 0.5, 16  # a column with more of both is a measurement whose ranks may serve better than its values
_KNOTS = 200  # between which the normal scores are interpolated


class Standardiser(NamedTuple):
    """Gives each column mean 0 and variance 1. A constant column becomes exactly 0."""

    centre: Array
    scale: Array

    @classmethod
    def fit(cls, columns: Array) -> "Standardiser":
        shifted = columns - columns[0].astype(np.float64)  # exactly 0 when constant, as a gap from the mean is not
        mean = shifted.mean(0)
        variance = np.einsum("ij,ij->j", shifted, shifted) / len(shifted) - mean**2
        return cls(columns[0] + mean, np.sqrt(np.where(variance > 0, variance, 1)))

    def transform(self, columns: Array) -> Array:
        centred = columns - self.centre
        return np.asarray(np.divide(centred, self.scale, out=centred))


def z_scores(columns: Array) -> Array:
    """The columns, each less its own mean and over its own standard deviation."""
    return Standardiser.fit(columns).transform(columns)


def rank_scores(columns: Array) -> Array:
    """The rank of each value among its column's distinct values, scaled so that those have mean 0 and variance 1.

    Ranks make a kernel independent of a column's units and of its outliers. A constant column becomes 0.
    """
    points = np.zeros(columns.shape)
    for column in range(columns.shape[1]):
        levels, ranks = np.unique(columns[:, column], return_inverse=True)
        if len(levels) > 1:
            points[:, column] = (ranks - (len(levels) - 1) / 2) / np.sqrt((len(levels) ** 2 - 1) / 12)
    return points


class SoftClipper(NamedTuple):
    """Standardises columns, and lets their far tails grow only as a double logarithm. It gives single precision.

    Attributes:
        bulk: The scaler of the columns without their extremes, which no outlier can move.
        scaler: That of the columns once they are clipped.
    """

    bulk: Standardiser
    scaler: Standardiser

    @classmethod
    def fit(cls, columns: Array) -> "SoftClipper":
        some = columns[np.random.default_rng(0).permutation(len(columns))[:_BULK_ROWS]].astype(np.float64)
        low, high = np.quantile(some, _BULK, axis=0)
        bulk = Standardiser.fit(np.where(low < high, some.clip(low, high), some))
        return cls(bulk, Standardiser.fit(_soft_clip(bulk.transform(columns))))

    def transform(self, columns: Array) -> Array:
        return self.scaler.transform(_soft_clip(self.bulk.transform(columns))).astype(np.float32)


def soft_clipped(columns: Array) -> Array:
    """The columns through a `SoftClipper` that is fitted to them."""
    return SoftClipper.fit(columns).transform(columns)


def _soft_clip(values: Array) -> Array:
    far = values[is_far := np.abs(values) > _TAIL]
    values[is_far] = np.copysign(_TAIL + np.log1p(np.log1p(np.abs(far) - _TAIL)), far)
    return values


class NormalScores(NamedTuple):
    """Maps the skewed measurements among some standardised columns to the normal quantiles of their ranks.

    Attributes:
        knots: For each such column, some of its values and their scores, which have mean 0 and variance 1.
    """

    knots: Mapping[int, tuple[Array, Array]]

    @classmethod
    def fit(cls, columns: Array) -> "NormalScores":
        knots = {}
        for i in np.flatnonzero(np.abs(np.einsum("ij,ij,ij->j", columns, columns, columns)) > _SKEW * len(columns)):
            values, counts = np.unique(columns[:, i], return_counts=True)
            if len(counts) > _LEVELS:
                scores = special.ndtri((counts.cumsum() - counts / 2) / len(columns))
                scores -= np.average(scores, weights=counts)
                above = np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS))
                kept = np.union1d(above, np.maximum(above - 1, 0))  # both sides of a gap, which a common value makes
                knots[int(i)] = values[kept], scores[kept] / np.sqrt(np.average(scores**2, weights=counts))
        return cls(knots)

    def transform(self, columns: Array) -> Array:
        """`(rows, skewed columns)`, in the order of `knots`."""
        scores = [np.interp(columns[:, i], *each)[:, None] for i, each in self.knots.items()]
        return np.hstack([columns[:, :0], *scores], dtype=np.float32)
