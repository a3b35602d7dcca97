"""Risks, curves, ratios, the effect on the treated, and rules that read the previous action."""

import json
import pickle
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from proxrl_envs import Rule, Shards, Trajectories, collect, target_policy
from proxrl_eval import Belief, Kernel, Linear, MarginalProximalDR, MeanReward, Tabular, compare
from proxrl_eval.results import risks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NEVER, ALWAYS = Rule("0"), Rule("1")
OPTIONS = {"action": "A", "event": "status=1", "competing": "status=2", "context": "*"}


def cohort(n, seed=0, rule=None, once=False):
    """Treatment is kept once begun. The ill are treated and drop out; under a `rule`, nobody drops out."""
    rng, rows = np.random.default_rng(seed), []
    ill, before, followed = rng.normal(size=n), np.zeros(n, bool), np.ones(n, bool)
    for step in range(5):
        chosen = rule(ill, before) if rule else before | (rng.random(n) < expit(ill - 0.8))
        before = before if once and step else chosen & np.ones(n, bool)
        other = rng.random(n) < expit(0.5 * ill - 2.5)
        died = ~other & (rng.random(n) < expit(0.9 * ill - 2.2 - 0.8 * before - 0.15 * step))
        rows.append(
            pd.DataFrame({"episode": range(n), "step": step, "L": ill, "A": 1 * before, "status": died + 2 * other})[
                followed
            ]
        )
        followed = followed & ~died & ~other & ((rng.random(n) > expit(ill - 2.5)) | bool(rule))
        ill = 0.8 * ill - 0.3 * before + 0.6 * rng.normal(size=n)
    return pd.concat(rows, ignore_index=True)


def true_curve(rule, **options):
    table = cohort(200_000, 9, rule, **options)
    return np.bincount(table.step, table.status == 1).cumsum() / 200_000


@cache
def fitted(once=False):
    return MarginalProximalDR().fit(Trajectories.from_table(cohort(12_000, once=once), **OPTIONS))


@pytest.mark.parametrize(
    ("text", "rule", "once"),
    [
        ("1", lambda ill, before: True, False),
        ("L > 0.5 or previous_action == 1", lambda ill, before: (ill > 0.5) | before, False),
        ("L > 0.5", lambda ill, before: ill > 0.5, True),
    ],
)
def test_risk_curves_are_right_despite_drop_out_and_a_competing_event(text, rule, once):
    estimate = fitted(once).estimate(Rule(text))
    curve = estimate.curve()
    np.testing.assert_allclose(curve.values, true_curve(rule, once=once), atol=0.013)
    assert (np.diff(curve.values) >= 0).all()
    assert curve.values[-1] == estimate.value
    assert 0 < curve.low[-1] < estimate.interval()[0] < estimate.interval()[1] < curve.high[-1] < curve.low[-1] + 0.06
    assert curve.logged[-1] == pytest.approx(estimate.value - estimate.improvement().value)


@pytest.mark.parametrize("competing", [None, "status=2"])
def test_with_no_covariates_curves_are_kaplan_meiers_and_aalen_johansens(competing):
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=500)
    times = np.array([rng.geometric(chance, 500) for chance in (0.1 - 0.04 * arm, 0.04, 0.03 + 0.05 * arm)])
    time, status = times.min(0).clip(max=9), np.array([1, 2, 0])[times.argmin(0)] * (times.min(0) <= 9)
    table = pd.DataFrame({"A": arm, "time": 7 * time, "status": status})
    fit = MarginalProximalDR().fit(Trajectories.from_table(table, **OPTIONS | {"competing": competing}, time="time"))
    for action, policy in enumerate((NEVER, ALWAYS)):
        free, risk, literal = 1.0, 0.0, []
        for week in range(1, 10):
            at_risk = (arm == action) & (time >= week)
            first, other = (np.mean((time == week)[at_risk] & (status == code)[at_risk]) for code in (1, 2))
            risk, free = risk + free * first, free * (1 - first - other * bool(competing))
            literal.append(risk)
        curve = fit.estimate(policy).curve()
        np.testing.assert_allclose(curve.values, literal, atol=1e-4)
        assert curve.times.tolist() == list(range(7, 64, 7))


