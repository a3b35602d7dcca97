"""The belief: the mean of the hidden state, given all that the log shows up to a step and its action.

1. Compress. The signal is the part of the outcome proxy that the instruments predict beyond the context and the action.
2. Forecast. Regress the signal on the instruments, the context and the logged action. Its own error is independent of
   all three, so the fit is the hidden state's mean, on the signal's scale. This is the first stage of proximal
   two-stage least squares (Tchetgen Tchetgen and others, 2020).
3. Update. The belief is the forecast plus a gain times the innovation, which is the signal less the forecast.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.features.columns import MOST_FLEXIBLE, StepColumns
from proxrl_eval.features.flexible import Flexible
from proxrl_eval.features.gain import Gain
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.blocks import Blocks, FoldRidge
from proxrl_eval.numerics.folds import CrossFitted
from proxrl_eval.results.diagnostics import count_clear

STANDS_OUT = 2.0  # noise levels, that a canonical correlation must exceed for its direction to be kept


class Directions(NamedTuple):
    """Of the outcome proxy, best predicted first."""

    axes: Array  # (w, directions), each with variance 1 given the context and the action
    correlations: Array  # with their predictions on held-out folds
    noise: float  # what the first would be for unrelated proxies

    @classmethod
    def of(cls, columns: StepColumns, predicted: Array, known: Array) -> "Directions":
        weights = columns.weights * columns.proxied
        proxy, predicted = np.hsplit(linear.residuals(np.hstack([columns.outcome_proxy, predicted]), known, weights), 2)
        white = linear.whitener(linear.covariance(proxy, weights), scale=1e3)  # drops a proxy that copies the context
        spread, size = linear.covariance(np.hstack([proxy @ white, predicted @ white]), weights), white.shape[1]
        cross, own = spread[:size, size:], spread[size:, size:]
        axes = np.linalg.eigh(cross + cross.T)[1]
        correlations = (axes * (cross @ axes)).sum(0) / np.sqrt((axes * (own @ axes)).sum(0).clip(0) + 1e-12)
        order = np.argsort(-correlations, kind="stable")
        noise = 2 * np.sqrt((size + columns.borrowed / 4) / max(weights.sum() - known.shape[1], 1))
        return cls(white @ axes[:, order], correlations[order].clip(0, 1), float(noise))


class Beliefs(NamedTuple):
    """Of some steps. The first three are `(steps, k)`, with a column for each hidden dimension.

    Attributes:
        age: `(steps,)`, the group of steps within which the forecast was calibrated.
        design: The first stage's inputs; `effects` are those of `Gain`. The interval needs both.
    """

    belief: Array
    forecast: Array
    innovation: Array
    age: Array
    design: Blocks
    effects: Sequence[Array]


def first_stage(columns: StepColumns, known: Array, instruments: list[Array], kept: list[Array]) -> Blocks:
    """The `known` columns and the instruments that are `kept`, by fold, at the steps with an action proxy."""
    inputs = np.hstack([known, *map(partial(np.compress, axis=1), kept, instruments)], dtype=np.float32)
    return Blocks.of(inputs, (~columns.proxied, columns.fold, 0), (2, columns.n_folds, 1))


class BeliefFilter(NamedTuple):
    """From `StepColumns` to `Beliefs`.

    Attributes:
        age_of: `(longest,)`, the group of each step.
        kept: The instruments that are used; `slopes` are each fold's on them, and `ridge` is their penalty.
        curve: A flexible regression of what they leave; the directions of their prediction that it reads; its slopes.
        axes: `(w, k)`, from the outcome proxy to the signal.
        calibration: For each age, the signal's slopes on the action, the context and its own prediction. Shrinkage and
            noise leave that off scale, which would carry into every slope on the belief.
    """

    age_of: Array
    kept: list[Array]
    slopes: Array
    ridge: Array
    curve: tuple[CrossFitted, Array, Array] | None
    axes: Array
    calibration: Array
    gain: Gain

    @classmethod
    def fit(cls, columns: StepColumns, age_of: Array, flexible: Flexible, record: Record) -> "_Found":
        """What the proxies share; and unless nothing stands out of the noise, the filter with these steps' beliefs."""
        if not columns.has_proxies:
            return Directions(np.zeros((0, 0)), np.zeros(0), 0.0), None, None
        (known, timed, age), rows, weights = _known(columns, age_of), columns.proxied, columns.weights
        proxy, kept = columns.outcome_proxy.astype(np.float64), columns.unrepeated(instruments := columns.instruments())
        design = first_stage(columns, timed, instruments, kept)
        del instruments
        ridge = FoldRidge.fit(design, weights, proxy, timed.shape[1])
        predicted = design.predict(slopes := ridge.slopes(proxy))
        found, curve, left = Directions.of(columns, predicted, timed), None, (proxy - predicted)[rows]
        inputs = _curve_inputs(columns, timed, predicted @ (leading := found.axes[:, :MOST_FLEXIBLE]))
        if leading.size and (fitted := flexible(inputs, left @ leading, weights[rows], columns.fold[rows])):
            curved = fitted.transform(inputs, columns.fold[rows])
            curve = fitted, leading, linear.slopes(left, curved, weights[rows]).clip(-10, 10)  # scales an overfit down
            predicted[rows] += curved @ curve[2]
            found = Directions.of(columns, predicted, timed)
        if not (axes := found.axes[:, : count_clear(found.correlations, STANDS_OUT * found.noise, record)]).size:
            return found, None, None
        signal, shown = proxy @ axes, np.hstack([known, predicted @ axes])
        members = (age == each for each in range(age_of.max() + 1))
        calibration = np.array([linear.slopes(signal[own], shown[own], weights[own]) for own in members])
        forecast = _by_age(shown, calibration, age)
        gain = Gain.fit(columns, known, forecast, signal - forecast, age)
        own = cls(age_of, kept, slopes, ridge.penalty, curve, axes, calibration, gain)
        return found, own, own._updated(columns, known, forecast, design)

    def transform(self, columns: StepColumns) -> Beliefs:
        (known, timed, age), rows = _known(columns, self.age_of), columns.proxied
        predicted = (design := first_stage(columns, timed, columns.instruments(), self.kept)).predict(self.slopes)
        if self.curve and rows.any():
            fitted, leading, slopes = self.curve
            inputs = _curve_inputs(columns, timed, predicted @ leading)
            predicted[rows] += fitted.transform(inputs, columns.fold[rows]) @ slopes
        forecast = _by_age(np.hstack([known, predicted @ self.axes]), self.calibration, age)
        return self._updated(columns, known, forecast, design)

    def evidence(self, columns: StepColumns) -> Array:
        """`(steps, k)`: how far each logged action moves the belief through the linear fit, beside the average."""
        size, calibration = self.axes.shape[1], self.calibration[-1]
        slopes = self.slopes.mean((0, 1))[: (n_actions := columns.actions.shape[1])] @ self.axes
        moved = (calibration[:n_actions] + slopes @ calibration[-size:]) @ (np.eye(size) - self.gain.by_age[-1])
        return np.asarray(columns.actions @ moved - columns.actions.mean(0) @ moved)

    def _updated(self, columns: StepColumns, known: Array, forecast: Array, design: Blocks) -> Beliefs:
        innovation, age = columns.outcome_proxy @ self.axes - forecast, self.age_of[columns.steps.step]
        belief = forecast + _by_age(innovation, self.gain.by_age, age)
        effects = self.gain.effects(columns, known, forecast, innovation)
        return Beliefs(belief, forecast, innovation, age, design, effects)


