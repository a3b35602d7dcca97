"""Offers against its documented values."""

import gymnasium as gym
import pytest

from proxrl_envs import collect, monte_carlo_value, target_policy

ID = "ProxRL/Offers-v0"


@pytest.mark.parametrize(("name", "value"), {"none": 0.48, "suited": 0.93, "books": 0.53, None: 0.54}.items())
def test_reference_values(name, value):
    env = gym.make(ID)
    assert monte_carlo_value(env, name and target_policy(env, name), 1, 40_000).value == pytest.approx(value, abs=0.025)


def test_purchases_are_rare_and_offers_look_harmful():
    steps = collect(gym.make(ID), 2000).steps
    assert steps.n_actions == 8
    assert 0.04 < steps.rewards.mean() < 0.07
    assert steps.rewards[steps.actions > 0].mean() < 0.85 * steps.rewards[steps.actions == 0].mean()
