"""How the twin reads a log: which columns play which part, and the table of cells that its likelihood is of."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, distinct_rows, one_hot
from proxrl_envs.data.fields import IMPUTED, MARKED, MARKER
from proxrl_envs.data.steps import Steps, offsets_of
from proxrl_eval.numerics.linear import slopes, with_constant
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.twin.coding import CodedCells, Coder
from proxrl_eval.twin.dosing import Dosing

_CLOCK_KNOTS = 8  # between which the effect of the step is a straight line
_LEAST_SPREAD = 0.02  # of a context's next score, so that one which is certain has a finite likelihood


class CodedSteps(NamedTuple):
    """A row for each step, the prior step included.

    Attributes:
        opens: Whether the step is its episode's first.
        known: The context as a network reads it, then the clock.
        actions: `(rows, choices)`, the outputs of the logging head that were chosen, or -1 where the log lacks them.
        code: The actions as a network reads them, or zeros.
        views: The cells of the proxies, shown and private.
        moves: The cells of the next context, less their linear prediction and over the spread of what that leaves.
        endings: Two yes-or-no cells: whether the episode terminated here, and if not, whether it dropped out.
    """

    opens: Array
    known: Array
    actions: Array
    code: Array
    views: CodedCells
    rewards: CodedCells
    moves: CodedCells
    endings: CodedCells

    def take(self, rows: Array | slice, convert: Callable[[Array], Any] = np.asarray) -> "CodedSteps":
        def taken(part: Any) -> Any:
            return CodedCells(*map(taken, part)) if isinstance(part, CodedCells) else convert(part[rows])

        return CodedSteps(*map(taken, self))


class _RawRows(NamedTuple):
    """A log's steps with any prior step before each episode's own. `columns` are the observation's, then private."""

    offsets: Array
    columns: Array
    flags: Array
    actions: Array
    acted: Array  # whether the log has the action
    rewards: Array  # NaN where it lacks one
    step: Array  # -1 for a prior step

    @classmethod
    def of(cls, steps: Steps) -> "_RawRows":
        views = [as_columns(view) for view in (steps.observations, steps.private) if view is not None]
        pairs = zip(views, (steps.missing, steps.private_missing), strict=False)
        flags = np.hstack([np.zeros(view.shape, np.int8) if own is None else own for view, own in pairs])
        columns, rewards = np.hstack(views, dtype=np.float64), steps.rewards.copy()
        if steps.outcome_missing is not None:
            rewards[steps.last[steps.outcome_missing]] = np.nan
        acted = np.ones(len(rewards), bool)
        if steps.prior_observations is None:
            return cls(steps.offsets, columns, flags, steps.actions, acted, rewards, steps.step)
        prior = np.hstack([as_columns(steps.prior_observations), columns[steps.first, steps.n_columns :]])
        unseen = np.where(np.arange(columns.shape[1]) < steps.n_columns, 0, IMPUTED)
        actions = 0 if steps.prior_actions is None else steps.prior_actions
        paid = np.nan if steps.prior_rewards is None else steps.prior_rewards
        parts = (columns, prior), (flags, unseen), (steps.actions, actions), (acted, steps.prior_actions is not None)
        joined = (np.insert(own, steps.first, new, axis=0) for own, new in (*parts, (rewards, paid), (steps.step, -1)))
        return cls(offsets_of(steps.lengths + 1), *joined)

    @property
    def followed(self) -> Array:
        """Whether the episode has a further step."""
        return np.append(np.diff(self.step) > 0, False)

    @property
    def blank(self) -> Array:
        return np.asarray(self.flags > 0)


@dataclass(frozen=True, eq=False)
class Blanks:
    """The patterns of blank proxies that a log marks, which the twin draws at random so that policies meet them.

    Attributes:
        columns: Those of the proxies that are ever blank, or that mark a blank.
        patterns: `(patterns, columns)`, whether a column is overwritten; `values` has what with.
        chances: `(patterns,)`.
    """

    columns: Array
    patterns: Array
    values: Array
    chances: Array

    @classmethod
    def fit(cls, table: Array, flags: Array) -> "Blanks":
        overwritten = (flags == MARKED) | (flags == MARKER)
        columns = np.flatnonzero(overwritten.any(0))
        patterns = overwritten[:, columns]
        values = table[:, columns] * patterns
        codes, first = distinct_rows(with_constant(np.hstack([patterns, values * (flags[:, columns] == MARKER)])))
        return cls(columns, patterns[first], values[first], np.bincount(codes) / len(codes))

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        if len(self.columns):
            drawn = rng.choice(len(self.chances), len(table), p=self.chances)
            table[:, self.columns] = np.where(self.patterns[drawn], self.values[drawn], table[:, self.columns])
        return table

    def flags(self, table: Array) -> Array:
        """Of what `draw` gave. A pattern is known by its markers, which are the columns that every pattern writes."""
        flags, markers = np.zeros(table.shape, np.int8), self.patterns.all(0)
        if markers.any():
            for pattern, values in zip(self.patterns, self.values, strict=True):
                rows = (table[:, self.columns[markers]] == values[markers]).all(1)
                flags[np.ix_(rows, self.columns)] = np.where(markers, MARKER, MARKED * pattern)
        return flags


