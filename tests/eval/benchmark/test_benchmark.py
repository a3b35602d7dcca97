import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Trajectories, collect, policy_value
from proxrl_eval import Estimate, MarginalProximalDR, NoProxy
from proxrl_eval.benchmark import (
    FQE,
    SUITES,
    OrdinaryDR,
    PerDecisionIS,
    StateOracle,
    Task,
    run_benchmark,
    summarise,
    summarise_selection,
)
from tests.helpers import always, assert_near, codes, soft, two_state_env

ROOT = Path(__file__).parents[3]
SMALL = [Task("ProxRL/NoisyObs-v0", sizes=(300, 600), runs=2, estimators=("MarginalProximalDR", "TabularMDP"))]


def timeless(rows):
    return rows.drop(columns=["fit_seconds", "estimate_seconds"])


class Nosy:
    def fit(self, data):
        raise RuntimeError(f"<b>oracle</b> is {data.oracle}")


class Moody:
    def fit(self, data):
        return self

    def estimate(self, policy):
        return Estimate(np.array([1.0, np.nan if policy.name == "hard" else 2.0]))


def test_rows_are_what_the_estimator_gives_on_that_log(noisy, optim):
    rows = run_benchmark(SMALL, seed=7)
    row = rows.query(
        "n_episodes == 600 and seed == 8 and estimator == 'MarginalProximalDR' and policy == 'optim'"
    ).iloc[0]
    result = MarginalProximalDR().fit(collect(noisy, 600, 8)).estimate(optim)
    assert (len(rows), row.estimate, row.low, row.truth) == (
        24,
        result.value,
        result.interval()[0],
        pytest.approx(6.82228),
    )


class LoggedReturn:
    gamma = 1

    def fit(self, data):
        self.returns = data.steps.returns(self.gamma)
        return self

    def estimate(self, policy):
        return Estimate(self.returns)


def test_a_task_discounts_the_truth_the_logged_mean_and_every_estimator(noisy, optim):
    task = Task("ProxRL/NoisyObs-v0", policies=["optim"], sizes=[300], runs=1, estimators=["Ordinary"], gamma=0.5)
    mine, data = LoggedReturn(), collect(noisy, 300, 0)
    ordinary, logged, deaf = run_benchmark([task], [mine, Moody()]).itertuples()
    assert ordinary.task == "NoisyObs-v0 gamma=0.5"
    assert (ordinary.truth, ordinary.logging_value) == (policy_value(noisy, optim, 0.5), policy_value(noisy, gamma=0.5))
    assert ordinary.estimate == MarginalProximalDR(gamma=0.5, reduction=NoProxy()).fit(data).estimate(optim).value
    assert [logged.estimate, logged.logged_mean] == pytest.approx([data.steps.returns(0.5).mean()] * 2)
    assert mine.gamma == 1
    assert "Moody has no gamma" in deaf.failure
    with pytest.raises(ValueError, match="sets gamma"):
        run_benchmark([task], [MarginalProximalDR(gamma=0.9)])
    with pytest.raises(ValueError, match="gamma must be"):
        replace(task, gamma=1.5)


def test_a_slow_estimator_gets_three_logs_unless_it_is_asked_for():
    task = Task("ProxRL/NoisyObs-v0", sizes=[50], runs=4, estimators=["MeanReward"], slow=["TabularMDP"])

    def seeds(*estimators, **options):
        return run_benchmark([task], estimators, seed=5, **options).groupby("estimator").seed.agg(set).to_dict()

    assert seeds() == {"MeanReward": {5, 6, 7, 8}, "TabularMDP": {5, 6, 7}}
    assert seeds("TabularMDP")["TabularMDP"] == {5, 6, 7, 8}
    assert list(seeds("MeanReward", only=True)) == ["MeanReward"]


def test_the_continuous_suite_runs_without_d3rlpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "d3rlpy", None)
    assert all(task.make()[1] for task in SUITES["continuous"])
    task = next(task for task in SUITES["continuous"] if "PointTreatment" in task.env)
    rows = run_benchmark([replace(task, policies=["always"], sizes=[300])], runs=1).set_index("estimator")
    assert "proxrl[d3rlpy]" in rows.failure["FQE"]
    assert list(rows.index[rows.failure == ""]) == ["MarginalProximalDR", "Linear", "Ordinary", "StateOracle"]


