"""Returns under known or fitted step weights: the log's own value despite drop-out, and importance sampling.

Both are the sequential doubly robust score of Jiang and Li (2016), with a linear model of the reward and one value for
each step. The models only lower the variance: the weights alone make the score unbiased.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.ridge import SharedRidge
from proxrl_eval.roles.follow_up import FollowUp, StepInputs
from proxrl_eval.roles.weights import sampling_weights

_FEW, _LOST = 30, 0.1  # a step is out of reach with fewer effective episodes than both: a number, and a share


class RewardModel(NamedTuple):
    """The mean reward at each step, plus a ridge regression for each action on what was seen before it."""

    follow_up: FollowUp
    inputs: StepInputs
    means: Array
    slopes: Array

    @classmethod
    def fit(cls, steps: Steps, follow_up: FollowUp) -> "RewardModel":
        inputs, weights = (
            follow_up.inputs or StepInputs.fit(steps),
            sampling_weights(steps) * follow_up.transform(steps)[0],
        )
        sums, counts = (np.bincount(steps.step, weights * x, steps.longest) for x in (steps.rewards, 1))
        means, columns = sums / np.where(counts > 0, counts, 1), linear.with_constant(inputs.transform(steps))
        taken = [weights * (steps.choices == action) for action in range(steps.n_actions)]
        grams = np.array([linear.gram(columns[each > 0], each[each > 0]) for each in taken])
        ridge = SharedRidge.of(grams, *np.ones((2, columns.shape[1])) * [[1], [10]])
        return cls(follow_up, inputs, means, ridge(taken * (steps.rewards - means[steps.step]) @ columns))

    def terms(self, steps: Steps, policy: Array | None) -> tuple[Array, Array, Array]:
        """`(steps,)` each: the doubly robust reward, the weight on the logged one, and that on what follows.

        `policy` `(steps, actions)` is weighed against the recorded propensities; without one, the log is the target.
        """
        (ratio, onward), taken = self.follow_up.transform(steps), (np.arange(len(steps.actions)), steps.choices)
        table = self.means[steps.step, None] + linear.with_constant(self.inputs.transform(steps)) @ self.slopes.T
        expected = table[taken]
        if policy is not None:
            ratio, expected = ratio * policy[taken] / steps.propensities, np.einsum("ra,ra->r", policy, table)
        return expected + ratio * (steps.rewards - table[taken]), ratio, ratio * onward


class Reweighted(NamedTuple):
    """The fitted map from episodes to their scores.

    Attributes:
        paid: `(horizon,)`, the target's mean reward at each step; `goes_on` is its chance of a further step.
        unreached: The share of the target's discounted steps for which too few episodes are left to speak.
    """

    model: RewardModel
    gamma: float
    paid: Array
    goes_on: Array
    unreached: float

    @classmethod
    def fit(cls, model: RewardModel, steps: Steps, policy: Array | None, gamma: float, horizon: int) -> "Reweighted":
        (rewards, ratio, carried), counts = model.terms(steps, policy), sampling_weights(steps)
        (paid, effective), goes_on = np.zeros((2, horizon)), np.ones(horizon)
        for step, rows, weight, went_on in _walk(steps, carried, horizon):
            weight = weight * counts[rows]
            paid[step], mass = weight @ rewards[rows] / (weight.sum() or 1.0), weight * ratio[rows]
            effective[step] = mass.sum() ** 2 / ((mass @ mass) or 1.0)
            if (onward := weight * carried[rows]).any():
                goes_on[step] = onward @ went_on / onward.sum()
        alive = np.cumprod(np.append(1, goes_on[:-1]))
        mass, thin = alive * gamma ** np.arange(horizon), effective < np.minimum(_FEW, _LOST * alive * steps.n_episodes)
        return cls(model, gamma, paid, goes_on, float(mass @ thin / mass.sum()))

    def transform(self, steps: Steps, policy: Array | None, horizons: Sequence[int]) -> tuple[Array, Array]:
        """Each episode's score up to each horizon, `(episodes, horizons)`; and the discounted weight on each reward."""
        (rewards, ratio, carried), episode = self.model.terms(steps, policy), steps.episode
        counted, values = np.arange(len(self.paid))[:, None] < horizons, np.zeros((len(self.paid) + 1, len(horizons)))
        for step in reversed(range(len(self.paid))):
            values[step] = counted[step] * (self.paid[step] + self.gamma * self.goes_on[step] * values[step + 1])
        scores, weights = np.tile(values[0], (steps.n_episodes, 1)), np.zeros(len(rewards))
        for step, rows, weight, went_on in _walk(steps, carried, len(self.paid)):
            now = np.outer(rewards[rows] - self.paid[step], counted[step])
            later = np.outer(carried[rows] * (went_on - self.goes_on[step]), self.gamma * values[step + 1])
            scores[episode[rows]] += (self.gamma**step * weight)[:, None] * (now + later)
            weights[rows] = self.gamma**step * weight * ratio[rows]
        return scores, weights


def _walk(steps: Steps, carried: Array, horizon: int) -> Iterator[tuple[int, Array, Array, Array]]:
    """Each step, its rows, the product of the `carried` weights before them, and whether they have a next row."""
    rows, last, weight = steps.first, steps.last, np.ones(steps.n_episodes)
    for step in range(min(horizon, int(steps.lengths.max()))):
        yield step, rows, weight, (went_on := rows < last)
        rows, last, weight = rows[went_on] + 1, last[went_on], (weight * carried[rows])[went_on].clip(max=1e100)
