"""Least squares that constant and collinear columns do not break."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util.lessons import ONCE, Lessons

# Of the largest eigenvalue. Rounding to float32 leaves a column that is the sum of others about 1e-14 of its own.
_COLLINEAR = 1e-10


def standardised(columns: Array, learned: Lessons = ONCE) -> Array:
    """Columns `(rows, d)` with mean 0 and variance 1; constant ones become 0."""
    # Exactly 0 when constant, as a difference from the mean is not.
    centred = columns - learned(lambda: columns[:1].astype(np.float64))
    centred -= learned(lambda: centred.mean(0))
    scale = learned(lambda: np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred)))
    return np.asarray(np.divide(centred, np.where(scale > 0, scale, 1), out=centred))


def whitener(gram: Array, scale: float = 0.0) -> Array:
    """`(d, rank)`, with `whitener.T @ gram @ whitener` the identity. `scale` is the least that counts as large."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _COLLINEAR * max(values.max(initial=0), scale)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def covariance(centred: Array) -> Array:
    return np.asarray(centred.T @ centred / len(centred))


def slopes(targets: Array, inputs: Array) -> Array:
    """`(d, k)`, of least squares on `inputs` `(rows, d)`; the shortest such when columns are collinear."""
    white = whitener(inputs.T @ inputs)
    return np.asarray(white @ (white.T @ (inputs.T @ targets)))


def residuals(targets: Array, inputs: Array, learned: Lessons = ONCE) -> Array:
    """What least squares on `inputs` `(rows, d)` leaves of `targets` `(rows, k)`."""
    return np.asarray(targets - inputs @ learned(lambda: slopes(targets, inputs)))


class Canonical(NamedTuple):
    correlations: Array  # strongest first
    noise: float  # what the first would be for unrelated columns
    ranks: tuple[int, int]


def canonical(left: Array, right: Array, known: Array) -> Canonical:
    """The canonical correlations of two sets of standardised columns, given a third."""
    left, right = (rest @ whitener(rest.T @ rest, len(rest)) for rest in (residuals(x, known) for x in (left, right)))
    ranks = left.shape[1], right.shape[1]
    correlations = np.linalg.svd(left.T @ right, compute_uv=False)
    return Canonical(correlations, float(np.sqrt(ranks).sum() / np.sqrt(len(known))), ranks)
