"""Episodes that leave the log early, and outcomes that are blank."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from proxrl_eval import Kernel, Linear, MarginalProximalDR, MeanReward, ProximalDR
from proxrl_eval.benchmark import OrdinaryDR, PerDecisionIS
from proxrl_eval.decisions import Record
from proxrl_eval.roles.follow_up import FollowUp, _logistic
from tests.eval.estimators.logs import cohort, lost_outcomes
from tests.eval.streaming.logs import sharded
from tests.helpers import always, assert_near, changed

ESTIMATORS = {
    "default": MarginalProximalDR(),
    "kernel": MarginalProximalDR(bridges=Kernel()),
    "linear": MarginalProximalDR(bridges=Linear()),
    "sequential": ProximalDR(),
    "ordinary": OrdinaryDR(),
    "importance sampling": PerDecisionIS(),
}


def coin(observations):
    return np.full((len(observations), 2), 0.5)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_drop_out_on_a_continuous_column_is_weighted_away(name):
    risk, data = cohort()
    assert data.steps.returns().mean() < risk - 0.1
    result = ESTIMATORS[name].fit(data).estimate(coin)
    assert_near(result, risk, 0.015)
    assert_near(result.improvement(), 0, 0.012)


@pytest.mark.parametrize("leaving", [lambda x: expit(x - 1.8), lambda x: 0.02 + 0.3 * (np.abs(x - 0.8) < 0.6)])
def test_so_it_is_in_the_logs_own_value(leaving):
    risk, data = cohort(leaving)
    result = MeanReward().fit(data).estimate(coin)
    assert_near(result, risk, 0.012)
    assert not result.warnings


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_blank_outcome_is_a_drop_out(name):
    result = ESTIMATORS[name].fit(lost_outcomes()).estimate(always(1))
    assert_near(result, 2, 0.25 if name == "importance sampling" else 0.15)
    assert result.value - result.improvement().value == pytest.approx(1.41, abs=0.15)
    assert any("lack their outcome" in note for note in result.logged.notes)


def test_the_hazard_is_a_logistic_regression_with_a_level_for_each_step():
    rng = np.random.default_rng(0)
    inputs, step, weights = rng.standard_normal((4000, 3)), rng.integers(3, size=4000), rng.exponential(size=4000)
    lost = rng.random(4000) < expit(inputs @ [1, -0.5, 0] - step)
    # Levels of a hundred times the size all but escape the ridge.
    design = np.hstack([inputs, 100 * np.eye(3)[step]])
    literal = LogisticRegression(C=1 / 3, fit_intercept=False, solver="newton-cholesky").fit(design, lost, weights)
    levels, slopes = _logistic(inputs, step, lost, weights, 3)
    np.testing.assert_allclose(np.append(slopes, levels / 100), literal.coef_[0], atol=1e-4)


def test_sampling_weights_count_in_it_as_copies_do():
    data = cohort(n=3000)[1]
    counts = 1 + (~data.steps.ended_early & (data.lengths < 5))
    copies = np.arange(3000).repeat(counts)
    weighted, copied = changed(data, weights=counts.astype(float)), changed(data[copies], clusters=copies)
    found, wanted, plain = (FollowUp.fit(x.steps, Record()).transform(data.steps)[1] for x in (weighted, copied, data))
    assert np.abs(found - wanted).mean() < 0.05 * np.abs(plain - wanted).mean()


@pytest.mark.parametrize("log", [lambda: cohort()[1], lost_outcomes], ids=["cut off", "blank"])
def test_it_streams(log, tmp_path):
    streamed, whole = (MarginalProximalDR().fit(x).estimate(coin) for x in (sharded(log(), tmp_path), log()))
    assert streamed.value == pytest.approx(whole.value, rel=0.01)
    assert streamed.improvement().value == pytest.approx(whole.improvement().value, abs=0.01)
