"""A log as standardised columns, a row for each step."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, informative
from proxrl_envs.data.fields import MARKER
from proxrl_envs.data.steps import Steps
from proxrl_eval.decisions import Record
from proxrl_eval.features.doses import DoseBasis
from proxrl_eval.features.flexible import Flexible
from proxrl_eval.features.rules import Rules
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.folds import CrossFitted
from proxrl_eval.numerics.imputation import Imputer
from proxrl_eval.numerics.scalers import NormalScores, SoftClipper, Standardiser, z_scores
from proxrl_eval.roles.reductions import TwoViews, lagged
from proxrl_eval.roles.sample import Sample
from proxrl_eval.roles.weights import blank_cells

MOST_FLEXIBLE = 4  # directions of the outcome proxy that a flexible regression is given
_LAGS = 2  # earlier steps that count one by one; those before them count through two means
_FADING, _REACH = 0.8, 16  # the one weighs each step this much less than the next, and reaches back this far
_ACTION_LAGS = 12  # the same for earlier actions as context, which take few columns
_BY_DOSE = 32
_LEAST_TRUST = 0.05
_PROBES = 2000  # rows on which two instruments must agree to count as one


@dataclass(frozen=True, eq=False)
class StepColumns:
    """Arrays have a row for each step.

    Attributes:
        context: The step's own, which are the first `n_own` columns; then the rest of a policy's window, any curves
            and rules, and any past.
        proxies: The outcome proxy and the action proxy as later steps take them: never drawn at random.
        action_proxy: 0 at the steps that are not `proxied`.
        actions: One-hot; or 1 and the features of the dose.
        rewards: `(steps, 1)`.
        censoring: Final observations have no logged action, and so no belief: they are not counted as recorded.
        discount: One whose reach is the horizon's.
        carries_over: Whether the outcome proxy's error does, so that other steps' are no evidence of the hidden state.
        blank: `(steps,)`, the share of each one's proxies that were, if any are.
        borrowed: The number of fitted slopes whose noise the outcome proxy's drawn cells carry into every fold.
    """

    steps: Steps
    context: Array
    n_own: int
    outcome_proxy: Array
    action_proxy: Array
    proxied: Array
    proxies: tuple[Array, Array]
    actions: Array
    rewards: Array
    weights: Array
    censoring: Array
    fold: Array
    n_folds: int
    seed: int
    discount: float
    carries_over: bool
    blank: Array | None = None
    borrowed: float = 0.0

    @property
    def went_on(self) -> Array:
        """`(steps,)`, whether the next row is of the same episode."""
        return np.asarray(np.roll(self.steps.step, -1) > 0)

    @property
    def groups(self) -> Array:
        """`(steps, n_actions)`, one-hot. Each gets a fit of its own, in which any `amounts` are inputs."""
        return self.actions[:, : self.steps.n_actions]

    @property
    def amounts(self) -> Array:
        """`(steps, k)`, the features of the dose; none for discrete actions."""
        return self.actions[:, self.steps.n_actions :]

    def with_amounts(self, inputs: Array, rows: Array | slice = slice(None)) -> Array:
        """`inputs` at some `rows` with the dose's features, and its slope's products with the leading ones."""
        if not (doses := self.steps.doses):
            return inputs
        amounts = self.amounts[rows]
        products = amounts[:, : doses.size, None] * inputs[:, None, : _BY_DOSE // doses.size]
        return np.hstack([inputs, amounts, products.reshape(len(inputs), -1)])

    @property
    def trust(self) -> Array | float:
        """How much each step counts in a fit of values. With its proxies blank, its belief rests on a linear guess."""
        return 1.0 if self.blank is None else 1 - (1 - _LEAST_TRUST) * self.blank**2

    @property
    def has_proxies(self) -> bool:
        return bool(self.outcome_proxy.any() and self.action_proxy.size)

    def instruments(self) -> list[Array]:
        """The action proxy, and what earlier steps show."""
        outcome, action = self.proxies
        shown = np.hstack(
            [action, outcome[:, : 0 if self.carries_over else None], self.context, self.actions[:, 1:], self.rewards]
        )
        parts = [lagged(self.steps, shown, None, lag) for lag in range(1, min(_LAGS + 1, self.steps.longest))]
        if self.steps.longest > _LAGS + 1:
            parts.append(_earlier_sums(shown, self.steps) / np.maximum(self.steps.step, 1).astype(np.float32)[:, None])
        if self.steps.longest > 2 * _LAGS + 1:
            parts.append(_fading_sums(parts[_LAGS - 1], self.steps))
        return [self.action_proxy, *parts]

    def unrepeated(self, instruments: list[Array]) -> list[Array]:
        """Which columns of each part to keep. A fixed context, or the previous step, would stand several times."""
        step, parts = self.steps.step, [self.context, *instruments]
        oldest = np.flatnonzero(step >= min(step.max(), _LAGS + 2))[:_PROBES]
        probes = np.hstack([z_scores(part[oldest]) for part in parts]).round(3)
        kept = np.isin(np.arange(probes.shape[1]), informative(probes)) | ~probes.any(0)
        return np.split(kept, np.cumsum([part.shape[1] for part in parts])[:-1])[1:]

    def past(self) -> Array:
        """Earlier actions and contexts, and the share of blanks, for an outcome that depends on them directly."""
        parts = [] if self.blank is None else [self.blank[:, None]]
        for shown, lags in ((self.actions[:, 1:], _ACTION_LAGS), (self.context[:, : self.n_own], _LAGS)):
            parts.append(_earlier_sums(shown, self.steps))
            parts += [lagged(self.steps, shown, None, lag) for lag in range(1, min(lags + 1, self.steps.longest - 1))]
        return np.hstack(parts)


def _fading_sums(columns: Array, steps: Steps) -> Array:
    """A weighted mean of the rows before each, in its episode. Each round doubles the reach."""
    sums = np.float32(1 - _FADING) * lagged(steps, columns, None, 1)
    for lag in 2 ** np.arange(int(np.log2(min(_REACH, steps.longest)))):
        sums += np.float32(_FADING**lag) * lagged(steps, sums, None, int(lag))
    return sums


def _earlier_sums(columns: Array, steps: Steps) -> Array:
    """The sum of the rows before each, in its episode."""
    sums = np.cumsum(columns, 0, dtype=np.float64) - columns
    return np.asarray(sums - np.repeat(sums[steps.first], steps.lengths, axis=0), np.float32)


@dataclass(frozen=True, eq=False)
class ColumnMap:
    """From a `Sample` to its `StepColumns`.

    Attributes:
        action_proxy: `None` to take every column as context.
        ranked: Of the skewed outcome proxies whose normal scores take their place.
        curves: What the outcome proxy owes to the context beyond a line, which would else pass for hidden state.
        rules: Of the logged action, where they are too sharp for smooth features.
        markers: Which columns of the observation, and of the action proxy, only say that a proxy was blank. Both views
            may be blank together, which would pass for hidden state; so they are not used.
        imputer: Of the proxies' blanks, given the context, the action, the earlier steps and the cells that are left.
        past: The scaler of `StepColumns.past`, if that is to join the context.
    """

    observations: SoftClipper
    action_proxy: SoftClipper | None
    rewards: SoftClipper
    ranked: NormalScores
    markers: tuple[Array, Array] | None = None
    curves: tuple[CrossFitted, Standardiser] | None = None
    rules: Rules | None = None
    imputer: Imputer | None = None
    past: Standardiser | None = None
    carries_over: bool = False
    doses: DoseBasis | None = None

    @classmethod
    def fit(cls, sample: Sample) -> "ColumnMap":
        """The scalers alone."""
        cells, proxied = sample.cells, _proxied(sample)
        shown, rewards = cells.proxy_values[cells.proxy[proxied]], SoftClipper.fit(cells.steps.rewards[:, None])
        action_proxy = SoftClipper.fit(shown) if cells.has_proxies and proxied.any() else None
        seen, doses = SoftClipper.fit(_observations(sample)), DoseBasis.fit(cells.steps) if cells.steps.doses else None
        return cls(seen, action_proxy, rewards, NormalScores({}), _markers(sample), doses=doses)

    def transform(self, sample: Sample, drawn: bool = False) -> StepColumns:
        """Blank proxies are at their conditional means, which gives the belief's own mean given what is left.

        Whatever is fitted to the proxies needs their noise as well, and asks for the blanks to be `drawn`.
        """
        cells, steps, seen = sample.cells, sample.cells.steps, self.observations.transform(_observations(sample))
        is_context = ~_is_proxy(sample) | (self.action_proxy is None)
        context, proxy, proxied = [seen.compress(is_context, 1)], seen.compress(~is_context, 1), _proxied(sample)
        for lag in range(1, cells.windows.shape[1]):
            context += [lagged(steps, seen, None, lag), steps.step[:, None] < lag]
        proxy[:, list(self.ranked.knots)] = self.ranked.transform(proxy)
        action_proxy, fold = seen[:, :0], np.repeat(sample.fold, steps.lengths)
        if self.action_proxy:
            action_proxy = self.action_proxy.transform(cells.proxy_values)[cells.proxy] * proxied[:, None]
        if self.markers:
            proxy[:, self.markers[0][~is_context]] = action_proxy[:, self.markers[1][: action_proxy.shape[1]]] = 0
        if self.curves:
            context.append(self.curves[1].transform(self.curves[0].transform(np.hstack(context), fold)))
        if self.rules:
            context.append(self.rules.transform(context[0], fold))
        roles = np.hstack(context, dtype=np.float32), int(is_context.sum()), proxy, action_proxy, proxied
        amounts = linear.with_constant(self.doses.features(self.doses.code(steps.actions))) if self.doses else None
        taken = steps.action_codes() if amounts is None else amounts, self.rewards.transform(steps.rewards[:, None])
        fitting = cells.weights, cells.onward, fold, sample.n_folds, sample.seed
        discount = min(sample.gamma, 1 - 1 / sample.horizon)
        columns = StepColumns(*(steps, *roles, roles[2:4], *taken, *fitting, discount, self.carries_over))
        if self.imputer and self.markers:
            proxies, blank, known = _with_blanks(sample, columns)
            fill = partial(self.imputer.transform, proxies, blank, known)
            columns = _filled(columns, fill(), fill(np.random.default_rng(sample.seed)) if drawn else None)
            is_marker = np.hstack([self.markers[0][~is_context], self.markers[1]])[: blank.shape[1]]
            blank = blank.compress(~is_marker, 1)
            columns = replace(columns, blank=blank.mean(1), borrowed=blank.mean(0).max() * len(self.imputer.slopes))
        if self.past is None:
            return columns
        return replace(columns, context=np.hstack([roles[0], self.past.transform(columns.past())], dtype=np.float32))

    def ordinary(self) -> "ColumnMap":
        """With every column as context. The past's columns change with that, so it must be joined again."""
        return ColumnMap(self.observations, None, self.rewards, NormalScores({}), doses=self.doses)

    def straightened(self, columns: StepColumns, record: Record) -> "ColumnMap":
        """With normal scores for each skewed outcome proxy that is then more nearly linear in all else."""
        if not (skewed := NormalScores.fit(columns.outcome_proxy)).knots:
            return self
        rows, proxy = columns.proxied, columns.outcome_proxy[columns.proxied]
        inputs = np.hstack([columns.actions, columns.context, columns.action_proxy], dtype=np.float64)[rows]
        both = z_scores(np.hstack([proxy[:, list(skewed.knots)], skewed.transform(proxy)]))
        left = linear.residuals(both, inputs).var(0).reshape(2, -1).T
        name, choices = "unexplained share of skewed outcome proxy {}", ("its ranks are used", "its values are used")
        pairs = zip(skewed.knots.items(), left, strict=True)
        ranked = dict(item for item, (a, b) in pairs if record.exceeds(name.format(item[0] + 1), a, b, *choices))
        return replace(self, ranked=NormalScores(ranked)) if ranked else self

    def with_curves(self, columns: StepColumns, flexible: Flexible) -> "ColumnMap":
        context, weights = columns.context, columns.weights
        left = linear.residuals(columns.outcome_proxy, linear.with_constant(context), weights)
        leading = linear.whitener(linear.covariance(left, weights), scale=1e3)[:, -MOST_FLEXIBLE:]
        if not (context.size and leading.size and (curve := flexible(context, left @ leading, weights, columns.fold))):
            return self
        return replace(self, curves=(curve, Standardiser.fit(curve.transform(context, columns.fold))))

    def drawn(self, sample: Sample, columns: StepColumns | None = None) -> tuple["ColumnMap", StepColumns]:
        """With a new imputer, if any proxy is blank; and the sample through that. `columns` are it through this."""
        own = replace(self, imputer=None)
        columns = columns or own.transform(sample)
        if not (columns.has_proxies and self.markers and (parts := _with_blanks(sample, columns))[1].any()):
            return own, columns
        own = replace(own, imputer=Imputer.fit(*parts, columns.weights, np.random.default_rng(sample.seed)))
        return own, own.transform(sample, drawn=True)

    def with_past(self, columns: StepColumns) -> "ColumnMap":
        return replace(self, past=Standardiser.fit(columns.past()))


