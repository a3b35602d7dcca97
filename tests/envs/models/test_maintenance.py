"""Maintenance against its reference values."""

import gymnasium as gym
import pytest

from proxrl_envs import collect, monte_carlo_value, target_policy

ID = "ProxRL/Maintenance-v0"


@pytest.mark.parametrize(
    ("name", "value"), {"never": -0.34, "by-vibration": 2.87, "by-faults": 2.71, None: 2.68}.items()
)
def test_reference_values(name, value):
    env = gym.make(ID)
    assert monte_carlo_value(env, name and target_policy(env, name)).value == pytest.approx(value, abs=0.05)


def test_the_worn_machines_are_serviced():
    data = collect(gym.make(ID, horizon=4, private=False), 500)
    wear, serviced = data.oracle.states[:, -1], data.steps.actions == 1
    assert (data.steps.longest, data.private, data.context) == (4, None, (0, 1, 2, 3, 4))
    assert wear[serviced].mean() > wear[~serviced].mean() + 0.4
