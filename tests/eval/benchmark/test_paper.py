"""From a plain function and a task of one's own to a paper's tables and figures."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from proxrl_envs import collect, confound, policy_value
from proxrl_envs.models.driver import Driver
from proxrl_eval import Twin
from proxrl_eval.benchmark import SUITES, Task, plot_sweep, report, results_table, run_benchmark, summarise
from proxrl_eval.benchmark.catalogue import ESTIMATORS
from proxrl_eval.benchmark.fingerprint import task_fingerprint
from tests.eval.benchmark.test_benchmark import timeless
from tests.helpers import always, soft, two_state_env

DATA = Path(__file__).parents[2] / "data"
TASK = Task("ProxRL/NoisyObs-v0", policies=["easy"], sizes=[50], runs=1, estimators=[])
write_report = report.write_report


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(Driver, "truth_episodes", 2000)
    monkeypatch.setattr(report, "write_report", lambda *_: None)


def logged(data, policy):
    assert data.oracle is None
    return data.steps.returns().mean()


def test_a_method_returns_a_number_or_a_pair():
    bad = [None, True, np.ones(2), (1, -1), np.nan, "1"]
    methods = {"number": logged, "pair": lambda *_: (1, 50.0)} | {repr(x): lambda *_, x=x: x for x in bad}
    rows = run_benchmark([TASK], methods).set_index("estimator")
    assert rows.estimate["number"] == rows.logged_mean["number"]
    assert list(rows.loc["pair", ["estimate", "stderr", "high"]]) == pytest.approx([1, 50, 99], abs=0.01)
    assert list(rows.failure != "") == [False, False] + [True] * len(bad)
    number, pair = summarise(rows.reset_index()).iloc[:2].itertuples()
    assert np.isnan([number.coverage, number.silent_miss, number.width]).all()
    assert (number.rmse > 0, number.failures, pair.coverage) == (True, 0, 1)


def test_a_function_is_told_the_discount_or_fails():
    told, deaf = run_benchmark([replace(TASK, gamma=0.5)], [lambda data, policy, gamma: gamma, logged]).itertuples()
    assert (told.estimate, deaf.estimator, "no gamma argument" in deaf.failure) == (0.5, "logged", True)


def test_a_task_scores_my_policy_and_not_its_namesake(noisy):
    rows = run_benchmark([replace(TASK, policies={"optim": always(0), "theirs": "optim"})], [logged])
    assert list(rows.truth) == pytest.approx([policy_value(noisy, always(0)), 6.82228])
    with pytest.raises(TypeError, match="policy must be"):
        replace(TASK, policies={"none": None}).make()
    with pytest.raises(TypeError, match="list of names"):
        replace(TASK, policies=[always(0)])
    with pytest.raises(ValueError, match="need an id"):
        Task(noisy, {"noise": 0.1})


@pytest.mark.parametrize("name", ["Ward", "WardDose", "NoisyObs"])
def test_a_ladder_climbs(name):
    task = Task(f"ProxRL/{name}-v0", {"horizon": 3}, ladder=4, sizes=[50], runs=1, estimators=[])
    truth = run_benchmark([task], [logged]).truth
    assert (len(truth), truth.is_monotonic_increasing, np.ptp(truth) > 0.5) == (4, True, True)


def cartpole(noise=0.3):
    return confound("CartPole-v1", lambda x: np.full((len(x), 2), 0.5), noise, horizon=3, truth_episodes=20)


ENVIRONMENTS = [
    lambda n: two_state_env(start=[0.5 + n / 1e6, 0.5 - n / 1e6]),
    lambda n: gym.make("ProxRL/Ward-v0", confounding=n),
    lambda n: gym.make("ProxRL/NoisyObs-v0", max_episode_steps=n),
    lambda n: gym.wrappers.TransformReward(gym.make("ProxRL/NoisyObs-v0"), lambda r: n * r),
    lambda n: cartpole(n / 10),
    lambda n: Twin.load(DATA / "twin-v1.npz").env(policies={"mine": always(n - 1)}),
]


@pytest.mark.parametrize("make", ENVIRONMENTS)
def test_an_environment_is_known_by_its_model_and_not_by_its_use(make):
    used = make(1)
    collect(used, 5), used.reset(seed=0), used.step(0)
    assert task_fingerprint(used) == task_fingerprint(make(1)) != task_fingerprint(make(2))


def test_tasks_of_objects_run_in_workers_and_resume_for_themselves_alone(tmp_path):
    def tasks(action=0, horizon=3):
        twin = Twin.load(DATA / "twin-v1.npz").env()
        return [
            replace(TASK, env=two_state_env(horizon), policies={"soft": soft}, ladder=2, label="Mine"),
            replace(TASK, env=twin, policies={"fixed": always(action)}),
            replace(TASK, env=cartpole(), policies=(), ladder=2),
        ]

    rows = run_benchmark(tasks(), [logged], out=tmp_path, n_jobs=2)
    assert (list(rows.task.unique()), set(rows.failure)) == (["Mine", "Twin", "Confounded"], {""})
    (tmp_path / "cells" / "0-50-0.json").unlink()
    pd.testing.assert_frame_equal(timeless(run_benchmark(tasks(), [logged], out=tmp_path)), timeless(rows))
    for changed, message in ((tasks(action=1), "policies in Twin"), (tasks(horizon=2), "environment in Mine")):
        with pytest.raises(ValueError, match=f"other {message}"):
            run_benchmark(changed, [logged], out=tmp_path)


@pytest.mark.parametrize("stored", [DATA / "run_v1", DATA / "run_v2", Path(__file__).parent / "run_v3"])
def test_a_method_joins_a_finished_folder_of_any_version(stored, tmp_path, monkeypatch):
    folder = shutil.copytree(stored, tmp_path / "run")
    before = json.loads((folder / "cells" / "0-50-0.json").read_text())
    monkeypatch.setattr("proxrl_eval.benchmark.runner.policy_value", None)
    rows = run_benchmark([TASK], ["MeanReward", logged], out=folder)
    assert json.loads((folder / "cells" / "0-50-0.json").read_text())[:-1] == before  # they hold their timings
    assert list(rows.estimator) == [*(row["estimator"] for row in before), "logged"]
    assert json.loads((folder / "settings.json").read_text())["format_version"] == 3
    for methods in (["MeanReward"], [logged]):
        pd.testing.assert_frame_equal(run_benchmark([TASK], methods, out=folder), rows)
    for name in ("logged", "MeanReward"):
        with pytest.raises(ValueError, match="other"):
            run_benchmark([TASK], {name: lambda data, policy: 0}, out=folder)


def test_a_sweep_draws_the_error_against_its_argument():
    rows = run_benchmark([TASK], {"zero": lambda *_: 0}, sweep={"horizon": np.array([3, 1])})
    assert list(rows.task) == ["NoisyObs-v0 horizon=3", "NoisyObs-v0 horizon=1"]
    (line,) = plot_sweep(rows).axes[0].lines
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([[1, 3], rows.truth.abs()[::-1]]))
    assert results_table(rows).header == ["horizon=3", "horizon=1"]
    for sweep in ({}, {"horizon": 3}, {"horizon": [1], "noise": [0]}):
        with pytest.raises(ValueError, match="sweep must"):
            run_benchmark([TASK], [logged], sweep=sweep)


def test_tables_by_hand():
    rows = run_benchmark([replace(TASK, runs=2)], dict.fromkeys(["a", "b", "slow", "broken"], logged))
    errors = {"a": [3, 4], "b": [1, np.nan], "slow": [-2, 0], "broken": [np.nan] * 2}
    rows["estimate"] = rows.truth + [errors[row.estimator][row.seed] for row in rows.itertuples()]
    table = results_table(rows.query("estimator != 'slow' or seed == 0"))
    assert table.markdown().splitlines()[:6] == [
        "| Method | NoisyObs |", "|---|--:|", "| a | 3.54 ± 0.49 |", "| b | **1.00**† |",
        "| slow | 2.00‡ |", "| broken | - |",
    ]  # fmt: skip
    assert table.latex().splitlines()[1:] == [
        r"\begin{tabular}{lr}", r"\toprule", r"Method & NoisyObs \\", r"\midrule", r"a & ${3.54 \pm 0.49}$ \\",
        r"b & ${\mathbf{1.00}}^{\dagger}$ \\", r"slow & ${2.00}^{\ddagger}$ \\", r"broken & -- \\", r"\bottomrule",
        r"\end{tabular}",
    ]  # fmt: skip
    with pytest.raises(ValueError, match="at least three"):
        results_table(rows, "regret_at_1")


def test_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write_report", write_report)
    methods = dict.fromkeys(["=1+1", "_[a](b)|<i>$\\x$%\n\x07"], logged)
    run_benchmark([replace(TASK, label="@--")], methods, out=tmp_path, figures="svg")
    for name in ("rows", "summary"):
        assert list(pd.read_csv(tmp_path / f"{name}.csv").loc[0, ["task", "estimator"]]) == ["'@--", "'=1+1"]
    latex, markdown = ((tmp_path / f"table.{suffix}").read_text("utf-8") for suffix in ("tex", "md"))
    assert r"\_{[}a{]}(b)\textbar{}\textless{}i\textgreater{}\$\textbackslash{}x\$\%\textbackslash{}n" in latex
    assert r"| \_\[a\](b)&#124;&#60;i&#62;&#36;\\x&#36;%\\n\\x07 |" in markdown
    assert ElementTree.parse(tmp_path / "truth.svg").getroot().tag.endswith("svg")
    assert not (tmp_path / "coverage.svg").exists()


def test_the_command_sweeps_a_function_and_prints_its_table(proxrl, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write_report", write_report)
    (tmp_path / "plain_methods.py").write_text("def zero(data, policy):\n    return 0\n")
    command = "benchmark --env NoisyObs --set horizon=2 -n 50 --runs 1 -j 1 --only -e plain_methods:zero"
    printed = proxrl(f"{command} --sweep noise=0,0.2 --table latex --figures pdf")
    assert printed == (tmp_path / "runs/NoisyObs/table.tex").read_text("utf-8")
    assert "Method & noise=0 & noise=0.2" in printed
    assert (tmp_path / "runs/NoisyObs/sweep.pdf").read_bytes().startswith(b"%PDF")
    for flags, message in (("--sweep noise", "NAME=A,B,C"), ("--measure rms", "Did you mean"), ("quick", "not both")):
        assert message in proxrl(f"{command} {flags}", fails=True)


def test_the_results_suite_has_every_method_and_shows_a_dash_for_one_that_cannot_run(proxrl, monkeypatch):
    first = SUITES["results"][0]
    assert {*first.estimators, *first.slow} == set(ESTIMATORS)
    monkeypatch.setitem(SUITES, "results", [first])
    lines = proxrl("benchmark results --only -e BinnedDoses -e MeanReward -n 50 --runs 1 -j 1").splitlines()
    assert (lines[0], lines[2]) == ("| Method | NoisyObs |", "| BinnedDoses | - |")
