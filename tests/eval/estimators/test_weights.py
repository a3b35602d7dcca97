"""Sampling weights, in every estimator."""

import json
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxrl_envs import Trajectories, collect, policy_value, target_policy
from proxrl_eval import (
    VMM,
    Belief,
    Factored,
    Kernel,
    Linear,
    MarginalProximalDR,
    MeanReward,
    ProximalDR,
    SharedEmission,
    Tabular,
    TabularMDP,
    TimeIndependentSampling,
    compare,
)
from proxrl_eval.benchmark import FQE, OrdinaryDR, PerDecisionIS, StateOracle
from tests.eval.bridges.belief.models import Clinic, follow, treat
from tests.eval.bridges.emission.test_learner import clinic
from tests.eval.bridges.factored.models import Plant
from tests.eval.streaming.logs import logged, sharded
from tests.eval.streaming.logs import soft as any_soft
from tests.eval.streaming.test_fits import assert_same
from tests.helpers import always, codes, soft, two_state_env


def weighted(data, weights):
    return Trajectories.from_steps(replace(data.steps, weights=weights), data.labels, data.oracle)


def selected(data, seed=0):
    """Episodes that went badly are kept once in five, as a case-control study keeps its controls; and their weights."""
    returns = data.steps.returns()
    chance = np.where(returns > np.median(returns), 1, 0.2)
    kept = np.random.default_rng([seed, 1]).random(len(data)) < chance
    return data[kept], 1 / chance[kept]


# Clear proxies keep the noise low, and selection can bias only a reward that has noise of its own.
CLEAR_AND_NOISY = {"observation": [[0.95, 0.05], [0.05, 0.95]], "reward_noise": 3.0}


@cache
def discrete():
    return collect(two_state_env(**CLEAR_AND_NOISY), 30_000, seed=2)


CASES = {
    "tables": (MarginalProximalDR(), discrete, soft),
    "tables, apart": (MarginalProximalDR(stationary=False), discrete, soft),
    "kernel": (MarginalProximalDR(bridges=Kernel()), discrete, soft),
    "linear": (MarginalProximalDR(bridges=Linear()), lambda: Clinic().log(10_000), follow),
    "belief": (MarginalProximalDR(), lambda: Clinic(discharges=True).log(12_000, True), treat),
    "classes": (MarginalProximalDR(bridges=SharedEmission()), lambda: clinic(8000), always(1)),
    "factored": (MarginalProximalDR(bridges=Factored()), lambda: Plant().log(8000), always(7)),
    "sequential": (ProximalDR(), discrete, soft),
    "sequential, linear": (ProximalDR(bridges=Linear()), discrete, soft),
    "sequential, belief": (ProximalDR(bridges=Belief()), lambda: Clinic(horizon=2).log(8000, True), treat),
    "the paper's solver": (ProximalDR(solver=VMM()), discrete, soft),
    **{kind.__name__: (kind(), discrete, soft) for kind in (MeanReward, TabularMDP, TimeIndependentSampling)},
    **{kind.__name__: (kind(), discrete, soft) for kind in (OrdinaryDR, PerDecisionIS, StateOracle)},
    "FQE": (FQE(n_steps=400), discrete, soft),
}


@pytest.mark.parametrize("case", CASES)
def test_weights_undo_a_selection_on_the_outcome(case):
    if case == "FQE":
        pytest.importorskip("d3rlpy")
    estimator, log, policy = CASES[case]
    some, weights = selected(data := log())
    whole, mended, biased = (estimator.fit(x).estimate(policy) for x in (data, weighted(some, weights), some))
    assert abs(mended.value - whole.value) < 0.25 * abs(biased.value - whole.value), (whole, mended, biased)
    assert codes(mended) <= codes(whole)


@pytest.mark.parametrize("case", ["tables", "linear", "belief", "sequential", "the paper's solver", "TabularMDP"])
@settings(max_examples=3)
@given(st.floats(1e-20, 1e20))
def test_equal_weights_of_any_size_change_nothing(case, size):
    estimator, log, policy = CASES[case]
    data = log()[:400]
    plain, scaled = (estimator.fit(each).estimate(policy) for each in (data, weighted(data, np.full(400, size))))
    np.testing.assert_allclose(scaled.scores, plain.scores, atol=1e-3)
    assert scaled.robustness == pytest.approx(plain.robustness, rel=1e-3) if plain.exposure else not scaled.exposure


