"""The factored model's parts, against slow transcriptions and worked examples."""

from itertools import product

import numpy as np

from proxrl_envs import Trajectories
from proxrl_eval import NoProxy
from proxrl_eval.bridges.factored.dynamics import Dynamics
from proxrl_eval.bridges.factored.trees import forest, tree
from proxrl_eval.bridges.factored.variables import Variables, questions
from proxrl_eval.roles.cells import Cells
from tests.helpers import changed


def cells_of(data):
    return Cells.of(data.steps, NoProxy().proxies(data))


def test_an_expectation_is_the_sum_over_the_grid():
    rng, shape = np.random.default_rng(0), (2, 3, 4, 2)
    chances, values = [rng.dirichlet(np.ones(size), 3) for size in shape], rng.normal(size=48)
    modelled = np.zeros(3)
    for value, levels in zip(values, product(*map(range, shape)), strict=True):
        modelled += value * np.prod([table[:, level] for table, level in zip(chances, levels, strict=True)], axis=0)
    dynamics = Dynamics.of(chances, np.array([1, 1, 2]), np.array([7, 30, 9]), np.array([2, 3, 95]))
    own = np.array([0, 2 * values[7] + 3 * values[30], 95 * values[9]])
    np.testing.assert_allclose(dynamics.expect(values), (5 * modelled + own) / [5, 10, 100])
    np.testing.assert_allclose(dynamics.expect(values, np.array([2, 0])), dynamics.expect(values)[[2, 0]])


def test_a_tree_asks_only_what_matters_and_reaches_unlogged_pairs():
    answers = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], bool)
    counts = np.array([[18.0, 2], [17, 3], [4, 36], [0, 0]])
    root = (np.array([39, 41]) + 0.25) / 80.5
    leaves = (np.array([[35, 5], [4, 36]]) + root / 2) / 40.5
    np.testing.assert_allclose(tree(answers, counts, counts), leaves[[0, 0, 1, 1]])


def test_a_favourite_pair_counts_once_in_its_leaf():
    counts = np.array([[1000.0, 0], [0, 1], [0, 1]])
    np.testing.assert_allclose(forest(np.zeros((3, 1), bool), counts), [[1.25 / 3.5, 2.25 / 3.5]] * 3)


def test_indicators_are_joined_and_a_total_is_derived():
    rng = np.random.default_rng(0)
    start = rng.integers([3, 2, 4], size=(2000, 1, 3))
    levels = np.hstack([start, np.where(rng.random(start.shape) < 0.3, rng.permutation(start), start)])
    columns = [levels.sum(2), levels[..., 0] == 1, levels[..., 1:], levels[..., 0] == 2, np.ones((2000, 2))]
    variables = Variables.of(cells_of(Trajectories(np.dstack(columns), np.zeros((2000, 1)), np.zeros((2000, 1)))))
    assert sorted(variables.shape) == [2, 3, 4]
    assert [each.max() + 1 for each in variables.derived] == [7]


def test_an_unlogged_point_borrows_across_the_variable_that_matters_least():
    variables = Variables(np.array([[0, 0, 1], [0, 1, 0]]), [])
    assert variables.nearest(np.ones(3), np.array([0.0, 0.1, 5])).tolist() == [0, 1, 2, 2]
    assert variables.nearest(np.ones(3), np.array([0.0, 5, 0.1])).tolist() == [0, 1, 2, 1]


def test_actions_are_grouped_by_their_features_and_by_their_effects():
    def groups(data):
        cells = cells_of(data)
        return {tuple(np.flatnonzero(column)) for column in questions(cells, Variables.of(cells))[:4].T}

    rng = np.random.default_rng(0)
    actions, seen = rng.integers(4, size=(500, 1)), rng.integers(2, size=(500, 2, 1))
    seen[:, 1] = actions % 2
    data = Trajectories(seen, actions, np.zeros((500, 1)))
    assert (1, 3) in groups(data)
    assert groups(changed(data, action_features=np.array([[0], [0], [1], [1]]))) - groups(data) == {(2, 3)}
