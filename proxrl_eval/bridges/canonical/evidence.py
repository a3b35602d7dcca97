"""Choosing a kernel's length scales and ridge by the marginal likelihood of cell means."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics.kernels import gaussian

_PULL = 3.0  # precision of the prior that pulls each log parameter towards its start
_ITERATIONS = 10


class Scales(NamedTuple):
    columns: Array  # inverse length scale of each column
    ridge: float  # noise variance over prior variance


def most_likely(points: Array, means: Array, counts: Array, start: Array, free: Array) -> Scales:
    """Fit a Gaussian process to `means`, of unit variance, each of which averages `counts` steps.

    The likelihood and its gradient are those of Rasmussen and Williams (2006), section 5.4.1.

    Args:
        start: Inverse length scales to begin from.
        free: Which of them may move.

    Returns:
        The inverse length scales and the ridge at which it is greatest.
    """
    origin = np.log(np.concatenate([start**2, [1.0, 0.5]]))
    movable = np.concatenate([free, [True, True]])

    def objective(logs: Array) -> tuple[float, Array]:
        scaled, (signal, noise) = points * np.exp(logs[:-2] / 2), np.exp(logs[-2:])
        covariance = signal * gaussian(scaled, scaled)
        diagonal = noise / counts
        factor = linalg.cholesky(covariance + np.diag(diagonal + 1e-6), lower=True, check_finite=False)
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        solved = inverse @ means
        slope = 0.5 * (inverse - np.outer(solved, solved))
        pairs = slope * covariance
        by_column = ((pairs @ scaled) * scaled).sum(0) - pairs.sum(1) @ scaled**2
        gradient = np.concatenate([by_column, [pairs.sum(), slope.diagonal() @ diagonal]])
        shift = logs - origin
        value = 0.5 * means @ solved + np.log(factor.diagonal()).sum() + 0.5 * _PULL * shift @ shift
        return float(value), (gradient + _PULL * shift) * movable

    bounds = np.column_stack([origin - 6, origin + 6])
    found = optimize.minimize(objective, origin, jac=True, bounds=bounds, options={"maxiter": _ITERATIONS}).x
    return Scales(np.exp(found[:-2] / 2), float(np.exp(found[-1] - found[-2])))
