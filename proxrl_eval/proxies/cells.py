"""A log as integer codes. Estimators work on the distinct values, which are often far fewer than the steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from proxrl_envs import Reads
from proxrl_envs._util.arrays import (
    Array,
    as_columns,
    distinct,
    distinct_rows,
    distinct_tuples,
    one_hot,
    places,
    table_sums,
)
from proxrl_envs.data.steps import Steps
from proxrl_eval.proxies.reductions import Proxies

_MIN_STAND_INS = 10  # fewer would each carry too much of the weight of those cut off


@dataclass(frozen=True, eq=False)
class Cells:
    """A cell is a distinct window of observations, (W, X) in the paper's letters.

    Attributes:
        windows: `(n_cells, window, ...)`, oldest first and zero-padded.
        is_context: For each column of a flattened window, whether it is X.
        cell: `(steps,)`, the cell of each.
        successor: `(steps,)`, the cell that follows each step; `n_cells` where none does or none was recorded.
        follow: `(steps,)`, each one's weight in what is learned about successors; see `follow_weights`.
        proxy: `(steps,)`, the code of each one's Z.
        proxy_values: `(codes, columns)`, the numbers that each code of Z stands for.
        first_step: Whether Z says anything at an episode's first step.
        levels: The values of each of Z's categories that have a column in `proxy_values`.
        whole_counts: `(n_cells, actions)`, of the whole log, where these steps are only a sample of it.
    """

    steps: Steps
    windows: Array
    is_context: Array
    cell: Array
    successor: Array
    follow: Array
    proxy: Array
    proxy_values: Array
    first_step: bool
    levels: Sequence[Array] = ()
    whole_counts: Array | None = None

    @classmethod
    def of(cls, steps: Steps, proxies: Proxies, window: int = 1, levels: Sequence[Array] | None = None) -> "Cells":
        """With the `levels` of other episodes, Z has the same columns as theirs."""
        _check(proxies, steps)
        window = window if proxies.past_is_context else 1
        windows, cell, final = _windows(steps, window)
        successor = np.roll(cell, -1)
        successor[steps.last] = len(windows) if final is None else np.where(steps.ended_early, len(windows), final)
        is_context = np.ones((window, steps.n_columns), bool)
        is_context[-1] = np.isin(np.arange(steps.n_columns), proxies.context)
        if levels is None:
            levels = [category[distinct(category).first] for category in proxies.categories]
        follow = follow_weights(steps, cell, with_finals=final is not None)
        roles = is_context.ravel()
        return cls(steps, windows, roles, cell, successor, follow, *_codes(proxies, levels), proxies.first_step, levels)

    def among(self, windows: Array, proxy_values: Array) -> "Cells":
        """Numbered as the cells and codes of a larger log are."""
        cell = np.append(places(self.windows, windows), len(windows))
        proxy = places(self.proxy_values, proxy_values)[self.proxy]
        codes: dict[str, Any] = {"cell": cell[self.cell], "successor": cell[self.successor], "proxy": proxy}
        return replace(self, windows=windows, proxy_values=proxy_values, **codes)

    @property
    def size(self) -> int:
        return len(self.windows)

    @property
    def values(self) -> Array:
        return as_columns(self.windows)

    @property
    def has_proxies(self) -> bool:
        return not self.is_context.all()

    def hold(self, reads: Reads) -> bool:
        """Whether a cell holds every observation that a policy reads."""
        return reads.window is not None and reads.window <= self.windows.shape[1]

    def check_stepwise(self, horizon: int) -> None:
        """A fit that does not pool needs proxies at the first step, and a log of every step."""
        if self.has_proxies and not self.first_step:
            raise ValueError(
                "fitting each step apart needs proxies at the first step, and this log has no prior step. Give it a "
                "private view, or a prior step (in a table, a row_type of 'prior' on each episode's first row, which "
                "then leaves the return); or use MarginalProximalDR() with nothing set, which needs neither"
            )
        self.check_reaches(horizon)

    def check_reaches(self, horizon: int) -> None:
        if horizon > self.steps.longest:
            raise ValueError(
                f"horizon={horizon} is beyond the longest episode, of {self.steps.longest} steps; only "
                "MarginalProximalDR(), which pools the steps, can reach past the log"
            )

    def follow_without_finals(self) -> Array:
        """As `follow`, for a learner that needs the next step's action, and so cannot use a final observation."""
        return follow_weights(self.steps, self.cell, with_finals=False)

    @cached_property
    def pair(self) -> Array:
        """Each step's index into a flattened table of (cell, action)."""
        return np.asarray(self.cell * self.steps.n_actions + self.steps.actions)

    @cached_property
    def counts(self) -> Array:
        return self.table(self.pair)

    @property
    def logged(self) -> Array:
        """`(n_cells, actions)`, how often the whole log shows each."""
        return self.counts if self.whole_counts is None else self.whole_counts

    def table(self, pair: Array, weights: Array | None = None) -> Array:
        """Sums by (cell, action)."""
        return table_sums(pair, weights, (self.size, self.steps.n_actions))

    def spread(self, cell: Array, weights: Array, policy: Array) -> Array:
        """Sums by (cell, action), each weight being shared among the actions by its row of `policy`."""
        return np.column_stack([np.bincount(cell, weights * column, self.size) for column in policy.T])


