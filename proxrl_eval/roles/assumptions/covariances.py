"""Linear algebra on blocks of variables through their covariance, so that the rows are passed over only once."""

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics import linear


class Covariances:
    """Named blocks of variables, each `(variables, rows)`, given the variables in `known`.

    A combination of all the variables is a column of weights, and several are `(variables, k)`.
    """

    def __init__(self, known: Array, **blocks: Array) -> None:
        self._table = np.concatenate([known, *blocks.values()], dtype=np.float64)
        self._table -= self._table.mean(1, keepdims=True)
        self.rows = self._table.shape[1]
        self._gram = self._table @ self._table.T / self.rows
        ends = np.cumsum([len(known), *map(len, blocks.values())])
        given, *each = np.hsplit(np.eye(ends[-1]), ends[:-1])
        given = self.basis(given)
        self.freedom = self.rows - 1 - given.shape[1]
        self._blocks = {name: self.without(block, given) for name, block in zip(blocks, each, strict=True)}

    def __getitem__(self, name: str) -> Array:
        """What the known variables leave of a block."""
        return self._blocks[name]

    def covariance(self, left: Array, right: Array) -> Array:
        return np.asarray(left.T @ self._gram @ right)

    def basis(self, combinations: Array) -> Array:
        """Uncorrelated combinations of variance 1 with the same span. Variables are taken to be of about that size."""
        return np.asarray(combinations @ linear.whitener(self.covariance(combinations, combinations), 1.0))

    def within(self, combinations: Array, basis: Array) -> Array:
        """The least-squares forecast of combinations from a basis."""
        return np.asarray(basis @ self.covariance(basis, combinations))

    def without(self, combinations: Array, basis: Array) -> Array:
        return np.asarray(combinations - self.within(combinations, basis))

    def values(self, combinations: Array) -> Array:
        """`(k, rows)`."""
        return np.asarray(combinations.T @ self._table)
