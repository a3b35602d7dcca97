"""Benchmark covariates (Cinelli and Hazlett, 2020): how strong a confounder each context column would be if hidden."""

from collections.abc import Iterable, Sequence

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.steps import Steps
from proxrl_eval.numerics import linear, ridge
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.results.exposure import Shares
from proxrl_eval.roles.weights import sampling_weights

_ROWS = 10_000  # leave a useless column a share near 0.0001
_MOST_COLUMNS = 200  # of columns and actions together; more would slow the first estimate
_ROWS_A_COLUMN = 5  # with fewer, the shares are noise
_RIDGE = 1e-8  # settles collinear columns, whose shares are then 0
_KEPT = 5


def column_shares(steps: Steps, used: Array, context: Sequence[int], names: Sequence[str]) -> dict[str, Shares]:
    """The strongest first. Each is a partial R^2 given the other `used` columns: of the reward, and of the action.

    A category's levels are left out together, since each one follows from the others.
    """
    size, places = min(len(steps.actions), _ROWS), np.flatnonzero(np.isin(used, context))
    if not len(places) or len(used) + steps.n_actions > min(_MOST_COLUMNS, size / _ROWS_A_COLUMN):
        return {}
    rows = np.random.default_rng(0).choice(len(steps.actions), size, replace=False)
    columns, actions = as_columns(steps.observations[rows])[:, used], steps.action_codes(rows)
    weights = sampling_weights(steps)[rows] + _RIDGE  # these rows may all have none
    groups: dict[str, list[int]] = {}
    for place in places.tolist():
        groups.setdefault(names[used[place]].partition("=")[0] if names else f"column {used[place]}", []).append(place)
    outcome = _partial(np.hstack([columns, actions]), steps.rewards[rows, None], weights, groups.values())
    action = _partial(columns, actions, weights, groups.values())
    shares = zip(groups, map(Shares, outcome.tolist(), action.tolist()), strict=True)
    return dict(sorted(shares, key=lambda each: -each[1].outcome * each[1].action)[:_KEPT])


def _partial(inputs: Array, targets: Array, weights: Array, groups: Iterable[list[int]]) -> Array:
    """For each group of inputs, the share of the targets' residual variance without it that it explains."""
    root = np.sqrt(weights / weights.sum())[:, None]
    inputs, targets = (root * (each - np.average(each, 0, weights)) for each in (z_scores(inputs), targets))
    inverse = ridge.inverse(linear.gram(inputs), _RIDGE)
    slopes = inverse @ (inputs.T @ targets)
    gained = np.array([np.vdot(slopes[own], np.linalg.solve(inverse[np.ix_(own, own)], slopes[own])) for own in groups])
    without = gained + ((targets - inputs @ slopes) ** 2).sum() + _RIDGE**0.5 * (targets**2).sum()
    return np.asarray(gained / np.where(without > 0, without, 1))
