"""Any Gymnasium environment, confounded."""

import pickle
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env, data_equivalence

import proxrl_envs
from proxrl_envs import collect, confound, monte_carlo_value, policy_value
from proxrl_envs.data.spaces import column_names
from proxrl_envs.models.noisy_cartpole import SPREAD, NoisyCartPole
from proxrl_envs.models.pool import COPIES

TAXI = max(env_id for env_id in gym.registry if env_id.startswith("Taxi-"))


def coin(states):
    return np.full((len(states), 2), 0.5)


def first(states):
    return np.zeros(len(states), int)


class Counter(gym.Env):
    """Pays its action, shows its step, and is cut off after `cut` steps. It counts the copies in use."""

    open = most = 0

    def __init__(self, cut=99, actions=None):
        self.observation_space = spaces.Box(0, 99, (1,))
        self.action_space, self.cut, self.t = actions or spaces.Discrete(2, start=5), cut, None

    def reset(self, *, seed=None, options=None):
        Counter.open += self.t is None
        Counter.most, self.t = max(Counter.most, Counter.open), 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert action in self.action_space
        self.t += 1
        return np.full(1, self.t, np.float32), np.sum(action), False, self.t == self.cut, {}

    def close(self):
        Counter.open -= self.t is not None


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", TAXI, "Acrobot-v1", "MountainCar-v0", "Blackjack-v1"])
def test_check_env_is_silent_and_a_seed_gives_one_log(env_id):
    n = gym.make(env_id).action_space.n
    env = confound(env_id, lambda states: np.full((len(states), n), 1 / n), horizon=6)
    log = collect(env, 8, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=env_id != "Blackjack-v1")
    again, other = collect(env, 8, seed=1), collect(env, 8, seed=2)
    for name in ("observations", "private", "actions", "rewards"):
        np.testing.assert_array_equal(getattr(log, name), getattr(again, name))
    np.testing.assert_array_equal(log.oracle.states, again.oracle.states)
    assert not np.array_equal(log.oracle.states, other.oracle.states)


def test_the_state_is_the_wrapped_observation_and_the_noise_is_as_asked():
    env = confound("CartPole-v1", coin, noise=[9, 0.1, 0.2, 0.3], private_noise=0.5, context=[0])
    data = collect(env, 300)
    states, steps = data.oracle.states, data.steps
    assert steps.context == (0,)
    np.testing.assert_allclose((steps.observations - states).std(0), [0, 0.1, 0.2, 0.3], rtol=0.05)
    np.testing.assert_allclose((steps.private - states[:, 1:]).std(0), 0.5, rtol=0.05)
    reached = np.roll(states, -1, axis=0)
    reached[steps.lengths.cumsum() - 1] = data.oracle.final_states
    np.testing.assert_allclose(NoisyCartPole().step(states, steps.actions, None).states, reached, atol=1e-5)
    observation, info = env.reset(seed=0)
    assert (info["state"].shape, info["state"][0]) == ((4,), observation[0])
    for options in ({"private_noise": None}, {"context": range(4)}):
        assert collect(confound("CartPole-v1", coin, **options), 2).private is None


def test_confounded_cartpole_has_the_values_of_noisy_cartpole():
    model = NoisyCartPole()
    env = confound("CartPole-v1", model.logging, 0.3 * SPREAD, horizon=60, policies=model.policies, truth_episodes=500)
    policy = proxrl_envs.target_policy(env, "shaky")
    expected = monte_carlo_value(gym.make("ProxRL/NoisyCartPole-v0", horizon=60), policy, n_episodes=5000).value
    assert policy_value(env, policy) == pytest.approx(expected, abs=2)


def test_wrappers_apply_and_the_users_object_is_left_alone():
    def make():
        env = gym.wrappers.TransformReward(gym.make("CartPole-v1", max_episode_steps=4), lambda reward: 3 * reward)
        env = gym.wrappers.NormalizeObservation(env)
        env.reset(seed=0)
        return env

    own, untouched = make(), make()
    env = confound(own, coin, truth_episodes=10)
    log = collect(env, 3)
    assert policy_value(env) == 12
    assert data_equivalence(own.step(1), untouched.step(1), exact=True)
    env.reset(seed=0)
    np.testing.assert_array_equal(collect(env, 3).observations, log.observations)  # though a wrapper keeps statistics


@pytest.mark.parametrize(("horizon", "length", "terminated"), [(2, 2, True), (3, 3, True), (5, 3, False)])
def test_truncation_is_a_cut_off_unless_it_is_the_horizon(horizon, length, terminated):
    env = confound(Counter(cut=3), first, horizon=horizon)
    data = collect(env, COPIES + 1)
    assert set(data.steps.lengths) == {length}
    assert set(data.steps.terminated) == {terminated}
    assert set(data.steps.rewards) == {5}  # action 0 is the first of the wrapped environment's
    envs, flags = gym.make_vec(env.spec, 2), [(False, False)] * (length - 1) + [(terminated, not terminated)]
    env.reset(seed=0)
    envs.reset(seed=0)
    assert [env.step(0)[2:4] for _ in flags] == flags
    both = [*flags, (False, False), *flags]
    assert [tuple(flag[1] for flag in envs.step([0, 1])[2:4]) for _ in both] == both


