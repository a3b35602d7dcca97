"""Whether a few columns determine the outcome without the action, as the weights before and after do a gain.

Either one of them was recorded after the action, and adjusting for it erases the effect, or no action has any.
"""

from itertools import combinations

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, one_hot
from proxrl_envs.data.steps import Steps
from proxrl_eval import caveats
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.weights import blank_cells

_MOST_EPISODES, _MOST_COLUMNS = 2000, 500  # an identity shows in any rows; a wider log is an image or an embedding
_FEW, _LEAST_ROWS = 4, 30
_EXTREMES = 5  # outcomes that the fit must hold without, since a few outliers or rare events can match by chance
_FREE = 0.1  # of the action's variance that the columns must leave, or they may hold the outcome through a fixed rule
_OWN_EFFECT = 0.5  # of what the columns leave; if the action explains more, the task just has no noise
_ROUNDING = 1e-9


def is_paid_once(steps: Steps) -> bool:
    """Whether episodes have one step, or no reward before their last."""
    return bool(np.count_nonzero(steps.rewards) == np.count_nonzero(steps.rewards[steps.last]))


def outcome_given_away(steps: Steps) -> tuple[float | None, tuple[int, ...]]:
    """The fewest columns, of the observation and then the private view, that determine the outcome; after the share
    of its variance that they explain. Only first steps are searched, since a later state may rightly settle it.
    """
    views = [as_columns(view) for view in (steps.observations, steps.private) if view is not None]
    episodes = np.arange(steps.n_episodes) if steps.outcome_missing is None else np.flatnonzero(~steps.outcome_missing)
    if len(episodes) < _LEAST_ROWS or sum(view.shape[1] for view in views) > _MOST_COLUMNS or not is_paid_once(steps):
        return None, ()
    episodes = episodes[:: 1 + (len(episodes) - 1) // _MOST_EPISODES]
    rows, outcome = steps.first[episodes], z_scores(steps.rewards[steps.last[episodes], None])
    columns = z_scores(np.hstack([view[rows] for view in views]))
    seen = 1.0 - np.hstack([each[rows] for each in blank_cells(steps)])
    likely = _likeliest(columns, outcome, seen)
    for chosen in (list(c) for size in range(1, len(likely) + 1) for c in combinations(range(len(likely)), size)):
        whole = seen[:, likely[chosen]].all(1)  # a filled value is no part of an identity
        share = _explained(columns[:, likely[chosen]][whole], outcome[whole], steps.actions[rows[whole]])
        if caveats.OUTCOME_GIVEN_AWAY.exceeded(share):
            return share, tuple(sorted(likely[chosen].tolist()))
    return None, ()


def _likeliest(columns: Array, outcome: Array, seen: Array) -> Array:
    """Forward selection. It starts from the best of all pairs, since each term of a difference may say little alone."""
    chosen = _best_pair(columns * seen, outcome, seen)
    rows = seen[:, chosen].all(1)
    while len(chosen) < min(_FEW, columns.shape[1]) and rows.sum() >= _LEAST_ROWS:
        left = linear.residuals(np.hstack([outcome, columns])[rows], linear.with_constant(columns[rows][:, chosen]))
        gains = (left[:, 0] @ left[:, 1:]) ** 2 / np.maximum((left[:, 1:] ** 2).sum(0), _ROUNDING)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
    return np.array(chosen)


def _best_pair(columns: Array, outcome: Array, seen: Array) -> list[int]:
    """The two columns, or one, that explain most of the outcome in the rows where both are `seen`. Others hold 0."""
    counts = np.maximum(seen.T @ seen, 1)
    terms = columns, columns**2, columns * outcome, seen * outcome, seen * outcome**2
    x, xx, xy, y, yy = (each.T @ seen / counts for each in terms)
    spread = np.sqrt(np.maximum(xx - x**2, _ROUNDING))
    links = (xy - x * y) / spread / np.sqrt(np.maximum(yy - y**2, _ROUNDING))
    between = (columns.T @ columns / counts - x * x.T) / (spread * spread.T)
    shares = links**2 + (links.T - between * links) ** 2 / np.maximum(1 - between**2, 1e-6)
    return sorted(set(divmod(int(np.argmax(shares * (counts >= _LEAST_ROWS))), len(shares))))


def _explained(columns: Array, outcome: Array, actions: Array) -> float:
    """The share of the outcome's variance that least squares explains, or 0 if that has an innocent cause."""
    if len(outcome) < _LEAST_ROWS or outcome.var() < _ROUNDING:
        return 0.0
    inputs = linear.with_constant(columns)
    left = linear.residuals(outcome, inputs)
    if not caveats.OUTCOME_GIVEN_AWAY.exceeded(share := 1 - left.var() / outcome.var()):
        return 0.0
    usual = np.argsort(np.abs(outcome[:, 0] - np.median(outcome)))[:-_EXTREMES]
    taken = one_hot(actions, int(actions.max()) + 1)
    free = linear.residuals(taken, inputs)
    if outcome[usual].var() < _ROUNDING or free.var(0).sum() <= _FREE * taken.var(0).sum():
        return 0.0
    if left.var() > _ROUNDING and linear.residuals(left, free).var() < _OWN_EFFECT * left.var():
        return 0.0
    return float(min(share, 1 - left[usual].var() / outcome[usual].var()))
