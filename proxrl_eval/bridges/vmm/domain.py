"""The inputs of one bridge, which are also those of the other bridge's critic."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from proxrl_envs._util.arrays import Array, distinct_rows
from proxrl_envs.data.steps import Steps
from proxrl_eval.bridges.vmm.hypotheses import Hypotheses, Quadratic
from proxrl_eval.numerics import kernels, ridge
from proxrl_eval.numerics.scalers import rank_scores

# The narrowest Gaussian gives each landmark a spike of its own, and among few landmarks those displace smooth features.
_LANDMARKS = 1000


def action_points(steps: Steps) -> Array:
    """`(n_actions, columns)`: what the log says that its actions are made of, if that tells them all apart."""
    features = steps.action_features
    if features is None or distinct_rows(features).size < steps.n_actions:
        return 2 * np.eye(steps.n_actions)  # as far apart in each column as a standardised flag
    return rank_scores(features)


def three_gaussians(left: Array, right: Array) -> Array:
    """The paper's kernel: bandwidths of a tenth of, once and ten times the data's own scale."""
    distances = kernels.squared_distances(left, right)
    return np.asarray(sum(np.exp(distances * (-0.5 / width**2)) for width in (0.1, 1, 10)) / 3)


@dataclass(frozen=True, eq=False)
class Inputs:
    points: Array  # (inputs, columns), ending with the action
    counts: Array  # (inputs,), how often each is logged
    action_columns: int
    seed: int

    @classmethod
    def of(cls, values: Array, actions: Array, counts: Array, seed: int) -> "Inputs":
        """`actions` holds rows of `action_points`."""
        return cls(np.hstack([rank_scores(values), actions]), counts, actions.shape[1], seed)

    def features(self, size: int, bandwidth: float | None = None) -> Array:
        """`(inputs, size)`, of the paper's kernel."""
        scaled = self.points / (bandwidth or kernels.spread(self.points, self.counts))
        rng, landmarks = np.random.default_rng(self.seed), max(2 * size, _LANDMARKS)
        return kernels.eigenfeatures(scaled, np.sqrt(self.counts + 0.1), size, landmarks, rng, three_gaussians)[0]


@dataclass(frozen=True, eq=False)
class Domain:
    critics: Array  # (inputs, critics)
    hypotheses: Hypotheses

    def solve(self, objective: Quadratic, moments: Array, alpha: float) -> Array:
        """Minimise with the objective's moments optimally weighted; `moments` has a row for each step's."""
        factor = ridge.cholesky(moments.T @ moments, alpha).T
        matrix, target = (linalg.solve_triangular(factor, x, lower=True, check_finite=False) for x in objective[1:3])
        return self.hypotheses.minimise(objective._replace(matrix=matrix, target=target))