def _with_blanks(sample: Sample, columns: StepColumns) -> tuple[Array, Array, Array]:
    """The outcome proxy and any private view; which of their cells are blank; and all else that is known by then."""
    cells, (seen, private) = sample.cells, blank_cells(columns.steps)
    shown, *earlier = replace(columns, carries_over=False).instruments()
    blank, known = (
        seen[:, cells.selection.observations[_is_proxy(sample)]],
        [columns.actions, columns.context, *earlier],
    )
    if not _has_private_proxy(sample):
        return columns.outcome_proxy, blank, np.hstack([*known, shown])
    both = np.hstack([columns.outcome_proxy, shown])
    return both, np.hstack([blank, private[:, cells.selection.action_proxy]]), np.hstack(known)


def _filled(columns: StepColumns, means: Array, draws: Array | None) -> StepColumns:
    def split(table: Array) -> tuple[Array, Array]:
        outcome, action = np.hsplit(table.astype(np.float32), [columns.outcome_proxy.shape[1]])
        return outcome, action if action.size else columns.action_proxy

    outcome, action = split(means if draws is None else draws)
    return replace(columns, outcome_proxy=outcome, action_proxy=action, proxies=split(means))


def _markers(sample: Sample) -> tuple[Array, Array] | None:
    steps, selection = sample.cells.steps, sample.cells.selection
    if not sample.cells.has_proxies or (steps.missing is None and steps.private_missing is None):
        return None
    seen, private = np.zeros(len(selection.observations), bool), np.zeros(sample.cells.proxy_values.shape[1], bool)
    if steps.missing is not None:
        seen = steps.missing[0, selection.observations] == MARKER
    if steps.private_missing is not None and _has_private_proxy(sample):
        private = steps.private_missing[0, selection.action_proxy] == MARKER
    return seen, private


def _has_private_proxy(sample: Sample) -> bool:
    return isinstance(sample._encoder and sample._encoder.reduction, TwoViews)


def _is_proxy(sample: Sample) -> Array:
    return np.asarray(~sample.cells.is_context[-sample.cells.steps.n_columns :][sample.cells.selection.observations])


def _observations(sample: Sample) -> Array:
    return np.asarray(as_columns(sample.cells.steps.observations).take(sample.cells.selection.observations, axis=1))


def _proxied(sample: Sample) -> Array:
    """`(steps,)`, whether the action proxy says anything."""
    return np.asarray((sample.cells.steps.step >= sample.cells.windows.shape[1]) | sample.cells.first_step)
