"""A random sample of a log's steps, pooled, with the least squares that every check of them uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array, as_columns, distinct, informative, one_hot
from proxrl_envs.data.fields import MARKER
from proxrl_envs.data.steps import Steps
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.assumptions.given_away import is_paid_once
from proxrl_eval.roles.weights import blank_cells

MOST_COLUMNS, MOST_ACTIONS = 200, 8  # more columns are sampled evenly, and rarer actions are pooled
_MOST_ROWS, _MOST_ENTRIES = 10_000, 1_000_000
_LEAST_REPEATS = 30  # an action that is repeated fewer times may never have been changed by chance
_FALSE_ALARMS = 0.002  # the chance that noise alone gives a finding of one kind


@dataclass(frozen=True, eq=False)
class Screened:
    """Each array has a row for each sampled step, but `role` and `is_marker`, which have an entry for each column.

    Attributes:
        columns: Those of the observation and the private view that vary, standardised. `earlier` has them a step
            before, if there was one.
        role: "context", "proxy" or "private".
        past: Indicators of the previous action, and the step's number.
        outcome: The step's reward, or the episode's if that is paid once. Where it is not `known` it is 0.
        groups: Rows with different codes are independent.
    """

    names: list[str]
    role: Array
    is_marker: Array
    columns: Array
    blank: Array
    earlier: Array
    step: Array
    past: Array
    action_names: list[str]
    actions: Array
    outcome: Array
    known: Array
    weights: Array
    groups: Array
    propensities: Array | None

    @classmethod
    def of(cls, data: Trajectories, seed: int, among: Array | bool = True) -> "Screened":
        """`among` is a mask of the steps that may be drawn."""
        steps, labels = data.steps, data.labels
        views = [as_columns(view) for view in (steps.observations, steps.private) if view is not None]
        width, episode = sum(view.shape[1] for view in views), steps.episode
        weights = np.ones(steps.n_episodes) if steps.relative_weights is None else steps.relative_weights
        rows = np.random.default_rng(seed).permutation(np.flatnonzero((weights[episode] > 0) & among))
        rows = np.sort(rows[: min(_MOST_ROWS, _MOST_ENTRIES // min(width, MOST_COLUMNS))])
        episode, step, values = episode[rows], steps.step[rows], np.hstack([view[rows] for view in views])
        kept = informative(values, steps.context)
        kept, before = kept[:: 1 + max(len(kept) - 1, 0) // MOST_COLUMNS], rows - (step > 0)
        names = [*(labels.observations or (f"column {i}" for i in range(steps.n_columns)))]
        names += labels.private or (f"private column {i}" for i in range(width - steps.n_columns))
        role = np.where(np.isin(kept, steps.context), "context", np.where(kept < steps.n_columns, "proxy", "private"))
        flags = zip((steps.missing, steps.private_missing), views, strict=False)
        markers = np.hstack([np.zeros(view.shape[1], bool) if x is None else x[0] == MARKER for x, view in flags])

        counts = np.bincount(steps.actions[rows], minlength=steps.n_actions)
        shown = np.sort(np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MOST_ACTIONS)])
        codes = np.full(steps.n_actions, len(shown))
        codes[shown] = range(len(shown))
        action_names = [labels.actions[a] if labels.actions else str(a) for a in shown]
        action_names += ["any other"] * int(np.count_nonzero(counts) > len(shown))
        previous = one_hot(np.where(step > 0, codes[steps.actions[before]], -1), len(action_names))
        paid = steps.last[episode] if is_paid_once(steps) else rows
        lost = np.zeros(len(rows), bool) if steps.outcome_missing is None else steps.outcome_missing[episode]
        return cls(
            [names[i] for i in kept],
            role,
            markers[kept],
            z_scores(values[:, kept]),
            np.hstack([each[rows] for each in blank_cells(steps)])[:, kept],
            z_scores(np.hstack([view[before] for view in views])[:, kept]),
            step,
            z_scores(np.column_stack([previous, step])),
            action_names,
            codes[steps.actions[rows]],
            steps.rewards[paid],
            ~(lost & (paid == steps.last[episode])),
            weights[episode] / weights[episode].mean(),
            distinct(episode if steps.clusters is None else steps.clusters[episode]).codes,
            None if steps.propensities is None else steps.propensities[rows],
        )

    @property
    def taken(self) -> Array:
        return one_hot(self.actions, len(self.action_names))

    def size(self, rows: Array) -> float:
        """The effective number (Kish, 1965) of the `rows`, a mask."""
        return effective_size(self.weights[rows])

    def given(self, rows: Array, known: Sequence[Array], *blocks: Array) -> list[Array]:
        """What weighted least squares on the `known` blocks leaves of each other block, in the `rows`.

        Each row is scaled by the root of its share of the weight, so that `left.T @ right` is a covariance.
        """
        root = np.sqrt(self.weights[rows] / self.weights[rows].sum())[:, None]
        inputs = root * linear.with_constant(np.hstack(known)[rows])
        return [linear.residuals(root * block[rows], inputs) for block in blocks]


def choices(steps: Steps) -> Array:
    """`(steps,)`, false after an action that the log never changes, such as a treatment that is never stopped."""
    later, previous = steps.step > 0, np.roll(steps.actions, 1)
    followed, changed = (
        np.bincount(previous[rows], minlength=steps.n_actions) for rows in (later, later & (previous != steps.actions))
    )
    return np.asarray(~(later & ((changed == 0) & (followed >= _LEAST_REPEATS))[previous]))


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights or 1))


def beyond_chance(tests: int) -> float:
    """The standard errors that the largest of so many `tests` seldom reaches by chance (Bonferroni's bound)."""
    return float(-ndtri(_FALSE_ALARMS / 2 / max(tests, 1)))


def basis(block: Array) -> Array:
    """Orthonormal columns that span a block from `given`, whose variables began with a variance of about 1."""
    return np.asarray(block @ linear.whitener(linear.gram(block), 1.0))


def correlations(block: Array, others: Array) -> Array:
    """The multiple correlation of each column of a block from `given` with all of the `others`."""
    lengths = np.linalg.norm(block, axis=0)
    return np.asarray(np.linalg.norm(basis(others).T @ block, axis=0) / np.where(lengths > 1e-5, lengths, np.inf))
