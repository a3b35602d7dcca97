import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Labels, Trajectories
from proxrl_eval import (
    Belief,
    Estimate,
    Linear,
    MarginalProximalDR,
    MeanReward,
    ProximalDR,
    ProximalEvaluator,
    SharedEmission,
    Tabular,
    compare,
)
from tests.helpers import always

LEARNERS = {"tables": Tabular(), "linear": Linear(), "belief": Belief()}
PULL, PUSH, WORTH, STAYS, GAMMA, HORIZON = 0.2, 1.0, 4.0, 0.8, 0.8, 4


@cache
def coin_log(n=10_000):
    rng = np.random.default_rng(0)
    context, actions = rng.integers(2, size=(n, 1, 2)), rng.integers(2, size=(n, 1))
    return Trajectories(context, actions, 0.5 * actions + context[..., 0] + rng.normal(size=(n, 1)), context=[0, 1])


@cache
def coin(learner="tables"):
    return MarginalProximalDR(bridges=LEARNERS[learner]).fit(coin_log())


@cache
def confounded_log(finals, n=5000):
    """A hidden sign pulls the action and pushes the reward. The next context is the action with chance `STAYS`."""
    rng = np.random.default_rng(1)
    hidden = rng.choice([-1, 1], (n, HORIZON))
    actions = 1 * (rng.random((n, HORIZON)) < 0.5 + PULL * hidden)
    context = np.column_stack([rng.integers(2, size=n), actions ^ (rng.random((n, HORIZON)) > STAYS)])
    rewards = actions + WORTH * context[:, :-1] + PUSH * hidden + rng.normal(size=(n, HORIZON))
    return Trajectories(context[:, : HORIZON + finals, None], actions, rewards, context=[0])


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_fair_coin_gives_the_known_bounds(learner):
    treat, never = (coin(learner).estimate(always(action)) for action in (1, 0))
    for result, bias in ((treat, 0.0577), (compare(treat, never), 0.0816), (treat.improvement(), 0.0577)):
        bounds = result.sensitivity(outcome=0.04, action=0.04)
        assert (result.value - bounds.low, bounds.high - result.value) == pytest.approx((bias, bias), rel=0.025)
    assert compare(treat, treat).sensitivity(outcome=0.5, action=0.5).high == 0


def test_one_step_is_the_literal_formula():
    result = coin().estimate(always(1))
    _, weights, residuals, _ = result.exposure.one_step
    s2, v2, factor = np.mean(residuals**2), np.mean(weights**2), np.sqrt(0.3 * 0.6 / 0.4)
    bounds = result.sensitivity(outcome=0.3, action=0.6)
    assert bounds.bias == pytest.approx(factor * np.sqrt(s2 * v2))
    influence = factor * (s2 * (weights**2 - v2) + v2 * (residuals**2 - s2)) / (2 * np.sqrt(s2 * v2))
    margins = [1.959964 * np.std(result.scores + sign * influence, ddof=1) / 100 for sign in (-1, 1)]
    assert bounds.interval() == pytest.approx((bounds.low - margins[0], bounds.high + margins[1]))
    assert result.sensitivity(outcome=0, action=0.5).interval(0.9) == pytest.approx(result.interval(0.9))


@pytest.mark.parametrize(
    ("learner", "finals", "stationary"),
    [("tables", 1, True), ("tables", 0, True), ("tables", 0, False), ("linear", 1, True)]
    + [("belief", 0, stationary) for stationary in (True, False)],
)
def test_several_steps_hold_the_truth_at_the_true_shares(learner, finals, stationary):
    estimator = MarginalProximalDR(bridges=LEARNERS[learner], gamma=GAMMA, stationary=stationary)
    result = estimator.fit(confounded_log(finals)).estimate(always(1))
    step = np.arange(HORIZON)
    truth = GAMMA**step @ (1 + WORTH * np.where(step, STAYS, 0.5))
    action = 4 * PULL**2
    explained = PUSH**2 * (1 - action)
    variances = explained + 1 + (step < HORIZON - 1) * (GAMMA * WORTH) ** 2 * STAYS * (1 - STAYS)
    weight_squares = np.where(step, 4 * (STAYS**2 + (1 - STAYS) ** 2), 2)
    tolerance = 0.07 if learner == "belief" else 0.03  # its actions share the context's slope, which evens the weights
    assert result.exposure.size == pytest.approx(GAMMA**step @ np.sqrt(variances * weight_squares), rel=tolerance)
    bounds = result.sensitivity(outcome=explained / variances.max(), action=action)  # the least of the steps' shares
    assert result.value - 2 * bounds.bias < bounds.low < truth < result.value - bounds.bias / 2


def test_shared_emission_has_the_spreads_of_the_state_when_its_readings_are_sharp():
    steps, rng = confounded_log(0)[:1000].steps, np.random.default_rng(3)
    reading, private = (steps.observations.astype(int) ^ (rng.random((len(steps.actions), 1)) < 0.01) for _ in "wz")
    observations = np.hstack([rng.integers(2, size=reading.shape), reading])
    data = Trajectories.from_steps(replace(steps, observations=observations, private=private))
    found, expected = (
        MarginalProximalDR(bridges=bridges, gamma=GAMMA).fit(log).estimate(always(1)).exposure.size
        for bridges, log in ((SharedEmission(), data), (Tabular(), confounded_log(0)[:1000]))
    )
    assert found == pytest.approx(expected, rel=0.07)


def test_a_comparison_over_several_steps_adds_the_biases():
    fitted = MarginalProximalDR(bridges=Tabular()).fit(confounded_log(1))
    treat, never = (fitted.estimate(always(action)) for action in (1, 0))
    biases = [each.sensitivity(outcome=0.1, action=0.1).bias for each in (treat, never, compare(treat, never))]
    assert biases[2] == pytest.approx(biases[0] + biases[1])


