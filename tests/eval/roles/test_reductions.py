"""Which part of a log serves as which proxy, and what a policy may then read."""

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import FrameStackPolicy, Trajectories, collect, policy_value
from proxrl_envs.env import POMDPEnv
from proxrl_eval import MarginalProximalDR, PreviousStep, PriorObservation, Proxies, ProximalDR, TwoViews, audit
from tests.helpers import ByStep, Grudge, assert_near, changes_frames, codes, soft, two_state_env, unlike_views_model

BOTH = pytest.mark.parametrize("estimator", [ProximalDR, MarginalProximalDR])


@BOTH
@pytest.mark.parametrize(
    ("private", "reduction", "policy"),
    [
        (False, None, ByStep((1, 0, 1))),
        (False, PriorObservation(2), FrameStackPolicy(changes_frames, 2)),
        (True, None, FrameStackPolicy(changes_frames, 2)),
    ],
)
def test_policies_that_read_the_step_or_a_window(estimator, private, reduction, policy):
    env = two_state_env(private=private)
    result = estimator(reduction=reduction).fit(collect(env, 20_000, seed=0)).estimate(policy)
    assert_near(result, policy_value(env, policy), 0.35 if estimator is MarginalProximalDR else 0.75)


def test_a_whole_history_under_two_views():
    env = two_state_env(private=True)
    result = ProximalDR().fit(collect(env, 20_000, seed=0)).estimate(Grudge())
    assert_near(result, policy_value(env, Grudge()), 0.55)
    assert result.reduction == TwoViews()


@pytest.mark.parametrize("estimator", [ProximalDR, MarginalProximalDR])
def test_two_views_serve_where_the_previous_step_says_nothing(estimator):
    env = two_state_env(private=True, transition=np.full((2, 2, 2), 0.5), prior_step=True)
    data = collect(env, 20_000)
    assert_near(
        estimator().fit(data).estimate(soft), policy_value(env, soft), 0.3 if estimator is MarginalProximalDR else 0.5
    )
    assert "weak_proxies" in codes(estimator(reduction=PreviousStep()).fit(data).estimate(soft))


@BOTH
def test_a_users_reduction_sees_no_oracle_and_a_policy_no_private_view(estimator, optim):
    data, shown = collect(gym.make("ProxRL/NoisyObs-v0", private_noise=0.2), 5000), []

    class LikeliestPrivate:
        allows = TwoViews().allows

        def proxies(self, data):
            assert data.oracle is None
            return Proxies(data.steps.private.argmax(1)[:, None])

    def policy(observations):
        shown.append(observations.shape[1:])
        actions = optim(observations)
        observations[:] = 0  # must not reach the fit
        return actions

    fitted = estimator(reduction=LikeliestPrivate()).fit(data)
    assert (
        fitted.estimate(policy).value
        == fitted.estimate(policy).value
        == pytest.approx(estimator().fit(data).estimate(optim).value)
    )
    assert set(shown) == {(3,)}


def test_the_private_view_is_the_action_proxy():
    data = collect(POMDPEnv(unlike_views_model()), 100)
    np.testing.assert_array_equal(TwoViews().proxies(data).action_proxy, data.steps.private)


@BOTH
def test_the_two_views_are_not_interchangeable(estimator):
    env, mirror = POMDPEnv(unlike_views_model()), POMDPEnv(unlike_views_model(swapped=True))
    truth, mirrored, data = policy_value(env, soft), policy_value(mirror, soft), collect(env, 20_000)
    assert truth - mirrored > 3
    assert_near(estimator().fit(data).estimate(soft), truth, 0.35)
    assert audit(env, soft).limits[estimator.__name__] == pytest.approx(truth)
    swapped = Trajectories(data.private, data.actions, data.rewards, private=data.observations)
    assert_near(estimator().fit(swapped).estimate(soft), mirrored, 0.5)
