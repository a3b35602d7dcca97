"""Environments with continuous actions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from proxrl_envs import Rule, Shift, Trajectories, collect, confound, policy_value, target_policy

WARD = gym.make("ProxRL/WardDose-v0")
VALUES = {"low": -2.35, "high": -3.84, "by-context": -1.85, "by-lab": -2.12, None: -2.26, 0.1: -2.60, -0.1: -2.05}


@pytest.mark.parametrize("name", VALUES)
def test_the_wards_values_are_those_of_its_definition(name):
    policy = target_policy(WARD, name) if isinstance(name, str) else name and Shift(name)
    assert policy_value(WARD, policy, n_episodes=30_000) == pytest.approx(VALUES[name], abs=0.1)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", ["WardDose", "NoisyPendulum"])
def test_they_are_gymnasium_environments_with_a_box(name):
    env, many = gym.make(f"ProxRL/{name}-v0", render_mode="ansi"), gym.make_vec(f"ProxRL/{name}-v0", 3)
    check_env(env.unwrapped, skip_render_check=True)
    env.step(env.reset(seed=0)[1]["logging_action"])
    assert "Action" in env.render()
    assert many.step(many.reset(seed=0)[1]["logging_action"])[1].shape == (3,)
    assert np.array_equal(collect(env, 5, 1).actions, collect(env, 5, 1).actions)
    with pytest.raises(ValueError, match="within the action bounds"):
        env.step(np.array([7.0]))


class Plane(gym.Env):
    """Pays the sum of two doses."""

    observation_space, action_space = (
        gym.spaces.Box(0, 1, (1,)),
        gym.spaces.Box(np.float32([0, 10]), np.float32([1, 20])),
    )

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return np.zeros(1, np.float32), action.sum(), False, False, {}


def test_confound_takes_a_box_of_several_dimensions():
    env = confound(
        Plane(), lambda states, rng: rng.uniform([0, 10], [1, 20], (len(states), 2)), horizon=2, truth_episodes=400
    )
    data = collect(env, 50)
    assert (data.actions.shape, data.action_bounds.tolist()) == ((50, 2, 2), [[0, 10], [1, 20]])
    np.testing.assert_allclose(data.rewards, data.actions.sum(2), atol=1e-5)
    assert policy_value(env, Shift([5, 100])) == 42
    assert policy_value(env, lambda seen: np.tile([0.5, 12], (len(seen), 1))) == 25
    with pytest.raises(ValueError, match="a rule gives one number"):
        policy_value(env, Rule("1"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "or else continuous with action_bounds"),
        ({"action_bounds": (0, 0.4)}, "within action_bounds, 0 to 0.4; episode 0, step 0 has 0.5"),
        ({"action_bounds": (1, 0)}, "each low below its high"),
        ({"action_bounds": (0, np.inf)}, "must be finite"),
        ({"action_bounds": ([0, 0], [1, 1])}, r"must be \(low, high\)"),
        ({"action_bounds": (0, 1), "n_actions": 3}, "for discrete actions"),
    ],
)
def test_bad_doses_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Trajectories(np.zeros((2, 2, 1)), np.full((2, 2), 0.5), np.zeros((2, 2)), **options)
