"""Drop-out: the chance that each step was followed up, and the inverse weights of Robins and Rotnitzky (1992).

A step can lose its reward, and with it all that follows; or keep its reward, and be cut off. Each is assumed to depend
only on what the log shows up to then. That includes both proxies, and so what they say of the hidden state.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from proxrl_envs._util.arrays import Array, as_columns, informative, table_sums
from proxrl_envs.data.steps import Steps
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import linear, ridge
from proxrl_eval.numerics.boosting import boosted
from proxrl_eval.numerics.folds import CrossFitted
from proxrl_eval.numerics.scalers import SoftClipper
from proxrl_eval.roles.weights import sampling_weights

_MOST_COLUMNS = 200  # more are an image or an embedding, and are sampled evenly
_RIDGE, _ROUNDS = 3.0, 12  # on the slopes of the log-odds; and of Newton's method, at most
_LEAST_CHANCE = 0.01  # of being followed up


class StepInputs(NamedTuple):
    """The fitted map from steps to their standardised observation and private view."""

    columns: Array
    scaler: SoftClipper

    @classmethod
    def fit(cls, steps: Steps) -> "StepInputs":
        columns = informative(views := _views(steps))
        columns = columns[:: 1 + len(columns) // _MOST_COLUMNS]
        return cls(columns, SoftClipper.fit(views.take(columns, axis=1)))

    def transform(self, steps: Steps) -> Array:
        return self.scaler.transform(_views(steps).take(self.columns, axis=1))


def _views(steps: Steps) -> Array:
    return np.hstack([as_columns(view) for view in (steps.observations, steps.private) if view is not None])


class Hazard(NamedTuple):
    """A logistic regression with a level for each step, and boosted trees for what is not linear in the log-odds.

    `scales` `(longest, actions)` make the weights of those who stayed add up to those at risk, within each step and
    action. With no covariates that gives the estimator of Kaplan and Meier (1958).
    """

    levels: Array
    slopes: Array
    trees: CrossFitted | None
    scales: Array | None = None

    @classmethod
    def fit(cls, inputs: Array, steps: Steps, at_risk: Array, lost: Array, name: str, record: Record) -> "Hazard":
        rows = np.flatnonzero(at_risk)
        inputs, step, lost, half = inputs[rows], steps.step[rows], lost[rows], _units(steps)[rows]
        weights = sampling_weights(steps)[rows]
        levels, slopes = _logistic(inputs, step, lost, weights, steps.longest)
        left = lost - expit(levels[step] + inputs @ slopes)
        if trees := boosted(inputs, left, left, weights, half, name, record):
            inputs = np.hstack([inputs, trees.transform(inputs, half)])
            levels, slopes = _logistic(inputs, step, lost, weights, steps.longest)
        return cls(levels, slopes, trees)

    def calibrated(self, inputs: Array, steps: Steps, at_risk: Array, lost: Array) -> "Hazard":
        counts, place = sampling_weights(steps) * at_risk, steps.step * steps.n_actions + steps.choices
        shape, stayed = (steps.longest, steps.n_actions), counts * ~lost * self.weights(inputs, steps)
        wanted, found = (table_sums(place, each, shape) for each in (counts, stayed))
        return self._replace(scales=np.divide(wanted, found, out=np.ones(shape), where=found > 0))

    def weights(self, inputs: Array, steps: Steps) -> Array:
        """`(steps,)`, one over the chance of not being lost."""
        inputs = np.hstack([inputs, self.trees.transform(inputs, _units(steps))]) if self.trees else inputs
        scale = 1 if self.scales is None else self.scales[steps.step, steps.choices]
        return np.asarray(scale / np.maximum(expit(-self.levels[steps.step] - inputs @ self.slopes), _LEAST_CHANCE))


def _units(steps: Steps) -> Array:
    """`(steps,)`, each one's cluster or else its episode, by which the trees are cross-fitted."""
    return steps.episode if steps.clusters is None else np.asarray(steps.clusters[steps.episode])


