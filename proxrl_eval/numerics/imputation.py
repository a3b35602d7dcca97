"""Blank cells, from a Gaussian model of their columns given others, fitted by stochastic EM (Nielsen, 2000)."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics import linear, ridge

_ROUNDS, _SWEEPS = 15, 20  # of the fit; and of Gibbs' sampler, or its noiseless form, over the columns
_PRIOR = 1.0  # rows' worth, on the slopes and on the covariance


class Imputer(NamedTuple):
    """Standardised columns `(rows, d)` have the mean `known @ slopes`, and this `precision` around it.

    Each row's blanks are filled from that row's own observed cells, so each pattern of blanks has its own regression.
    """

    slopes: Array
    precision: Array

    @classmethod
    def fit(cls, columns: Array, blank: Array, known: Array, weights: Array, rng: np.random.Generator) -> "Imputer":
        """`known` `(rows, k)` has a constant in its span, and no blanks. Blanks are taken to be missing at random."""
        inverse, filled = ridge.inverse(linear.gram(known, weights), _PRIOR), np.where(blank, 0.0, columns)
        for _ in range(_ROUNDS):
            slopes = inverse @ (known.T @ (filled * weights[:, None]).astype(known.dtype))
            left = filled - (means := known @ slopes.astype(known.dtype))
            fitted = cls(slopes, weights.sum() * ridge.inverse(linear.gram(left, weights), _PRIOR))
            filled = means + fitted._swept(left, blank, 2, rng)
        return fitted

    def transform(self, columns: Array, blank: Array, known: Array, rng: np.random.Generator | None = None) -> Array:
        """The columns with each blank at its conditional mean; or with `rng`, drawn from its conditional law."""
        means = known @ self.slopes.astype(known.dtype)
        return np.where(blank, means + self._swept(np.where(blank, 0.0, columns - means), blank, _SWEEPS, rng), columns)

    def _swept(self, left: Array, blank: Array, sweeps: int, rng: np.random.Generator | None) -> Array:
        rows = [np.flatnonzero(each) for each in blank.T]
        for _ in range(sweeps):
            for column, (own, line) in enumerate(zip(rows, self.precision, strict=True)):
                noise = rng.standard_normal(len(own)) / np.sqrt(line[column]) if rng else 0
                left[own, column] += noise - left[own] @ line / line[column]
        return left
