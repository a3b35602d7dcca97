"""What holds for every registered environment."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

import proxrl_envs
from proxrl_envs.models.scenario import Scenario
from tests.envs.models import walk

IDS = [env_id for env_id in proxrl_envs.environment_ids() if env_id.startswith("ProxRL/")] + [walk.ID]
pytestmark = pytest.mark.parametrize("env_id", IDS)


def brief(env_id):
    """Arguments that cut a long horizon, for the tests that take every step of many episodes."""
    return {"horizon": 3} if Scenario.of(gym.make(env_id)).horizon >= 10 else {}


def assert_mean(returns, truth):
    tolerance = {2000: 0.1, 20_000: 0.03}[len(returns)]  # relative, for the environments' rewards differ in scale
    assert np.mean(returns) == pytest.approx(truth, abs=tolerance * (1 + abs(truth)))


def has_doses(env_id):
    return isinstance(gym.make(env_id).action_space, gym.spaces.Box)


def episodes(env_id):
    return 2000 if "Pendulum" in env_id else 20_000  # whose copies are stepped one by one


def actions_of(policy, observations, envs, rng):
    if isinstance(envs.single_action_space, gym.spaces.Box):
        return policy(observations)
    target = proxrl_envs.Target.of(policy, int(envs.single_action_space.n))
    chances = target.probabilities(observations[:, None], 0)
    return (chances.cumsum(1)[:, :-1] < rng.random((len(chances), 1))).sum(1)


def first_policy(env):
    return proxrl_envs.target_policy(env, proxrl_envs.policy_names(env)[0])


@pytest.mark.parametrize("observation", ["vector", "index"])
def test_check_env_is_silent(env_id, observation):
    scenario = Scenario.of(gym.make(env_id))
    if observation == "index" and (not scenario.is_finite or scenario.model.observation.sigma):
        with pytest.raises(ValueError, match="finite model"):
            gym.make(env_id, observation=observation)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*symmetric and normalized")  # Pendulum's own torques run from -2 to 2
        check_env(gym.make(env_id, observation=observation).unwrapped)


def test_info_keeps_its_keys_and_a_pickle_goes_on_alike(env_id):
    env = gym.make(env_id)
    _, info = env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    outcome = env.step(1)
    assert outcome[4].keys() == info.keys() >= {"state"}
    assert ("logging_probabilities" in info) != has_doses(env_id)
    assert data_equivalence(outcome, twin.step(1), exact=True)


def test_single_rollouts_agree_with_the_true_value(env_id):
    env, rng = gym.make(env_id, **brief(env_id)), np.random.default_rng(0)
    policy = first_policy(env) if has_doses(env_id) else None
    env.reset(seed=0)
    returns = np.zeros(2000)
    for episode in range(len(returns)):
        (seen, info), ended = env.reset(), False
        while not ended:
            if policy:
                action = policy(seen[None])[0]
            else:
                action = int((info["logging_probabilities"].cumsum()[:-1] < rng.random()).sum())
            seen, reward, ended, truncated, info = env.step(action)
            returns[episode] += reward
            assert not truncated
    assert_mean(returns, proxrl_envs.policy_value(env, policy, n_episodes=2 * episodes(env_id)))


def test_vector_rollouts_agree_with_the_true_value_across_an_autoreset(env_id):
    options, rng = brief(env_id), np.random.default_rng(0)
    env, envs = gym.make(env_id, **options), gym.make_vec(env_id, episodes(env_id), **options)
    policy, horizon, rows = first_policy(env), Scenario.of(env).horizon, np.arange(episodes(env_id))
    observations, _ = envs.reset(seed=0)
    returns = np.zeros((3, len(rows)))  # of the first episode, the second, and all later ones
    episode, steps, ended = np.zeros_like(rows), np.zeros_like(rows), np.zeros(len(rows), bool)
    for _ in range(2 * horizon + 1):
        fresh, steps = ended, np.where(ended, 0, steps + 1)
        observations, rewards, ended, truncated, _ = envs.step(actions_of(policy, observations, envs, rng))
        returns[np.minimum(episode, 2), rows] += rewards
        episode += ended
        assert ended[steps == horizon].all()
        assert not truncated.any()
        assert not rewards[fresh].any()
        assert not ended[fresh].any()
        assert observations in envs.observation_space
    assert episode.min() >= 2
    truth = proxrl_envs.policy_value(env, policy, n_episodes=2 * episodes(env_id))
    for each in returns[:2]:
        assert_mean(each, truth)


def test_collect_agrees_with_the_true_value(env_id):
    env = gym.make(env_id, horizon=4)
    for policy in (None, first_policy(env)):
        data = proxrl_envs.collect(env, episodes(env_id), seed=0, policy=policy)
        assert data.steps.longest <= 4
        truth = proxrl_envs.policy_value(env, policy, gamma=0.9, n_episodes=2 * episodes(env_id))
        assert_mean(data.steps.returns(0.9), truth)


def test_rendering(env_id):
    text, picture = (gym.make(env_id, render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, picture):
        env.reset(seed=0)
    before = picture.render()
    for env in (text, picture):
        env.step(1)
    assert "After step 1" in text.render()
    assert picture.render().shape == before.shape
    assert (picture.render() != before).any()
    envs = gym.make_vec(env_id, 2, render_mode="ansi")
    envs.reset(seed=0)
    envs.step([0, 1])
    assert ["After step 1" in frame for frame in envs.render()] == [True, True]


def test_misuse_is_refused(env_id):
    env, envs = gym.make(env_id, horizon=1).unwrapped, gym.make_vec(env_id, 2)
    for call in (lambda: env.step(0), lambda: envs.step([0, 0])):
        with pytest.raises(ResetNeeded, match="before reset"):
            call()
    env.reset(seed=0)
    envs.reset(seed=0)
    for action in (99, "a", None, np.nan, [0, 0]) if has_doses(env_id) else (-1, 99, 0.5, "0", None, [0]):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
        with pytest.raises(ValueError, match="actions"):
            envs.step([action, action])
    env.step(np.int32(0))
    with pytest.raises(ResetNeeded, match="ended"):
        env.step(0)
    with pytest.raises(ValueError, match="horizon"):
        gym.make(env_id, horizon=0)
