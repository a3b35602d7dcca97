"""Checks of what a pooled fit assumes: that the step, and without proxies the past, adds nothing."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_tuples
from proxrl_envs.data.steps import Steps
from proxrl_eval.bridges.transitions import Pairs, Solver, Transitions
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import folds, linear
from proxrl_eval.numerics.scalers import rank_scores, soft_clipped, z_scores
from proxrl_eval.roles.weights import sampled_rows

_NEXT_COLUMNS = 4
_CURVE_NOISE = 12.0  # of a chi-square on two degrees of freedom, which chance passes once in 400
LARGE_SHIFT = 0.1  # standard deviations, that call for another fit whatever the policy; less may still earn a warning


def steps_differ(shift: float, record: Record) -> bool:
    """Whether a shift between steps calls for fitting them apart."""
    name = "shift in outcomes between steps, in standard deviations"
    return record.exceeds(name, shift, LARGE_SHIFT, "the steps are fitted apart if they may be", "the steps are pooled")


def step_bins(steps: Steps, rows: Array) -> Array:
    """Early steps one by one, later ones in widening bins, and as 0 the log's last step."""
    step = steps.step[rows]
    return np.asarray(np.where(step == steps.longest - 1, 0, 1 + 2 * np.log2(step + 1)), np.intp)


def step_shift(steps: Steps, rows: Array, residuals: Array, scale: float) -> float:
    """How far the `residuals` of some `rows` move with the step, for the same action, in units of `scale`."""
    bins, actions = step_bins(steps, rows), steps.choices[rows]
    # The last step is also tested alone, or a long horizon would dilute a reward that is paid only there.
    last = shift(residuals[bins == 0], actions[bins == 0], scale) if steps.longest > 1 else 0.0
    return max(last, shift(residuals, distinct_tuples(bins, actions).codes, scale))


def shifts(
    transitions: Transitions, solve: Callable[[Array], Solver], region: Array, straight: Array | None = None
) -> dict[str, float]:
    """How far the residuals of the bridge equations move with variables that should not move them.

    Under pooling the step is a valid instrument, so a proximal residual has mean 0 at every step. A plain
    regression's would not: the mix of hidden states changes from step to step. So are the `straight` columns
    `(transitions, d)`, in which a fit is linear: outcomes are tested for a curve in them.
    """
    if (sample := transitions.sample).stationary is False:
        return {}
    cells, steps, rows = sample.cells, sample.cells.steps, sampled_rows(sample.cells.steps)
    step, actions, bins = steps.step[rows], steps.actions[rows], step_bins(steps, rows)
    setting = cells.proxy[rows] if cells.has_proxies else region[cells.cell[rows]]
    every, last = np.ones(len(rows), bool), (bins == 0) & (steps.longest > 1)
    # The last step is also tested alone, or a long horizon would dilute a reward that is paid only there.
    tests = [("step_shift", distinct_tuples(bins, actions, setting * (setting.max() < 64)).codes, every)]
    tests.append(("step_shift", actions, last))
    if not cells.has_proxies:
        earlier = steps.rewards[rows - 1] > np.median(steps.rewards[rows])
        past = np.where(step > 0, 1 + 2 * steps.actions[rows - 1] + earlier, 0)
        tests.append(("history_shift", distinct_tuples(past, actions).codes, every))
    found = {name: 0.0 for name, _, _ in tests}
    training = cells.weights * np.repeat(folds.training(sample.fold, 0, sample.n_folds), steps.lengths)
    for counts, known, outcomes in _outcomes(transitions, training, rows):
        solver = solve(counts)
        for sums, outcome in outcomes:
            fitted = solver.values(sums, np.ones_like(cells.counts))[1].take(cells.pair[rows])
            residuals, scale = known * (outcome - fitted), float(outcome.std())
            if straight is not None and outcome is outcomes[0][1]:  # the reward, or whether the episode goes on
                bent = _curve(
                    *(x[known > 0] for x in (straight[transitions.of_step[rows]], actions, outcome, residuals))
                )
                found["curve_shift"] = max(found.get("curve_shift", 0.0), bent / (scale or 1.0))
            for name, group, among in tests:
                kept = among & (known > 0)
                found[name] = max(found[name], shift(residuals[kept], group[kept], scale))
    return found


def _curve(columns: Array, actions: Array, outcome: Array, residuals: Array) -> float:
    """How far the `residuals` move with powers of the `outcome`'s linear prediction, as in Ramsey (1969)."""
    if len(actions) < 2:
        return 0.0
    index = soft_clipped((outcome - linear.residuals(outcome, columns))[:, None])
    products = linear.residuals_by_group(index ** [2, 3], columns, actions) * residuals[:, None]
    chi_square = ((products.sum(0) @ linear.whitener(linear.gram(products), scale=1e-3)) ** 2).sum()
    return float(np.sqrt((chi_square > _CURVE_NOISE) * chi_square / len(actions)) * residuals.std())


def _outcomes(transitions: Transitions, training: Array, rows: Array) -> Iterator[tuple[Array, Array, Pairs]]:
    """The reward and its square; then random directions of the next observation.

    Yields:
        The `training` weights by transition; the censoring weights of some `rows`; and for each outcome, its weighted
        sums by transition and its values at those rows.
    """
    cells, summed = transitions.sample.cells, partial(np.bincount, transitions.of_step, minlength=len(transitions.pair))
    rewards, points = z_scores(cells.steps.rewards[:, None])[:, 0], rank_scores(cells.columns)
    yield summed(training), np.ones(len(rows)), [(summed(training * y), y[rows]) for y in (rewards, rewards**2)]
    if points.shape[1] > _NEXT_COLUMNS:
        points = points @ np.random.default_rng(0).standard_normal((points.shape[1], _NEXT_COLUMNS))
    ahead, counts = np.pad(linear.with_constant(points), ((0, 1), (0, 0))).T, summed(training * cells.censoring)
    yield counts, cells.censoring[rows], [(counts * y[transitions.successor], y[cells.successor[rows]]) for y in ahead]


def shift(residuals: Array, group: Array, scale: float) -> float:
    """The root mean square of the groups' means, in units of `scale`, less three times what noise gives."""
    if len(residuals) < 2 or scale < 1e-6:
        return 0.0
    counts = np.maximum(np.bincount(group), 1)
    between = (np.bincount(group, residuals) ** 2 / counts).sum()
    noise = (np.bincount(group, residuals**2) / counts).sum() + 10 * residuals.var()
    return float(np.sqrt(max(between - 3 * noise, 0) / len(residuals))) / scale
