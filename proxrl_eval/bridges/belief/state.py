"""The columns on which the policy is evaluated: the belief, the rest of the outcome proxy, and the context."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util import linear
from proxrl_eval._util.lessons import Lessons
from proxrl_eval.bridges.belief.columns import Columns
from proxrl_eval.bridges.belief.hidden import Hidden
from proxrl_eval.proxies.support import is_discrete

_NOISE_LEVELS = 4.0  # standard deviations of a chi-square, beyond which the rest of the proxy predicts the future
_KNOTS, _ROUNDING = 5, 0.1  # of the link's spline
_LINK_RIDGE, _LINK_ROUNDS, _LINK_ROWS = 30.0, 3, 30_000
# The link is kept when this share of its variance is not linear, and it lowers the squared errors by this many
# variances. A milder curve is the outcome's own, and is left to the features.
_LEAST_CURVE, _LEAST_EVIDENCE = 0.03, 60.0


@dataclass(frozen=True, eq=False)
class State:
    """
    Attributes:
        values: `(steps, columns)`, standardised, in the order above.
        sizes: The number of columns of each kind.
        moves: `(k, columns)`, how they move with each of the first `k`, while the outcome proxy stands still.
        stretch: `(steps, k)`, the slope of those in the belief itself.
        unread: As `values`, before the outcome proxy is read.
        core: `(columns,)`, whether each may enter the features other than linearly.
    """

    values: Array
    sizes: tuple[int, int, int]
    moves: Array
    stretch: Array
    unread: Array
    core: Array

    @classmethod
    def of(cls, columns: Columns, context: Array, hidden: Hidden | None, alone: Array, learned: Lessons) -> "State":
        """`alone` marks the steps that are fitted apart with no action proxy, where only the gain can serve."""
        if hidden is None:
            values = context if context.size else np.zeros((len(context), 1), np.float32)
            width = values.shape[1]
            return cls(values, (0, 0, width), np.zeros((0, width)), values[:, :0], values, np.ones(width, bool))
        # Discrete proxies put the belief on a lattice, where a curve through one action's points says nothing of
        # another's. The belief then enters linearly, which is exact for a hidden state that they can tell apart.
        centre, scale = learned(lambda: (hidden.belief.mean(0), hidden.belief.std(0)))
        belief, stretch = (hidden.belief - centre) / scale, np.ones_like(hidden.belief)
        if smooth := learned(lambda: not is_discrete(np.hstack([columns.outcome_proxy, columns.action_proxy]))):
            links = learned(lambda: [_link(columns, context, belief, j) for j in range(len(scale))])
            for j, link in enumerate(links):
                if link:
                    belief[:, j], stretch[:, j] = link.at(belief[:, j])
        size, known = belief.shape[1], np.column_stack([belief, np.ones(len(belief)), context])
        slopes = learned(lambda: linear.slopes(columns.outcome_proxy, known))
        rest = columns.outcome_proxy - known @ slopes
        # This leaves out what has under 0.1% of a variance.
        white = learned(lambda: linear.whitener(linear.covariance(rest), scale=1e7))
        if not learned(lambda: _matters(columns, rest @ white, known, belief)):
            white = white[:, :0]
        values = np.hstack([belief, rest @ white * ~alone[:, None], context], dtype=np.float32)
        forecast = (hidden.forecast - centre) / scale
        unread = np.hstack([forecast, np.zeros((len(rest), white.shape[1])), context], dtype=np.float32)
        moves = np.hstack([np.eye(size), -slopes[:size] @ white, np.zeros((size, context.shape[1]))])
        sizes = size, white.shape[1], context.shape[1]
        return cls(values, sizes, moves, stretch / scale, unread, np.repeat([smooth, False, True], sizes))


def _matters(columns: Columns, rest: Array, known: Array, belief: Array) -> bool:
    """Whether the rest of the outcome proxy needs slopes of its own, as in two-stage least squares.

    It does when it acts on the reward, its error carries over, or the gain is off; and with single steps, where
    nothing could show that. Otherwise they only add noise.
    """
    if columns.carries_over or not columns.went_on.any():
        return True
    evidence = count = 0.0
    for inputs, future in _futures(columns, rest, known, belief):
        white = linear.whitener(inputs.T @ inputs)
        explained = ((future.T @ inputs @ white) ** 2).sum(1) / (future.var(0) + 1e-6)
        evidence, count = evidence + explained.sum(), count + white.shape[1] * len(explained)
    return bool(evidence > count + _NOISE_LEVELS * np.sqrt(2 * count))


class _Link(NamedTuple):
    """A spline, with mean 0 and variance 1 where it was learned."""

    knots: Array
    weights: Array
    level: float

    def at(self, values: Array) -> tuple[Array, Array]:
        """Its values and its slopes."""
        gaps = values[:, None] - self.knots
        bends, (line, *turns) = np.sqrt(gaps**2 + _ROUNDING), self.weights
        return line * values + bends @ turns - self.level, line + (gaps / bends) @ turns


def _link(columns: Columns, context: Array, belief: Array, j: int) -> _Link | None:
    """The function of the belief's `j`th dimension in which the future is linear, unless it is so already.

    A hidden state with two values has a mean that saturates, where the linear belief does not. One link, learned
    from all actions, then reaches states that a single action never shows.
    """
    column = belief[:, j, None]
    knots = np.quantile(column, np.linspace(0, 1, _KNOTS + 2)[1:-1])
    bends = np.sqrt((column - knots) ** 2 + _ROUNDING)
    basis, others = (
        np.hstack([column, bends]),
        np.column_stack([np.ones(len(column)), context, np.delete(belief, j, 1)]),
    )
    pairs = list(_futures(columns, basis, others, belief))
    weights, losses = np.eye(1 + _KNOTS)[0], []
    for _ in range(_LINK_ROUNDS):
        gram, moments, loss = np.diag([1e-9] + [_LINK_RIDGE] * _KNOTS), np.zeros(1 + _KNOTS), 0.0
        for inputs, future in pairs:
            index = inputs @ weights
            slopes = index @ future / (index @ index + 1e-12)
            noise = (future - np.outer(index, slopes)).var(0) + 1e-6
            gram += (slopes**2 / noise).sum() * inputs.T @ inputs
            moments += inputs.T @ (future @ (slopes / noise))
            loss += len(future) * np.log(noise).sum()
        weights = np.linalg.solve(gram, moments)
        losses.append(loss)
    curve = basis @ weights
    if (
        losses[0] - losses[-1] < _LEAST_EVIDENCE
        or (curve @ column[:, 0] / len(curve)) ** 2 > (1 - _LEAST_CURVE) * curve.var()
    ):
        return None
    return _Link(knots, weights / curve.std(), float(curve.mean() / curve.std()))


def _futures(columns: Columns, basis: Array, others: Array, belief: Array) -> Iterator[tuple[Array, Array]]:
    """For each action, the basis beside the reward and beside the next belief, all net of the other columns."""
    for future, known in ((columns.rewards, True), (np.roll(belief, -1, 0), columns.went_on)):
        for taken in columns.actions.T:
            rows = np.flatnonzero((taken > 0) & known)
            rows = rows[:: 1 + len(rows) // _LINK_ROWS]
            if len(rows) > 2 * (others.shape[1] + basis.shape[1]):
                rest = linear.residuals(np.hstack([basis[rows], future[rows]]), others[rows])
                yield rest[:, : basis.shape[1]], rest[:, basis.shape[1] :]
