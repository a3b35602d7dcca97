"""The tree, the network and policy iteration, each against a slow or an exact answer."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxrl_envs import collect, policy_value
from proxrl_envs.models.scenario import Scenario
from proxrl_eval.learning import simulated
from proxrl_eval.learning.preferences import Preferences, windows_of
from proxrl_eval.learning.tree import Tree, in_words


def best_of_all_trees(inputs, advantages, depth):
    splits = product(range(inputs.shape[1]), range(2)) if depth else ()
    sides = ([inputs[:, column] <= edge, inputs[:, column] > edge] for column, edge in splits)
    found = [sum(best_of_all_trees(inputs[s], advantages[s], depth - 1) for s in pair) for pair in sides]
    return max([advantages.sum(0).max(), *found])


@given(st.integers(0, 1000), st.integers(1, 2))
def test_a_shallow_tree_is_the_best_of_all_but_for_splits_that_gain_next_to_nothing(seed, depth):
    rng = np.random.default_rng(seed)
    inputs, advantages = rng.integers(3, size=(60, 3)), rng.normal(size=(60, 3))
    collected = advantages[np.arange(60), Tree.fit(inputs, advantages, depth)(inputs)].sum()
    slack = 0.03 * (advantages.max(1).sum() - advantages.sum(0).max())
    assert -1e-9 <= best_of_all_trees(inputs, advantages, depth) - collected <= slack


def test_a_tree_sees_what_no_single_split_shows_and_prints_the_rule_that_it_follows():
    inputs = np.random.default_rng(0).normal(100, 20, size=(5000, 3))
    wanted = (inputs[:, 0] > 100) ^ (inputs[:, 2] > 100)
    tree = Tree.fit(inputs, np.eye(2)[1 * wanted], 2)
    assert np.mean(tree(inputs) == wanted) > 0.96
    for leaf, path in tree.paths():
        words = in_words(path, "abc")
        assert len(words) < 26
        said = [eval(words, dict(zip("abc", row, strict=True))) for row in inputs[:200]]
        assert said == list(tree.leaves(inputs[:200]) == leaf)


def test_a_sum_of_preferences_scores_their_sum():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(300, 3))
    one, other = (
        Preferences.new(inputs, 2, rng).fitted(inputs, inputs[:, i : i + 2], np.ones(300), 200, rng) for i in (0, 1)
    )
    assert one(inputs) == pytest.approx(inputs[:, :2], abs=0.5)
    assert one.plus(other, 3)(inputs) == pytest.approx(one(inputs) + 3 * other(inputs), abs=1e-4)


def test_windows_are_oldest_first_and_stop_at_an_episodes_start():
    assert windows_of(np.arange(1, 5), np.array([0, 1, 2, 0]), 2).tolist() == [[0, 1], [1, 2], [2, 3], [0, 4]]


def test_lambda_returns_follow_their_recursion():
    found = simulated._returns(np.array([1.0, 2, 4, 8]), np.array([0.0, 10, 20, 30]), np.array([3, 1]), 0.5)
    second = 2 + 0.5 * (0.8 * 4 + 0.2 * 20)
    assert found == pytest.approx([1 + 0.5 * (0.8 * second + 0.2 * 10), second, 4, 8])


@pytest.mark.parametrize(("gamma", "sign"), [(1, 1), (1, -1), (0, 1)])
def test_policy_iteration_finds_the_best_policy_of_a_small_task(noisy, gamma, sign):
    rng, goal = np.random.default_rng(0), simulated.Goal(gamma, sign / 3, 1)
    start = Preferences.new(collect(noisy, 100).steps.observations, 2, rng)
    found = simulated.improve(Scenario.of(noisy), start, goal, 0.2, rng).preferences
    values = [
        sign * policy_value(noisy, lambda o, t=t: np.array(t)[o.argmax(1)], gamma) for t in product((0, 1), repeat=3)
    ]
    assert sign * policy_value(noisy, lambda o: found(o).argmax(1), gamma) == pytest.approx(max(values))