def test_serial_parallel_and_dask_agree():
    serial = timeless(run_benchmark(SMALL))
    pd.testing.assert_frame_equal(timeless(run_benchmark(SMALL, n_jobs=2)), serial, check_exact=True)
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        pd.testing.assert_frame_equal(
            timeless(run_benchmark(SMALL, dask=cluster.scheduler_address)), serial, check_exact=True
        )


def test_failures_are_counted_and_stay_text(tmp_path):
    rows = run_benchmark(SMALL, [Nosy(), Moody()], out=tmp_path)
    assert set(rows.failure[rows.estimator == "Nosy"]) == {"RuntimeError: <b>oracle</b> is None"}
    assert summarise(rows).groupby("estimator").failures.sum().to_dict() == {
        "MarginalProximalDR": 0, "Moody": 4, "Nosy": 12, "TabularMDP": 0,
    }  # fmt: skip
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;oracle" in page
    assert page.count("data:image/png") == len(list(tmp_path.glob("*.png"))) == 3


def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    script = "from proxrl_eval.benchmark import *\n"
    script += "run_benchmark([Task('ProxRL/NoisyObs-v0', sizes=[500], runs=15)], out='.')"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        while len(list(tmp_path.glob("cells/*.json"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    before = {path: path.read_bytes() for path in tmp_path.glob("cells/*.json")}
    assert len(before) >= 2
    tasks = [Task("ProxRL/NoisyObs-v0", sizes=[500], runs=15)]
    pd.testing.assert_frame_equal(timeless(run_benchmark(tasks, out=tmp_path)), timeless(run_benchmark(tasks)))
    assert all(path.read_bytes() == content for path, content in before.items())  # they hold their timings
    for other in ({"seed": 1}, {"runs": 3}, {"estimators": {"MarginalProximalDR": MarginalProximalDR(folds=2)}}):
        with pytest.raises(ValueError, match="other"):
            run_benchmark(tasks, out=tmp_path, **other)


def test_a_resumed_run_computes_only_the_truths_that_no_stored_row_holds(tmp_path, monkeypatch):
    task = Task("ProxRL/NoisyObs-v0", policies=["easy"], sizes=[50], runs=2, estimators=["MeanReward"])
    tasks, discounts = [task, replace(task, gamma=0.5)], []
    whole = timeless(run_benchmark(tasks, out=tmp_path))
    for key in ("0-50-1", "1-50-0", "1-50-1"):
        (tmp_path / "cells" / f"{key}.json").unlink()

    def counted(env, policy, gamma):
        discounts.append(gamma)
        return policy_value(env, policy, gamma)

    monkeypatch.setattr("proxrl_eval.benchmark.runner.policy_value", counted)
    pd.testing.assert_frame_equal(timeless(run_benchmark(tasks, out=tmp_path)), whole, check_exact=True)
    assert discounts == [0.5, 0.5]  # the second task's policy, and its logging policy


def test_a_run_of_format_version_1_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "run_v1", tmp_path / "run")
    stored = json.loads((folder / "cells" / "0-50-0.json").read_text())
    tasks = [Task("ProxRL/NoisyObs-v0", policies=["easy"], sizes=[50], runs=1, estimators=["MeanReward"])]
    assert run_benchmark(tasks, out=folder).to_dict("records") == stored


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-np.inf, 9), (-9, np.inf), (np.nan, np.nan)])
def test_an_interval_that_is_not_finite_does_not_cover(low, high):
    rows = run_benchmark([Task("ProxRL/NoisyObs-v0", sizes=[50], runs=1, estimators=["MeanReward"])])
    assert set(summarise(rows.assign(low=-9.0, high=9.0)).coverage) == {1}
    assert set(summarise(rows.assign(low=low, high=high)).coverage) == {0}


