"""A log as standardised columns, a row for each step."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from proxrl_envs._util.arrays import Array, as_columns, distinct_rows, one_hot
from proxrl_envs.data.steps import Steps
from proxrl_eval._util.lessons import ONCE, Lessons
from proxrl_eval._util.linear import residuals, standardised
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.proxies.reductions import lagged

_TAIL = 4.0  # standard deviations, beyond which a value is drawn in, so that a slip of the pen has little leverage
_ROUNDS = 4  # a gross outlier inflates the standard deviation, so that one round is not enough
_SKEW, _LEVELS = 0.5, 16  # a column with more of both is a measurement whose ranks may serve better than its values
_KNOTS = 200  # between which the normal scores are interpolated
_LAGS = 2  # earlier steps that count one by one; those before them count through their mean
_ACTION_LAGS = 12  # the same for earlier actions as context, which take few columns
_PROBES = 2000  # rows on which two columns must agree to count as one


@dataclass(frozen=True, eq=False)
class Columns:
    """
    Attributes:
        seen: `(steps, columns)`, the whole observation.
        earlier: `(steps, columns)`, what counts as context beside it, such as the rest of a policy's window.
        is_context: `(columns,)`, of `seen`.
        outcome_proxy: `(steps, w)`.
        action_proxy: `(steps, z)`, 0 where there is none.
        proxied: `(steps,)`, whether there is one.
        actions: `(steps, n_actions)`, one-hot.
        rewards: `(steps, 1)`.
        fold: `(steps,)`.
        curves: `(steps, columns)`, learned functions of the context, which count as context.
        carries_over: Whether the outcome proxy's error does, so that other steps' are no evidence of the hidden state.
    """

    steps: Steps
    seen: Array
    earlier: Array
    is_context: Array
    outcome_proxy: Array
    action_proxy: Array
    proxied: Array
    actions: Array
    rewards: Array
    fold: Array
    curves: Array
    carries_over: bool = False

    @classmethod
    def of(cls, sample: Sample, learned: Lessons) -> "Columns":
        cells, steps, window = sample.cells, sample.cells.steps, sample.cells.windows.shape[1]
        seen, step = tamed(as_columns(steps.observations), learned), steps.step
        is_context, earlier = cells.is_context[-steps.n_columns :], [seen[:, :0]]
        for lag in range(1, window):
            earlier += [lagged(steps, seen, None, lag), tamed(1.0 * (step[:, None] < lag), learned)]
        proxied = (step >= window) | cells.first_step
        shown = seen[proxied, :0]
        if learned(lambda: cells.has_proxies and proxied.any()):
            shown = with_ranks(tamed(cells.proxy_values[cells.proxy[proxied]], learned), learned)
        action_proxy = np.zeros((len(step), shown.shape[1]), np.float32)
        action_proxy[proxied] = shown
        actions = one_hot(steps.actions, steps.n_actions).astype(np.float32)
        proxy = _straightened(seen[:, ~is_context], [actions, seen[:, is_context], action_proxy], proxied, learned)
        rest = (proxied, actions, tamed(steps.rewards[:, None], learned), np.repeat(sample.fold, steps.lengths))
        return cls(steps, seen, np.hstack(earlier), is_context, proxy, action_proxy, *rest, seen[:, :0])

    @property
    def went_on(self) -> Array:
        """`(steps,)`, whether the next row is of the same episode."""
        return np.asarray(np.roll(self.steps.step, -1) > 0)

    def context(self, learned: Lessons = ONCE) -> Array:
        return np.hstack([with_ranks(self.seen[:, self.is_context], learned), self.earlier, self.curves])

    def ordinary(self) -> "Columns":
        """With every column as context."""
        nothing = self.seen[:, :0]
        everything = np.ones_like(self.is_context)
        return replace(self, is_context=everything, outcome_proxy=nothing, action_proxy=nothing, curves=nothing)

    def clues(self, context: Array, learned: Lessons = ONCE) -> Array:
        """`(steps, clues)`: the action proxy, and what earlier steps show."""
        step = self.steps.step
        proxy = self.outcome_proxy[:, :0] if self.carries_over else self.outcome_proxy
        shown = np.hstack([self.action_proxy, proxy, context, self.actions[:, 1:], self.rewards])
        parts = [context, self.action_proxy]
        parts += [lagged(self.steps, shown, None, lag) for lag in range(1, min(_LAGS + 1, self.steps.longest))]
        if self.steps.longest > _LAGS + 1:
            parts.append(earlier_sums(shown, self.steps) / np.maximum(step, 1).astype(np.float32)[:, None])
        masks = learned(lambda: _unrepeated(parts, step))
        return np.hstack([self.action_proxy, *(part[:, mask] for part, mask in zip(parts[2:], masks[2:], strict=True))])

    def past(self, learned: Lessons = ONCE) -> Array:
        """`(steps, columns)`: earlier actions and contexts, for an outcome that depends on them directly."""
        parts = []
        for shown, lags in ((self.actions[:, 1:], _ACTION_LAGS), (self.seen[:, self.is_context], _LAGS)):
            parts.append(earlier_sums(shown, self.steps))
            parts += [lagged(self.steps, shown, None, lag) for lag in range(1, min(lags + 1, self.steps.longest - 1))]
        return varying(standardised(np.hstack(parts), learned).astype(np.float32), learned)


def _unrepeated(parts: list[Array], step: Array) -> list[Array]:
    """Which columns to keep. A fixed context, or the previous step as the action proxy, would stand several times."""
    oldest = np.flatnonzero(step >= min(step.max(), _LAGS + 2))[:_PROBES]
    probes = np.hstack([standardised(part[oldest]) for part in parts]).round(3)
    kept = np.isin(np.arange(probes.shape[1]), distinct_rows(probes.T).first) | ~probes.any(0)
    return np.split(kept, np.cumsum([part.shape[1] for part in parts])[:-1])


def tamed(columns: Array, learned: Lessons = ONCE) -> Array:
    """Standardised columns, with their far tails drawn in."""
    columns = standardised(columns, learned)
    for _ in range(_ROUNDS):
        wild = learned(lambda: np.flatnonzero(np.maximum(columns.max(0), -columns.min(0)) > 2 * _TAIL))
        if not len(wild):
            break
        columns[:, wild] = standardised(_drawn_in(columns[:, wild], _TAIL), learned)
    # Other rows may have a slip that these lack.
    reach = learned(lambda: np.maximum(np.maximum(columns.max(0), -columns.min(0)), 2 * _TAIL))
    if not learned.is_first and (far := np.abs(columns) > reach).any():
        edge = np.broadcast_to(reach, columns.shape)[far]
        columns[far] = _drawn_in(columns[far], edge)
    return columns.astype(np.float32)


def _drawn_in(values: Array, edge: float | Array) -> Array:
    size = np.abs(values)
    return np.asarray(np.copysign(np.minimum(size, edge) + np.log1p(np.maximum(size - edge, 0)), values))


def _normal_scores(columns: Array, learned: Lessons) -> tuple[list[int], Array]:
    """Which of some standardised columns are skewed measurements, and those with their ranks made normal."""
    knots = learned(lambda: _knots(columns))
    scores = [np.interp(columns[:, i], *each)[:, None] for i, each in knots.items()]
    return list(knots), standardised(np.hstack([columns[:, :0], *scores]), learned).astype(np.float32)


def _knots(columns: Array) -> dict[int, tuple[Array, Array]]:
    """For each skewed measurement, some of its values and their normal scores."""
    knots = {}
    for i in np.flatnonzero(np.abs(np.einsum("ij,ij,ij->j", columns, columns, columns)) > _SKEW * len(columns)):
        values, counts = np.unique(columns[:, i], return_counts=True)
        if len(counts) > _LEVELS:
            scores = special.ndtri((counts.cumsum() - counts / 2) / len(columns))
            above = np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS))
            kept = np.union1d(above, np.maximum(above - 1, 0))  # both sides of a gap, which a common value makes
            knots[int(i)] = values[kept], scores[kept]
    return knots


def with_ranks(columns: Array, learned: Lessons) -> Array:
    """The columns that vary, and the normal scores of the skewed ones."""
    return np.hstack([varying(columns, learned), _normal_scores(columns, learned)[1]])


def _straightened(proxy: Array, inputs: list[Array], rows: Array, learned: Lessons) -> Array:
    """Each skewed outcome proxy as its values or as its normal scores, whichever is more nearly linear in `inputs`."""
    skewed, scores = _normal_scores(proxy, learned)

    def prefers_scores() -> Array:
        both = standardised(np.hstack([proxy[rows][:, skewed], scores[rows]]))
        as_values, as_scores = np.split(residuals(both, np.hstack(inputs)[rows].astype(np.float64)).var(0), 2)
        return np.asarray(as_scores < as_values)

    if learned(lambda: bool(skewed and rows.any())):
        proxy[:, skewed] = np.where(learned(prefers_scores), scores, proxy[:, skewed])
    return proxy


def varying(columns: Array, learned: Lessons) -> Array:
    return np.asarray(columns[:, learned(lambda: columns.any(0))])


def earlier_sums(columns: Array, steps: Steps) -> Array:
    """The sum of the rows before each, in its episode."""
    sums = np.cumsum(columns, 0, dtype=np.float64) - columns
    return np.asarray(sums - np.repeat(sums[steps.first], steps.lengths, axis=0), np.float32)
