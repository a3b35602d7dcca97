"""Kernels on points `(rows, d)`, and their features by Nystrom's method (Williams and Seeger, 2001)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics import linear

Between = Callable[[Array, Array], Array]  # from two sets of points to the matrix between them

_CHUNK, _SAMPLE = 512, 4096
_ROUNDING = 0.02  # the squared distance within which the multiquadric is smooth, for points of variance 1


def squared_distances(left: Array, right: Array) -> Array:
    """`(left, right)`, between each pair of points."""
    distances = left @ (-2 * right.T)
    distances += np.einsum("ij,ij->i", left, left)[:, None]
    distances += np.einsum("ij,ij->i", right, right)
    return np.asarray(np.maximum(distances, 0, out=distances))


def gaussian(left: Array, right: Array) -> Array:
    """exp(-|x - y|^2 / 2)."""
    halves = squared_distances(left, right)
    halves *= -0.5
    return np.asarray(np.exp(halves, out=halves))


def multiquadric(left: Array, right: Array) -> Array:
    """Minus the distance, rounded at 0, and made positive definite by anchoring it at the origin.

    It grows like the distance, so that beyond the data a fit goes on with the slope that it had at the edge.
    """
    near = [np.sqrt(np.einsum("ij,ij->i", each, each) + _ROUNDING) for each in (left, right)]
    apart = np.sqrt(squared_distances(left, right) + _ROUNDING)
    return np.asarray(near[0][:, None] + (near[1] - _ROUNDING**0.5) - apart)


def spread(points: Array, counts: Array) -> float:
    """The root mean square distance between two steps, or 1 when all are alike."""
    shares = counts / counts.sum()
    return float(np.sqrt(2 * (shares @ (points - shares @ points) ** 2).sum())) or 1.0


def subsample(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """At most `size` distinct indices, drawn in proportion to their weights."""
    candidates = np.flatnonzero(weights > 0)
    if len(candidates) <= size:
        return candidates
    keys = rng.exponential(size=len(candidates)) / weights[candidates]
    return np.sort(candidates[np.argpartition(keys, size)[:size]])


class Nystrom(NamedTuple):
    """Features whose inner products approach a kernel: its values at some landmarks, times `mix`."""

    kernel: Between
    landmarks: Array
    mix: Array

    @classmethod
    def fit(cls, kernel: Between, landmarks: Array) -> "Nystrom":
        floor = 1e-7 if landmarks.dtype == np.float32 else 1e-10  # what the points' precision can hold
        return cls(kernel, landmarks, linear.whitener(kernel(*[landmarks.astype(np.float64)] * 2), floor=floor))

    def transform(self, points: Array) -> Array:
        features = np.empty((len(points), self.mix.shape[1]), self.mix.dtype)
        for start in range(0, len(points), _CHUNK):
            features[start : start + _CHUNK] = self.kernel(points[start : start + _CHUNK], self.landmarks) @ self.mix
        return features


def eigenfeatures(
    points: Array, weights: Array, size: int, n_landmarks: int, rng: np.random.Generator, kernel: Between = gaussian
) -> tuple[Array, Array]:
    """The `size` leading principal components of the points' Nystrom features, and the variance of each."""
    nystrom = Nystrom.fit(kernel, points[subsample(weights, n_landmarks, rng)])
    sample = subsample(weights, _SAMPLE, rng)
    variances, axes = linear.principal(linear.covariance(nystrom.transform(points[sample]), weights[sample]), size)
    return Nystrom(kernel, nystrom.landmarks, nystrom.mix @ axes).transform(points), np.maximum(variances, 0)
