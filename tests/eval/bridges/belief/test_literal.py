"""The fast linear algebra, against slow and plain versions."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from proxrl_envs._util.by_step import ByStep
from proxrl_envs.policies.support import Support
from proxrl_eval.bridges.belief.rows import SortedSteps
from proxrl_eval.bridges.belief.values import FeatureOperator, Regressions
from proxrl_eval.bridges.recursion import forward
from proxrl_eval.numerics.blocks import Blocks, FoldRidge
from proxrl_eval.numerics.folds import others
from proxrl_eval.numerics.ridge import SharedRidge

ACTIONS, FOLDS, HORIZON, EPISODES, GAMMA = 3, 3, 4, 90, 0.9
RIDGES = np.array([[0.01, 0.5, 2.0], [0.1, 3.0, 10.0]])


def dense(grams, ridges):
    """The map from moments to coefficients, with the shared and the own coefficients as separate unknowns."""
    n_actions, size, _ = grams.shape
    total = np.hstack([np.tile(np.eye(size), (n_actions, 1)), np.eye(n_actions * size)])
    penalty = np.diag(np.concatenate([ridges[0], *[ridges[1]] * n_actions]))
    return total @ np.linalg.solve(total.T @ block_diag(*grams) @ total + penalty, total.T)


def test_the_shared_ridge_is_a_dense_solve():
    rng = np.random.default_rng(0)
    rows, moments = rng.standard_normal((2, ACTIONS, 20, 3)), rng.standard_normal((2, ACTIONS, 3))
    rows[1, 2] = 0  # an action that was never logged
    grams = rows.mT @ rows
    expected = [dense(gram, RIDGES) @ each.ravel() for gram, each in zip(grams, moments, strict=True)]
    np.testing.assert_allclose(SharedRidge.of(grams, *RIDGES)(moments).reshape(2, -1), expected)


def test_the_cross_fitted_ridge_is_a_refit_for_each_fold():
    rng = np.random.default_rng(0)
    inputs, fold, used = rng.standard_normal((200, 12)), np.arange(200) % 4, rng.random(200) < 0.8
    targets, weights = inputs[:, :2] + rng.standard_normal((200, 2)), rng.random(200) * 2
    blocks = Blocks.of(inputs, (~used, fold, 0), (2, 4, 1))
    ridge, expected = FoldRidge.fit(blocks, weights, targets, free=2), np.zeros((200, 2))
    for k in range(4):
        rest, own = used & (fold != k), used & (fold == k)
        gram = (inputs[rest].T * weights[rest]) @ inputs[rest]
        penalty = (np.linalg.inv(ridge.inverses[k, 0]) - gram).diagonal()
        assert penalty[:2].max() < 0.01 < 10 < penalty[2:].min()
        expected[own] = inputs[own] @ np.linalg.solve(
            gram + np.diag(penalty), (inputs[rest].T * weights[rest]) @ targets[rest]
        )
    np.testing.assert_allclose(blocks.predict(ridge.slopes(targets)), expected, atol=1e-6)


def split(table):
    """The same policy as a support that is no list of the actions: each stands twice, in another order in each row."""
    actions = np.random.default_rng(0).permuted(np.tile(np.arange(ACTIONS), (len(table), 2)), axis=1)
    return Support(actions, np.take_along_axis(table, actions, 1) / 2)


class Case:
    """A random log with terminations and uneven weights. Its features are 1, a belief and a context."""

    def __init__(self, stage_of, reads_step):
        rng = np.random.default_rng(0)
        lengths = rng.integers(2, HORIZON + 1, EPISODES)
        self.episode, self.first = np.repeat(np.arange(EPISODES), lengths), lengths.cumsum() - lengths
        n, step = lengths.sum(), np.concatenate([np.arange(length) for length in lengths])
        self.features = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
        self.action, self.rewards = rng.integers(ACTIONS, size=n), rng.standard_normal(n) + self.features[:, 1]
        self.went_on, self.censoring = np.roll(step, -1) > 0, rng.choice([0, 1, 1.5], n)
        self.stage_of, self.fold = np.array(stage_of), self.episode % FOLDS
        self.stage, self.leverage = self.stage_of[step], rng.random(n) / 5
        tables = list(rng.dirichlet(np.ones(ACTIONS), (HORIZON, n)))
        self.index = np.arange(HORIZON) * reads_step
        self.policies, self.weights = [tables[i] for i in self.index], rng.choice([0, 1, 3.0], EPISODES)[self.episode]

    def fast(self):
        shape = self.stage_of.max() + 1, FOLDS, ACTIONS
        blocks = Blocks.of(self.features, (self.stage, self.fold, self.action), shape)
        order, stages = blocks.order, []
        outcomes = np.column_stack([self.action, self.rewards])  # the reward is the second outcome
        for each in range(shape[0]):
            grams = (others(blocks.grams(each, w[order])) for w in (self.weights, self.weights * self.censoring))
            moments = others(blocks.moments(each, (outcomes * self.weights[:, None])[order]))
            stages.append(Regressions(*(SharedRidge.of(gram, *RIDGES) for gram in grams), moments))
        successor, ones = np.where(self.went_on, np.roll(blocks.place, -1), -1), np.ones(len(order))
        by_step = (each[order] for each in (outcomes, self.weights, ones, self.censoring, self.leverage, successor))
        rows = SortedSteps(
            blocks,
            *by_step,
            blocks.place[self.first],
            self.fold[self.first],
            self.weights[self.first],
            self.first >= 0,
            GAMMA,
        )
        policies = ByStep.of(lambda step: split(self.policies[step][order]), self.index)
        onward = rows.onward(policies, self.stage_of)
        operator = FeatureOperator(stages, self.stage_of, ByStep(list(map(others, onward.items)), onward.index))
        visits = [each for each, _ in forward(operator, others(rows.starts(policies[0])), GAMMA, HORIZON)]
        channels = np.array([np.eye(3), np.outer([1, 0, 0], [0, 1, 0])])
        return rows.terms(policies, operator.solved(visits, GAMMA, channels, outcome=1))

    def slow(self, scored=None):
        """Each episode's start value and doubly robust score. Values are read at `scored`, and weights are not."""
        scored = self.features if scored is None else scored
        starts, scores = np.zeros((2, EPISODES))
        for k in range(FOLDS):
            reward, onward, value, paid, carried = self._fit(self.fold != k)
            for episode in np.flatnonzero(self.fold[self.first] == k):
                row = self.first[episode]
                starts[episode] = scores[episode] = self.policies[0][row] @ value[0] @ scored[row]
            for row in np.flatnonzero(self.fold == k):
                action, own = self.action[row], self.features[row] / (1 + self.leverage[row])
                for t in np.flatnonzero(self.stage_of == self.stage[row]):
                    residual = self.rewards[row] - reward[t][action] @ scored[row]
                    later = self._later(row, t, value, scored) - onward[t][action] @ scored[row]
                    scores[self.episode[row]] += own @ paid[t][action] * residual
                    scores[self.episode[row]] += own @ carried[t][action] * self.censoring[row] * later
        return starts, scores

    def _later(self, row, t, value, features):
        if t + 1 == HORIZON or not self.went_on[row]:
            return 0.0
        return GAMMA * self.policies[t + 1][row + 1] @ value[t + 1] @ features[row + 1]

    def _fit(self, training):
        features, everywhere = self.features, np.ones(len(training))
        rows = [np.flatnonzero(training & (self.stage == stage)) for stage in self.stage_of]

        def solve(t, weights, moments):
            grams = np.zeros((ACTIONS, 3, 3))
            for row in rows[t]:
                grams[self.action[row]] += self.weights[row] * weights[row] * np.outer(features[row], features[row])
            return (dense(grams, RIDGES) @ moments.ravel()).reshape(ACTIONS, 3)

        def regress(t, weights, outcomes):
            moments = np.zeros((ACTIONS, 3))
            for row, outcome in zip(rows[t], outcomes, strict=True):
                moments[self.action[row]] += self.weights[row] * weights[row] * outcome * features[row]
            return solve(t, weights, moments)

        reward, onward, value, paid, carried = ({} for _ in range(5))
        for t in reversed(range(HORIZON)):
            reward[t] = regress(t, everywhere, self.rewards[rows[t]])
            onward[t] = regress(t, self.censoring, [self._later(row, t, value, features) for row in rows[t]])
            value[t] = reward[t] + onward[t]
        visits = sum(
            self.weights[row] * np.outer(self.policies[0][row], features[row])
            for row in self.first[training[self.first]]
        )
        for t in range(HORIZON):
            paid[t], carried[t] = solve(t, everywhere, visits), solve(t, self.censoring, visits)
            visits = np.zeros((ACTIONS, 3))
            for row in rows[t][self.went_on[rows[t]]] if t + 1 < HORIZON else ():
                weight = GAMMA * self.weights[row] * self.censoring[row] * carried[t][self.action[row]] @ features[row]
                visits += weight * np.outer(self.policies[t + 1][row + 1], features[row + 1])
        return reward, onward, value, paid, carried


@pytest.mark.parametrize("reads_step", [False, True])
@pytest.mark.parametrize("stage_of", [(0, 0, 0, 0), (0, 1, 1, 2)])
def test_fitted_q_and_its_score_are_those_of_a_loop_over_rows(stage_of, reads_step):
    case = Case(stage_of, reads_step)
    terms, (starts, scores) = case.fast(), case.slow()
    np.testing.assert_allclose(terms.starts, starts, atol=1e-5)
    np.testing.assert_allclose(
        terms.starts + np.add.reduceat(terms.weights * case.rewards + terms.rest, case.first), scores, atol=1e-3
    )


@pytest.mark.parametrize("stage_of", [(0, 0, 0, 0), (0, 1, 1, 2)])
def test_the_slopes_are_finite_differences_of_the_scores(stage_of):
    case = Case(stage_of, reads_step=False)
    shift = np.random.default_rng(1).standard_normal(len(case.action)) / 100
    moved = case.slow(case.features + np.outer(shift, [0, 1, 0]))[1] - case.slow()[1]
    np.testing.assert_allclose(np.add.reduceat(case.fast().slopes[:, 0] * shift, case.first), moved, atol=1e-5)
