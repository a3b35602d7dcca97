"""Overlap, and balance before and after inverse-propensity weighting (Austin and Stuart, 2015)."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, group_sums
from proxrl_eval.numerics.folds import Predictor, cross_fit
from proxrl_eval.numerics.scalers import soft_clipped
from proxrl_eval.screening.rows import Screened, beyond_chance

RARE, BALANCED = 0.01, 0.1  # the customary limits, of a propensity and of a standardised difference
_FOLDS, _LOOSENESS = 5, (0.003, 0.05, 1.0)  # the inverse penalties that are tried
_POWERS = 1, 1.25, 1.6, 2, 3, 5  # to which the chances may be raised
_EXCEPTIONS = 0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3  # the share of actions that may be taken at random
_FLOOR = 0.001  # of a propensity, so that one step cannot take all the weight
_LEAST_SPREAD = 0.1  # of a column's own, for one that hardly varies within an action


class Differences(NamedTuple):
    """For each column, the largest standardised difference in means between two actions, and whether that is above
    `BALANCED` by more than chance would explain.
    """

    sizes: Array
    is_real: Array


def propensities(sample: Screened, seed: int) -> Array:
    """`(rows, actions)`, by cross-fitted multinomial ridge regression on all columns and the previous action."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    inputs, taken, weights = soft_clipped(np.hstack([sample.columns, sample.past])), sample.taken, sample.weights
    units = sample.groups if sample.groups.max() >= 2 * _FOLDS else np.arange(len(inputs))
    fold = np.random.default_rng(seed).permutation(units.max() + 1)[units] % _FOLDS
    fits = [np.tile(weights @ taken / weights.sum(), (len(taken), 1))]  # which wins if no column says anything
    for looseness in _LOOSENESS:

        def fit(rows: Array, looseness: float = looseness) -> Predictor | None:
            if np.count_nonzero(taken[rows].any(0)) < 2:
                return None
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                model = LogisticRegression(C=looseness).fit(inputs[rows], sample.actions[rows], weights[rows])
            return lambda new: model.predict_proba(new) @ np.eye(taken.shape[1])[model.classes_]

        if fitted := cross_fit(fit, fold, _FOLDS):
            fits.append(fitted.transform(inputs, fold))
    # A logistic curve runs to 0 even where a rule has exceptions, and would give those absurd weights.
    best = _likeliest(sample, fits)
    sharper = (best**power / (best**power).sum(1, keepdims=True) for power in _POWERS)
    return _likeliest(sample, ((1 - share) * x + share / x.shape[1] for x in sharper for share in _EXCEPTIONS))


def _likeliest(sample: Screened, fits: Iterable[Array]) -> Array:
    scored = ((float(sample.weights @ np.log(of_logged(sample, each))), each) for each in fits)
    return max(scored, key=lambda pair: pair[0])[1]


def of_logged(sample: Screened, chances: Array) -> Array:
    """`(rows,)`, the propensity of the action that was taken."""
    return np.asarray(np.maximum(chances[np.arange(len(chances)), sample.actions], _FLOOR))


def differences(sample: Screened, factor: Array | float = 1.0, rows: Array | bool = True) -> Differences:
    """Among some `rows`, when each one's weight is multiplied by a `factor`. Blank cells are left out.

    The unit is the spread within actions before that, so that weighting changes only the means.
    """
    means, errors, spreads, counts = np.zeros((4, len(sample.action_names), len(sample.names)))
    for action in range(len(means) * bool(sample.names)):
        if not (own := (sample.actions == action) & rows).any():
            continue
        values, seen = sample.columns[own], sample.weights[own, None] * ~sample.blank[own]
        plain, shares = (x / np.maximum(x.sum(0), 1e-300) for x in (seen, seen * (factor * own)[own, None]))
        counts[action], means[action] = np.count_nonzero(seen, axis=0), (shares * values).sum(0)
        spreads[action] = (plain * (values - (plain * values).sum(0)) ** 2).sum(0)
        # A few large weights understate their own noise, so it is at least that of so many ordinary rows.
        clustered = (group_sums(sample.groups[own], shares * (values - means[action])) ** 2).sum(0)
        errors[action] = np.maximum(clustered, (shares**2).sum(0))
    shown = counts > 1
    unit = np.maximum(np.sqrt((spreads * shown).sum(0) / np.maximum(shown.sum(0), 1)), _LEAST_SPREAD)
    gaps = np.abs(means[:, None] - means) * (shown[:, None] & shown)
    noise = beyond_chance(gaps.size // 2) * np.sqrt(errors[:, None] + errors)
    return Differences(gaps.max((0, 1)) / unit, (gaps > np.maximum(noise, BALANCED * unit)).any((0, 1)))
