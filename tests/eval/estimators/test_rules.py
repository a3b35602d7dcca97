"""Logging rules that smooth features miss, and recorded propensities."""

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import collect, policy_value
from proxrl_eval import Belief, MarginalProximalDR, ProximalDR
from proxrl_eval.benchmark import PerDecisionIS
from tests.eval.estimators.logs import banded
from tests.eval.streaming.logs import sharded
from tests.helpers import always, assert_near, changed, codes

SECOND = always(1)


def chosen(result):
    return [decision.chosen for decision in result.decisions]


@pytest.mark.parametrize("frequency", [3, 6])
def test_bands_in_the_logging_rule_are_balanced(frequency):
    result = MarginalProximalDR().fit(banded(frequency)).estimate(SECOND)
    assert_near(result, 0.5, 0.06)
    assert "they join the context" in chosen(result)
    assert not result.warnings


def test_bands_that_move_no_outcome_cost_no_precision():
    result = MarginalProximalDR().fit(banded(confounds=False)).estimate(SECOND)
    assert_near(result, 0.5, 0.02)
    assert "they are dropped" in chosen(result)
    assert result.stderr < 0.008  # balancing them would give 0.01


def test_the_balance_test_measures_the_bias_that_is_left(monkeypatch):
    monkeypatch.setattr("proxrl_eval.features.rules.boosted", lambda *_, **__: None)
    result = MarginalProximalDR().fit(banded()).estimate(SECOND)
    noise = result.allowance / 3  # which is all that the interval allows for
    assert result.value - 0.5 > 0.5
    # The bands differ by 0.8 between the policy and its weights, and the fit leaves 1 - 0.8² of their effect.
    assert result.diagnostics.imbalance * noise == pytest.approx(0.8 * 0.36, rel=0.25)
    assert "imbalance" in codes(result)


@pytest.mark.parametrize("estimator", [MarginalProximalDR(), ProximalDR()], ids=["marginal", "sequential"])
def test_recorded_propensities_give_the_estimate_over_one_step(estimator):
    result = estimator.fit(banded(200, recorded=True)).estimate(SECOND)
    assert_near(result, 0.5, 0.08)
    assert result.settings == {"weights": "recorded propensities"}
    assert not result.warnings


def test_their_score_is_the_literal_doubly_robust_one():
    data = banded(n=400, recorded=True)
    fitted, steps = MarginalProximalDR().fit(data), data.steps
    model = fitted.problem._reward_model
    fit = model.means[0] + np.column_stack([np.ones(400), model.inputs.transform(steps)]) @ model.slopes[1]
    literal = fit + (steps.actions == 1) / steps.propensities * (steps.rewards - fit)
    np.testing.assert_allclose(fitted.problem._importance_sampling(SECOND, None)[0].scores, literal, atol=1e-5)


def test_they_remove_confounding_that_no_proxy_shows(noisy, optim):
    data = collect(noisy, 8000, propensities=True)
    data = changed(data, context=(0, 1, 2))
    truth, blind = policy_value(noisy, optim), changed(data, propensities=None)
    for estimator in (MarginalProximalDR(), PerDecisionIS()):
        assert_near(estimator.fit(data).estimate(optim), truth, 0.6)
        assert estimator.fit(blind).estimate(optim).value < truth - 1.5


def test_over_many_steps_they_give_way():
    data = collect(gym.make("ProxRL/NoisyObs-v0", horizon=40), 500, propensities=True)
    with_them, without = (
        MarginalProximalDR().fit(x).estimate(SECOND) for x in (data, changed(data, propensities=None))
    )
    assert with_them.value == without.value
    assert "they are not used" in chosen(with_them)


def test_beside_a_chosen_learner_they_are_a_check():
    result = MarginalProximalDR(bridges=Belief()).fit(banded(recorded=True)).estimate(SECOND)
    assert (result.settings["bridges"], result.warnings) == ("belief", ())


@pytest.mark.parametrize("recorded", [False, True])
def test_both_stream(recorded, tmp_path):
    data = banded(recorded=recorded)
    streamed, whole = (MarginalProximalDR().fit(x).estimate(SECOND) for x in (sharded(data, tmp_path), data))
    assert streamed.value == pytest.approx(whole.value, abs=0.01)
    assert streamed.settings == whole.settings


def test_the_command_states_what_such_an_estimate_rests_on(proxrl):
    banded(n=1000, recorded=True).to_table("log.csv")
    said = " ".join(proxrl("evaluate log.csv --always 1").split())
    assert "The recorded propensities are the true chances" in said
    assert "no room for hidden confounding" in said
    assert "no confounding to bound" in proxrl("evaluate log.csv --always 1 --sensitivity 0.02,0.02", fails=True)
