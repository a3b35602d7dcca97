import pickle
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit

from proxrl_envs import Trajectories, collect, policy_value, target_policy
from proxrl_eval import Kernel, MarginalProximalDR, NoProxy, ProximalDR, SharedEmission, Target
from proxrl_eval.bridges.emission.bridges import ClassOperator, _smoother
from proxrl_eval.bridges.emission.calibration import Calibrated
from proxrl_eval.bridges.emission.readings import see_through
from proxrl_eval.bridges.recursion import forward
from proxrl_eval.decisions import Record
from proxrl_eval.roles.cells import Cells
from tests.helpers import always, assert_near


def clinic(n=3000, treat=None, drift=0.0):
    """Six flags, and a hidden illness that two tests show. The second outcome proxy is the first plus a flag."""
    rng, rows = np.random.default_rng(0), []
    flags, ill, present = rng.random((n, 6)) < 0.5, rng.random(n) < 0.4, np.ones(n, bool)
    for _ in range(3):
        test, other = ill ^ (rng.random(n) < 0.15 + drift * flags[:, 1]), ill ^ (rng.random(n) < 0.15)
        seen = np.column_stack([flags, test, 1 * test + flags[:, 0]])
        action = rng.random(n) < expit(3 * ill + flags[:, 2] - 2) if treat is None else treat(seen)
        reward = (1 - 4.0 * ill + action * (2 * ill - 0.5) + flags[:, 3] + rng.normal(0, 0.3, n)) * present
        rows.append((seen, 1 * action, reward, other[:, None], present))
        present = present & (rng.random(n) > 0.1 + 0.1 * ill)
        ill, flags = rng.random(n) < 0.2 + ill * (0.6 - 0.3 * action), flags ^ (rng.random((n, 6)) < 0.1)
    seen, actions, rewards, private, present = (np.stack(each, 1) for each in zip(*rows, strict=True))
    return Trajectories(seen, actions, rewards, private=private, lengths=present.sum(1), context=range(6))


@cache
def fitted():
    return MarginalProximalDR(gamma=0.9).fit(clinic())


@pytest.mark.parametrize("policy", [always(0), always(1), lambda seen: 1 * (seen[:, 6] > 0)])
def test_the_default_chooses_it_and_finds_the_truth(policy):
    result = pickle.loads(pickle.dumps(fitted())).estimate(policy)
    assert (result.settings["bridges"], result.settings["n_classes"], result.warnings) == ("shared emission", 2, ())
    assert_near(result, clinic(100_000, policy).steps.returns(0.9).mean(), 0.45)


def test_the_ordinary_answer_is_far_off_there():
    ordinary = MarginalProximalDR(gamma=0.9, reduction=NoProxy()).fit(clinic()).estimate(always(0))
    assert ordinary.value - clinic(100_000, always(0)).steps.returns(0.9).mean() > 0.8


def test_sepsis_with_two_views():
    env = gym.make("ProxRL/SepsisTwoView-v0")
    policy = target_policy(env, "trust-reading")
    result = MarginalProximalDR().fit(collect(env, 5000)).estimate(policy)
    assert result.settings["n_classes"] == 3
    assert_near(result, policy_value(env, policy), 0.35)


def test_the_default_passes_it_over_when_a_reading_is_worse_in_some_contexts():
    assert MarginalProximalDR().fit(clinic(drift=0.3)).estimate(always(0)).settings["bridges"] == "belief"


def test_a_total_is_seen_through_and_a_second_reading_is_not():
    context, first, second = np.random.default_rng(0).integers(2, size=(3, 200))
    assert see_through(np.column_stack([first + context, first]), context).size == 2
    assert see_through(np.column_stack([first + context, first, second]), context).size == 4


def test_the_mixed_regression_is_a_gaussian_process_posterior(sepsis):
    rng, data = np.random.default_rng(0), collect(sepsis, 30, seed=0)
    cells = Cells.of(data.steps, NoProxy().proxies(data))
    model = Kernel(n_features=40).basis(cells, 90, rng, Record()).regression
    model = type(model)(model.features[:20], model.actions, model.spans, model.ridge, 0.3)
    context, classes, outcome = rng.integers(10, size=90), rng.dirichlet([1, 1], 90), rng.normal(size=90)
    mixture = np.zeros((90, 10, 2, 8))
    mixture[np.arange(90), context, :, data.steps.actions] = classes
    mixture = mixture.reshape(90, -1)
    pairs = [(i, j) for j, span in enumerate(model.spans) for i in range(span.start, span.stop)][1:]
    design = np.column_stack([np.outer(model.features[:, i], model.actions[:, j]).ravel() for i, j in pairs])
    prior = design @ design.T / model.ridge + 1e6 + 0.3 * np.eye(160)
    expected = prior @ mixture.T @ np.linalg.solve(mixture @ prior @ mixture.T + np.eye(90), outcome)
    smooth = _smoother(model, classes, context * 8 + data.steps.actions, np.ones(90))
    np.testing.assert_allclose(smooth((outcome @ mixture).reshape(20, 8)).ravel(), expected, atol=1e-4)