def test_copies_are_bounded_and_closed():
    Counter.open = Counter.most = 0
    env = confound(Counter, coin, horizon=2)
    collect(env, 5 * COPIES)
    assert (Counter.open, Counter.most) == (0, COPIES)
    with pytest.raises(ZeroDivisionError):
        collect(env, 5, policy=lambda seen: 1 / 0)
    assert Counter.open == 0
    envs = gym.make_vec(env.spec, 3)
    for _ in range(3):
        env.reset()
        envs.reset()
        for _ in range(7):
            envs.step([0, 1, 0])
    assert Counter.open == 4
    env.close()
    envs.close()
    assert Counter.open == 0


def test_a_running_episode_survives_a_collect_and_a_pickle():
    env = confound(gym.make("CartPole-v1"), coin)
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    collect(env, 3)
    assert data_equivalence(env.step(1), twin.step(1), exact=True)


def test_column_names_follow_gymnasiums_flattening():
    pair = spaces.Tuple([spaces.Discrete(2, start=3), spaces.Box(0, 9, (2,))])
    space = spaces.Dict(pair=pair, dials=spaces.MultiDiscrete([2, 1], start=[1, 0]), lamp=spaces.MultiBinary(1))
    flat = spaces.flatten(space, {"pair": (4, np.array([7, 8])), "dials": np.array([1, 0]), "lamp": np.array([1])})
    assert dict(zip(column_names(space), flat, strict=True)) == {
        **{"pair[0]=3": 0, "pair[0]=4": 1, "pair[1][0]": 7, "pair[1][1]": 8},
        **{"dials[0]=1": 1, "dials[0]=2": 0, "dials[1]=0": 1, "lamp": 1},
    }


def test_several_choices_are_numbered_as_their_combinations():
    env = confound(Counter(actions=spaces.MultiDiscrete([2, 3], start=[10, 0])), first, horizon=6)
    env.reset(seed=0)
    assert [env.step(action)[1] for action in range(6)] == [10, 11, 12, 11, 12, 13]


def test_registering(monkeypatch):
    monkeypatch.setitem(gym.registry, "Test/Counter-v0", None)
    del gym.registry["Test/Counter-v0"]
    proxrl_envs.register(
        "Test/Counter-v0", confound(Counter(), coin, horizon=4, policies={"first": first}, truth_episodes=9)
    )
    env = gym.make("Test/Counter-v0", render_mode="ansi")
    assert policy_value(env, proxrl_envs.target_policy(env, "first")) == 20
    assert gym.make_vec("Test/Counter-v0", 3).reset(seed=0)[1]["state"].tolist() == [[0]] * 3
    env.reset(seed=0)
    assert "True state" in env.render()


def test_a_d3rlpy_algorithm_logs_and_is_scored():
    d3rlpy = pytest.importorskip("d3rlpy")
    from proxrl_eval import ExactEvaluator

    algo = d3rlpy.algos.DQNConfig().create()
    algo.build_with_env(gym.make("CartPole-v1"))
    env = confound("CartPole-v1", algo, horizon=3, truth_episodes=10)
    data = collect(env, 10)
    np.testing.assert_array_equal(data.steps.actions, algo.predict(data.oracle.states))
    assert ExactEvaluator(env)(algo) == 3


def locked():
    env = Counter()
    env.lock = threading.Lock()
    return env


def spoiled(**change):
    wrapper = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda reward: change.get("reward", reward))
    return gym.wrappers.TransformObservation(wrapper, lambda seen: change.get("observation", seen), None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"env": "Pendulum-v1"}, "doses must have shape"),
        ({"env": "Blackjack-v1"}, "no time limit"),
        ({"env": gym.make_vec("CartPole-v1", 2)}, "single Gymnasium environment"),
        ({"env": locked()}, "cannot be copied"),
        ({"env": lambda one=Counter(): one}, "new environment at each call"),  # noqa: B008
        ({"env": spoiled(reward=np.nan)}, "rewards must be finite"),
        ({"env": spoiled(observation=np.full(4, np.inf))}, "observations must be finite"),
        ({"env": spoiled(observation=np.zeros(3))}, "3 columns"),
        ({"logging_policy": "greedy"}, "logging_policy must be"),
        ({"logging_policy": lambda states: 0}, "logging_policy: .* shape"),
        ({"noise": [1, 2]}, "each of the 4 columns"),
        ({"private_noise": -1}, "private_noise must be"),
        ({"context": [4]}, "context must be"),
        ({"context": 0}, "context must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"policies": [first]}, "policies must map"),
        ({"truth_episodes": 1}, "truth_episodes must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        collect(confound(**{"env": "CartPole-v1", "logging_policy": coin} | change), 2)