def _logistic(inputs: Array, step: Array, lost: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """The `size` levels and the slopes. Where a step loses nobody, its level is so low that its weights are 1."""
    events, totals = (np.bincount(step, weights * x, size) for x in (lost, 1))
    levels, slopes = np.log((events + 1e-12) / (totals - events + 1e-3)), np.zeros(inputs.shape[1])
    for _ in range(_ROUNDS):
        chance = expit(levels[step] + inputs @ slopes)
        spread, left = weights * chance * (1 - chance), weights * (lost - chance)
        # Newton's step, with the levels, whose information is diagonal, solved out.
        mass = np.bincount(step, spread, size) + 1e-3
        means = np.column_stack([np.bincount(step, spread * column, size) for column in inputs.T]) / mass[:, None]
        centred = inputs - means[step]
        change = ridge.solve(linear.gram(centred, spread), _RIDGE, left @ centred - _RIDGE * slopes)
        change /= max(np.abs(change).max(), 1)
        levels, slopes = levels + (np.bincount(step, left, size) / mass).clip(-2, 2) - means @ change, slopes + change
        if np.abs(change).max() < 1e-4:
            break
    return levels, slopes


class FollowUp(NamedTuple):
    """The fitted map from steps to their two censoring weights. A hazard is `None` where the log loses nothing so."""

    inputs: StepInputs | None = None
    blank: Hazard | None = None
    cut_off: Hazard | None = None

    @classmethod
    def fit(cls, steps: Steps, record: Record, calibrated: bool = False) -> "FollowUp":
        if not (steps.outline.blank_outcomes or steps.outline.endings[0, :-1].any()):
            return cls()
        (blank, cut, went_on), inputs = _losses(steps), StepInputs.fit(steps)
        before, after = _inputs(inputs, steps)
        everywhere, at_risk = np.ones(len(blank), bool), went_on & ~blank & (steps.step < steps.longest - 1)

        def hazard(known: Array, among: Array, lost: Array, name: str) -> Hazard | None:
            found = Hazard.fit(known, steps, among, lost, name, record) if (lost & among).any() else None
            return found.calibrated(known, steps, among, lost) if found and calibrated else found

        lost_outcome = hazard(before, everywhere, blank, "losing the outcome")
        return cls(inputs, lost_outcome, hazard(after, at_risk, cut, "being cut off"))

    def transform(self, steps: Steps) -> tuple[Array, Array]:
        """Each step's weight for its reward; and its further weight for the next logged step, or for its termination.

        Dropping cut-off steps while keeping terminations would overstate how often episodes terminate, so only the
        steps that went on are weighted up. The clock hides whether its last step would have terminated: that gets 0.
        """
        (blank, cut, went_on), shown, onward = _losses(steps), np.broadcast_to(1.0, len(steps.actions)), np.ones(1)
        if self.inputs:
            before, after = _inputs(self.inputs, steps)
            shown = ~blank * (self.blank.weights(before, steps) if self.blank else 1.0)
            onward = np.where(went_on, self.cut_off.weights(after, steps), 1) if self.cut_off else onward
        return shown, onward * ~cut


def _losses(steps: Steps) -> tuple[Array, Array, Array]:
    """`(steps,)` each: whether the reward is unknown; whether the next step is; and whether there was one."""
    blank, cut = np.zeros((2, len(steps.actions)), bool)
    blank[steps.last], cut[steps.last] = False if steps.outcome_missing is None else steps.outcome_missing, True
    went_on = ~cut
    cut[steps.last] = went_on[steps.last] = ~steps.ended_early
    return blank, cut, went_on


def _inputs(inputs: StepInputs, steps: Steps) -> tuple[Array, Array]:
    """What a loss may depend on: the views and the action; and once it is known, whether the reward was high or low."""
    before = np.hstack([inputs.transform(steps), steps.action_codes()])
    logged = np.sort(steps.outline.rewards[:: 1 + len(steps.outline.rewards) // 10_000])
    ranks = sum(np.searchsorted(logged, steps.rewards, side) for side in ("left", "right")) / len(logged) - 1
    return before, np.column_stack([before, 2 * ranks]).astype(np.float32)
