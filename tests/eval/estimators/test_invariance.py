"""Every estimator moves as the truth does when a log is recoded."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxrl_envs import collect
from proxrl_eval import MarginalProximalDR, MeanReward
from proxrl_eval.benchmark import FQE
from tests.eval.estimators import test_weights
from tests.eval.estimators.logs import read, visits
from tests.eval.streaming.logs import soft
from tests.helpers import always, assert_near, changed

# The oracle is the default estimator, on other columns.
CASES = {name: each for name, each in test_weights.CASES.items() if name != "StateOracle"}
QUICK = settings(max_examples=2)


@cache
def case(name):
    estimator, log, policy = CASES[name]
    if isinstance(estimator, FQE):
        pytest.importorskip("d3rlpy")
    return estimator, log()[:600], policy


def as_an_outcome(data, outcomes):
    rewards = np.zeros(len(data.steps.rewards))
    rewards[data.steps.last] = outcomes
    return changed(data, rewards=rewards, prior_rewards=None if data.prior_rewards is None else 0 * data.prior_rewards)


def estimate(name, data):
    return case(name)[0].fit(data).estimate(case(name)[2])


@cache
def of_the_outcome(name):
    data = case(name)[1]
    outcomes = 1.0 * (data.steps.returns() > np.median(data.steps.returns()))
    return outcomes, estimate(name, as_an_outcome(data, outcomes))


@pytest.mark.parametrize("name", CASES)
@QUICK
@given(st.floats(-1e3, 1e3).filter(lambda x: abs(x) > 0.1))
def test_a_constant_added_to_each_outcome(name, constant):
    outcomes, before = of_the_outcome(name)
    after = estimate(name, as_an_outcome(case(name)[1], outcomes + constant))
    assert after.value == pytest.approx(before.value + constant, abs=2e-3)
    assert after.stderr == pytest.approx(before.stderr, abs=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_a_mirrored_outcome(name):
    outcomes, died = of_the_outcome(name)
    alive = estimate(name, as_an_outcome(case(name)[1], 1 - outcomes))
    # A network starts from the same weights for both, which are not mirrored.
    assert alive.value == pytest.approx(1 - died.value, abs=0.1 if name == "FQE" else 0.01)
    assert alive.improvement().value == pytest.approx(-died.improvement().value, abs=0.1 if name == "FQE" else 0.01)


@pytest.mark.parametrize("name", CASES)
@QUICK
@given(st.floats(-1e3, 1e3), st.booleans())
def test_a_constant_column_or_a_copy(name, value, copies):
    (estimator, data, policy), before = case(name), of_the_outcome(name)[1]
    data, width = as_an_outcome(data, of_the_outcome(name)[0]), data.steps.n_columns
    views = {
        key: np.column_stack([x, x[:, 0] if copies else np.full(len(x), value, x.dtype)])
        for key, x in data.steps.arrays.items()
        if "observations" in key
    }
    context = (*data.context, *[width] * (0 in data.context))
    after = estimator.fit(changed(data, context=context, **views)).estimate(lambda seen: policy(seen[:, :width]))
    assert after.value == pytest.approx(before.value, abs=1e-6)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from(["context:", "", "private:"]))
def test_columns_of_noise(seed, role):
    table = visits()
    wider = table.assign(**{f"{role}noise_{i}": np.random.default_rng([seed, i]).random(len(table)) for i in range(3)})
    before, after = (MarginalProximalDR().fit(read(x)).estimate(always(1)) for x in (table, wider))
    assert after.value == pytest.approx(before.value, abs=0.15)
    assert not after.warnings


@pytest.mark.parametrize("where", ["first", "last"])
@pytest.mark.parametrize("estimator", [MarginalProximalDR(), MeanReward()], ids=["default", "mean"])
@QUICK
@given(st.floats(10, 1e4))
def test_a_constant_added_to_a_return_of_many_rewards(estimator, where, constant):
    data = collect(gym.make("ProxRL/Ward-v0"), 600)  # whose episodes end at any step
    rewards = data.steps.rewards.copy()
    rewards[getattr(data.steps, where)] += constant
    before, after = (estimator.fit(x).estimate(soft(3)) for x in (data, changed(data, rewards=rewards)))
    assert_near(after, before.value + constant, 0.15)
    assert after.stderr == pytest.approx(before.stderr, rel=0.2)
