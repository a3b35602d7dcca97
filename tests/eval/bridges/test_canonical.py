"""The default bridges: their features, their settings and their limits."""

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import Steps, Trajectories, collect, policy_value
from proxrl_eval import Kernel, MarginalProximalDR, Tabular
from tests.helpers import always, assert_near, changed


@pytest.mark.parametrize("ordered", [True, False])
def test_a_rounded_measurement_is_smoothed_and_arbitrary_codes_are_not(log, ordered):
    rng = np.random.default_rng(0)
    spelling = np.arange(60) if ordered else rng.permutation(60)

    def blurred(seen):
        return spelling[20 * seen.argmax(1) + rng.integers(20, size=len(seen))]

    views = {name: blurred(getattr(log.steps, name)) for name in ("observations", "prior_observations")}
    result = MarginalProximalDR().fit(changed(log, final_observations=None, **views)).estimate(always(0))
    assert (result.settings["proxy_features"][1] < 60) == ordered
    assert_near(result, policy_value(gym.make("ProxRL/NoisyObs-v0"), always(0)), 0.15)


def test_an_expert_can_set_the_kernel(sepsis):
    bridges = Kernel(bandwidth=3.0, ridge=0.5, n_features=50)
    result = MarginalProximalDR(bridges=bridges).fit(collect(sepsis, 500, seed=0)).estimate(always(6))
    assert result.settings == {"bridges": "kernel", "bandwidth": (3.0,) * 14, "ridge": 0.5, "n_features": 50}


def test_one_very_long_episode_is_cheap_or_refused(monkeypatch):
    monkeypatch.setattr("proxrl_eval.bridges.transitions._MAX_WEIGHTS", 200_000)
    rng = np.random.default_rng(0)
    lengths = np.append(rng.geometric(0.5, 5_000), 2_000)
    actions, offsets = rng.integers(2, size=lengths.sum()), np.append(0, lengths.cumsum())
    apart = np.where(np.arange(len(actions)) < offsets[-2], 0, np.arange(len(actions)))
    data = Trajectories.from_steps(Steps(offsets, apart, actions, 1.0 * actions, n_actions=2, context=(0,)))
    estimator = MarginalProximalDR(bridges=Tabular())

    alike = changed(data, observations=np.zeros(len(actions)))
    assert_near(estimator.fit(alike).estimate(always(1)), lengths.mean(), 0.2)  # the long episode adds 0.4
    with pytest.raises(ValueError, match="shorter horizon"):
        estimator.fit(changed(data, terminated=np.zeros(len(data), bool)))
    fitted = estimator.fit(data)  # most episodes end soon, so only the pass itself finds the long chain
    with pytest.raises(ValueError, match="shorter horizon"):
        fitted.estimate(always(1))