@dataclass(frozen=True, eq=False)
class Schema:
    """A fitted map from a log to its `CodedSteps`, with all that a simulator needs to write such a log.

    Attributes:
        shape: Of one observation, and `dtype` its type.
        context: The numbers of the context columns; `moving` has the places among them of those that ever change.
        shown: The numbers of the observation's other columns.
        action_codes: `(actions, codes)`. For doses, `dosing` takes its place.
        prior: For a log with a prior step, whether that has its action and its reward; else empty.
        drift: The slopes of the moving context's next scores on `known` and `code`; `spread` is what they leave.
        endings: Whether any episode terminates early, and whether any drops out.
    """

    shape: tuple[int, ...]
    dtype: str
    context: Array
    moving: Array
    shown: Array
    longest: int
    prior: tuple[bool, ...]
    endings: tuple[bool, ...]
    action_codes: Array
    dosing: Dosing | None
    context_coder: Coder
    moving_coder: Coder
    shown_coder: Coder
    private_coder: Coder
    reward_coder: Coder
    shown_blanks: Blanks
    private_blanks: Blanks
    drift: Array
    spread: Array

    @classmethod
    def fit(cls, steps: Steps, context: tuple[int, ...], private: bool) -> "Schema":
        """`context` names the columns that are seen without error, and `private` says whether that view is used."""
        rows, known = _RawRows.of(steps), np.array(sorted(context), int)
        shown, at = np.setdiff1d(np.arange(steps.n_columns), known), np.flatnonzero(rows.followed)
        apart = np.arange(steps.n_columns, rows.columns.shape[1] if private else 0)
        contexts = rows.columns[:, known]
        changes = (contexts[at + 1] != contexts[at]).sum(0) / max(len(at), 1)
        moving, own = np.flatnonzero(changes), rows.step >= 0
        codes = np.eye(steps.n_actions)
        codes = codes if steps.action_features is None else np.hstack([codes, z_scores(steps.action_features)])
        prior = steps.prior_actions is not None, steps.prior_rewards is not None
        endings = _endings(steps, rows)
        schema = cls(
            steps.observations.shape[1:],
            steps.observations.dtype.name,
            known,
            moving,
            shown,
            steps.longest,
            () if steps.prior_observations is None else prior,
            tuple(bool((cell > 0).any()) for cell in endings.score.T),
            codes.astype(np.float32),
            Dosing.fit(steps.doses, rows.actions[rows.acted]) if steps.doses else None,
            Coder.fit(contexts),
            Coder.fit(contexts[:, moving], changes=changes[moving]),
            Coder.fit(rows.columns[:, shown], rows.blank[:, shown]),
            Coder.fit(rows.columns[:, apart], rows.blank[:, apart]),
            Coder.of_rewards(rows.rewards[~np.isnan(rows.rewards)]),
            Blanks.fit(rows.columns[own][:, shown], rows.flags[own][:, shown]),
            Blanks.fit(rows.columns[own][:, apart], rows.flags[own][:, apart]),
            drift=np.zeros(0),
            spread=np.zeros(0),
        )
        return schema._with_drift(rows)

    def _with_drift(self, rows: _RawRows) -> "Schema":
        cells = self._next_context(rows)
        inputs = self.drift_inputs(
            self.known(rows.columns[:, self.context], rows.step), self.code(rows.actions, rows.acted)
        )
        drift, spread = np.zeros((inputs.shape[1], cells.score.shape[1]), np.float32), np.ones(cells.score.shape[1])
        patterns = distinct_rows(cells.seen.T).codes if cells.seen.size else np.zeros(0, int)
        for pattern in np.unique(patterns):
            own = patterns == pattern
            if (seen := cells.seen[:, own.argmax()]).any():
                drift[:, own] = slopes(cells.score[seen][:, own].astype(float), inputs[seen].astype(float))
                left = cells.score[seen][:, own] - inputs[seen] @ drift[:, own]
                # With few rows to a slope, the residuals are too small.
                spread[own] = left.std(0) / np.sqrt(max(1 - inputs.shape[1] / seen.sum(), _LEAST_SPREAD))
        return replace(self, drift=drift, spread=spread.clip(_LEAST_SPREAD).astype(np.float32))

    @cached_property
    def choices(self) -> list[slice]:
        """The logging head's outputs for each choice that it makes: of an action, or of each dimension's bin."""
        ends = offsets_of(np.array(self.dosing.sizes if self.dosing else [len(self.action_codes)])).tolist()
        return list(map(slice, ends, ends[1:]))

    def chosen(self, actions: Array) -> Array:
        """`(rows, choices)`, which of those outputs."""
        return np.asarray(
            as_columns(self.dosing.bins(actions) if self.dosing else actions) + [own.start for own in self.choices]
        )

    def code(self, actions: Array, acted: Array) -> Array:
        return np.where(acted[:, None], self.dosing.code(actions) if self.dosing else self.action_codes[actions], 0)

    @cached_property
    def clock(self) -> Array:
        """`(longest + 1, features)`: the features of each step, and last those of a prior step."""
        steps, knots = np.arange(self.longest), np.linspace(0, self.longest - 1, min(self.longest, _CLOCK_KNOTS))
        hats = np.column_stack([np.interp(steps, knots, peak) for peak in np.eye(len(knots))])
        own = np.column_stack([hats - 1 / len(knots), steps == 0, steps == steps[-1], 0 * steps])
        return np.vstack([own, one_hot(np.array([own.shape[1] - 1]), own.shape[1])]).astype(np.float32)

    def known(self, contexts: Array, step: Array) -> Array:
        return np.hstack([self.context_coder.inputs(contexts), self.clock[np.minimum(step, self.longest - 1)]])

    def drift_inputs(self, known: Array, code: Array) -> Array:
        """The clock is left out, so that a model can do without it."""
        return np.hstack([known[:, : -self.clock.shape[1]], code, np.ones((len(code), 1), np.float32)])

    def _next_context(self, rows: _RawRows) -> CodedCells:
        now = rows.columns[:, self.context[self.moving]]
        return self.moving_coder.encode(np.roll(now, -1, 0), np.broadcast_to(~rows.followed[:, None], now.shape), now)

    def transform(self, steps: Steps) -> CodedSteps:
        rows = _RawRows.of(steps)
        known, code = self.known(rows.columns[:, self.context], rows.step), self.code(rows.actions, rows.acted)
        apart = steps.n_columns + np.arange(len(self.private_coder.constants))
        pairs = (self.shown_coder, self.shown), (self.private_coder, apart)
        views = [coder.encode(rows.columns[:, view], rows.blank[:, view]) for coder, view in pairs]
        *ends, seen = self._next_context(rows)
        expected = self.drift_inputs(known, code) @ self.drift
        score, low, high = ((each - expected) / self.spread * seen for each in ends)
        unpaid = np.isnan(rows.rewards)[:, None]
        return CodedSteps(
            ~np.roll(rows.followed, 1),
            known,
            np.where(rows.acted[:, None], self.chosen(rows.actions), -1),
            code,
            CodedCells(*(np.hstack(parts) for parts in zip(*views, strict=True))),
            self.reward_coder.encode(np.nan_to_num(rows.rewards)[:, None], unpaid),
            CodedCells(score, low, high, seen),
            _endings(steps, rows),
        )

    def flagged(self, steps: Steps) -> Steps:
        """A simulated log, with its blanks marked as a table's reader marks them."""
        missing = np.zeros((len(steps.actions), steps.n_columns), np.int8)
        missing[:, self.shown] = self.shown_blanks.flags(as_columns(steps.observations)[:, self.shown])
        private = None if steps.private is None else self.private_blanks.flags(steps.private)
        return replace(steps, missing=missing, private_missing=private)

    def first_contexts(self, steps: Steps) -> Array:
        """`(episodes, context columns)`, those of the prior step if there is one."""
        first = steps.observations[steps.first] if steps.prior_observations is None else steps.prior_observations
        return np.asarray(as_columns(first)[:, self.context], np.float64)


def _endings(steps: Steps, rows: _RawRows) -> CodedCells:
    """Nothing is learned from an end at the longest length, where time ran out, or from a blank outcome."""
    ended, left = np.zeros((2, len(rows.step)), bool)
    ended[rows.offsets[1:] - 1], left[rows.offsets[1:] - 1] = steps.ended_early, ~steps.ended_early
    may_end = (rows.step >= 0) & (rows.step < steps.longest - 1)
    seen = np.column_stack([may_end & ~np.isnan(rows.rewards), may_end & ~ended])
    score = ((2 * np.column_stack([ended, left]) - 1) * seen).astype(np.float32)
    return CodedCells(score, score[:, :0], score[:, :0], seen)
