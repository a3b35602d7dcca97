"""`learn` as its users meet it. Most tests do without the twin, which is slow."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from proxrl_envs import Trajectories, collect, policy_value
from proxrl_eval import MarginalProximalDR, learn, load_policy
from proxrl_eval.benchmark import Task, learning, run_learning, summarise_learning
from proxrl_eval.learning import proposals
from tests.helpers import changed

DATA = Path(__file__).parents[2] / "data"


def patients(n=2400, seed=0, effect=1.0):
    """The ill are treated, so treatment looks harmful. It helps only above age 60, or on the west ward."""
    rng = np.random.default_rng(seed)
    ill, age, ward = rng.normal(size=n), rng.uniform(20, 100, n), rng.choice(["east", "north", "west"], n)
    treated, helped = rng.random(n) < expit(1.5 * ill), (age > 60) | (ward == "west")
    lab, second, noise = ill + 0.5 * rng.normal(size=(3, n)) - [[0], [0], [1]] * ill
    columns = {"context:age": age, "context:ward": ward, "lab": lab, "private:second": second}
    reward = effect * treated * np.where(helped, 1, -1) - 2 * ill + noise
    return pd.DataFrame(columns | {"action": np.where(treated, "treat", "wait"), "reward": reward})


def right(table):
    return np.where((table["context:age"] > 60) | (table["context:ward"] == "west"), "treat", "wait")


def quickly(data, **options):
    with mock.patch.object(proposals, "_has_torch", return_value=False):
        return learn(Trajectories.from_table(data) if isinstance(data, pd.DataFrame) else data, effort=0.4, **options)


@cache
def rules():
    return quickly(patients(), tree_depth=2)


@cache
def network():
    return quickly(patients())


@pytest.fixture
def without_torch(monkeypatch):
    monkeypatch.setattr(proposals, "_has_torch", lambda: False)


def test_it_finds_whom_to_treat_and_judges_that_on_a_quarter_of_the_log():
    found, fresh = network(), patients(seed=1)
    assert np.mean(found.policy.act_on(fresh) == right(fresh)) > 0.85
    assert (found.beats_log, len(found.estimate.scores), found.gives_up) == (True, 600, None)
    assert found.estimate.value == pytest.approx(0.6, abs=0.3)
    assert repr(found).startswith("A policy was found that beats the log")
    assert "proxrl[twin]" in found.notes[0]
    assert found.policy.columns == ("age", "ward=east", "ward=north", "ward=west", "lab")


def test_the_twin_finds_the_best_policy_where_the_belief_does_not(noisy, optim):
    pytest.importorskip("torch")
    found = learn(collect(noisy, 5000, 2), effort=0.2)
    assert "twin" in found.chosen
    assert policy_value(noisy, found.policy) == pytest.approx(policy_value(noisy, optim))


def test_the_held_out_episodes_have_no_part_in_the_policy():
    data = Trajectories.from_table(patients())
    held = np.isin(data.steps.observations[:, 0], data.split(0.25, 0)[0].steps.observations[:, 0])
    other = quickly(changed(data, rewards=np.where(held, -9 * data.steps.rewards, data.steps.rewards)))
    assert np.array_equal(other.policy(data.steps.observations), network().policy(data.steps.observations))
    assert not other.beats_log


def test_a_tree_prints_as_rules_in_the_tables_own_words():
    found, fresh = rules(), patients(seed=1)
    lines = repr(found.policy).splitlines()
    assert len(lines) == 3
    assert any("ward is not west" in line and "age <= " in line and line.endswith("then wait") for line in lines)
    assert np.mean(found.policy.act_on(fresh) == right(fresh)) > 0.93
    assert abs(found.gives_up.value) < 0.2
    assert sum(each.steps for each in found.departures) == pytest.approx(1)
    assert [each.policy for each in found.departures] == [1, 1, 1]


def test_costs_are_made_small():
    table = patients()
    found = quickly(table.assign(reward=-table.reward), lower_is_better=True, tree_depth=2)
    assert (found.beats_log, repr(found.policy)) == (True, repr(rules().policy))
    assert found.gives_up.value == pytest.approx(rules().gives_up.value, abs=1e-3)


def test_where_actions_do_nothing_or_there_is_a_warning_nothing_beats_the_log():
    assert quickly(patients(effect=0)).verdict.startswith("Nothing was found that beats the log")
    small = quickly(patients(400, effect=4))
    assert small.estimate.improvement().interval()[0] > 0
    assert not small.beats_log
    assert "carries a warning" in small.verdict


def test_weights_say_whom_the_policy_is_for_and_clusters_stay_whole():
    table = pd.concat([patients(seed=2).assign(count=9), patients(effect=-1).assign(count=1)], ignore_index=True)
    data = Trajectories.from_table(table.assign(site=np.arange(len(table)) % 100), weights="count", cluster="site")
    found = quickly(data, tree_depth=2)
    assert np.mean(found.policy.act_on(table) == right(table)) > 0.9
    assert set(np.bincount(found.estimate.clusters)) == {48}


def cued(n=1500):
    """The action that pays is the cue of the step before. Action 1 also costs 0.2 now, and pays 1 a step later."""
    rng = np.random.default_rng(0)
    cue, actions = rng.choice([-1.0, 1.0], (n, 3)), rng.integers(2, size=(n, 3))
    earlier = np.pad(cue, ((0, 0), (1, 0)))[:, :3]
    rewards = 2 * actions * earlier - 0.2 * actions + np.pad(actions, ((0, 0), (1, 0)))[:, :3] + rng.normal(size=(n, 3))
    columns = {"episode": np.arange(n).repeat(3), "step": np.tile(range(3), n), "context:cue": cue.ravel()}
    return pd.DataFrame(columns | {"action": actions.ravel(), "reward": rewards.ravel()}), earlier.ravel()


def test_a_window_gives_memory_and_the_discount_is_honoured():
    table, earlier = cued()
    shuffled = table.sample(frac=1, random_state=0)
    policy = quickly(table, window=2).policy
    chosen = policy.act_on(shuffled)[np.argsort(shuffled.index)]
    assert np.array_equal(chosen, np.where(earlier < 0, "0", "1"))
    with pytest.raises(ValueError, match="'episode'"):
        policy.act_on(table.drop(columns="episode"))
    first = table[table.step == 0]
    assert set(quickly(table, window=2, gamma=0.05).policy.act_on(first)) == {"0"}


def test_it_finds_its_columns_and_actions_by_name_in_another_log():
    table, policy = patients(seed=1), network().policy
    expected = MarginalProximalDR().fit(Trajectories.from_table(table)).estimate(policy).value
    other = Trajectories.from_table(table[table.columns[::-1]], actions=["call", "treat", "wait"])
    assert MarginalProximalDR().fit(other).estimate(policy).value == pytest.approx(expected, abs=0.05)
    fewer = table[table["context:ward"] != "north"]
    steps = Trajectories.from_table(fewer)
    seen = MarginalProximalDR().fit(steps).problem.probabilities(policy).argmax(1)
    assert np.array_equal(np.array(["treat", "wait"])[seen], policy.act_on(fewer))
    with pytest.raises(ValueError, match="not among the observations here: 'age', 'ward', 'lab'"):
        policy_value(gym.make("ProxRL/Maintenance-v0"), policy)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table.drop(columns="context:age"), "'age'"),
        (lambda table: table.replace({"west": "south"}), "'south' is no level"),
        (lambda table: table.assign(lab=table.lab.where(table.index > 0)), "missing"),
        (lambda table: table.assign(lab="high"), "not a number"),
    ],
)
def test_a_table_that_it_cannot_read_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        network().policy.act_on(change(patients(20)))


def test_a_tree_needs_only_the_columns_that_it_reads_in_any_spelling(tmp_path):
    pd.DataFrame({"WARD": ["East", "west", "north"], "Age": [30, 30, 90]}).to_csv(tmp_path / "new.csv", index=False)
    assert rules().policy.act_on(tmp_path / "new.csv").tolist() == ["wait", "treat", "treat"]


def test_a_marked_blank_is_filled_as_in_the_policys_own_log():
    table = patients(600)
    table.loc[::4, "context:age"] = np.nan
    with pytest.warns(UserWarning, match="filled"):
        data = Trajectories.from_table(table, missing="indicate")
    policy = quickly(data).policy
    assert np.array_equal(policy.act_on(table), np.array(policy.actions)[policy(data.steps.observations)])


@pytest.mark.parametrize("found", [rules, network])
def test_a_saved_policy_acts_as_it_did(found, tmp_path):
    found().save(tmp_path / "policy.npz")
    assert np.array_equal(load_policy(tmp_path / "policy.npz").act_on(patients()), found().policy.act_on(patients()))


def test_files_of_version_1_act_without_torch_or_pandas():
    code = (
        "import sys; sys.modules['torch'] = sys.modules['pandas'] = None; from proxrl_eval import load_policy\n"
        f"for kind in ('tree', 'network'): print(load_policy({str(DATA)!r} + f'/policy-v1-{{kind}}.npz')(sys.rows))"
    ).replace("sys.rows", "[[30, 1, 0, 0, 0], [90, 1, 0, 0, 0]]")
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[1 0]\n[1 0]\n"


def test_a_damaged_policy_is_refused(tmp_path):
    policy, path = rules().policy, tmp_path / "policy.npz"
    broken = (
        replace(policy.tree, children=0 * policy.tree.children),
        replace(policy.tree, action=policy.tree.action + 2),
    )
    for each in (*(replace(policy, tree=tree) for tree in broken), replace(policy, tree=None)):
        each.save(path)
        with pytest.raises(ValueError, match="this policy is damaged"):
            load_policy(path)
    with pytest.raises(ValueError, match=r"open it with Twin\.load"):
        load_policy(DATA / "twin-v1.npz")


def test_a_log_too_small_to_split_is_refused_with_the_size_that_it_needs():
    with pytest.raises(ValueError, match="it has 60 episodes, and needs 100"):
        quickly(patients(60))
    with pytest.raises(ValueError, match="it has 5 clusters, and needs 20"):
        quickly(changed(Trajectories.from_table(patients(200)), clusters=np.arange(200) % 5))


def test_the_command_opens_with_a_verdict_and_its_policy_can_be_evaluated(proxrl, without_torch):
    patients().replace({"west": "<b>west"}).to_csv("log.csv", index=False)
    output = proxrl("learn log.csv --tree-depth 2 --effort 0.4 --out rules.npz --report page.html")
    assert output.startswith("A policy was found that beats the log")
    assert output.index("then treat") < output.index("Where it departs from the log")
    assert "ward is not &lt;b&gt;west" in Path("page.html").read_text()
    found = json.loads(proxrl("learn log.csv --effort 0.2 --json"))
    assert (found["beats_log"], found["rules"], found["held_out_episodes"]) == (True, None, 600)
    judged = json.loads(proxrl("evaluate log.csv --saved-policy rules.npz --json"))
    assert judged["value"] == pytest.approx(0.65, abs=0.2)
    assert "rules.npz reads columns" in proxrl("evaluate log.csv --saved-policy rules.npz --ignore age", fails=True)
    assert "does not exist" in proxrl("learn log.csv --out nowhere/policy.npz", fails=True)
    assert "no input" in proxrl("learn log.csv --out log.csv", fails=True)


def test_the_benchmark_takes_anyones_learner_and_reports_shares_of_the_online_gain(optim, d3rlpy, tmp_path):
    learners = {"optim": lambda data: optim, "nothing": lambda data: None, "learn": quickly}
    learners |= {name: learning._Checkpoints(config, 1, 2, 2) for name, config in learning._PEERS.items()}
    rows = run_learning(
        learners, [Task(gym.make("ProxRL/NoisyObs-v0"), sizes=[400], runs=1)], out=tmp_path, progress=False
    )
    summary = summarise_learning(rows).set_index("learner")
    assert summary.share["optim"] == pytest.approx(1)
    assert list(summary.index[summary.failed > 0]) == ["nothing"]
    assert list(summary.covered.dropna().index) == ["learn"]
    assert len(pd.read_csv(tmp_path / "learning.csv")) == 7


def test_the_benchmark_runs_from_the_command(proxrl, monkeypatch):
    monkeypatch.setattr(learning, "LEARNING_TASKS", [Task("ProxRL/NoisyObs-v0", sizes=[50], runs=1)])
    Path("my_learners.py").write_text("def best(data):\n    return lambda seen: seen[:, 1].astype(int)\n")
    assert "100%" in proxrl("benchmark learning --learner my_learners:best --only --jobs 1")
    assert "--learner is for" in proxrl("benchmark quick --learner my_learners:best", fails=True)
