"""The law of the next cell: a product over variables, which gives way to a pair's own steps as they grow many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from proxrl_envs._util.arrays import Array

_OWN = 0.2  # a pair's own steps count as much as the model after five of them, so the limit is the table's


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The variables are dealt into two halves, so a pair's law is the outer product of two short rows, never formed.

    Attributes:
        left: `(pairs, combinations)`, the law of the first half of the variables, times the model's share.
        right: The law of the rest.
        own: Sparse `(pairs, grid)`, the logged steps' share.
    """

    left: Array
    right: Array
    own: Any

    @classmethod
    def of(cls, chances: Sequence[Array], pair: Array, point: Array, counts: Array) -> "Dynamics":
        """`chances` has a table `(pairs, levels)` for each variable. `counts` steps led from `pair` to `point`."""
        n_pairs, sizes = len(chances[0]), np.cumprod([table.shape[1] for table in chances])
        cut = 1 + int(np.argmin(sizes + sizes[-1] / sizes))
        share = 1 / (1 + _OWN * np.bincount(pair, counts, n_pairs))
        own = sparse.csr_array((_OWN * share[pair] * counts, (pair, point)), shape=(n_pairs, sizes[-1]))
        return cls(_product(share, chances[:cut]), _product(np.ones(n_pairs), chances[cut:]), own)

    def expect(self, values: Array, pairs: Array | slice = slice(None)) -> Array:
        """For each of the `pairs`, the mean of `values` `(grid,)` at the point reached."""
        modelled = np.einsum("ij,ij->i", self.left[pairs] @ values.reshape(self.left.shape[1], -1), self.right[pairs])
        return np.asarray(modelled + (self.own @ values)[pairs])


def _product(mass: Array, chances: Sequence[Array]) -> Array:
    law = mass[:, None]
    for table in chances:
        law = (law[:, :, None] * table[:, None]).reshape(len(mass), -1)
    return law
