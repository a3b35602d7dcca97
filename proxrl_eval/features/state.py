"""The columns on which the policy is evaluated: the belief, the rest of the outcome proxy, and the context."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.features.columns import StepColumns
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import Standardiser
from proxrl_eval.roles.overlap import LEVELS, most_levels
from proxrl_eval.roles.weights import blank_cells

_NOISE_LEVELS = 4.0  # standard deviations of a chi-square, beyond which the rest of the proxy predicts the future
_MOST_ROWS = 30_000  # of each action, on which that is tested


class StateMap(NamedTuple):
    """From columns and beliefs to the standardised state, whose columns are in the order above.

    Attributes:
        scaler: The belief's.
        slopes: The outcome proxy's, on the belief, 1 and the context; `rest` whitens what they leave.
        has_rest: `(longest,)`. A step that is fitted apart with no action proxy has only the gain to go by.
        sizes: The number of columns of each kind.
        core: `(columns,)`, whether each may enter the features other than linearly.
    """

    scaler: Standardiser
    slopes: Array
    rest: Array
    has_rest: Array
    sizes: tuple[int, int, int]
    core: Array

    @classmethod
    def fit(cls, columns: StepColumns, belief: Array, stage_of: Array, record: Record) -> "StateMap":
        """`belief` is `(steps, k)`, where k may be 0."""
        scaler, weights = Standardiser.fit(belief), columns.weights
        known = _known(columns, belief := scaler.transform(belief))
        slopes = linear.slopes(columns.outcome_proxy, known, weights)
        rest = columns.outcome_proxy - known @ slopes
        white = linear.whitener(linear.covariance(rest, weights), scale=1e7)  # drops what has under 0.1% of a variance
        if white.size and not _matters(columns, rest @ white, known, belief, record):
            white = white[:, :0]
        # Discrete proxies put the belief on a lattice, where a curve through one action's points says nothing of
        # another's. The belief then enters linearly, which is exact for a hidden state that they can tell apart.
        read = ~np.hstack(blank_cells(columns.steps)).any(1)
        levels = max(most_levels(x[read] if read.any() else x) for x in (columns.outcome_proxy, columns.action_proxy))
        choices = "values may be curved in the belief", "values are linear in the belief"
        smooth = bool(belief.size) and record.exceeds("values of the most varied proxy", levels, LEVELS, *choices)
        sizes = belief.shape[1], white.shape[1], max(columns.context.shape[1], not belief.size)
        has_rest = (np.bincount(stage_of[columns.steps.step], columns.proxied) > 0)[stage_of]
        return cls(scaler, slopes, white, has_rest, sizes, np.repeat([smooth, False, True], sizes))

    def transform(self, columns: StepColumns, belief: Array) -> Array:
        """`(steps, columns)`."""
        parts = [belief := self.scaler.transform(belief), columns.context]
        if self.rest.size:
            rest = (columns.outcome_proxy - _known(columns, belief) @ self.slopes) @ self.rest
            parts.insert(1, rest * self.has_rest[columns.steps.step, None])
        state = np.hstack(parts, dtype=np.float32)
        return state if state.size else np.zeros((len(state), 1), np.float32)

    @property
    def moves(self) -> Array:
        """`(k, columns)`, how the state moves with each of its first `k`, while the outcome proxy stands still."""
        size = self.sizes[0]
        return np.hstack([np.eye(size), -self.slopes[:size] @ self.rest, np.zeros((size, self.sizes[2]))])


def _known(columns: StepColumns, belief: Array) -> Array:
    return np.column_stack([belief, np.ones(len(belief)), columns.context])


def _matters(columns: StepColumns, rest: Array, known: Array, belief: Array, record: Record) -> bool:
    """Whether the rest of the outcome proxy needs slopes of its own, as in two-stage least squares.

    It does when it acts on the reward, its error carries over, or the gain is off; and with single steps, where
    nothing could show that. Otherwise they only add noise.
    """
    if columns.carries_over or not columns.went_on.any():
        return True
    evidence, count, known = 0.0, 0.0, columns.with_amounts(known)
    for future, shown in ((columns.rewards, True), (np.roll(belief, -1, 0), columns.went_on)):
        for rows in (np.flatnonzero(taken * shown * columns.weights) for taken in columns.groups.T):
            rows = rows[:: 1 + len(rows) // _MOST_ROWS]
            if (weights := columns.weights[rows]).sum() > 2 * (known.shape[1] + rest.shape[1]):
                left = linear.residuals(np.hstack([rest[rows], future[rows]]), known[rows], weights)
                inputs, targets = np.hsplit(left * np.sqrt(weights)[:, None], [rest.shape[1]])
                white = linear.whitener(linear.gram(inputs))
                explained = ((targets.T @ inputs @ white) ** 2).sum(1) / (weights @ targets**2 / weights.sum() + 1e-6)
                evidence, count = evidence + explained.sum(), count + white.shape[1] * len(explained)
    name, choices = "chi-square of the future on the rest of the outcome proxy", ("it gets slopes", "it is left out")
    return record.exceeds(name, evidence, count + _NOISE_LEVELS * np.sqrt(2 * count), *choices)
