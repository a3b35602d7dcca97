"""A log as integer codes. Estimators work on the distinct values, which are often far fewer than the steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from proxrl_envs import Reads
from proxrl_envs._util.arrays import Array, as_columns, distinct_rows, distinct_tuples, places, table_sums
from proxrl_envs.data.steps import Steps
from proxrl_eval.decisions import Record
from proxrl_eval.roles.columns import Selection, check_proxies
from proxrl_eval.roles.follow_up import FollowUp
from proxrl_eval.roles.reductions import Proxies
from proxrl_eval.roles.weights import sampling_weights

Maps = tuple[Selection, FollowUp]


@dataclass(frozen=True, eq=False)
class Cells:
    """A cell is a distinct window of observations, (W, X) in the paper's letters.

    Attributes:
        windows: `(n_cells, window, ...)`, oldest first and zero-padded.
        is_context: For each column of a flattened window, whether it is X.
        cell: `(steps,)`, the cell of each.
        successor: `(steps,)`, the cell that follows each step; `n_cells` where none does or none was recorded.
        shown: `(steps,)`, each one's censoring weight for its reward: 0 if that is unknown.
        weights: That times its sampling weight: how much it counts in a fit.
        onward: Its further censoring weight in a fit of what follows, when that must be a logged step.
        censoring: The same, when a final observation will do.
        proxy: `(steps,)`, the code of each one's Z.
        proxy_values: `(codes, columns)`, the numbers that each code of Z stands for.
        first_step: Whether Z says anything at an episode's first step.
        selection: The columns that hold any information.
        whole_counts: `(n_cells, actions)`, of the whole log, where these steps are only a sample of it.
    """

    steps: Steps
    windows: Array
    is_context: Array
    cell: Array
    successor: Array
    shown: Array
    weights: Array
    onward: Array
    censoring: Array
    proxy: Array
    proxy_values: Array
    first_step: bool
    selection: Selection
    whole_counts: Array | None = None

    @classmethod
    def of(
        cls, steps: Steps, proxies: Proxies, window: int = 1, maps: Maps | None = None, logged: Steps | None = None
    ) -> "Cells":
        """With the `maps` of other episodes, these get the same columns and the same model of drop-out.

        `logged` are the same steps with their rewards as that model knows them, if `steps` have had a level taken off.
        """
        check_proxies(proxies, steps)
        selection, follow_up = maps or (Selection.fit(steps, proxies, window), FollowUp.fit(steps, Record()))
        window = window if proxies.past_is_context else 1
        windows, cell, final = _windows(steps, window)
        successor = np.roll(cell, -1)
        successor[steps.last] = len(windows) if final is None else np.where(steps.ended_early, len(windows), final)
        is_context = np.ones((window, steps.n_columns), bool)
        is_context[-1] = np.isin(np.arange(steps.n_columns), proxies.context)
        (shown, onward), weights = follow_up.transform(logged or steps), sampling_weights(steps)
        # The clock hides whether its last step would have terminated, so even a recorded successor says too little.
        seen = 1.0 * (steps.step < steps.longest - 1) if steps.outline.terminates else np.broadcast_to(1.0, len(cell))
        counts = shown, weights * shown if follow_up.inputs else weights, onward, onward if final is None else seen
        by_step = cell, successor, *counts, *selection.codes(proxies)
        return cls(steps, windows, is_context.ravel(), *by_step, proxies.first_step, selection)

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

    @cached_property
    def is_used(self) -> Array:
        """For each column of a flattened window, whether it holds any information."""
        return np.tile(np.isin(np.arange(self.windows[0, 0].size), self.selection.observations), self.windows.shape[1])

    @property
    def columns(self) -> Array:
        """`(n_cells, columns)`, those that do. They are `context` and `outcome_proxy` in the log's own order."""
        return self.values if self.is_used.all() else self.values[:, self.is_used]

    @property
    def context(self) -> Array:
        return np.asarray(self.values[:, self.is_used & self.is_context])

    @property
    def outcome_proxy(self) -> Array:
        return np.asarray(self.values[:, self.is_used & ~self.is_context])

    @property
    def has_proxies(self) -> bool:
        return not self.is_context[self.is_used].all()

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

    @cached_property
    def starts(self) -> Array:
        """`(episodes,)`, the sampling weight of each."""
        return np.asarray(sampling_weights(self.steps)[self.steps.first])

    @cached_property
    def pair(self) -> Array:
        """Each step's index into a flattened table of (cell, action)."""
        return np.asarray(self.cell * self.steps.n_actions + self.steps.choices)

    @cached_property
    def counts(self) -> Array:
        return self.table(self.pair, self.weights)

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
