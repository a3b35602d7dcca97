"""A log laid out step by step, for the estimators that follow each episode through time."""

from dataclasses import dataclass

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, distinct_rows, distinct_tuples
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies.target import Target
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.columns import Selection
from proxrl_eval.roles.doses import with_dose
from proxrl_eval.roles.follow_up import FollowUp
from proxrl_eval.roles.reductions import Proxies


@dataclass(frozen=True, eq=False)
class Stage:
    """The episodes that reached one step. Arrays have an entry for each.

    Attributes:
        rows: Their steps' indices in the log.
        onward: Which of them reach the next step.
        censoring: The censoring weight of each of those. `weights` and `shown` are as in `Cells`.
    """

    step: int
    rows: Array
    episode: Array
    proxy: Array
    cell: Array
    action: Array
    pair: Array
    reward: Array
    onward: Array | slice
    censoring: Array
    weights: Array
    shown: Array

    def outcome(self, gamma: float, later: Array) -> Array:
        """The reward plus the discounted value `later` of the episodes that go on."""
        outcome = self.reward.copy()
        outcome[self.onward] += gamma * self.censoring * later
        return outcome


def stages_of(cells: Cells, horizon: int) -> list[Stage]:
    steps, stages, episode = cells.steps, [], np.arange(cells.steps.n_episodes)
    for step in range(horizon):
        rows = steps.first[episode] + step
        goes_on = np.minimum(steps.lengths[episode], horizon) > step + 1
        onward = slice(None) if goes_on.all() else np.flatnonzero(goes_on)
        codes = (cells.proxy[rows], cells.cell[rows], steps.choices[rows], cells.pair[rows])
        weights = cells.onward[rows[onward]], cells.weights[rows], cells.shown[rows]
        stages.append(Stage(step, rows, episode, *codes, steps.rewards[rows], onward, *weights))
        episode = episode[onward]
    return stages


def on_stages(target: Target, cells: Cells, stages: list[Stage]) -> list[Array]:
    """The target's probabilities at each logged step, from one call for each distinct thing that it reads."""
    steps, window = cells.steps, target.reads.window
    if cells.hold(target.reads) and not target.reads.step:
        table = target.probabilities(cells.windows, 0)
        return [table.take(stage.cell, axis=0) for stage in stages]
    frame, reward = distinct_rows(as_columns(steps.observations)).codes, distinct_rows(steps.rewards).codes
    taken = distinct_rows(steps.actions).codes if steps.doses else steps.actions
    tables, known = [], np.zeros(steps.n_episodes, np.intp)
    for stage in stages:
        lags = np.arange(min(stage.step + 1, window or stage.step + 1))[::-1]
        if window is None:
            before = (taken[stage.rows - 1], reward[stage.rows - 1]) if stage.step else ()
            known, first = distinct_tuples(known, frame[stage.rows], *before)
        else:
            known, first = distinct_tuples(*(frame[stage.rows - lag] for lag in lags))
        past = stage.rows[first, None] - lags
        history = steps.actions[past[:, :-1]], steps.rewards[past[:, :-1]]
        table = target.probabilities(steps.observations[past], stage.step, *history)
        tables.append(table[known])
        known = known[stage.onward]
    return tables


def probabilities(target: Target, steps: Steps) -> Array:
    """`(steps, n_actions)`: what any policy would do at each logged step, given the logged past."""
    if target.reads_dose:
        return target.probabilities(with_dose(steps), 0)
    nothing = Proxies(np.zeros((len(steps.actions), 0)), tuple(range(steps.n_columns)))
    cells = Cells.of(steps, nothing, 1, (Selection(np.arange(steps.n_columns), np.zeros(0, int), []), FollowUp()))
    width = 1 + steps.doses.size if steps.doses else steps.n_actions
    stages, table = stages_of(cells, int(steps.lengths.max())), np.empty((len(steps.actions), width))
    for stage, rows in zip(stages, on_stages(target, cells, stages), strict=True):
        table[stage.rows] = rows
    return table