def test_the_weighting_and_regression_forms_are_adjoint():
    """On the training folds, weighting the rewards must give the value that the regression gives."""
    bridges = fitted().bridges(1).evaluate.__self__
    fold = bridges.folds[0]
    training = np.setdiff1d(np.arange(len(bridges.censoring)), fold.rows)
    own = fold._replace(rows=training)
    forms = replace(bridges, folds=[own]).evaluate(Target.of(always(1), 2))[0].forms
    assert forms["is"].sum() == pytest.approx(forms["reg"].sum(), rel=1e-5)


def calibrated(weights):
    """Two classes, read twice, whose chances turn on one column."""
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(4000), rng.normal(size=4000)])
    ill = rng.random(4000) < expit(2 * columns[:, 1])
    symbols = [1 * (ill ^ (rng.random(4000) < 0.15)) for _ in range(2)]
    return Calibrated.of(np.full((4000, 2), 0.5), columns, symbols, weights, [np.array([[0.8, 0.2], [0.2, 0.8]])] * 2)


def test_the_influence_is_the_change_in_a_value_when_steps_are_reweighted(monkeypatch):
    monkeypatch.setattr("proxrl_eval.bridges.emission.calibration._TOLERANCE", 1e-9)
    fit = calibrated(np.ones(4000))
    slopes = np.outer(1 + fit.columns[:, 1], [0, 1]) + np.outer(fit.symbols[0], [2, 0])
    influence = fit.influence(slopes)
    for direction in np.sign(influence), 1.0 * (influence > 0.1):
        up, down = (np.vdot(slopes, calibrated(1 + step * direction).classes) for step in (0.01, -0.01))
        assert influence @ direction == pytest.approx((up - down) / 0.02, rel=0.15)


def test_each_score_holds_its_episodes_influence_through_the_posterior():
    """The summed scores are linear in the posterior, so a difference gives their gradient exactly."""
    bridges, target, asked = fitted().bridges(1).evaluate.__self__, Target.of(always(1), 2), []
    posterior, first = bridges.posterior, bridges.sample.cells.steps.first
    marker, shift = np.random.default_rng(0).normal(size=(2, len(posterior.classes)))

    def scores(influence):
        known = SimpleNamespace(
            classes=posterior.classes, influence=lambda slopes: asked.append(slopes.copy()) or influence
        )
        return replace(bridges, posterior=known).evaluate(target)[0].forms["dr"]

    without = scores(0 * marker)
    np.testing.assert_allclose(scores(marker) - without, np.add.reduceat(marker, first), atol=1e-9)
    # The gradient holds each step's weights still, so they are taken from the same posterior.
    change = 1e-5 * np.outer(shift, [1, -1])
    paid = bridges.evaluate(target)[0].weights
    moved = replace(bridges, posterior=SimpleNamespace(classes=posterior.classes + change, influence=lambda _: 0))
    passes = []
    for fold in bridges.folds:
        operator = ClassOperator(fold, bridges.state, lambda step: np.tile([0, 1.0], (len(bridges.state), 1)))
        passes.append((operator, [0 * weights[1] for _, weights in forward(operator, fold.starts, 0.9, 3)]))
    still = replace(
        bridges, posterior=SimpleNamespace(classes=posterior.classes, influence=lambda s: asked.append(s) or 0)
    )
    difference = moved._scores(passes, paid, 0).forms["dr"].sum() - still._scores(passes, paid, 0).forms["dr"].sum()
    assert difference == pytest.approx(np.vdot(asked[-1], change), rel=1e-4)


def test_refusals(log):
    with pytest.raises(ValueError, match="cannot tell 3 classes apart"):
        MarginalProximalDR(bridges=SharedEmission(n_classes=3)).fit(clinic(500))
    with pytest.raises(ValueError, match="from 2 to 16 values"):
        MarginalProximalDR(bridges=SharedEmission()).fit(collect(gym.make("ProxRL/GaussianObs-v0"), 100))
    with pytest.raises(TypeError, match="only MarginalProximalDR"):
        ProximalDR(bridges=SharedEmission()).fit(log)
