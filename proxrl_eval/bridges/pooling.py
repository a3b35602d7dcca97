"""Checks of what a pooled fit assumes: that the step, and without proxies the past, adds nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_tuples
from proxrl_envs.data.steps import Steps
from proxrl_eval._util import kernel
from proxrl_eval.bridges.recursion import Recursion, Solver

_MAX_STEPS = 100_000
_NEXT_COLUMNS = 4
_LARGE_SHIFT = 0.1  # standard deviations


def sampled_rows(steps: Steps) -> Array:
    """Every step of a small log, and a random sample of a large one's episodes: a stride could see one step alone."""
    order = np.random.default_rng(0).permutation(steps.n_episodes)
    chosen = np.zeros(steps.n_episodes, bool)
    chosen[order[: 1 + np.searchsorted(steps.lengths[order].cumsum(), _MAX_STEPS)]] = True
    return np.flatnonzero(chosen.repeat(steps.lengths))


def is_large(shift: float | None) -> bool:
    """Whether a shift calls for another fit, whatever the policy. A smaller one may still earn a warning."""
    return shift is not None and shift > _LARGE_SHIFT


def step_bins(steps: Steps, rows: Array) -> Array:
    """Early steps one by one, later ones in widening bins, and as 0 the log's last step."""
    step = steps.step[rows]
    return np.asarray(np.where(step == steps.longest - 1, 0, 1 + 2 * np.log2(step + 1)), np.intp)


def step_shift(steps: Steps, rows: Array, residuals: Array, scale: float) -> float:
    """How far the `residuals` of some `rows` move with the step, for the same action, in units of `scale`."""
    bins, actions = step_bins(steps, rows), steps.actions[rows]
    # The last step is also tested alone, or a long horizon would dilute a reward that is paid only there.
    last = shift(residuals[bins == 0], actions[bins == 0], scale) if steps.longest > 1 else 0.0
    return max(last, shift(residuals, distinct_tuples(bins, actions).codes, scale))


def shifts(recursion: Recursion[Any]) -> dict[str, float]:
    """How far the residuals of the bridge equations move with variables that should not move them.

    Under pooling the step is a valid instrument, so a proximal residual has mean 0 at every step. A plain
    regression's would not: the mix of hidden states changes from step to step.
    """
    if recursion.sample.stationary is False:
        return {}
    cells, steps = recursion.sample.cells, recursion.sample.cells.steps
    rng = np.random.default_rng(0)
    rows = sampled_rows(steps)
    step, actions, bins = steps.step[rows], steps.actions[rows], step_bins(steps, rows)
    setting = cells.proxy[rows] if cells.has_proxies else recursion.region[cells.cell[rows]]
    every, last = np.ones(len(rows), bool), (bins == 0) & (steps.longest > 1)
    # The last step is also tested alone, or a long horizon would dilute a reward that is paid only there.
    tests = [("step_shift", distinct_tuples(bins, actions, setting * (setting.max() < 64)).codes, every)]
    tests.append(("step_shift", actions, last))
    if not cells.has_proxies:
        earlier = steps.rewards[rows - 1] > np.median(steps.rewards[rows])
        past = np.where(step > 0, 1 + 2 * steps.actions[rows - 1] + earlier, 0)
        tests.append(("history_shift", distinct_tuples(past, actions).codes, every))
    found = {name: 0.0 for name, _, _ in tests}
    training = np.repeat((recursion.sample.fold != 0) | (recursion.sample.n_folds == 1), steps.lengths)
    for solver, outcome, known in _outcomes(recursion, rng):
        fitted = _bridge(recursion, solver, outcome * known * training)[recursion.transitions.of_step[rows]]
        outcome, known = outcome[rows], known[rows]
        residuals, scale = known * (outcome - fitted), float(outcome.std())
        for name, group, among in tests:
            kept = among & (known > 0)
            found[name] = max(found[name], shift(residuals[kept], group[kept], scale))
    return found


def _outcomes(recursion: Recursion[Any], rng: np.random.Generator) -> Iterator[tuple[Solver, Array, Array]]:
    """The reward, its square, and random directions of the next observation; with the steps that show each."""
    cells, parts = recursion.sample.cells, recursion.folds[0].parts(0)
    rewards = cells.steps.rewards - cells.steps.rewards.mean()
    rewards /= rewards.std() or 1.0
    for outcome in (rewards, rewards**2):
        yield parts[0].solver, outcome, np.ones(len(rewards), bool)
    points = kernel.standardise(cells.values)
    if points.shape[1] > _NEXT_COLUMNS:
        points = points @ rng.standard_normal((points.shape[1], _NEXT_COLUMNS))
    for column in np.column_stack([np.ones(cells.size), points]).T:
        yield parts[-1].solver, np.append(column, 0)[cells.successor], cells.follow


def _bridge(recursion: Recursion[Any], solver: Solver, outcome: Array) -> Array:
    """The bridge of an outcome that is 0 off the training steps, at each transition."""
    transitions = recursion.transitions
    sums = np.bincount(transitions.of_step, outcome, len(transitions.pair))
    return solver.values(sums, np.ones_like(recursion.sample.cells.counts))[1].take(transitions.pair)


def shift(residuals: Array, group: Array, scale: float) -> float:
    """The root mean square of the groups' means, in units of `scale`, less three times what noise gives."""
    if len(residuals) < 2 or scale < 1e-6:
        return 0.0
    counts = np.maximum(np.bincount(group), 1)
    between = (np.bincount(group, residuals) ** 2 / counts).sum()
    noise = (np.bincount(group, residuals**2) / counts).sum() + 10 * residuals.var()
    return float(np.sqrt(max(between - 3 * noise, 0) / len(residuals))) / scale
