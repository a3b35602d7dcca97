"""The factored learner against true values, and the logs that it leaves to others."""

from dataclasses import replace

import numpy as np
import pytest

from proxrl_envs import collect, policy_value, target_policy
from proxrl_eval import Estimate, Factored, Kernel, MarginalProximalDR, ProximalDR
from tests.eval.bridges.factored.models import Plant
from tests.helpers import ByStep, always, assert_near, changed


@pytest.mark.parametrize("features", [True, False])
def test_sepsis_rules_far_from_the_log(sepsis, features):
    data = collect(sepsis, 10_000, seed=0)
    fitted = MarginalProximalDR().fit(data if features else changed(data, action_features=None))
    for name in ("no-treatment", "antibiotics", "all-treatments"):
        result = fitted.estimate(target_policy(sepsis, name))
        assert_near(result, policy_value(sepsis, target_policy(sepsis, name)), 0.75)
    assert result.settings["levels"] == (2, 2, 2, 2, 2, 3, 3, 5)
    assert "a model of each variable" in result.settings["reason"]


def test_it_beats_the_kernel_and_needs_no_allowance_for_smoothing():
    plant = Plant()
    data, truths = plant.log(3000), [plant.value([action] * 4) for action in range(8)]
    fits = (MarginalProximalDR(bridges=bridges).fit(data) for bridges in (None, Kernel()))
    ours, kernel = ([fitted.estimate(always(action)) for action in range(8)] for fitted in fits)
    errors = [np.linalg.norm(np.subtract([each.value for each in results], truths)) for results in (ours, kernel)]
    assert errors[0] < 0.7 * errors[1]
    assert all(0.6 * wide.stderr < each.stderr < wide.stderr for each, wide in zip(ours, kernel, strict=True))


@pytest.mark.parametrize("paid_on_arrival", [True, False])
def test_discounts_steps_and_a_horizon_beyond_the_log(paid_on_arrival):
    plant, actions = Plant((3, 3, 2, 2), 2, paid_on_arrival=paid_on_arrival, noise=0.3), (0, 3, 1, 1, 2, 0)
    fitted = MarginalProximalDR(bridges=Factored(), gamma=0.8, horizon=6).fit(plant.log(8000))
    assert_near(fitted.estimate(ByStep(actions)), plant.value(actions, 0.8), 0.15)


def test_a_wrong_model_moves_the_value_only_so_far():
    data = Plant().log(1000)
    fitted, kernel = (MarginalProximalDR(bridges=bridges).fit(data) for bridges in (Factored(), Kernel()))
    fit, target = fitted.bridges(1), fitted.problem.target(always(7))
    bridges = fit.evaluate.__self__
    wrong = replace(
        fit, evaluate=replace(bridges, model=replace(bridges.model, rewards=bridges.model.rewards + 100)).evaluate
    )
    found, expected = fitted.problem.conclude(wrong.scores(target)), kernel.estimate(always(7))
    assert found.value == pytest.approx(expected.value + 3 * Estimate(found.scores).stderr, abs=0.01)


def test_variables_that_move_together_are_left_to_the_kernel():
    assert MarginalProximalDR().fit(Plant(shock=0.1).log(3000)).estimate(always(0)).settings["bridges"] == "kernel"


def test_a_law_with_no_structure_is_left_to_the_kernel():
    plant = Plant((4, 4, 4), 2)
    vars(plant)["law"] = np.random.default_rng(0).dirichlet(np.full(64, 0.02), (64, 4))
    assert MarginalProximalDR().fit(plant.log(1000)).estimate(always(0)).settings["bridges"] == "kernel"


OBSTACLES = {
    "not context": lambda data: changed(data, context=(0, 1, 2, 3)),
    "final observation": lambda data: changed(data, final_observations=None),
    "many values": lambda data: changed(data, observations=np.random.default_rng(0).random((1200, 5))),
    "single variable": lambda data: changed(
        data, observations=data.steps.observations[:, [0] * 5], final_observations=np.zeros((300, 5))
    ),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_a_log_that_it_cannot_fit(reason):
    data = OBSTACLES[reason](Plant().log(300))
    with pytest.raises(ValueError, match=reason):
        MarginalProximalDR(bridges=Factored()).fit(data)
    assert MarginalProximalDR().fit(data).estimate(always(0)).settings["bridges"] != "factored"


def test_it_needs_pooled_steps():
    for estimator in (ProximalDR(bridges=Factored()), MarginalProximalDR(bridges=Factored(), stationary=False)):
        with pytest.raises(ValueError, match="pools the steps"):
            estimator.fit(Plant().log(300))