def test_summaries_by_hand():
    truth, estimate = np.array([1.0, 2, 4] * 2), np.array([1.0, 5, 4, 3, 2, 1])
    rows = pd.DataFrame(
        {"task": "t", "n_episodes": 9, "estimator": "e", "seed": [0] * 3 + [1] * 3, "policy": list("abc") * 2}
        | {"truth": truth, "estimate": estimate, "low": estimate - 1, "high": estimate + 1}
        | {"logged_mean": 1.5, "logging_value": 1.5, "fit_seconds": 1.0, "estimate_seconds": 2.0}
        | {"warnings": ["", "weak_proxies", "", "", "", ""]}
    )
    table = summarise(rows).set_index("policy")
    columns = ["bias", "bias_se", "rmse", "coverage", "silent_miss", "sign", "width", "seconds"]
    assert list(table.loc["a", columns]) == pytest.approx([1, 1, np.sqrt(2), 0.5, 0.5, 0.5, 2, 3])
    assert table.silent_miss["b"] == 0
    choice = summarise_selection(rows, k=2).iloc[0]
    assert [choice.regret_at_1, choice.regret_at_2, choice.rank_correlation] == pytest.approx([2.5, 1, (0.5 - 1) / 2])
    tied = summarise_selection(rows.assign(estimate=0.0)).regret_at_1.item()
    assert tied == pytest.approx(rows.groupby("seed").truth.max().mean() - rows.truth.mean(), abs=0.1)


@pytest.mark.parametrize(("estimator", "tolerance"), [(OrdinaryDR, 0.012), (PerDecisionIS, 0.22), (StateOracle, 0.012)])
def test_comparators_are_right_without_confounding(estimator, tolerance):
    env = two_state_env(observation=np.eye(2))
    assert_near(estimator().fit(collect(env, 5000)).estimate(soft), policy_value(env, soft), tolerance)


def test_the_oracle_is_right_under_confounding(log, optim):
    assert_near(StateOracle().fit(log).estimate(optim), 6.82228, 0.23)
    assert PerDecisionIS().fit(log).estimate(optim).interval(0.999)[1] < 6.82228


def test_the_oracle_uses_a_continuous_state_that_the_policy_never_sees():
    env, widths = gym.make("ProxRL/Ward-v0", n_context=2, noise=2.0, horizon=1), set()

    def never(observations):
        widths.add(observations.shape[1])
        return np.zeros(len(observations), int)

    data, truth = collect(env, 5000), policy_value(env, never)
    oracle, ordinary = (each.fit(data).estimate(never).value for each in (StateOracle(), OrdinaryDR()))
    assert oracle == pytest.approx(truth, abs=0.12)
    assert ordinary > truth + 0.3
    assert widths == {4}


def test_fqe_learns_a_deterministic_model_and_leaves_the_global_state(d3rlpy):
    env = two_state_env(
        horizon=2, observation=np.eye(2), transition=np.eye(2)[[[0, 1], [1, 0]]], start=[1, 0], prior_step=False
    )
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    # Always taking action 1 earns -1 and then 4; the nearest other sum of two rewards is 1 away.
    assert FQE(n_steps=100).fit(collect(env, 500)).estimate(always(1)).value == pytest.approx(3, abs=0.3)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_fqe_carries_rewards_back_over_a_long_horizon_or_warns(d3rlpy):
    """The second action pays 1 at each of 30 steps, and the log takes it half the time. All end in a time-out."""
    actions = np.random.default_rng(0).integers(2, size=(300, 30))
    data = Trajectories(0 * actions, actions, actions, terminated=[False] * 300, context=[0])
    enough, few = (FQE(n_steps=n).fit(data).estimate(always(1)) for n in (240, 4))
    assert (enough.value, codes(enough)) == (pytest.approx(30, abs=1), set())
    assert few.value < 25
    assert codes(few) == {"not_converged"}


@pytest.mark.parametrize(("name", "phrase"), [("new_estimator", "MatchedReward"), ("new_environment", ": identified")])
def test_examples(name, phrase):
    path = ROOT / "examples" / f"{name}.py"
    assert len(path.read_text().splitlines()) < 40
    assert phrase in subprocess.check_output([sys.executable, path], text=True)
