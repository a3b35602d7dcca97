"""Whether a column is a probability that the logged actions were drawn with. Names are in lower case."""

import re

import numpy as np

from proxrl_envs._util.arrays import Array

SURELY = re.compile(r"propensit(y|ies)([\W_]*scores?)?|p[\W_]?scores?|(action|behaviou?r|logging)[\W_]*prob\w*")
_PERHAPS = re.compile(r"propens|p[\W_]?score|prob|logp|ipt?w|(?<![a-z])(p|ps|pi|mu)(?![a-z])")
_ERRORS = 4  # standard errors by which a frequency may miss
_SLACK = 0.03  # and a further margin, for a propensity that was fitted or rounded
_EVIDENCE = 5  # the log-likelihood by which a column must beat the actions' plain frequencies
_FEW_VALUES = 50
_SCREENED = 20_000  # steps
# Without a name to go by, a covariate must not pass by luck.
_FEWEST_PLAIN, _FEWEST_TRANSFORMED = 300, 1000  # steps; more columns could be an inverse or a logarithm
_FEWEST_SURPRISES = 10  # steps whose action was the less likely of two
_MISFIT = 25  # chi-square on five degrees of freedom, which a true propensity exceeds once in 7,000


def is_named(name: str) -> bool:
    return bool(_PERHAPS.search(name))


def of_logged_action(name: str, cells: Array, actions: Array) -> bool:
    """The probability of the action in its own row; or the inverse or the logarithm of that."""
    low, high = cells.min(), cells.max()
    plain = low >= 0 and high <= 1
    if plain and SURELY.fullmatch(name):
        return True
    chance = cells if plain else 1 / cells if low >= 1 else np.exp(cells) if high <= 0 else None
    taken = np.flatnonzero(np.bincount(actions))
    if chance is None or chance.min() < 1e-12 or len(taken) < 2:
        return False
    enough = len(cells) >= (_FEWEST_PLAIN if plain else _FEWEST_TRANSFORMED)
    if not is_named(name) and not (enough and (len(taken) > 2 or _surprises_fit(chance))):
        return False
    if len(taken) == 2:
        second = actions == taken[1]
        return _calibrated(np.where(second, chance, 1 - chance), second)
    # Weighted by the inverse of its propensity, each action's steps stand for the whole log.
    mass, square = (np.bincount(actions, chance**-power)[taken] / len(actions) for power in (1.0, 2.0))
    error = np.sqrt(np.maximum(square - mass**2, 0) / len(actions))
    if (np.abs(mass - 1) > _ERRORS * error + _SLACK * is_named(name)).any() or np.median(error) > 0.5:
        return False
    # A covariate can meet that by chance, so it takes a second sign.
    means = np.bincount(actions, chance)[taken] / np.bincount(actions)[taken]
    depends = np.var(means[np.searchsorted(taken, actions)]) / chance.var() > 10 * len(taken) / len(actions)
    return is_named(name) or bool(plain and (depends or len(np.unique(chance)) <= _FEW_VALUES))


def of_one_action(name: str, cells: Array, actions: Array) -> bool:
    """The probability of the same action in every row, as a propensity score is."""
    if cells.min() < 0 or cells.max() > 1 or not (cells % 1).any():
        return False
    near = np.abs(np.bincount(actions) / len(actions) - cells.mean()) < _SLACK + _ERRORS / 2 / np.sqrt(len(actions))
    return any(_calibrated(cells, actions == action) for action in np.flatnonzero(near))


def doubts(name: str, cells: Array, actions: Array) -> list[str]:
    """Of a column that is given as the logged action's chance. A propensity score is easily taken for that."""
    some = slice(None, None, 1 + len(cells) // _SCREENED)
    if not of_one_action("p", cells[some], actions[some]) or of_logged_action("p", cells[some], actions[some]):
        return []
    return [
        f"Column {name!r} looks like the chance of one and the same action in every row, and then the values are "
        "wrong. The propensity must be that of the row's own action: with two actions, 1 minus the score where the "
        "other was taken."
    ]


def _surprises_fit(chance: Array) -> bool:
    """Whether the less likely of two actions is taken as often as it should be, as it is not for a saturation."""
    rarer, taken = np.minimum(chance, 1 - chance), np.where(chance == 0.5, 0.5, chance < 0.5)
    fifth = np.minimum(rarer * 10, 4).astype(np.intp)
    expected, variance = np.bincount(fifth, rarer), np.bincount(fifth, rarer * (1 - rarer))
    miss = np.maximum(np.abs(np.bincount(fifth, taken) - expected) - _SLACK * expected, 0)
    return bool(taken.sum() >= _FEWEST_SURPRISES and (miss**2 / (variance + 1)).sum() < _MISFIT)


def _calibrated(chance: Array, happened: Array) -> bool:
    """Whether an event is as frequent as the chances say, in each tenth of their range, and they help to predict it."""
    tenth = np.minimum(chance * 10, 9).astype(np.intp)
    miss, variance = np.bincount(tenth, happened - chance), np.bincount(tenth, chance * (1 - chance))
    if (np.abs(miss) > _ERRORS * np.sqrt(variance) + _SLACK * np.bincount(tenth) + 1).any():
        return False
    fit, plain = (np.log(np.where(happened, p, 1 - p) + 1e-9).sum() for p in (chance, happened.mean()))
    return bool(fit - plain > _EVIDENCE)
