"""Estimates from samples, against exact values."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import Trajectories, collect, policy_value, target_policy
from proxrl_eval import VMM, MarginalProximalDR, ProximalDR, TabularMDP
from tests.helpers import (
    always,
    assert_near,
    changed,
    codes,
    soft,
    two_state_env,
    without_prior,
)

BOTH = pytest.mark.parametrize("estimator", [ProximalDR, MarginalProximalDR])


@BOTH
@pytest.mark.parametrize(("horizon", "tolerance"), [(1, 0.15), (2, 0.3), (3, 0.45)])
def test_discounts_and_shorter_horizons(estimator, horizon, tolerance, log, optim):
    result = estimator(gamma=0.8, horizon=horizon).fit(log).estimate(optim)
    assert_near(result, policy_value(gym.make("ProxRL/NoisyObs-v0", horizon=horizon), optim, 0.8), tolerance)
    assert (result.horizon, result.warnings) == (horizon, ())


@pytest.mark.parametrize(("horizon", "tolerance"), [(3, 0.6), (20, 3.5)])
def test_pooling_needs_no_prior_step_and_no_final_observation(log, optim, horizon, tolerance):
    bare = changed(without_prior(log), final_observations=None)
    truth = policy_value(gym.make("ProxRL/NoisyObs-v0", horizon=horizon), optim)
    assert_near(MarginalProximalDR(horizon=horizon).fit(bare).estimate(optim), truth, tolerance)


@BOTH
@pytest.mark.parametrize(
    ("stop", "cut", "final"), [(0.3, 0, True), (0, 0.3, True), (0.3, 0.3, False), (0.3, 0.3, True)]
)
def test_terminations_act_as_a_discount_and_cut_offs_do_not(estimator, stop, cut, final):
    env, rng = two_state_env(horizon=4), np.random.default_rng(0)
    full = collect(env, 40_000, seed=2)
    stops, cuts = (rng.geometric(rate or 1e-9, len(full)) for rate in (stop, cut))
    data = Trajectories(
        full.observations[:, : 4 + final],
        full.actions,
        full.rewards + 3,
        lengths=np.minimum(np.minimum(stops, cuts), 4),
        terminated=stops <= cuts,
        prior_observations=full.prior_observations,
        prior_actions=full.prior_actions,
        prior_rewards=full.prior_rewards + 3,
    )
    result = estimator().fit(data).estimate(soft)
    truth = policy_value(env, soft, 1 - stop) + 3 * ((1 - stop) ** np.arange(4)).sum()
    assert_near(result, truth, 0.35 if estimator is MarginalProximalDR else 0.6 if stop else 1.0)
    assert not codes(result.improvement())
    logged = policy_value(env, None, 1 - stop) + 3 * ((1 - stop) ** np.arange(4)).sum()
    assert result.value - result.improvement().value == pytest.approx(logged, abs=0.15)


def test_a_reward_at_the_last_step_is_right_unpooled(log, optim):
    data = changed(log, rewards=(log.rewards * [0, 0, 1]).ravel())
    truth = 6.82228 - policy_value(gym.make("ProxRL/NoisyObs-v0", horizon=2), optim)
    assert_near(MarginalProximalDR(stationary=False).fit(data).estimate(optim), truth, 0.6)


@BOTH
def test_more_observations_than_states_and_noisy_rewards(estimator):
    env = gym.make("ProxRL/RandomPOMDP-v0", instance=1, horizon=2)
    data, policy = collect(env, 30_000, seed=0), target_policy(env, "greedy")
    result, truth = estimator().fit(data).estimate(policy), policy_value(env, policy)
    assert_near(result, truth, 0.4)
    assert abs(TabularMDP().fit(data).estimate(policy).value - truth) > 0.4


@BOTH
def test_continuous_observations(estimator):
    env = gym.make("ProxRL/GaussianObs-v0")
    policy = target_policy(env, "optim")
    result = estimator().fit(collect(env, 4000, seed=0)).estimate(policy)
    assert_near(result, policy_value(env, policy), 0.85)
    assert result.settings["bridges"] == ("kernel" if estimator is ProximalDR else "belief")
    assert result.stderr < 1


def test_sepsis_is_invariant_to_the_units_and_order_of_columns(sepsis):
    data, policy = collect(sepsis, 10_000, seed=0), target_policy(sepsis, "mdp-greedy")
    result = MarginalProximalDR().fit(data).estimate(policy)
    assert_near(result, policy_value(sepsis, policy), 0.65)
    assert result.improvement().interval()[1] < 0
    scale = 2.0 ** np.arange(-7, 7)
    columns = np.concatenate([(data.observations * scale)[..., ::-1], np.full((len(data), 4, 1), 5.0)], axis=2)
    other = MarginalProximalDR().fit(Trajectories(columns, data.actions, data.rewards, context=range(15)))
    assert other.estimate(lambda o: policy(o[:, 13::-1] / scale)).value == pytest.approx(result.value, abs=0.09)


@BOTH
@pytest.mark.parametrize("continuous", [False, True])
def test_context_beside_proxies(estimator, continuous, log, optim):
    rng = np.random.default_rng(0)
    age = rng.random(len(log)) if continuous else rng.integers(2, size=len(log))
    data = Trajectories(
        np.dstack([log.observations, np.tile(age[:, None], 4)]),
        log.actions,
        log.rewards + age[:, None],
        context=[3],
        prior_observations=np.column_stack([log.prior_observations, age]),
        prior_actions=log.prior_actions,
        prior_rewards=log.prior_rewards + age,
    )
    result = estimator().fit(data).estimate(lambda o: optim(o[:, :3]))
    assert_near(result, 6.82228 + 1.5, 0.7)
    assert result.stderr < 1


@pytest.mark.parametrize(
    "estimator", [MarginalProximalDR(score="is"), ProximalDR(), ProximalDR(score="is"), ProximalDR(solver=VMM())]
)
def test_the_level_of_the_rewards_only_shifts_the_value(estimator, log, optim):
    raised = changed(log, rewards=log.steps.rewards + 1e4, prior_rewards=log.prior_rewards + 1e4)
    low, high = (pickle.loads(pickle.dumps(estimator.fit(data))).estimate(optim) for data in (log, raised))
    np.testing.assert_allclose(high.scores - 3e4, low.scores, atol=1e-5)
    assert f"{high.interval()[0]:.2f} to" in str(high)


@BOTH
def test_cut_offs_may_depend_on_what_is_observed(estimator):
    rng, n = np.random.default_rng(0), 20_000
    state, stops = rng.integers(2, size=n), rng.geometric(0.2, n)
    cuts = np.where(state == 1, rng.geometric(0.4, n), 99)
    rewards, lengths = np.tile(state[:, None], 4), np.minimum(np.minimum(stops, cuts), 4)
    data = Trajectories(rewards, 0 * rewards, rewards, lengths=lengths, terminated=stops <= cuts, context=[0])
    assert_near(estimator().fit(data).estimate(always(0)), 0.5 * (0.8 ** np.arange(4)).sum(), 0.055)