_Found = tuple[Directions, BeliefFilter | None, Beliefs | None]


def _known(columns: StepColumns, age_of: Array) -> tuple[Array, Array, Array]:
    """The action and the context; the same with an indicator for each later age; and each step's age."""
    later = (age := age_of[columns.steps.step])[:, None] == np.arange(1, age_of.max() + 1)
    timed = np.hstack([columns.actions, columns.context, later], dtype=np.float64)
    return timed[:, : timed.shape[1] - later.shape[1]], timed, age


def _curve_inputs(columns: StepColumns, timed: Array, predicted: Array) -> Array:
    return np.asarray(np.hstack([timed, columns.action_proxy, predicted])[columns.proxied])


def _by_age(rows: Array, matrices: Array, age: Array) -> Array:
    """Each row times the matrix of its age."""
    products = np.empty((len(rows), matrices.shape[-1]))
    for each, matrix in enumerate(matrices):
        products[age == each] = rows[age == each] @ matrix
    return products


class Influence(NamedTuple):
    """Each step's first-order effect on a value through the fit of the filter, as in Newey (1994).

    Over steps that the filter was not fitted on, its sum is a Newton step: it moves the value to where a filter fitted
    on all of them would put it.
    """

    in_forecast: Array  # the value's gradient in the forecast, as slopes on the first stage's inputs
    in_gain: Array  # (k, k), its gradient in the pooled gain

    @classmethod
    def fit(cls, own: BeliefFilter, beliefs: Beliefs, ridge: FoldRidge, gradient: Array) -> "Influence":
        """`gradient` `(steps, k)` is that of the summed scores in each step's belief. `ridge` is on its design."""
        in_forecast = gradient - _by_age(gradient, own.gain.by_age.mT, beliefs.age)
        levered = _by_age(beliefs.innovation, own.gain.levers, beliefs.age)
        return cls(ridge.slopes(in_forecast), (levered.T * ridge.weights) @ gradient)

    def transform(self, beliefs: Beliefs) -> Array:
        """`(steps,)`."""
        first = beliefs.design.predict(self.in_forecast), beliefs.innovation
        pairs = [(left @ self.in_gain, right) for left, right in beliefs.effects]
        return np.asarray(np.einsum("prk,prk->r", *np.swapaxes([*pairs, first], 0, 1)))
