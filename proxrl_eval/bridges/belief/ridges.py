"""The ridge on each kind of feature: on the coefficients that actions share, and on each action's own."""

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.features.doses import DOSE_BY_CONTEXT, DOSE_BY_CURVE, DOSE_SHAPE
from proxrl_eval.features.expansion import CONTEXT, KERNEL, NETWORK, PROXY
from proxrl_eval.numerics.folds import others
from proxrl_eval.numerics.ridge import SharedRidge, excess_loss

# (shared or own, kind). Doses are one action, so they have nothing of their own.
DEFAULT = np.array(
    [[1e-3, 0.01, 0.01, 0.1, 10, 10, 10, 0.1, 10, 10, 10], [0.1, 1, 100, 100, 10, 10, 100, 1e5, 1e5, 1e5, 1e5]]
)
LEVELS, _CURVED_LEVELS = 7, 3  # tenfold ridges to try when the values diverge; the first few spare the linear terms

# The ridges that validation may move. Shrinking the belief's would bring confounding back.
_MOVABLE = ((0, KERNEL), (1, KERNEL), (0, NETWORK), (1, NETWORK), (1, CONTEXT), (0, CONTEXT), (1, PROXY))
_MOVABLE_BY_DOSE = ((0, DOSE_BY_CONTEXT), (0, DOSE_BY_CURVE), (0, DOSE_SHAPE))
_RANGE = 1.0, 1e5  # of a ridge, in steps' worth of a standardised feature
_STAGED_CURVES = 30.0
_QUICK = 300_000  # actions times features cubed, below which every fold is held out in turn and not just the first


def validated(kinds: Array, grams: Array, moments: Array, is_staged: bool = False) -> Array:
    """The ridges under which held-out folds are predicted best, by coordinate descent from `DEFAULT`.

    Args:
        kinds: `(features,)`.
        grams: `(folds, actions, features, features)`, each fold's own.
        moments: `(folds, actions, features, 1)`, likewise.
        is_staged: Whether this is one of several fits, each for some steps. What shrinking costs has the same sign in
            all of them, so it adds up while their noise averages out. They are shrunk less than prediction would ask.
    """
    most = np.full(DEFAULT.shape, _RANGE[1])
    if is_staged:
        most[:, [CONTEXT, DOSE_BY_CONTEXT]] = max(np.count_nonzero(kinds == CONTEXT), 1)
        most[:, [KERNEL, NETWORK, DOSE_BY_CURVE, DOSE_SHAPE]] = _STAGED_CURVES
    held = slice(None if grams.shape[1] * grams.shape[2] ** 3 < _QUICK else 1)
    training, sums = others(grams)[held], others(moments)[held]

    def loss(choice: Array) -> float:
        return excess_loss(SharedRidge.of(training, *choice[:, kinds]).solve(sums), grams[held], moments[held])

    best = loss(choice := (start := np.minimum(DEFAULT, most)))
    for place in (place for place in _MOVABLE + _MOVABLE_BY_DOSE if place[1] in kinds):
        for factor in (10.0, 0.1):
            while choice[place] == start[place] or (choice[place] > start[place]) == (factor > 1):
                trial = choice.copy()
                trial[place] *= factor
                allowed = min(_RANGE[0], DEFAULT[place]) <= trial[place] <= most[place]
                if not allowed or (now := loss(trial)) >= best - 1e-9 * abs(best):
                    break
                choice, best = trial, now
    return np.asarray(choice)


def raised(ridges: Array, level: int) -> Array:
    """The ridges at one of the `LEVELS`."""
    ridges = ridges * np.where(np.arange(ridges.shape[1]) >= KERNEL, 10.0**level, 1)
    if level > _CURVED_LEVELS:
        ridges[:, 1:] = np.maximum(ridges[:, 1:], 10.0 ** (level - 2))
    return ridges
