"""Ridge regression on Gram matrices: the b that solves (G + diag(penalty)) b = m, where G = X'X and m = X'y.

Gram matrices and moments add up over the batches of a log, so these solves never see its rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from proxrl_envs._util.arrays import Array


def inverse(grams: Array, penalty: Array | float) -> Array:
    """`(..., d, d)`, the map from moments to coefficients, for a stack of Gram matrices."""
    return np.linalg.inv(grams + penalty * np.eye(grams.shape[-1]))


def solve(grams: Array, penalty: Array | float, moments: Array) -> Array:
    """The coefficients for `moments` `(d,)` or `(..., d, k)`."""
    return np.asarray(np.linalg.solve(grams + penalty * np.eye(grams.shape[-1]), moments))


def cholesky(gram: Array, penalty: Array | float) -> Array:
    """The upper factor of one penalised matrix, of which it reads and overwrites the upper triangle."""
    np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-12) + penalty)  # a little more, for rounding
    return np.asfortranarray(linalg.cholesky(gram, overwrite_a=True, check_finite=False))  # or BLAS would copy it


def solver(gram: Array, penalty: Array | float) -> Callable[[Array], Array]:
    """As `solve`, for one large matrix that will meet many vectors of moments. It overwrites `gram`."""
    return partial(_substitute, cholesky(gram, penalty))


def _substitute(factor: Array, moments: Array) -> Array:
    return np.asarray(linalg.blas.dtrsv(factor, linalg.blas.dtrsv(factor, moments, trans=1)))


def excess_loss(slopes: Array, grams: Array, moments: Array) -> float:
    """The squared error of `slopes` `(..., d, k)` on the rows behind these sums, less that of predicting 0."""
    return float(np.vdot(slopes, grams @ slopes - 2 * moments))


class SharedRidge(NamedTuple):
    """The ridge for coefficients b + b_a, of which b is shared by all groups a, as in Evgeniou and Pontil (2004).

    It is the symmetric map from moments to each group's coefficients, at a cost linear in the groups.
    """

    blocks: Array  # (..., groups, d, d)
    core: Array  # (..., d, d)
    own: Array  # (d,), the penalty on b_a

    @classmethod
    def of(cls, grams: Array, shared: Array, own: Array) -> "SharedRidge":
        blocks = inverse(grams, own)
        return cls(blocks, inverse(own[:, None] * (blocks @ grams).sum(-3), shared), own)

    def __call__(self, moments: Array) -> Array:
        """The coefficients `(..., groups, d)`, from moments of that shape."""
        return self.solve(moments[..., None])[..., 0]

    def solve(self, moments: Array) -> Array:
        """The same for several outcomes, along a last axis. Columns beyond those of the fit get coefficients of 0."""
        size, own = len(self.own), self.own[:, None]
        apart, slopes = self.blocks @ moments[..., :size, :], np.zeros(moments.shape)
        slopes[..., :size, :] = apart + self.blocks @ (own * (self.core @ (own * apart.sum(-3))))[..., None, :, :]
        return slopes

    @property
    def diagonal_blocks(self) -> Array:
        """`(..., groups, d, d)`, the map from each group's moments to its own coefficients."""
        tied = self.blocks * self.own
        return np.asarray(self.blocks + tied @ self.core[..., None, :, :] @ tied.mT)