@pytest.mark.parametrize("order", [1, -1])
def test_the_bound_reaches_zero_at_the_robustness(order):
    gap = compare(*(coin().estimate(always(action)) for action in (1, 0)[::order]))
    bounds = gap.sensitivity(outcome=gap.robustness, action=gap.robustness)
    assert (bounds.low if order == 1 else bounds.high) == pytest.approx(0, abs=1e-12)
    assert gap.robustness == pytest.approx(0.22, abs=0.02)
    assert compare(gap, gap).robustness == 0


def test_a_subgroup_of_half_the_episodes_has_weights_twice_as_large():
    treat, never = (coin().estimate(always(action), where=lambda first: first[:, 0] == 1) for action in (1, 0))
    assert (treat.exposure.size, compare(treat, never).exposure.size) == pytest.approx((2, 8**0.5), rel=0.03)


def test_copies_in_one_cluster_leave_the_interval_as_wide():
    result = coin().estimate(always(1))
    exposure = replace(result.exposure, scores=result.exposure.scores.repeat(4))
    copied = Estimate(result.scores.repeat(4), clusters=np.arange(10_000).repeat(4), exposure=exposure)
    found, expected = (each.sensitivity(outcome=0.3, action=0.3).interval() for each in (copied, result))
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_category_is_as_strong_as_the_same_column_in_numbers():
    rng, n = np.random.default_rng(2), 4000
    ill = rng.random(n) < 0.5
    action = 1 * (rng.random(n) < 0.3 + 0.4 * ill)
    table = pd.DataFrame({"age": rng.normal(size=n), "action": action, "reward": action + ill + rng.normal(size=n)})
    logs = (
        Trajectories.from_table(table.assign(ill=x, episode=range(n)), context="*")
        for x in (1 * ill, np.where(ill, "a", "b"))
    )
    found = (MarginalProximalDR().fit(each).estimate(always(1)) for each in logs)
    numbers, labels = (each.sensitivity(outcome=0.03, action=0.03).columns for each in found)
    assert labels["ill"] == pytest.approx(numbers["ill"], abs=1e-3)
    assert labels["ill"].action == pytest.approx(0.16, abs=0.025)


def test_the_columns_shares_are_what_dropping_them_does_and_the_plot_marks_them():
    pytest.importorskip("matplotlib")
    rng, n = np.random.default_rng(2), 4000
    context = rng.choice([-1, 1], (n, 1, 2))
    actions = 1 * (rng.random((n, 1)) < 0.5 + PULL * context[..., 1])
    steps = Trajectories(
        context, actions, 3 * actions + context[..., 1] + rng.normal(size=(n, 1)), context=[0, 1]
    ).steps
    data = Trajectories.from_steps(steps, Labels(observations=("noise", "$age^$")))
    bounds = MarginalProximalDR().fit(data).estimate(always(1)).sensitivity(outcome=0.03, action=0.03)
    assert list(bounds.columns) == ["$age^$", "noise"]
    assert bounds.columns["$age^$"] == pytest.approx((0.84 / 1.84, 0.16), abs=0.025)
    assert max(bounds.columns["noise"]) < 0.003
    figure = bounds.plot()
    figure.draw_without_rendering()
    marks = {line.get_label(): tuple(line.get_xydata()[0]) for line in figure.axes[0].lines}
    assert marks["as strong as $age^$"] == bounds.columns["$age^$"][::-1]


def test_an_estimate_keeps_its_bounds_in_a_pickle():
    result = coin("belief").estimate(lambda observations: observations[:, 0].astype(int))
    assert pickle.loads(pickle.dumps(result)).robustness == result.robustness


def test_an_estimator_without_bounds_says_so():
    result, mean = coin().estimate(always(1)), MeanReward().fit(coin_log()).estimate()
    sequential = ProximalDR().fit(coin_log()[:500]).estimate(always(1))
    for each in (mean, sequential, compare(result, mean), Estimate(np.arange(3))):
        with pytest.raises(ValueError, match="cannot give sensitivity bounds"):
            each.sensitivity(outcome=0.1, action=0.1)
        with pytest.raises(ValueError, match="cannot give sensitivity bounds"):
            _ = each.robustness
    with pytest.raises(ValueError, match=r"MeanReward.*cannot give"):
        ProximalEvaluator(coin_log(), MeanReward(), sensitivity=(0.1, 0.1))


@pytest.mark.parametrize(("name", "share"), [("outcome", 3), ("outcome", np.nan), ("action", 1), ("action", -0.1)])
def test_a_bad_share_is_named(name, share):
    with pytest.raises(ValueError, match=name):
        coin().estimate(always(1)).sensitivity(**{"outcome": 0.1, "action": 0.1, name: share})


def test_the_evaluator_logs_the_lower_end_and_keeps_no_array_of_steps():
    data, estimator = confounded_log(1), MarginalProximalDR(bridges=Tabular(), horizon=1)
    evaluator = ProximalEvaluator(data, estimator, sensitivity=(0.1, 0.2), level=0.9)
    logged = [evaluator.scorers("p")["p_robust_lower"](always(action), None) for action in (1, 0)]
    assert logged == [each.estimate.sensitivity(outcome=0.1, action=0.2).interval(0.9)[0] for each in evaluator.history]
    assert evaluator.history[0].estimate.exposure.one_step is None
    assert "p_robust_lower" not in ProximalEvaluator(data, estimator).scorers("p")
    with pytest.raises(ValueError, match="two shares"):
        ProximalEvaluator(data, sensitivity=0.03)
