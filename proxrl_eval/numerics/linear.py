"""Least squares that constant and collinear columns do not break. `weights`, where given, has one for each row."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from proxrl_envs._util.arrays import Array

# Of the largest eigenvalue. Rounding to float32 leaves a column that is the sum of others about 1e-14 of its own.
_COLLINEAR = 1e-10
_CHUNK = 4096


def gram(rows: Array, weights: Array | None = None) -> Array:
    """`(d, d)`, the weighted sum of the rows' outer products.

    It is summed in double precision, which nearly collinear columns need, without a whole copy in it.
    """
    total = np.zeros((rows.shape[1],) * 2)
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK].astype(np.float64, copy=False)
        if weights is not None and (weights[start : start + _CHUNK] != 1).any():
            chunk = chunk * np.sqrt(weights[start : start + _CHUNK, None])
        total += chunk.T @ chunk
    return total


def covariance(centred: Array, weights: Array | None = None) -> Array:
    """`(d, d)`, of columns whose mean is 0."""
    return np.asarray(gram(centred, weights) / (len(centred) if weights is None else weights.sum() or 1.0))


def whitener(matrix: Array, scale: float = 0.0, floor: float = _COLLINEAR) -> Array:
    """`(d, rank)`, with `whitener.T @ matrix @ whitener` the identity; the strongest direction is last.

    A direction is dropped when its eigenvalue is below `floor` times the largest, or times `scale` if that is more.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > floor * max(values.max(initial=0), scale)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def principal(matrix: Array, most: int, least: float = -np.inf) -> tuple[Array, Array]:
    """The `most` largest eigenvalues of a symmetric matrix that exceed `least`, and their vectors as columns."""
    values, vectors = (each[..., ::-1][..., :most] for each in np.linalg.eigh(matrix))
    return values[values > least], vectors[:, values > least]


def slopes(targets: Array, inputs: Array, weights: Array | None = None) -> Array:
    """`(d, k)`, of least squares of `targets` `(rows, k)` on `inputs`; the shortest such when columns are collinear."""
    white, targets = whitener(gram(inputs, weights)), targets.T if weights is None else targets.T * weights
    return np.asarray(white @ (white.T @ (targets.astype(np.float64, copy=False) @ inputs).T))


def residuals(targets: Array, inputs: Array, weights: Array | None = None) -> Array:
    """What least squares on `inputs` `(rows, d)` leaves of `targets` `(rows, k)`."""
    return np.asarray(targets - inputs @ slopes(targets, inputs, weights))


def residuals_by_group(targets: Array, inputs: Array, group: Array) -> Array:
    """As `residuals`, from a separate fit to the rows of each `group`."""
    left = np.zeros(targets.shape)
    for members in (group == each for each in np.unique(group)):
        left[members] = residuals(targets[members], inputs[members].astype(np.float64))
    return left


def with_constant(columns: Array) -> Array:
    """The columns after one of ones, in their own precision."""
    return np.hstack([np.ones((len(columns), 1), columns.dtype), columns])


def sparse_rows(values: Array, columns: Array, width: int) -> Any:
    """A sparse matrix that has each row's `values` `(rows, k)` in its `columns`."""
    offsets = values.shape[1] * np.arange(len(values) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), offsets), (len(values), width))


class Correlations(NamedTuple):
    values: Array  # strongest first
    noise: float  # what the first would be for unrelated columns
    ranks: tuple[int, int]


def canonical(left: Array, right: Array, known: Array) -> Correlations:
    """The canonical correlations (Hotelling, 1936) of two sets of standardised columns, given a third."""
    left, right = (rest @ whitener(gram(rest), len(rest)) for rest in (residuals(x, known) for x in (left, right)))
    ranks = left.shape[1], right.shape[1]
    values = np.linalg.svd(left.T @ right, compute_uv=False)
    return Correlations(values, float(np.sqrt(ranks).sum() / np.sqrt(len(known))), ranks)
