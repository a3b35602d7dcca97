"""Doses in the twin: bins for the logging policy to choose among, and a smooth code for their effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.doses import DoseSpace
from proxrl_eval.numerics.scalers import Standardiser

_BINS, _QUANTILES = 12, 1200
_NEAR = 0.25  # standard deviations, within which a logged dose tells of another
_LINE, _BEND = 0.5, 0.25  # the spread of each part of the code; a fit shrinks the smaller more


@dataclass(frozen=True, eq=False)
class Dosing:
    """With bins, a logging density of any shape is evidence about the hidden state, mass at a bound included.

    Attributes:
        quantiles: `(quantiles, dimensions)`, evenly spaced. Each is a dose that was logged.
    """

    space: DoseSpace
    quantiles: Array

    @classmethod
    def fit(cls, space: DoseSpace, doses: Array) -> "Dosing":
        return cls(space, np.quantile(as_columns(doses), np.linspace(0, 1, _QUANTILES), axis=0, method="nearest"))

    @cached_property
    def _cuts(self) -> list[Array]:
        """For each dimension, the first quantile of each bin, and then their count. Equal doses share a bin."""
        ranks = ((np.searchsorted(own, own) + np.searchsorted(own, own, "right")) // 2 for own in self.quantiles.T)
        return [np.append(np.unique(own * _BINS // len(own), return_index=True)[1], len(own)) for own in ranks]

    @cached_property
    def _edges(self) -> list[Array]:
        pairs = zip(self.quantiles.T, self._cuts, strict=True)
        return [(own[cuts[1:-1] - 1] + own[cuts[1:-1]]) / 2 for own, cuts in pairs]

    @cached_property
    def sizes(self) -> list[int]:
        """How many bins each dimension has."""
        return [len(cuts) - 1 for cuts in self._cuts]

    def bins(self, doses: Array) -> Array:
        """`(rows, dimensions)`, the bin of each."""
        return np.column_stack([*map(np.searchsorted, self._edges, as_columns(doses).T)])

    def draw(self, dimension: int, bins: Array, rng: np.random.Generator) -> Array:
        cuts = self._cuts[dimension]
        return np.asarray(self.quantiles[rng.integers(cuts[bins], cuts[bins + 1]), dimension])

    @cached_property
    def _scalers(self) -> tuple[Standardiser, Standardiser]:
        line = Standardiser.fit(self.quantiles)
        return line, Standardiser.fit(line.transform(self.quantiles) ** 2)

    def code(self, doses: Array) -> Array:
        """`(rows, 1 + 2 * dimensions)`: 1, each dose and each square. Beyond the logged range it stays as at the end.

        Further bends are left to the networks, whose decay keeps an extreme dose from standing in for the hidden state.
        """
        line = self._scalers[0].transform(as_columns(doses).clip(*self.quantiles[[0, -1]]))
        square = self._scalers[1].transform(line**2)
        return np.hstack([np.ones((len(line), 1)), _LINE * line, _BEND * square], dtype=np.float32)

    @property
    def earlier(self) -> Array:
        """`(codes, bins)`, whether a column of the code is of a dimension before the bin's, which may then read it."""
        dimensions = np.arange(self.space.size)
        return np.asarray(np.append(np.inf, np.tile(dimensions, 2))[:, None] < dimensions.repeat(self.sizes))

    def nearby(self, doses: Array) -> Array:
        """`(rows,)`, the share of the logged doses that are near each, in the dimension that has fewest."""
        each = zip(self.quantiles.T, as_columns(doses).T, _NEAR * self.quantiles.std(0), strict=True)
        counts = [np.searchsorted(own, x + reach, "right") - np.searchsorted(own, x - reach) for own, x, reach in each]
        return np.asarray(np.min(counts, 0) / len(self.quantiles))
