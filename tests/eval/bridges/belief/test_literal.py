"""The fast linear algebra, against slow and plain versions."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from proxrl_eval.bridges.belief.crossfit import CrossRidge
from proxrl_eval.bridges.belief.regression import Blocks, Inverse, Ridges, others
from proxrl_eval.bridges.belief.rows import SortedSteps
from proxrl_eval.bridges.belief.values import FittedQ, Stage

ACTIONS, FOLDS, HORIZON, EPISODES, GAMMA = 3, 3, 4, 90, 0.9
RIDGES = Ridges(np.array([0.01, 0.5, 2.0]), np.array([0.1, 3.0, 10.0]))


def dense(grams, ridges):
    """The map from moments to coefficients, with the shared and the own coefficients as separate unknowns."""
    n_actions, size, _ = grams.shape
    total = np.hstack([np.tile(np.eye(size), (n_actions, 1)), np.eye(n_actions * size)])
    penalty = np.diag(np.concatenate([ridges.shared, *[ridges.own] * n_actions]))
    return total @ np.linalg.solve(total.T @ block_diag(*grams) @ total + penalty, total.T)


def test_the_inverse_is_a_dense_solve():
    rng = np.random.default_rng(0)
    rows, moments = rng.standard_normal((2, ACTIONS, 20, 3)), rng.standard_normal((2, ACTIONS, 3))
    rows[1, 2] = 0  # an action that was never logged
    grams = rows.mT @ rows
    expected = [dense(gram, RIDGES) @ each.ravel() for gram, each in zip(grams, moments, strict=True)]
    np.testing.assert_allclose(Inverse.of(grams, RIDGES)(moments).reshape(2, -1), expected)


def test_the_cross_fitted_ridge_is_a_refit_for_each_fold():
    rng = np.random.default_rng(0)
    inputs, fold, used = rng.standard_normal((200, 12)), np.arange(200) % 4, rng.random(200) < 0.8
    targets = inputs[:, :2] + rng.standard_normal((200, 2))
    tuned = CrossRidge.of([inputs[:, :2], inputs[:, 2:10]], fold, used, free=2).tuned(targets)
    assert tuned.ridges[:2].max() < 0.01 < 10 <= tuned.ridges[2:].min()
    for ridge in tuned, tuned.extended([inputs[:, 10:]]):
        columns, expected = inputs[:, : len(ridge.ridges)], np.zeros((200, 2))
        for k in range(4):
            rest, own = used & (fold != k), used & (fold == k)
            gram = columns[rest].T @ columns[rest] + np.diag(ridge.ridges)
            expected[own] = columns[own] @ np.linalg.solve(gram, columns[rest].T @ targets[rest])
        np.testing.assert_allclose(ridge.predict(targets), expected, atol=1e-4)


class Case:
    """A random log with terminations and uneven weights. Its features are 1, a belief and a context."""

    def __init__(self, stage_of, reads_step):
        rng = np.random.default_rng(0)
        lengths = rng.integers(2, HORIZON + 1, EPISODES)
        self.episode, self.first = np.repeat(np.arange(EPISODES), lengths), lengths.cumsum() - lengths
        n, step = lengths.sum(), np.concatenate([np.arange(length) for length in lengths])
        self.features = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
        self.action, self.rewards = rng.integers(ACTIONS, size=n), rng.standard_normal(n) + self.features[:, 1]
        self.went_on, self.follow = np.roll(step, -1) > 0, rng.choice([0, 1, 1.5], n)
        self.stage_of, self.fold = np.array(stage_of), self.episode % FOLDS
        self.stage, self.leverage = self.stage_of[step], rng.random(n) / 5
        tables = list(rng.dirichlet(np.ones(ACTIONS), (HORIZON, n)))
        self.policies = tables if reads_step else tables[:1] * HORIZON

    def fast(self):
        blocks = Blocks.of(
            self.features, np.arange(3), (self.stage, self.fold, self.action), (self.stage_of.max() + 1, FOLDS, ACTIONS)
        )
        order, stages = blocks.order, []
        for each in range(self.stage_of.max() + 1):
            paying, continuing = (Inverse.of(others(blocks.grams(each, w)), RIDGES) for w in (None, self.follow[order]))
            reward = paying(others(blocks.moments(each, self.rewards[order, None]))[..., 0])
            stages.append(Stage(paying, continuing, reward))
        successor = np.where(self.went_on, np.roll(blocks.place, -1), -1)
        by_step = (each[order] for each in (self.rewards, self.follow, self.leverage, successor))
        channels = np.array([np.eye(3), np.outer([1, 0, 0], [0, 1, 0])])
        starts = blocks.place[self.first], self.fold[self.first]
        rows, fitted = SortedSteps(blocks, *by_step, *starts, GAMMA), FittedQ(stages, self.stage_of, channels)
        tables = {id(policy): policy[order] for policy in self.policies}
        policies = [tables[id(policy)] for policy in self.policies]
        moves = rows.moves(policies, self.stage_of).held_out()
        return rows.terms(policies, fitted.backward(moves, fitted.forward(moves)))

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
                    surprise = self.rewards[row] - reward[t][action] @ scored[row]
                    later = self._later(row, t, value, scored) - onward[t][action] @ scored[row]
                    scores[self.episode[row]] += own @ paid[t][action] * surprise
                    scores[self.episode[row]] += own @ carried[t][action] * self.follow[row] * later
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
                grams[self.action[row]] += weights[row] * np.outer(features[row], features[row])
            return (dense(grams, RIDGES) @ moments.ravel()).reshape(ACTIONS, 3)

        def regress(t, weights, outcomes):
            moments = np.zeros((ACTIONS, 3))
            for row, outcome in zip(rows[t], outcomes, strict=True):
                moments[self.action[row]] += weights[row] * outcome * features[row]
            return solve(t, weights, moments)

        reward, onward, value, paid, carried = ({} for _ in range(5))
        for t in reversed(range(HORIZON)):
            reward[t] = regress(t, everywhere, self.rewards[rows[t]])
            onward[t] = regress(t, self.follow, [self._later(row, t, value, features) for row in rows[t]])
            value[t] = reward[t] + onward[t]
        visits = sum(np.outer(self.policies[0][row], features[row]) for row in self.first[training[self.first]])
        for t in range(HORIZON):
            paid[t], carried[t] = solve(t, everywhere, visits), solve(t, self.follow, visits)
            visits = np.zeros((ACTIONS, 3))
            for row in rows[t][self.went_on[rows[t]]] if t + 1 < HORIZON else ():
                weight = GAMMA * self.follow[row] * carried[t][self.action[row]] @ features[row]
                visits += weight * np.outer(self.policies[t + 1][row + 1], features[row + 1])
        return reward, onward, value, paid, carried


@pytest.mark.parametrize("reads_step", [False, True])
@pytest.mark.parametrize("stage_of", [(0, 0, 0, 0), (0, 1, 1, 2)])
def test_fitted_q_and_its_score_are_those_of_a_loop_over_rows(stage_of, reads_step):
    case = Case(stage_of, reads_step)
    terms, (starts, scores) = case.fast(), case.slow()
    np.testing.assert_allclose(terms.starts, starts, atol=1e-5)
    np.testing.assert_allclose(terms.starts + np.add.reduceat(terms.corrections, case.first), scores, atol=1e-3)


@pytest.mark.parametrize("stage_of", [(0, 0, 0, 0), (0, 1, 1, 2)])
def test_the_slopes_are_finite_differences_of_the_scores(stage_of):
    case = Case(stage_of, reads_step=False)
    shift = np.random.default_rng(1).standard_normal(len(case.action)) / 100
    moved = case.slow(case.features + np.outer(shift, [0, 1, 0]))[1] - case.slow()[1]
    np.testing.assert_allclose(np.add.reduceat(case.fast().slopes[:, 0] * shift, case.first), moved, atol=1e-5)
