"""The belief: the mean of the hidden state, given all that the log shows up to a step and its action.

1. Compress. The reading is the part of the outcome proxy that the clues predict beyond the context and the action.
2. Forecast. Regress the reading on the clues, the context and the logged action. Its own error is independent of
   all three, so the fit is the hidden state's mean, on the reading's scale.
3. Add the reading's own news. The belief is the forecast plus a gain times the surprise, the reading less the forecast.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util import linear
from proxrl_eval._util.lessons import Lessons
from proxrl_eval.bridges.belief.columns import Columns, varying
from proxrl_eval.bridges.belief.crossfit import CrossRidge
from proxrl_eval.bridges.belief.flexible import Flexible, Predictor
from proxrl_eval.bridges.belief.gain import Gain

STANDS_OUT = 2.0  # noise levels, that a canonical correlation must exceed for its direction to be kept
_MOST_FLEXIBLE = 4  # directions of the outcome proxy that the flexible regression is given


class Directions(NamedTuple):
    """Of the outcome proxy, best predicted first."""

    axes: Array  # (w, directions), each with variance 1 given the context and the action
    correlations: Array  # with their predictions on held-out folds
    noise: float  # what the first would be for unrelated proxies

    @classmethod
    def of(cls, proxy: Array, predicted: Array, known: Array) -> "Directions":
        proxy, predicted = np.hsplit(linear.residuals(np.hstack([proxy, predicted]), known), 2)
        white = linear.whitener(linear.covariance(proxy), scale=1e3)  # leaves out a proxy that copies the context
        proxy, predicted = proxy @ white, predicted @ white
        cross = proxy.T @ predicted / len(proxy)
        axes = np.linalg.eigh(cross + cross.T)[1]
        correlations = (axes * (cross @ axes)).sum(0) / np.sqrt(((predicted @ axes) ** 2).mean(0) + 1e-12)
        order = np.argsort(-correlations, kind="stable")
        noise = 2 * np.sqrt(len(order) / max(len(proxy) - known.shape[1], 1))
        return cls(white @ axes[:, order], correlations[order].clip(0, 1), float(noise))


@dataclass(frozen=True, eq=False)
class Hidden:
    """`reading`, `forecast` and `belief` are `(steps, k)`, with a column for each hidden dimension.

    Attributes:
        age: `(steps,)`, the group of steps within which the forecast was calibrated.
        first_stage: The regression whose error the interval must carry.
    """

    reading: Array
    forecast: Array
    belief: Array
    age: Array
    gain: Gain
    first_stage: CrossRidge

    def influence(self, slopes: Array, learned: Lessons) -> Array:
        """`(steps,)`: each step's effect, through the belief, on a value whose gradient in it is `slopes`.

        Over steps that the belief was not learned on, their sum is a Newton step: it moves the value to where a belief
        learned on all of them would put it.
        """
        surprise = self.reading - self.forecast
        in_forecast = np.einsum("rj,rij->ri", slopes, self.gain.trust[self.age])
        by_forecast = np.einsum("ri,ri->r", self.first_stage.predict(in_forecast, learned), surprise)
        return np.asarray(by_forecast + self.gain.influence(slopes, surprise, self.age, learned))


def with_curves(columns: Columns, flexible: Flexible, learned: Lessons) -> Columns:
    """With what the outcome proxy owes to the context beyond a line, which would else pass for a hidden dimension."""

    def fit() -> Predictor | None:
        context, proxy = columns.context(), columns.outcome_proxy
        if not (context.size and proxy.any() and columns.action_proxy.size):
            return None
        left = linear.residuals(proxy, np.column_stack([np.ones(len(context)), context]))
        leading = linear.whitener(linear.covariance(left), scale=1e3)[:, -_MOST_FLEXIBLE:]
        return flexible(context, left @ leading, columns.fold) if leading.size else None

    if (curve := learned(fit)) is None:
        return columns
    curves = linear.standardised(curve(columns.context(learned), columns.fold), learned)
    return replace(columns, curves=varying(curves.astype(np.float32), learned))


def believe(
    columns: Columns, context: Array, age: Array, flexible: Flexible, learned: Lessons
) -> tuple[Hidden | None, Directions]:
    """There is no belief when no direction of the outcome proxy stands out of the noise."""
    rows, proxy, ages = columns.proxied, columns.outcome_proxy.astype(np.float64), learned(age.max) + 1
    if not learned(lambda: proxy.any() and columns.action_proxy.size):
        return None, Directions(np.zeros((0, 0)), np.zeros(0), 0.0)
    known = np.hstack([columns.actions, context], dtype=np.float64)
    timed = np.hstack([known, age[:, None] == np.arange(1, ages)])
    ridge = CrossRidge.of([timed, columns.clues(context, learned)], columns.fold, rows, timed.shape[1], learned)
    ridge = ridge.tuned(proxy, learned)
    predicted = ridge.predict(proxy, learned)

    def directions() -> Directions:
        return Directions.of(proxy[rows], predicted[rows], timed[rows])

    def inputs() -> Array:
        return np.asarray(np.hstack([timed, columns.action_proxy, predicted @ leading])[rows])

    found, fold = learned(directions), columns.fold[rows]
    leading, left = found.axes[:, :_MOST_FLEXIBLE], (proxy - predicted)[rows]
    if leading.size and (curve := learned(lambda: flexible(inputs(), left @ leading, fold))):
        curved = curve(inputs(), fold)
        # What they explain of what was left: a fit that overfits is scaled down.
        predicted[rows] += curved @ learned(lambda: np.linalg.lstsq(curved, left)[0].clip(-10, 10))
        found = learned(directions)
    if not (axes := found.axes[:, found.correlations > STANDS_OUT * found.noise]).size:
        return None, found

    reading, index = proxy @ axes, predicted @ axes
    # Shrinkage and noise leave the predictions off scale, which would carry into every slope on the belief.
    surprise, shown = np.empty_like(reading), np.hstack([known, index])
    for each in range(ages):
        surprise[age == each] = linear.residuals(reading[age == each], shown[age == each], learned)
    gain = Gain.of(columns, known, reading, reading - surprise, age, learned)
    belief = reading - np.einsum("ri,rij->rj", surprise, gain.trust[age])
    first_stage = ridge.extended([index * action[:, None] for action in columns.actions.T])
    return Hidden(reading, reading - surprise, belief, age, gain, first_stage), found