@pytest.mark.parametrize("estimator", [TabularMDP(), MeanReward(), MarginalProximalDR(bridges=Linear(), folds=1)])
def test_whole_weights_count_as_copies_and_zero_as_none(estimator):
    data = logged("Ward", 600, horizon=3) if isinstance(estimator, MarginalProximalDR) else discrete()[:600]
    counts, policy = np.arange(600) % 4, any_soft(data.n_actions)
    found, copied = (
        estimator.fit(x).estimate(policy) for x in (weighted(data, counts), data[np.arange(600).repeat(counts)])
    )
    assert found.value == pytest.approx(copied.value)
    assert found.improvement().value == pytest.approx(copied.improvement().value)
    assert found.stderr > 1.3 * copied.stderr  # copies claim a certainty that they do not have


def test_the_mean_return_of_a_subgroup_is_the_textbook_ratio():
    data = discrete()[:2000]
    weights, members = np.random.default_rng(0).exponential(size=2000), data.observations[:, 0, 0] > 0
    found = MeanReward().fit(weighted(data, weights)).estimate(where=lambda first: first[:, 0] > 0)
    returns, own = data.steps.returns()[members], weights[members]
    assert found.value == pytest.approx(mean := np.average(returns, weights=own))
    assert found.stderr == pytest.approx(np.linalg.norm(own * (returns - mean)) / own.sum(), rel=1e-3)


def test_the_interval_is_as_wide_as_weighted_estimates_vary():
    env = gym.make("ProxRL/NoisyObs-v0")
    policy = target_policy(env, "easy")
    found = [
        MarginalProximalDR().fit(weighted(*selected(collect(env, 5000, i), i))).estimate(policy) for i in range(30)
    ]
    error = np.sqrt(np.mean([(each.value - policy_value(env, policy)) ** 2 for each in found]))
    assert 0.7 < np.mean([each.stderr for each in found]) / error < 1.4


def test_sensitivity_is_that_of_the_population():
    for data, policy in (discrete(), soft), (logged("PointTreatment", 20_000), always(1)):
        estimator = MarginalProximalDR(bridges=Linear())
        whole, mended = (estimator.fit(each).estimate(policy) for each in (data, weighted(*selected(data))))
        assert mended.exposure.size == pytest.approx(whole.exposure.size, rel=0.1)


@pytest.mark.parametrize(
    ("log", "bridges", "tolerance"),
    [
        (("NoisyObs", 3000), Tabular(), 1e-7),
        (("Ward", 900), Linear(), 1e-7),
        (("PointTreatment", 3000), Linear(), 1e-7),
        (("Ward", 900), Belief(), 1e-3),
    ],
)
def test_weights_stream(log, bridges, tolerance, tmp_path):
    weights = np.random.default_rng(0).exponential(size=log[1]) * np.linspace(0.5, 2, log[1])
    weights[:50] = 0
    data, estimator = weighted(logged(*log), weights), MarginalProximalDR(bridges=bridges)
    shards = sharded(data, tmp_path, np.split(np.arange(len(data)), [50, 500]))
    streamed, held = (estimator.fit(each).estimate(any_soft(data.n_actions)) for each in (shards, data))
    assert_same(streamed, held, tolerance)
    assert streamed.exposure.size == pytest.approx(held.exposure.size, rel=0.02)
    assert MeanReward().fit(shards).estimate().value == pytest.approx(np.average(data.steps.returns(), weights=weights))


def test_a_few_heavy_episodes_are_few_episodes():
    result = MeanReward().fit(weighted(discrete()[:1000], np.where(np.arange(1000) < 20, 1e4, 1))).estimate()
    assert "few_episodes" in codes(result)
    assert "count as 20 equal ones" in result.logged.notes[-1]


def test_refusals():
    data, weights = discrete()[:100], 1.0 * (np.arange(100) == 3)
    with pytest.raises(ValueError, match="fewer than 2 episodes have a weight"):
        MeanReward().fit(weighted(data, weights))
    starts_low = data.observations[:, 0, 0] > 0
    with pytest.raises(ValueError, match="fewer than 2 episodes of the subgroup"):
        MeanReward().fit(weighted(data, 1.0 * ~starts_low)).estimate(where=lambda first: first[:, 0] > 0)
    with pytest.raises(ValueError, match="weight the episodes differently"):
        compare(*(MeanReward().fit(each).estimate() for each in (data, weighted(data, 1 + weights))))


def test_the_command(proxrl):
    some, weights = selected(discrete()[:4000])
    table = some.without_oracle().to_table()
    table.assign(w=weights[table.episode.astype(int)]).to_csv("log.csv", index=False)
    expected = MarginalProximalDR().fit(weighted(some, weights)).estimate(always(1))
    found = json.loads(proxrl("evaluate log.csv --weights w --always 1 --json"))
    assert [found["value"], found["improvement"]["value"]] == pytest.approx(
        [expected.value, expected.improvement().value]
    )
    assert "weights: w" in proxrl("evaluate log.csv --weights w --always 1")