@pytest.mark.parametrize("learner", [Tabular(), Kernel(), Linear(), Belief()], ids=type)
def test_each_point_is_the_estimate_at_that_horizon(noisy, optim, learner):
    data = collect(noisy, 2000)
    curve = MarginalProximalDR(bridges=learner, gamma=0.9).fit(data).estimate(optim).curve()
    for horizon in (1, 2):
        alone = MarginalProximalDR(bridges=learner, gamma=0.9, horizon=horizon).fit(data).estimate(optim)
        assert curve.values[horizon - 1] == pytest.approx(alone.value, abs=0.05 if learner == Belief() else 1e-6)
        assert curve.logged[horizon - 1] == pytest.approx(data.steps.returns(0.9, horizon).mean())


def test_a_payment_at_the_end_is_no_part_of_earlier_horizons():
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(1500, 3))
    data = Trajectories(rng.normal(size=(1500, 3, 1)), actions, actions + np.array([0, 0, 50]), context=[0])
    np.testing.assert_allclose(MarginalProximalDR().fit(data).estimate(ALWAYS).curve().values, [1, 2, 53], atol=0.02)


def test_curves_of_differences_and_of_what_cannot_give_one():
    first, second = (fitted().estimate(policy) for policy in (ALWAYS, NEVER))
    gap = compare(first, second).curve([2, 5])
    np.testing.assert_allclose(gap.values, (first.curve().values - second.curve().values)[[1, 4]])
    assert first.curve().plot()._repr_png_().startswith(b"\x89PNG")
    for estimate in (
        pickle.loads(pickle.dumps(gap._points[-1])),
        MeanReward().fit(fitted().problem.data).estimate(NEVER),
    ):
        with pytest.raises(ValueError, match="cannot give a curve"):
            estimate.curve()
    action = [1]
    estimate = fitted().estimate(lambda seen: np.full(len(seen), action[0]))
    action[0] = 0
    with pytest.raises(ValueError, match="the policy has changed"):
        estimate.curve()


def test_a_ratio_of_common_risks_has_the_delta_methods_interval():
    first, second = (fitted().estimate(policy) for policy in (ALWAYS, NEVER))
    ratio, logs = compare(first, second).ratio, first.scores / first.value - second.scores / second.value
    assert ratio.value == first.value / second.value
    np.testing.assert_allclose(
        ratio.interval(), ratio.value * np.exp(np.array([-1.96, 1.96]) * stats.sem(logs)), rtol=0.03
    )
    assert compare(first, first).interval() == (0, 0)
    with pytest.raises(ValueError, match="a ratio needs two values"):
        _ = first.ratio


def test_an_arm_with_no_events_is_not_certain():
    rng = np.random.default_rng(1)
    x, treated = rng.normal(size=2000), np.arange(2000) % 4 == 0
    table = pd.DataFrame({"x": x, "A": 1 * treated, "Y": (rng.random(2000) < 0.004) & ~treated})
    fit = MarginalProximalDR().fit(Trajectories.from_table(table, action="A", outcome="Y", context="*"))
    none, some = fit.estimate(ALWAYS), fit.estimate(NEVER)
    assert none.interval() == pytest.approx((0, 3.84 / 504), abs=0.001)
    assert (none.warnings, some.interval()[0] > 0) == ((), True)
    assert compare(none, some).interval()[1] > 0
    assert compare(none, some).ratio.interval()[1] > 1


@given(st.integers(0, 300), st.integers(1, 300))
def test_the_interval_of_a_plain_share_is_wilsons(events, others):
    size = events + others
    share, expected = events / size, stats.binomtest(events, size).proportion_ci(method="wilson")
    low, high = risks.score_interval(share, np.sqrt(share * (1 - share) / size), size, stats.norm.ppf(0.975))
    assert (low, high) == pytest.approx(tuple(expected), abs=1e-9)


