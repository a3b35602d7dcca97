"""A constant that every episode is paid once, at its first step or at its end.

Its worth is the same under any policy, so it is taken out before a fit and put back after. Left in, it would have to be
recovered from the fitted chance of ending, whose error grows with it, and it would make the steps differ.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.steps import Steps
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.reductions import Proxies
from proxrl_eval.roles.weights import sampled_rows

_MOST_ROWS, _MOST_COLUMNS = 10_000, 60
# What a payment must exceed: a linear fit's own misfit, in standard deviations of the reward; and standard errors.
_LEAST_SIZE, _LEAST_EVIDENCE = 0.5, 4.0


class Levels(NamedTuple):
    """What is paid at the `first` step and at the `last`; `total` is the discounted sum of both."""

    first: float = 0.0
    last: float = 0.0
    total: float = 0.0

    @classmethod
    def fit(cls, steps: Steps, proxies: Proxies, gamma: float, horizon: int, record: Record) -> "Levels":
        """By two-stage least squares: the payments that make the first step, and the clock's last, like the others."""
        if steps.longest == 1:
            return cls()
        # Only then does each return hold the last payment once, with the same discount.
        whole = horizon == steps.longest and (gamma == 1 or not steps.outline.terminates)
        if pays_once(steps) and whole:  # nothing but a payment at the end could set its level
            (*_, last), (*_, limit) = _payments(steps, proxies, with_first=False)
            # Where an event ends the episode, the level of a yes-or-no outcome is one of its two values.
            values = np.unique(steps.rewards[steps.last][_is_whole(steps)])
            nearest = values[np.abs(values - last).argmin()] if len(values) == 2 and steps.outline.terminates else last
            first, last = 0.0, float(nearest if abs(nearest - last) < limit else last)
        elif not _stands_out(steps):
            return cls()
        else:
            (first, last), limits = _payments(steps, proxies, with_first=True)
            choices = "it is taken out while fitting", "it is left in"
            first *= record.exceeds("extra reward at the first step", abs(first), limits[0], *choices)
            last *= whole and record.exceeds("extra reward at the end", abs(last), limits[1], *choices)
        return cls(first, last, first + last * gamma ** (horizon - 1))


def with_rewards(steps: Steps, levels: Levels, offset: float = 0.0) -> Steps:
    """The steps without the `levels` in their rewards, and with an `offset` taken off each. An unknown one stays 0."""
    if not (offset or any(levels)):
        return steps
    rewards = steps.rewards - offset
    rewards[steps.first] -= levels.first
    rewards[steps.last] -= levels.last * _is_whole(steps)
    if steps.outcome_missing is not None:
        rewards[steps.last[steps.outcome_missing]] = 0
    return replace(steps, rewards=rewards)


def pays_once(steps: Steps) -> bool:
    """Whether an episode's only reward is at its end, as a study's outcome is."""
    return bool(np.count_nonzero(steps.rewards) == np.count_nonzero(steps.rewards[steps.last]))


def _stands_out(steps: Steps) -> bool:
    """Whether the first or the last rewards differ from the rest on average. If not, the fit can be spared."""
    gaps = [abs(steps.rewards[rows].mean() - steps.rewards.mean()) for rows in (steps.first, steps.last)]
    return bool(max(gaps) > _LEAST_SIZE / 2 * (1 - steps.n_episodes / len(steps.rewards)) * steps.rewards.std())


def _is_whole(steps: Steps) -> Array:
    return np.asarray(steps.ended_early | (steps.lengths == steps.longest))


def _payments(steps: Steps, proxies: Proxies, with_first: bool) -> tuple[Array, Array]:
    """The two payments, and the size that each must have to count."""
    rows = np.union1d(sampled_rows(steps, _MOST_ROWS), steps.last[steps.lengths == steps.longest][:100])
    episode = np.searchsorted(steps.offsets, rows, "right") - 1
    is_last = rows == steps.last[episode]
    if steps.outcome_missing is not None:
        rows, episode, is_last = (x[~(is_last & steps.outcome_missing[episode])] for x in (rows, episode, is_last))
    step, seen = rows - steps.first[episode], z_scores(as_columns(steps.observations[rows])[:, :_MOST_COLUMNS])
    is_context, opens = np.isin(np.arange(seen.shape[1]), proxies.context), (step == 0) & with_first
    shown = z_scores(as_columns(proxies.action_proxy[rows])[:, :_MOST_COLUMNS])
    known = np.hstack([steps.action_codes(rows), seen[:, is_context]])
    inputs = np.column_stack([known, seen[:, ~is_context], opens, is_last & _is_whole(steps)[episode]])
    instruments = np.column_stack(
        [known, shown, step == 0, step == steps.longest - 1] if with_first else [known, step == steps.longest - 1]
    )
    if not with_first:  # the outcome alone is paid, and a plain comparison with the other steps is steadier
        inputs = np.column_stack([known, inputs[:, -1]])
    fitted, rewards = inputs - linear.residuals(inputs, instruments), steps.rewards[rows]
    white = linear.whitener(linear.gram(fitted))
    slopes = white @ (white.T @ (fitted.T @ rewards))
    errors = np.linalg.norm(white[-2:], axis=1) * (rewards - inputs @ slopes).std()
    spread = (rewards - inputs[:, -2:] @ slopes[-2:]).std()
    return slopes[-2:], np.maximum(_LEAST_SIZE * spread, _LEAST_EVIDENCE * errors) + 1e-9 * np.abs(rewards).max()
