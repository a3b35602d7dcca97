"""d3rlpy buffers."""

from dataclasses import replace

import numpy as np
import pytest

from proxrl_envs import Trajectories
from proxrl_eval import ProximalEvaluator
from tests.helpers import assert_same_log, changed, without_prior


def test_d3rlpy_keeps_all_but_the_prior_step_and_final_observation(d3rlpy, log, optim):
    buffer = log.to_d3rlpy()
    assert_same_log(Trajectories.from_d3rlpy(buffer), changed(without_prior(log), final_observations=None))
    assert ProximalEvaluator(buffer).estimate(optim).value == pytest.approx(6.82228, abs=0.5)


def test_a_foreign_mdp_dataset(d3rlpy):
    arrays = (np.arange(10.0).reshape(5, 2), np.array([0, 1, 1, 0, 1]), np.arange(5.0), np.array([0, 1, 0, 0, 0]))
    data = Trajectories.from_d3rlpy(d3rlpy.dataset.MDPDataset(*arrays, timeouts=np.array([0, 0, 0, 0, 1])))
    assert (data.rewards.tolist(), list(data.terminated)) == ([[0, 1, 0], [2, 3, 4]], [True, False])
    doses = Trajectories.from_d3rlpy(d3rlpy.dataset.MDPDataset(arrays[0], arrays[0] / 2, *arrays[2:]))
    assert doses.action_bounds.tolist() == [[0, 0.5], [1, 1.5]]


def test_a_list_of_episodes_is_read_as_its_buffer_is(d3rlpy, log):
    buffer = log[:20].to_d3rlpy()
    assert_same_log(Trajectories.from_d3rlpy(list(buffer.episodes)), Trajectories.from_d3rlpy(buffer))


def test_the_parts_of_a_tuple_are_joined(d3rlpy):
    parts = [np.arange(8.0).reshape(2, 2, 2), np.array([[8.0], [9]])]
    episode = d3rlpy.dataset.Episode(parts, np.array([[0], [2]]), np.ones((2, 1)), True)
    data = Trajectories.from_d3rlpy([episode])
    assert (data.observations.tolist(), data.n_actions) == ([[[0, 1, 2, 3, 8], [4, 5, 6, 7, 9]]], 3)
    for source, message in [
        ([], "no finished episode"),
        ([1, 2], "list of episodes"),
        ([replace(episode, actions=np.eye(2))], "vector actions.*action_bounds"),
        ([episode, replace(episode, observations=parts[0])], "differ in shape"),
        ([replace(episode, observations=np.ones((3, 1)))], "3 observations, 2 actions"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            Trajectories.from_d3rlpy(source)


def test_one_step_time_outs_are_named(d3rlpy):
    data = Trajectories(*np.zeros((3, 4, 2)), lengths=[1, 2, 1, 1], terminated=[False, False, False, True])
    with pytest.warns(UserWarning, match=r"lacks 2 of the 4 episodes \(at index 0, 2\)"):
        assert [len(episode) for episode in data.to_d3rlpy().episodes] == [2, 1]
