"""`Belief(regressor=...)`."""

import random
from functools import partial

import numpy as np
import pytest

from proxrl_eval import Belief, MarginalProximalDR
from proxrl_eval.features.flexible import by_network, by_regressor
from tests.eval.bridges.belief.models import Clinic, assert_corrected, treat, truth

pytest.importorskip("sklearn")
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline


def estimate_with(regressor, data):
    return MarginalProximalDR(bridges=Belief(regressor=regressor)).fit(data).estimate(treat)


def test_each_fold_is_predicted_by_a_fit_to_the_others():
    rng = np.random.default_rng(0)
    inputs, targets, fold = rng.standard_normal((60, 3)), rng.standard_normal((60, 2)), np.arange(60) % 3
    found = by_regressor(Ridge(), 0, inputs, targets, np.ones(60), fold).transform(inputs, fold)
    for own in (fold == k for k in range(3)):
        np.testing.assert_allclose(found[own], Ridge().fit(inputs[~own], targets[~own]).predict(inputs[own]))


def test_each_half_is_predicted_by_the_network_of_the_other():
    """The halves share a curve, and each has a level of its own, which only its own network could know."""
    rng, fold = np.random.default_rng(0), np.arange(2000) % 5
    inputs, level = rng.standard_normal((2000, 2)), np.where(fold % 2, 0.3, -0.3)
    curve = inputs[:, 0] ** 2 - 1
    found = by_network(0, inputs, (curve + level)[:, None], np.ones(2000), fold).transform(inputs, fold)[:, 0]
    assert [np.median((found - curve)[fold % 2 == half]) for half in (0, 1)] == pytest.approx([0.3, -0.3], abs=0.1)


def test_a_network_that_finds_nothing_is_not_used():
    inputs, targets = np.random.default_rng(0).standard_normal((2, 2000, 2))
    assert by_network(0, inputs, targets, np.ones(2000), np.arange(2000) % 5) is None


@pytest.mark.parametrize("flexible", [partial(by_network, 0), partial(by_regressor, KNeighborsRegressor(50), 0)])
def test_weights_decide_between_rows_that_disagree(flexible):
    rng, fold = np.random.default_rng(0), np.arange(3000) % 5
    inputs, is_heavy = rng.standard_normal((3000, 1)), rng.random(3000) < 0.5
    targets = inputs**2 + np.where(is_heavy, 1, -1)[:, None]
    found = flexible(inputs, targets, np.where(is_heavy, 1.8, 0.2), fold).transform(inputs, fold)
    assert np.median(found - inputs**2) == pytest.approx(0.8, abs=0.1)


def test_a_regressor_that_memorises_does_no_harm_and_is_left_unfitted():
    data, regressor = Clinic().log(1500), KNeighborsRegressor(1)
    assert_corrected(estimate_with(regressor, data), data, treat, truth(Clinic(), treat), 0.45)
    assert not hasattr(regressor, "n_features_in_")


def test_an_unseeded_regressor_repeats_and_leaves_the_global_generators_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002

    data, regressor = Clinic(horizon=1).log(500, True), make_pipeline(ExtraTreesRegressor(2, max_depth=3))
    before = states()
    first, second = (estimate_with(regressor, data).scores for _ in range(2))
    assert states() == before
    assert regressor[0].random_state is None
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(first, estimate_with(None, data).scores)


@pytest.mark.parametrize("regressor", [Ridge, "ridge"])
def test_what_is_no_regressor_is_refused(regressor):
    with pytest.raises(TypeError, match="scikit-learn regressor"):
        Belief(regressor=regressor)
