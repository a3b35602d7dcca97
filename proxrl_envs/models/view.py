"""What can be seen of a hidden state."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, distinct_rows, read_only
from proxrl_envs._util.sampling import RowSampler


def stochastic_matrix(name: str, value: Any) -> Any:
    """A checked sparse matrix whose rows are distributions. Dense input may have more leading axes."""
    if not sparse.issparse(value):
        dense = checks.numeric_array(name, value)
        if dense.ndim < 2:
            raise ValueError(f"{name} must have a row for each state, got shape {dense.shape}")
        return sparse.csr_array(checks.distributions(name, dense).reshape(-1, dense.shape[-1]))
    matrix = sparse.csr_array(value, dtype=np.float64, copy=True)
    matrix.eliminate_zeros()
    if matrix.min() < 0 or not np.allclose(matrix.sum(1), 1):
        raise ValueError(f"each row of {name} must be non-negative and sum to 1")
    return matrix


class View:
    """A noisy view of the hidden state: a symbol is drawn, and shown as its row of `features`.

    Args:
        emission: P(symbol | state), shape `(n_states, n_symbols)`, dense or sparse.
        features: The vector shown for each symbol, shape `(n_symbols, n_columns)`. Default: one-hot.
        names: A name for each column.
        context: The columns that are seen without error.
        sigma: Standard deviation of Gaussian noise added to every column.
    """

    def __init__(
        self,
        emission: Any,
        features: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        context: Sequence[int] = (),
        sigma: float = 0.0,
    ) -> None:
        self.emission = stochastic_matrix("emission", emission)
        self.n_symbols: int = self.emission.shape[1]
        table = np.eye(self.n_symbols) if features is None else checks.numeric_array("features", features)
        if table.ndim != 2 or len(table) != self.n_symbols or not np.isfinite(table).all():
            raise ValueError(f"features must be finite, of shape ({self.n_symbols}, columns); got {table.shape}")
        self.features = read_only(table.astype(np.float32))
        if distinct_rows(self.features).size < self.n_symbols:
            raise ValueError("features must differ between symbols; merge the symbols that look the same")
        width = table.shape[1]
        self.names = tuple(f"x{i}" for i in range(width)) if names is None else tuple(names)
        if len(self.names) != width:
            raise ValueError(f"names must have one entry for each of the {width} columns")
        self.context = tuple(checks.whole_number("context", column, 0, width - 1) for column in context)
        self.sigma = checks.number("sigma", sigma, 0)

    @cached_property
    def sampler(self) -> RowSampler:
        return RowSampler(self.emission)

    def show(self, symbols: Any, rng: np.random.Generator) -> Array:
        """The vectors for an array of symbols, or for one."""
        shown: Array = self.features.take(symbols, axis=0)
        if self.sigma:
            shown += self.sigma * rng.standard_normal(shown.shape, np.float32)
        return shown

    def draw(self, states: Array, rng: np.random.Generator, index: bool = False) -> Array:
        """Draw an observation of each state: its vector, or with `index` its symbol."""
        symbols = self.sampler.draw(states, rng)
        return symbols if index else self.show(symbols, rng)

    def draw_one(self, state: int, rng: np.random.Generator, index: bool = False) -> Any:
        """As `draw`, for one state. Without noise, the vector is shared and read-only."""
        symbol = self.sampler.draw_one(state, rng)
        return symbol if index else self.show(symbol, rng) if self.sigma else self._vectors[symbol]

    @cached_property
    def _vectors(self) -> list[Array]:
        return list(self.features)

    def read(self, observations: ArrayLike) -> Array:
        """The symbol of each observation: itself for an index, else the nearest row of `features`."""
        batch = np.asarray(checks.unmasked("observations", observations))
        width = self.features.shape[1]
        if batch.ndim == 1 and batch.dtype.kind in "iu" and ((batch >= 0) & (batch < self.n_symbols)).all():
            return batch
        if batch.ndim != 2 or batch.shape[1] != width:
            raise ValueError(
                f"observations must be a batch of shape (m, {width}), or of indices below {self.n_symbols}; "
                f"got shape {batch.shape}"
            )
        codes, first = distinct_rows(batch)
        features = self.features.astype(np.float64)
        closeness = batch[first] @ features.T
        closeness -= 0.5 * (features**2).sum(1)
        return np.asarray(closeness.argmax(1)[codes])
