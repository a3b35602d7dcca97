"""Wrappers and time limits change the task, in every function that takes an environment."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from proxrl_envs import FrameStackPolicy, collect, confound, monte_carlo_value, policy_value, register, target_policy
from proxrl_eval import ExactEvaluator, audit
from tests.helpers import always, assert_same_log, changes_frames

NOISY = "ProxRL/NoisyObs-v0"


class Fee(gym.Wrapper):
    """Charges the number of each step, and stops after `most`."""

    def __init__(self, env, most=99):
        super().__init__(env)
        self.most, self.t = most, 0

    def reset(self, **arguments):
        self.t = 0
        return super().reset(**arguments)

    def step(self, action):
        seen, reward, terminated, truncated, _ = super().step(action)
        self.t += 1
        return seen, reward - self.t, terminated, truncated or self.t == self.most, {}


class Contrary(gym.ActionWrapper):
    def action(self, action):
        return 1 - action


class Endless(gym.Wrapper):
    def step(self, action):
        return *super().step(action)[:2], False, False, {}


def assert_worth(env, policy, value):
    found = monte_carlo_value(env, policy, n_episodes=1000)
    assert found.value == pytest.approx(value, abs=3.5 * found.stderr)


def test_a_time_limit_is_a_shorter_horizon(optim):
    short = gym.make(NOISY, horizon=2)
    twice = wrappers.TimeLimit(wrappers.TimeLimit(gym.make(NOISY), 2), 9)
    for env in (gym.make(NOISY, max_episode_steps=2), twice, gym.make_vec(NOISY, 2, max_episode_steps=2)):
        values = policy_value(env, optim), ExactEvaluator(env)(optim), audit(env, optim).truth
        assert values == pytest.approx([3.862] * 3, abs=5e-4)
        assert_same_log(collect(env, 20), collect(short, 20))
    assert policy_value(gym.make(NOISY, max_episode_steps=9), optim) == pytest.approx(6.82228)


def test_a_vector_environment_truncates_at_its_limit():
    envs = gym.make_vec(NOISY, 2, max_episode_steps=2)
    envs.reset(seed=0)
    assert [envs.step([0, 1])[3].all() for _ in range(5)] == [False, True, False, False, True]


def test_the_benchmark_has_the_limited_truth():
    from proxrl_eval.benchmark import Task, run_benchmark

    task = Task(NOISY, {"max_episode_steps": 2}, ["optim"], sizes=[4000], runs=1, estimators=["MarginalProximalDR"])
    row = run_benchmark([task], progress=False).iloc[0]
    assert (row.truth, row.estimate) == (pytest.approx(3.862, abs=5e-4), pytest.approx(3.862, abs=0.6))


def test_harmless_wrappers_change_nothing(noisy):
    class Labelled(wrappers.RecordEpisodeStatistics):
        label = "ward 3"

    env = wrappers.RenderCollection(gym.make(NOISY, render_mode="rgb_array"))
    assert_same_log(collect(wrappers.Autoreset(Labelled(wrappers.FlattenObservation(env))), 20), collect(noisy, 20))


def test_a_fixed_function_of_the_rewards_stays_exact(noisy, optim):
    doubled = wrappers.TransformReward(noisy, lambda reward: 2 * reward)
    assert audit(doubled, optim).limits["ProximalDR"] == pytest.approx(13.64456)
    np.testing.assert_array_equal(collect(doubled, 20).rewards, 2 * collect(noisy, 20).rewards)
    assert policy_value(wrappers.TransformReward(wrappers.ClipReward(doubled, -9, -5), abs)) == pytest.approx(15)
    assert policy_value(noisy, optim) == pytest.approx(6.82228)


def test_any_other_function_of_the_rewards_is_simulated(noisy, optim):
    for env in (gym.make("ProxRL/Drift-v0", horizon=3), gym.make("ProxRL/RandomPOMDP-v0")):
        assert policy_value(wrappers.ClipReward(env, 50, 60), n_episodes=9) == 150
    assert (collect(wrappers.ClipReward(env, 50, 60), 9).steps.prior_rewards == 50).all()
    rng = np.random.default_rng(0)
    assert_worth(wrappers.TransformReward(noisy, lambda reward: reward + rng.exponential()), optim, 6.82228 + 3)


def test_other_wrappers_are_stepped(noisy, optim):
    assert_worth(Fee(noisy), None, 3.75744 - 6)
    assert_worth(Fee(gym.make(NOISY, max_episode_steps=2)), optim, 3.862 - 3)
    assert_worth(Contrary(noisy), lambda seen: 1 - optim(seen), 6.82228)
    stacked = wrappers.FlattenObservation(wrappers.FrameStackObservation(noisy, 2, padding_type="zero"))
    expected = policy_value(noisy, FrameStackPolicy(changes_frames, 2))
    assert_worth(stacked, changes_frames, expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("ProxRL/SepsisTwoView-v0"),
        lambda: gym.make(NOISY, observation="index"),
        lambda: gym.make("ProxRL/Ward-v0", n_context=4, discharge=False),
        lambda: confound("CartPole-v1", always(0), context=[1]),
    ],
)
def test_a_stepped_log_keeps_its_roles_and_leaves_the_environment_alone(make):
    env, untouched = Fee(make(), most=2), Fee(make())
    env.reset(seed=0)
    untouched.reset(seed=0)
    data, plain = collect(env, 70), collect(env.unwrapped, 2)
    assert_same_log(data, collect(env, 70))
    assert (data.labels, data.context) == (plain.labels, plain.context)
    assert data.oracle.states.shape == (140, *plain.oracle.states.shape[1:])
    assert not data.steps.terminated.any()
    np.testing.assert_array_equal(env.step(1)[0], untouched.step(1)[0])


def test_changed_columns_are_no_longer_context_and_new_ones_are_named(sepsis):
    shift = np.eye(sepsis.observation_space.shape[0])[1]
    data = collect(wrappers.TransformObservation(sepsis, lambda seen: seen + shift, None), 5)
    assert set(collect(sepsis, 2).context) - set(data.context) == {1}
    space = spaces.Dict(symbol=spaces.Discrete(3))
    env = wrappers.TransformObservation(gym.make(NOISY), lambda seen: {"symbol": seen.argmax()}, space)
    assert collect(env, 5).labels.observations == ("symbol=0", "symbol=1", "symbol=2")


def locked(env):
    env = Fee(env)
    env.lock = threading.Lock()
    return env


def one_action(env):
    env = Contrary(env)
    env.action_space = spaces.Discrete(1)
    return env


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: audit(Fee(env), always(0)), "audit .* Fee"),
        (lambda env: register("Test/Fee-v0", Fee(env)), "register .* Fee"),
        (lambda env: collect(Fee(env), 2, policy=np.full((3, 2), 0.5)), "array .* Fee"),
        (lambda env: target_policy(wrappers.FrameStackObservation(env, 2), "optim"), "FrameStackObservation"),
        (lambda env: ExactEvaluator(wrappers.NormalizeReward(env)), "NormalizeReward keeps running statistics"),
        (lambda env: collect(wrappers.TransformReward(env, lambda r: env.np_random.random()), 2), "reads the env"),
        (lambda env: collect(locked(env), 2), "Fee cannot be copied"),
        (lambda env: collect(one_action(env), 2), "Contrary the actions"),
        (lambda env: collect(Endless(env), 2), "Endless an episode outlasts"),
        (lambda env: policy_value(wrappers.vector.ClipReward(gym.make_vec(NOISY, 2), 0, 1)), "ClipReward wraps a vec"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(noisy, call, message):
    with pytest.raises(ValueError, match=message):
        call(noisy)
