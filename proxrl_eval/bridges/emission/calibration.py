"""A last, small model over the networks' output, fitted to convergence.

Early stopping shrinks the networks towards an action that says nothing of the class, which is the confounding itself.
So the class gets free offsets by action and context, and they and the two tables maximise the likelihood. Being few,
they also have an influence function, through which the interval carries the posterior's error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval.numerics import ridge

_ITERATIONS, _TOLERANCE = 30, 0.05  # of Newton's method; and the gain in log likelihood at which it stops
_DAMPING = 1.0  # steps' worth of a prior, for a parameter that the log says nothing of
_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class Calibrated:
    """
    Attributes:
        base: `(steps, k)`, the log chance of each class given all but the two readings.
        columns: `(steps, columns)`, on which its offsets depend.
        symbols: `(steps,)` for each reading.
        weights: `(steps,)`, how much each counts in the likelihood.
        parameters: `(columns + symbols, k)`: the offsets' slopes, then the logits of each reading's table.
    """

    base: Array
    columns: Array
    symbols: Sequence[Array]
    weights: Array
    parameters: Array

    @classmethod
    def of(
        cls, unread: Array, columns: Array, symbols: Sequence[Array], weights: Array, tables: Sequence[Array]
    ) -> "Calibrated":
        start = np.vstack([np.zeros((columns.shape[1], unread.shape[1])), *(np.log(table.T) for table in tables)])
        fit = cls(np.log(unread), columns, symbols, weights, start)
        for _ in range(_ITERATIONS):
            step = (fit._inverse @ np.einsum("r,rp->p", weights, fit._scores)).reshape(start.shape)
            trials = (replace(fit, parameters=fit.parameters + step / 2**i) for i in range(_HALVINGS))
            before, fit = fit, next((trial for trial in trials if trial._likelihood > fit._likelihood), fit)
            if fit._likelihood < before._likelihood + _TOLERANCE:
                break
        return fit

    @cached_property
    def tables(self) -> list[Array]:
        """`(k, symbols)`, each reading's chances given the class."""
        cuts = np.cumsum([self.columns.shape[1], self.symbols[0].max() + 1])
        return [softmax(logits, 0).T for logits in np.split(self.parameters, cuts)[1:]]

    @cached_property
    def unread(self) -> Array:
        """`(steps, k)`, the class's chances before the readings."""
        return np.asarray(softmax(self.base + self.columns @ self.parameters[: self.columns.shape[1]], 1))

    @cached_property
    def _joint(self) -> Array:
        read = [table.T[symbol] for table, symbol in zip(self.tables, self.symbols, strict=True)]
        return np.asarray(self.unread * read[0] * read[1] + 1e-300)

    @cached_property
    def _likelihood(self) -> float:
        return float(self.weights @ np.log(self._joint.sum(1)))

    @cached_property
    def classes(self) -> Array:
        """`(steps, k)`, the posterior."""
        return np.asarray(self._joint / self._joint.sum(1, keepdims=True))

    @cached_property
    def _scores(self) -> Array:
        """`(steps, parameters)`, each step's gradient of the log likelihood."""
        classes = self.classes.astype(np.float32)[:, None]
        parts = [self.columns[:, :, None] * (classes - self.unread.astype(np.float32)[:, None])]
        for table, symbol in zip(self.tables, self.symbols, strict=True):
            parts.append((one_hot(symbol, table.shape[1])[:, :, None] - table.T).astype(np.float32) * classes)
        return np.concatenate(parts, 1).reshape(len(classes), -1)

    @cached_property
    def _inverse(self) -> Array:
        """Of the information, as the outer product of the gradients (Berndt, Hall, Hall and Hausman, 1974)."""
        rooted = self._scores * np.sqrt(self.weights, dtype=np.float32)[:, None]
        return ridge.inverse(rooted.T @ rooted, _DAMPING)

    def influence(self, slopes: Array) -> Array:
        """`(steps,)`: each step's effect, through this fit, on a value whose gradient in the posterior is `slopes`."""
        in_logits = self.weights[:, None] * self.classes * (slopes - (self.classes * slopes).sum(1, keepdims=True))
        parts = [self.columns.T @ in_logits.astype(np.float32)]
        for table, symbol in zip(self.tables, self.symbols, strict=True):
            parts.append(one_hot(symbol, table.shape[1]).T @ in_logits - table.T * in_logits.sum(0))
        return np.asarray(self._scores @ (self._inverse @ np.vstack(parts).ravel()).astype(np.float32), np.float64)
