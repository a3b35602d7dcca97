"""Whether the steps can be pooled, and whether the past must join the context."""

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, informative
from proxrl_envs.data.steps import Steps
from proxrl_eval.bridges import pooling
from proxrl_eval.features.columns import StepColumns
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import soft_clipped, z_scores
from proxrl_eval.roles.weights import sampled_rows

_MOST_STAGES, _LEAST_STEPS = 24, 100  # steps too thin for a fit of their own share one with their neighbours
_LEAST_LAST = 20  # but the clock's last step stands alone, if it has these, for that is where a study's outcome is paid
_MEMORY_ROWS = 20_000
_NOISE_LEVELS = 6.0  # standard deviations of what noise explains, that are taken off the past's share


def stages(steps: Steps) -> Array:
    """`(longest,)`, the stage that each step is fitted in when the steps differ."""
    reached = np.bincount(steps.step)
    least = max(_LEAST_STEPS, reached.sum() / _MOST_STAGES)
    stage = (reached.cumsum() - reached) // least
    stage[(reached.cumsum() - reached >= reached.sum() - least) & (reached < least)] = -1  # a thin tail
    stage = np.maximum.accumulate(stage)
    stage[-1] += reached[-1] >= _LEAST_LAST
    return np.asarray(np.unique(stage, return_inverse=True)[1])


def _left(columns: StepColumns, inputs: Array, targets: Array, rows: Array, group: Array | int = 0) -> Array:
    """What a fit for each action and group leaves of `targets`. All are given at `rows`."""
    group = group * columns.steps.n_actions + columns.steps.choices[rows]
    return linear.residuals_by_group(targets, columns.with_amounts(inputs, rows), group)


def step_shift(columns: StepColumns, features: Array, directions: Array) -> float:
    """How far the reward and the next state move with the step, at the same features, in standard deviations."""
    steps, rows, found = columns.steps, sampled_rows(columns.steps), 0.0
    indices = features[:, : len(directions)] @ directions
    for among, targets in ((rows, columns.rewards), (rows[columns.went_on[rows]], np.roll(indices, -1, 0))):
        if not len(among):
            continue
        left = _left(columns, features[among], targets[among], among)
        for residuals, scale in zip(left.T, targets[among].std(0), strict=True):
            for slope in (1.0, *indices[among].T):  # a step may differ in its slopes as well as in its level
                found = max(found, pooling.step_shift(steps, among, residuals * slope, float(scale)))
    return found


def past_shift(columns: StepColumns, inputs: Array, stage: Array) -> float:
    """How far earlier actions and contexts move the reward at the same `inputs`, in standard deviations."""
    past, rows, found = columns.past(), sampled_rows(columns.steps), 0.0
    past = z_scores(past.take(informative(past), axis=1)).astype(np.float32) if past.size else past
    for among in (rows[stage[rows] == each] for each in np.unique(stage[rows])) if past.size else ():
        left = _left(columns, inputs[among], np.hstack([columns.rewards[among], past[among]]), among)
        if len(among) > 2 * (past.shape[1] + inputs.shape[1] * columns.steps.n_actions):
            found = max(found, _explained(left[:, 0], left[:, 1:], float(columns.rewards[among].std())))
    return found


def memory_shift(columns: StepColumns, features: Array, size: int) -> float:
    """How far the previous belief and action move the next belief at the same `features`, as a share of its surprise.

    The belief is their `size` columns after the first. An exact one would hold all that the past says.
    """
    rows, belief = sampled_rows(columns.steps, _MEMORY_ROWS), features[:, 1 : 1 + size]
    if not (rows := rows[columns.went_on[rows] & (columns.steps.step[rows] > 0)]).size:
        return 0.0
    left = _left(
        columns, features[rows], np.hstack([belief[rows + 1], belief[rows - 1], columns.actions[rows - 1]]), rows
    )
    return max(_explained(each, left[:, size:], float(each.std())) for each in left.T[:size])


def hidden_shift(columns: StepColumns, inputs: Array, stage: Array) -> float:
    """How far the previous step, or the private view, moves what is to come at the same `inputs`.

    Each instrument has few columns, so a small log shows it: the previous step counts only by its reward, and
    by the reward that its context predicts.
    """
    steps, rows = columns.steps, sampled_rows(columns.steps)
    private = np.zeros((len(rows), 0)) if steps.private is None else soft_clipped(as_columns(steps.private[rows]))
    rewards, context = columns.rewards[rows], linear.with_constant(columns.context[rows])
    left = _left(columns, inputs[rows], np.hstack([rewards, private]), rows, stage[rows])
    found = _explained(left[:, 0], left[:, 1:], float(rewards.std()), shrunk=False)
    if (later := np.flatnonzero(steps.step[rows] > 0)).size:
        predicted = rewards - linear.residuals(rewards, context)
        coming = rewards + np.roll(predicted, -1, 0) * columns.went_on[rows, None]
        group = 2 * stage[rows[later]] + columns.went_on[rows[later]]
        targets = np.hstack([coming[later], (predicted + rewards)[later - 1]])
        left = _left(columns, inputs[rows[later]], targets, rows[later], group)
        found = max(found, _explained(left[:, 0], left[:, 1:], float(rewards.std()), shrunk=False))
    return found


def _explained(rewards: Array, instruments: Array, scale: float, shrunk: bool = True) -> float:
    """The part of some residual `rewards` that `instruments` explain, in units of `scale`; 0 within the noise."""
    instruments = instruments @ linear.whitener(instruments.T @ instruments, scale=1e4 * len(rewards))
    size, variance = instruments.shape[1], float(rewards.var())
    if not size or scale < 1e-6:
        return 0.0
    variance = max(variance, float(rewards**2 @ (instruments**2).sum(1)) / size)  # it may be more where they vary
    noise = (size + _NOISE_LEVELS * np.sqrt(2 * size)) * variance
    found = float(((rewards @ instruments) ** 2).sum())
    excess = found - (noise if shrunk or found < noise else size * variance)
    return float(np.sqrt(max(excess, 0) / len(rewards))) / scale
