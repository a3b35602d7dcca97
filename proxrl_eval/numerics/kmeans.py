"""Groups of nearby points."""

import warnings

import numpy as np
from scipy.cluster import vq

from proxrl_envs._util.arrays import Array, group_sums


def groups(points: Array, counts: Array, size: int, rng: np.random.Generator) -> Array:
    """The number of each point's group among at most `size`, by k-means on a sample drawn by `counts`."""
    sample = points[rng.choice(len(points), 2000, p=counts / counts.sum())]
    centres = np.unique(sample, axis=0, return_index=True)[1]
    if size < 2 or len(centres) < 2:
        return np.zeros(len(points), np.intp)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a group that ends up empty does no harm
        means, _ = vq.kmeans2(sample, sample[np.sort(centres)[:size]], minit="matrix")
    return np.asarray(vq.vq(points, means)[0], np.intp)


def within_share(points: Array, counts: Array, group: Array) -> float:
    """The share of the points' variance that their groups leave unexplained."""
    centred = points - np.average(points, 0, counts)
    sums = group_sums(group, counts[:, None] * centred).T
    between = (sums**2 / np.maximum(np.bincount(group, counts), 1)).sum()
    return float(1 - between / ((counts @ centred**2).sum() or 1.0))