def treated_gain_more(n, discrete, seed=0):
    """The effect is 1 + 2 u, and those with u = 1 are treated four times as often: 2.6 among the treated."""
    rng = np.random.default_rng(seed)
    u = rng.integers(2, size=n)
    w, z = (u ^ (rng.random((2, n)) < 0.1)) if discrete else u + 0.4 * rng.normal(size=(2, n))
    action = rng.random(n) < 0.2 + 0.6 * u
    reward = action * (1 + 2 * u) - 3 * u + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"w": w, "private:z": z, "action": np.where(action, "treat", "wait"), "reward": reward})


@pytest.mark.parametrize(("learner", "discrete"), [(None, True), (None, False), (Linear(), True), (Belief(), True)])
def test_the_effect_among_the_treated_under_hidden_confounding(learner, discrete):
    fit = MarginalProximalDR(bridges=learner).fit(Trajectories.from_table(treated_gain_more(20_000, discrete)))
    for among, truth in (("treat", 2.6), ("wait", 1.4), (None, 2.0)):
        gap = compare(*(fit.estimate(Rule(repr(each)), among=among) for each in ("treat", "wait")))
        assert gap.value == pytest.approx(truth, abs=0.12)
    with pytest.raises(ValueError, match="among must be one of"):
        fit.estimate(Rule("'wait'"), among="watch")


@pytest.mark.parametrize("name", ["NoisyObs", "Ward", "SepsisTwoView"])
def test_values_among_each_first_action_add_up_to_the_whole(name):
    env = gym.make(f"ProxRL/{name}-v0")
    data, policy = collect(env, 600), target_policy(env, next(iter(env.unwrapped.scenario.simulator.policies)))
    fit, shares = MarginalProximalDR().fit(data), np.bincount(data.actions[:, 0]) / len(data)
    if name != "SepsisTwoView":
        parts = [share * fit.estimate(policy, among=action).value for action, share in enumerate(shares)]
        assert sum(parts) == pytest.approx(fit.estimate(policy).value, abs=0.03)
    estimate = fit.estimate(policy)
    assert estimate.curve([1, estimate.horizon]).values[-1] == estimate.value


def test_all_of_it_streams(tmp_path):
    table, rule = cohort(3000), Rule("L > 0.5 or previous_action == 1")
    for part in range(2):
        table[table.episode // 1500 == part].to_parquet(tmp_path / f"{part}.parquet")
    logs = Shards(tmp_path, **OPTIONS), Trajectories.from_table(table, **OPTIONS)
    streamed, loaded = (MarginalProximalDR().fit(log).estimate(rule, among=1).curve() for log in logs)
    np.testing.assert_allclose(streamed.values, loaded.values, atol=0.005)
    np.testing.assert_allclose(streamed.logged, loaded.logged, atol=0.005)


def test_the_command_names_the_estimand_and_reports_curves_and_ratios(proxrl):
    cohort(1500).rename(columns={"L": "<b>cd4"}).assign(age=lambda d: d.episode % 50).to_csv("log.csv", index=False)
    command = "evaluate log.csv --action A --event status=1 --competing status=2 --lower-is-better --always 0 "
    output = proxrl(command + "--context '*' --rule '`<b>cd4` > 0 or previous_action == 1' --curve --report page.html")
    words = " ".join(output.split())
    assert "has a lower risk than always 0" in words
    assert "Values are risks of status=1 within 5 steps, had nobody dropped out. status=2 is a competing event" in words
    assert "adjusted for the recorded columns" in words
    page = Path("page.html").read_text()
    assert "<b>cd4" not in page
    assert (
        page.index("The cohort") < page.index("Checks of the log") < page.index("<details>") < page.index("n_features")
    )
    found = json.loads(proxrl(command + "--context age --always 1 --among 1 --curve --json"))
    assert "among the" in found["estimand"]
    assert any("became proxies: <b>cd4" in line for line in found["verdict"]["text"])
    assert found["differences"][0]["ratio"]["value"] == found["policies"][0]["value"] / found["policies"][1]["value"]
    assert len(found["policies"][0]["curve"]["low"]) == 5
    assert "'status'" in proxrl(command + "--rule 'status > 0'", fails=True)
    assert "--rule 'age > 3'" in proxrl(command + "--policy 'age > 3'", fails=True)
