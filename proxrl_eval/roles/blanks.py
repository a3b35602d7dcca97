"""Cells that the log left blank, by their role; and draws of the blank context (multiple imputation: Rubin, 1987)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, informative
from proxrl_envs.data.fields import IMPUTED, MARKED
from proxrl_envs.data.steps import Steps
from proxrl_eval.numerics.imputation import Imputer
from proxrl_eval.numerics.scalers import SoftClipper, Standardiser
from proxrl_eval.roles.overlap import LEVELS
from proxrl_eval.roles.reductions import lagged
from proxrl_eval.roles.weights import blank_cells, sampling_weights

_MOST_SLOPES = 200


class ContextDraws(NamedTuple):
    """One imputation: the fitted map from steps to the same steps with their blank context drawn.

    A cell is drawn given the rest of its step, the action, the reward, the rewards to come, and the steps on either
    side. Leaving the action or the outcome out would bring the confounding back.

    Attributes:
        columns: Those of the observation that are drawn; `others` are the rest of it and of the private view.
        values: For each column that takes few values, those; a draw goes to the nearest.
    """

    columns: Array
    scaler: Standardiser
    others: Array
    clipper: SoftClipper
    values: list[Array | None]
    imputer: Imputer
    seed: int

    @classmethod
    def fit(cls, steps: Steps, columns: Array, seed: int) -> "ContextDraws":
        """The episodes get random weights, so that each imputation also carries the error of its own model."""
        rng, (own, blank, around) = np.random.default_rng(seed), _parts(steps, columns)
        others = informative(around)
        scaler, clipper = Standardiser.fit(own), SoftClipper.fit(around[:, others])
        weights = sampling_weights(steps) * np.repeat(rng.exponential(size=steps.n_episodes), steps.lengths)
        known = _known(steps, clipper.transform(around[:, others]))
        imputer = Imputer.fit(scaler.transform(own), blank, known, weights, rng)
        values = [np.unique(column[~mask]) for column, mask in zip(own.T, blank.T, strict=True)]
        return cls(
            columns, scaler, others, clipper, [x if 0 < len(x) <= LEVELS else None for x in values], imputer, seed
        )

    def transform(self, steps: Steps) -> Steps:
        own, blank, around = _parts(steps, self.columns)
        rng = np.random.default_rng([self.seed, len(own), int(np.flatnonzero(blank).sum())])  # apart in each batch
        known = _known(steps, self.clipper.transform(around[:, self.others]))
        drawn = self.scaler.centre + self.scaler.scale * self.imputer.transform(
            self.scaler.transform(own), blank, known, rng
        )
        for column, values in zip(drawn.T, self.values, strict=True):
            if values is not None:
                column[:] = values[np.searchsorted((values[1:] + values[:-1]) / 2, column)]
        seen = as_columns(steps.observations).copy()
        seen[:, self.columns] = np.where(blank, drawn, own)
        return replace(steps, observations=seen.reshape(steps.observations.shape))


def flagged(steps: Steps, context: tuple[int, ...], flag: int) -> Array:
    """The context columns in which some cell has this `flag`."""
    columns = np.array(context, int)
    return columns[:0] if steps.missing is None else columns[(steps.missing[:, columns] == flag).any(0)]


def blank_share(
    steps: Steps, context: tuple[int, ...], flags: tuple[int, ...] = (MARKED, IMPUTED)
) -> tuple[float, float]:
    """The shares of the steps with a blank in the context, of one of these `flags`; and with one in either proxy."""
    if steps.missing is None and steps.private_missing is None:
        return 0.0, 0.0
    seen, private = blank_cells(steps)
    is_context = np.isin(np.arange(steps.n_columns), context)
    in_context = False if steps.missing is None else np.isin(steps.missing[:, is_context], flags).any(1)
    return float(np.mean(in_context)), float(np.mean(seen[:, ~is_context].any(1) | private.any(1)))


def _imputed(steps: Steps, columns: Array) -> Array:
    return (
        np.zeros((len(steps.actions), len(columns)), bool)
        if steps.missing is None
        else steps.missing[:, columns] == IMPUTED
    )


def _parts(steps: Steps, columns: Array) -> tuple[Array, Array, Array]:
    """The columns to draw, which of their cells are blank, and all that they are drawn from but the action."""
    seen, blank = as_columns(steps.observations), _imputed(steps, columns)
    totals = np.cumsum(steps.rewards)
    around = [
        np.delete(seen, columns, 1),
        steps.rewards[:, None],
        (totals[steps.last][steps.episode] - totals)[:, None],
    ]
    shown = np.hstack([seen[:, columns] * ~blank, ~blank])
    ahead = np.roll(shown, -1, 0)
    ahead[steps.last] = 0
    around += [lagged(steps, shown, None, 1), ahead, *([] if steps.private is None else [as_columns(steps.private)])]
    return seen[:, columns], blank, np.hstack(around)


def _known(steps: Steps, around: Array) -> Array:
    """With slopes for each action, as an effect that varies calls for, unless those would be too many."""
    taken = steps.action_codes()
    if around.shape[1] * taken.shape[1] > _MOST_SLOPES:
        return np.hstack([taken, around])
    return np.hstack([taken, *(around * each[:, None] for each in taken.T)])
