"""Standard errors and intervals, against the spread over seeds."""

import numpy as np
import pytest

from proxrl_envs import collect, target_policy
from proxrl_eval import Estimate, MarginalProximalDR, MeanReward, ProximalDR, TabularMDP, compare

BOTH = pytest.mark.parametrize("estimator", [ProximalDR, MarginalProximalDR])


RUNS = 80
OPTIM, EASY, LOGGING = 6.82228, 4.6947, 3.75744  # exact values in NoisyObs


@pytest.fixture(scope="module")
def logs(noisy):
    return [collect(noisy, 3000, seed) for seed in range(RUNS)]


def assert_matches_spread(results):
    """The spread of 80 runs is known to 8%, so this allows three times that on either side."""
    ratio = np.mean([result.stderr for result in results]) / np.std([result.value for result in results], ddof=1)
    assert 0.78 < ratio < 1.28


def assert_covers(results, truth, max_width):
    low, high = np.array([result.interval() for result in results]).T
    assert np.mean((low < truth) & (truth < high)) > 0.87  # three binomial deviations below 0.95
    assert np.mean(high - low) < max_width


@BOTH
def test_values_improvements_and_differences_have_honest_narrow_intervals(estimator, logs, noisy, optim):
    fits = [estimator().fit(data) for data in logs]
    values, others = ([fit.estimate(policy) for fit in fits] for policy in (optim, target_policy(noisy, "easy")))
    for results, truth in [
        (values, OPTIM),
        ([value.improvement() for value in values], OPTIM - LOGGING),
        (list(map(compare, values, others)), OPTIM - EASY),
    ]:
        assert_matches_spread(results)
        assert_covers(results, truth, max_width=1.7)


@pytest.mark.parametrize("estimator", [TabularMDP, MeanReward])
def test_the_baselines_standard_errors_match_their_spread(estimator, logs, optim):
    assert_matches_spread([estimator().fit(data).estimate(optim) for data in logs])


def test_an_interval_by_hand():
    result = Estimate(np.array([1.0, 3, 5, 7]))
    stderr = np.sqrt(20 / 3 / 4)
    assert (result.value, result.stderr) == pytest.approx((4, stderr))
    assert result.interval() == pytest.approx((4 - 1.959964 * stderr, 4 + 1.959964 * stderr))


def test_the_standard_error_of_scores_taken_in_blocks(monkeypatch):
    monkeypatch.setattr("proxrl_eval.results.estimate._BLOCK", 7)
    scores = 1e6 + np.random.default_rng(0).exponential(size=100)
    assert Estimate(scores).stderr == pytest.approx(scores.std(ddof=1) / 10)