def follow_weights(steps: Steps, cell: Array, with_finals: bool) -> Array:
    """0 where a step's successor was not recorded, and otherwise 1 or more.

    Dropping cut-off steps while keeping terminations would overstate how often episodes terminate. So the episodes
    that went on from the same step, cell and action stand in for those cut off; where too few did, the same step.
    """
    outline = steps.outline
    # The clock hides whether its last step would have terminated, so even a recorded successor says too little.
    shows_next = np.full(steps.longest, with_finals)
    shows_next[-1] &= not outline.terminates
    if shows_next.all():
        return np.ones(len(cell))
    going_on = outline.reached - outline.early
    shown = going_on - (outline.endings.sum(0) - outline.early) * ~shows_next
    step, (went_on, recorded) = steps.step, np.ones((2, len(cell)), bool)
    went_on[steps.last], recorded[steps.last] = ~steps.ended_early, steps.ended_early | shows_next[steps.lengths - 1]
    inflation = (np.maximum(going_on, 1) / np.maximum(shown, 1))[step]
    if (shown < going_on)[:-1].any():
        # Each group's part within its step is taken from these episodes, and the step's own from the whole log.
        groups = (step, distinct_tuples(step, cell, steps.actions).codes)
        (needed, present), (wanted, found) = (
            [np.bincount(g, x)[g] for x in (went_on, went_on & recorded)] for g in groups
        )
        inflation *= np.divide(wanted * present, found * needed, out=np.ones(len(cell)), where=found >= _MIN_STAND_INS)
    return np.where(went_on, inflation * recorded, 1.0)


def _windows(steps: Steps, window: int) -> tuple[Array, Array, Array | None]:
    """The distinct windows, the cell of each step, and the cell of each final observation."""
    n, frames = len(steps.actions), steps.observations
    if steps.final_observations is not None:
        frames = np.concatenate([frames, steps.final_observations])
    codes, first = distinct_rows(frames)
    windows = frames[first][:, None]
    if window > 1:
        table = np.concatenate([frames[first], np.zeros_like(frames[:1])])
        padding = distinct_rows(table).codes[-1]  # a policy cannot tell padding from a real row of zeros
        position = np.concatenate([np.arange(n), steps.last + 1])[: len(frames)]
        depth = np.concatenate([steps.step, steps.lengths])[: len(frames)]
        lags = [
            np.where(depth >= lag, codes.take(position - lag, mode="clip"), padding) for lag in range(window - 1, 0, -1)
        ]
        lags.append(codes)
        codes, first = distinct_tuples(*lags)
        windows = np.stack([table[lag[first]] for lag in lags], axis=1)
    return windows, codes[:n], None if steps.final_observations is None else codes[n:]


def _codes(proxies: Proxies, levels: Sequence[Array]) -> tuple[Array, Array]:
    values = as_columns(np.asarray(proxies.action_proxy))
    # Values that are not among the levels share a code, which is still a valid Z.
    pairs = zip(proxies.categories, levels, strict=True)
    numbers = [
        np.minimum(distinct(np.append(own, each.astype(own.dtype))).codes[len(own) :], len(own)) for each, own in pairs
    ]
    codes, first = distinct_tuples(distinct_rows(values).codes, *numbers)
    indicators = [one_hot(number[first], len(own)) for number, own in zip(numbers, levels, strict=True)]
    return codes, np.column_stack([values[first], *indicators])


def _check(proxies: Proxies, steps: Steps) -> None:
    """Reductions may be users' own."""
    n = len(steps.actions)
    values = np.asarray(proxies.action_proxy)
    if values.shape[:1] != (n,) or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(f"a reduction's action_proxy must hold finite numbers, a row for each of the {n} steps")
    if any(c.shape != (n,) or c.dtype.kind not in "iu" or c.min() < 0 for c in proxies.categories):
        raise ValueError(f"each of a reduction's categories must be {n} non-negative integers")
    if not set(proxies.context) <= set(range(steps.n_columns)):
        raise ValueError(f"a reduction's context must list columns below {steps.n_columns}, got {proxies.context}")
