"""Continuous actions in the one engine."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from proxrl_envs import Rule, Shards, Shift, Trajectories, collect, target_policy
from proxrl_eval import Kernel, MarginalProximalDR, MeanReward, NoProxy, ProximalDR, ProximalEvaluator, compare
from proxrl_eval.benchmark import Task, run_benchmark
from proxrl_eval.bridges.recursion import backward
from tests.helpers import assert_near, changed, codes

WARD = gym.make("ProxRL/WardDose-v0")


@cache
def ward():
    return MarginalProximalDR().fit(collect(WARD, 5000, 2))


def give(*dose):
    return lambda seen: np.tile(dose, (len(seen), 1))


def test_it_is_right_on_the_ward_where_the_ordinary_answer_is_not():
    for name, truth in {"low": -2.35, "high": -3.84, "by-context": -1.85, "by-lab": -2.12}.items():
        assert_near(ward().estimate(target_policy(WARD, name)), truth, 0.5)
    assert_near(ward().estimate(Shift(0.1)).improvement(), -0.34, 0.08)
    assert ward().estimate(Shift(0)).improvement().interval() == pytest.approx((0, 0), abs=1e-9)
    ordinary = MarginalProximalDR(reduction=NoProxy()).fit(ward().problem.data)
    assert ordinary.estimate(Rule("0.25")).value > -2.35 + 1


def test_the_score_is_that_of_a_loop_over_steps_with_each_folds_fit():
    """Without proxies it is V(first) + sum of w (r + V(next) - Q), for Q and w linear in the features."""
    rng, n = np.random.default_rng(0), 300
    x, dose = rng.normal(size=(n, 2)), rng.random((n, 2))
    data = Trajectories(x[..., None], dose, x * dose + rng.normal(size=(n, 2)), context=[0], action_bounds=(0, 1))
    fitted = MarginalProximalDR(stationary=True).fit(data)
    bridges, target = fitted.bridges(1).evaluate.__self__, fitted.problem.target(lambda seen: expit(seen[:, 0]))
    found, sample = bridges.forward(target), bridges.batches.sample.sample
    rows, products = found.batches.sample.rows, bridges.encoder.products
    logged, literal = rows.blocks.features[rows.blocks.place].astype(float), np.zeros(n)
    amounts = products.basis.features(products.basis.code(expit(x.ravel())))
    chosen, own = logged.copy(), products.transform(logged, amounts)
    chosen[:, len(products.by_slope) :][:, : own.shape[1]] = own
    (stage,), leverage = found.operator.stages, 1 + rows.leverage[rows.blocks.place]
    for step, following, (paid, onward), values in backward(found.operator, found.visits[0], 1.0, 2):
        on_reward, on_rest = stage.reward(found.visits[step]), stage.continuation(found.visits[step])
        for row, k in enumerate(sample.fold.repeat(2)):
            here, reward = logged[row], sample.outcomes[row, 0]
            term = (here @ on_reward[k, 0]) * (reward - here @ paid[k, 0])
            if row % 2 == 0:
                term += (
                    (here @ on_rest[k, 0])
                    * sample.cells.onward[row]
                    * (chosen[row + 1] @ following[k, 0] - here @ onward[k, 0])
                )
            literal[row // 2] += term / leverage[row] + (step == row % 2 == 0) * (chosen[row] @ values[k, 0])
    np.testing.assert_allclose(bridges.evaluate(target)[0].forms["dr"], literal, atol=2e-3)


@cache
def two_doses():
    """The reward is x a - (a - 0.6)^2 + a b / 10 - 2 u, and u raises both doses."""
    rng, n = np.random.default_rng(0), 20_000
    u, x = rng.normal(size=(2, n))
    a, b = expit(0.7 * u + rng.normal(size=n)), 10 * expit(0.5 * u + rng.normal(size=n))
    seen, private = np.column_stack([x, u + 0.5 * rng.normal(size=n)]), u + 0.5 * rng.normal(size=n)
    reward = x * a - (a - 0.6) ** 2 + a * b / 10 - 2 * u + 0.3 * rng.normal(size=n)
    arrays = (each[:, None] for each in (seen, np.column_stack([a, b]), reward))
    data = Trajectories(*arrays, private=private[:, None, None], context=[0], action_bounds=([0, 0], [1, 10]))
    return MarginalProximalDR().fit(data)


def test_doses_of_two_dimensions_given_drawn_or_for_a_subgroup():
    fitted, rng = two_doses(), np.random.default_rng(0)
    assert_near(fitted.estimate(give(0.8, 3)), 0.24 - 0.04, 0.08)
    assert_near(fitted.estimate(give(0.8, 3), where=lambda first: first[:, 0] > 0), 0.2 + 0.8 * 0.798, 0.1)
    with pytest.warns(UserWarning, match="samples its doses"):
        drawn = fitted.estimate(
            lambda seen: np.column_stack([rng.choice([0.1, 0.9], len(seen)), np.full(len(seen), 5)])
        )
    assert_near(compare(drawn, fitted.estimate(give(0.5, 5))), -0.16, 0.07)
    assert_near(fitted.estimate(Shift([0, 1]), where=lambda first: first[:, 0] > 0).improvement(), 0.05, 0.02)


def test_a_dose_that_the_log_hardly_shows_warns_and_a_shift_says_where_it_stops():
    rng, n = np.random.default_rng(0), 3000
    x = rng.normal(size=(n, 1))
    dose = (50 + 15 * x + 3 * rng.normal(size=(n, 1))).clip(0, 100)
    fitted = MarginalProximalDR().fit(
        Trajectories(x[..., None], dose, 0.1 * dose + rng.normal(size=(n, 1)), context=[0], action_bounds=(0, 100))
    )
    assert "unsupported_actions" in codes(fitted.estimate(Rule("50")))
    assert not fitted.estimate(Rule("90 if x0 > 2.5 else 10 if x0 < -2.5 else 52 + 15 * x0")).warnings
    assert f"at {np.mean(dose > 70):.1%} of the steps" in str(fitted.estimate(Shift(30)))


def test_it_has_curves_bounds_and_a_dose_response():
    shifted = ward().estimate(Shift(-0.1))
    assert shifted.curve().values[-1] == shifted.value
    assert 0 < shifted.improvement().robustness < 0.2
    response = ward().dose_response([0.25, 0.75])
    assert response.estimates[1].value == ward().estimate(target_policy(WARD, "high")).value
    assert len(response.plot().axes) == 2


def test_the_units_of_a_dose_do_not_matter():
    data = collect(WARD, 600)
    other = changed(data, actions=1000 * data.steps.actions - 5, action_bounds=(-5, 4000))
    values = [MarginalProximalDR().fit(log).estimate(give(dose)).value for log, dose in ((data, 0.4), (other, 395))]
    assert values[0] == pytest.approx(values[1], abs=0.01)


def test_it_streams_and_allows_for_drop_out(tmp_path):
    data = collect(gym.make("ProxRL/WardDose-v0", private=False, n_context=2), 1200).without_oracle()
    data = Trajectories.from_steps(replace(data.steps, terminated=data.terminated & (np.arange(1200) % 3 > 0)))
    data[:600].save(tmp_path / "a.npz"), data[600:].save(tmp_path / "b.npz")
    for policy in (give(0.5), Shift(0.1)):
        streamed, loaded = (MarginalProximalDR().fit(log).estimate(policy) for log in (Shards(tmp_path), data))
        assert streamed.value == pytest.approx(loaded.value, abs=0.05)
    assert MeanReward().fit(data).estimate().value == pytest.approx(loaded.value - loaded.improvement().value)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (give(1.2), "within the action bounds, 0 to 1; got 1.2"),
        (give(np.nan), "within the action bounds"),
        (give(0.5, 0.5), r"must have shape \(\d+,\)"),
        (Rule("lab_1 > 0"), "is no dose"),
        (Shift([1, 2]), "a shift must be one number"),
    ],
)
def test_what_is_no_dose_is_refused(policy, cause):
    with pytest.raises(ValueError, match=cause):
        ward().estimate(policy)


def test_those_who_need_the_other_kind_of_action_say_so(log):
    for estimator in (ProximalDR(), MarginalProximalDR(bridges=Kernel())):
        with pytest.raises(ValueError, match=r"needs discrete actions.*MarginalProximalDR takes them"):
            estimator.fit(ward().problem.data)
    with pytest.raises(ValueError, match="a shift needs continuous actions"):
        MarginalProximalDR().fit(log).estimate(Shift(1))


@pytest.mark.parametrize("name", ["BC", "TD3PlusBC", "IQL", "CQL", "SAC"])
def test_the_evaluator_scores_continuous_algorithms_and_leaves_training_alone(d3rlpy, name):
    data = collect(gym.make("ProxRL/WardDose-v0", n_context=2), 150)
    evaluator, weights = ProximalEvaluator(data), []
    for evaluators in ({}, {"proximal": evaluator}):
        d3rlpy.seed(0)
        algo = getattr(d3rlpy.algos, f"{name}Config")(
            action_scaler=d3rlpy.preprocessing.MinMaxActionScaler(), batch_size=8
        ).create()
        quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
        algo.fit(data.to_d3rlpy(), 4, 2, evaluators=evaluators, **quiet)
        weights.append(algo.predict(data.steps.observations))
    assert np.array_equal(*weights)
    by_hand = MarginalProximalDR().fit(data).estimate(algo.predict)
    assert evaluator.history[-1].estimate.value == pytest.approx(by_hand.value, abs=1e-3)


def test_an_algorithm_without_a_scaler_is_clipped_with_a_warning(d3rlpy, log):
    data = collect(gym.make("ProxRL/WardDose-v0", n_context=2), 150)
    d3rlpy.seed(0)
    (algo := d3rlpy.algos.SACConfig().create()).build_with_dataset(data.to_d3rlpy())
    with pytest.warns(UserWarning, match="MinMaxActionScaler"):
        ProximalEvaluator(changed(data, actions=data.steps.actions + 1, action_bounds=(1, 2)))(algo)
    with pytest.raises(ValueError, match="SAC has continuous actions, and these are discrete"):
        ProximalEvaluator(log)(algo)


def test_the_benchmark_has_its_peers(d3rlpy):
    from proxrl_eval.benchmark import FQE

    task = Task(
        "ProxRL/WardDose-v0",
        {"horizon": 1, "confounding": 0},
        ["high"],
        sizes=[3000],
        runs=1,
        estimators=["BinnedDoses", "StateOracle"],
    )
    rows = run_benchmark([task], {"FQE": FQE(n_steps=400)}, progress=False)
    assert list(rows.failure) == [""] * 3
    np.testing.assert_allclose(rows.estimate, rows.truth, atol=0.15)


def test_the_command_takes_shifts_rules_columns_and_constants(proxrl):
    rng, n = np.random.default_rng(0), 4000
    x = rng.normal(size=n)
    dose = 50 + 8 * x + 12 * rng.normal(size=n)
    pd.DataFrame({"X": x, "A": dose, "P": dose + 5, "Y": 0.1 * dose + x + rng.normal(size=n)}).to_csv(
        "log.csv", index=False
    )
    command = "evaluate log.csv --action A --outcome Y --context X --continuous --policy-column P "
    found = json.loads(
        proxrl(command + "--shift 5 --shift -5 --rule '55 + 8 * X' --always 55 --json --report page.html")
    )
    gains = {each["policy"]: each["improvement"]["value"] for each in found["policies"]}
    assert gains == pytest.approx(
        {"shift 5": 0.5, "shift -5": -0.5, "P": 0.5, "55 + 8 * X": 0.5, "always 55": 0.5}, abs=0.08
    )
    assert "The value of each constant dose" in Path("page.html").read_text()
    assert "within the action bounds" in proxrl(command + "--always 500", fails=True)
    assert "--shift takes a number" in proxrl(command + "--shift more", fails=True)
    assert "A up to" in proxrl("check log.csv --action A --outcome Y --context X --continuous --ignore P")
