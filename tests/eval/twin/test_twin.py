"""The twin as its users meet it."""

import json
import random
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import proxrl_envs
from proxrl_envs import Reads, Shards, Trajectories, collect, policy_value, target_policy
from proxrl_eval import MarginalProximalDR, NoProxy, ProximalEvaluator, Returns, Twin, compare
from proxrl_eval.benchmark import Task, run_benchmark
from proxrl_eval.estimators import checking
from proxrl_eval.results.estimate import standard_error
from proxrl_eval.twin import resampling, training
from tests.eval.twin.twins import ROUGH, clinic, clinic_twin, noisy_twin, treat, visits, wait
from tests.helpers import changed, codes

torch = pytest.importorskip("torch")
SAVED = Path(__file__).parents[2] / "data" / "twin-v1.npz"


class LastAction:
    """Treats first, and then alternates."""

    reads = Reads(window=None)

    def act(self, history):
        return 1 - history.actions[:, -1] if history.step else np.zeros(len(history.observations), int)


def test_it_finds_the_effect_that_confounding_turns_round():
    twin = clinic_twin()
    treated, untreated = twin.estimate(treat), twin.estimate(wait)
    assert compare(treated, untreated).value == pytest.approx(1.5, abs=0.25)
    assert 0.03 < treated.stderr < 0.2
    assert codes(treated) == codes(untreated) == set()
    steps = clinic().steps
    assert steps.rewards[steps.actions == 0].mean() < steps.rewards[steps.actions == 1].mean()


def test_it_chooses_classes_for_a_discrete_task_and_finds_the_truth(noisy):
    twin = noisy_twin()
    assert twin.settings == {"state": "3 hidden classes", "steps": "alike"}
    assert any("3 hidden classes over 2 hidden classes" in each.name for each in twin.decisions)
    for name in ("easy", "hard", "optim"):
        policy = target_policy(noisy, name)
        assert twin.estimate(policy).value == pytest.approx(policy_value(noisy, policy), abs=0.3)
    assert collect(twin.env(), 5).prior_actions is not None


def test_it_values_a_policy_that_reads_the_whole_history():
    assert clinic_twin().estimate(LastAction()).value == pytest.approx(1.0, abs=0.25)


def test_the_reward_bears_on_what_follows_only_where_the_log_shows_that():
    rng = np.random.default_rng(0)
    rewards = rng.normal(size=(500, 4))
    seen = np.roll(rewards, 1, 1) * (np.arange(4) > 0) + 0.5 * rng.normal(size=rewards.shape)
    data = Trajectories(seen[..., None], rng.integers(2, size=rewards.shape), rewards, context=[0])
    like = collect((twin := Twin(effort=0.1).fit(data)).env(), 1000)
    assert np.corrcoef(like.rewards[:, 1], like.observations[:, 2, 0])[0, 1] > 0.7
    kept = [[each.chosen for each in x.decisions if "a reward" in each.name] for x in (twin, clinic_twin())]
    assert kept == [
        ["the twin has a reward that bears on the next state"],
        ["the twin has a reward that changes nothing"],
    ]


def test_weights_drop_out_blanks_and_steps_that_differ_are_all_honoured():
    """Half of the episodes, which pay 3 more at each step, have no weight. The last step pays 2 more."""
    table, rng = visits(2400, seed=1), np.random.default_rng(0)
    other = table.episode % 2
    table = table.assign(reward=table.reward + 3 * other + 2 * (table.step == 2), count=1 - other)
    table.loc[rng.random(len(table)) < 0.2, "lab"] = np.nan
    leaves = (table.step == 0) & (table.action == "treat") & (rng.random(len(table)) < 0.5)
    table = table.assign(truncated=leaves, terminated=table.step == 2)[leaves.groupby(table.episode).cumsum() == leaves]
    with pytest.warns(UserWarning, match="filled"):
        data = Trajectories.from_table(table, missing="indicate", weights="count")
    twin = Twin(dimensions=1, effort=0.25).fit(data)
    assert twin.settings["steps"] == "differ"
    assert twin.estimate(treat).value == pytest.approx(3.5, abs=0.3)
    assert (collect(twin.env(), 500).lengths == 3).all()
    like = twin._log(0).steps
    assert np.mean(like.lengths == 1) == pytest.approx(0.25, abs=0.05)
    assert (like.missing == 1).any(1).mean() == pytest.approx(0.2, abs=0.03)


def test_clusters_stay_whole_in_every_half_sample():
    clusters = np.arange(len(clinic())) % 30
    twin = ROUGH.fit(changed(clinic(), clusters=clusters))
    assert np.array_equal(twin.halves, twin.halves[clusters])
    assert twin.check().n_held_out == 6 * 50
    assert len(np.unique(twin.estimate(treat, n_episodes=500).clusters)) == 30


def test_the_interval_is_the_spread_of_the_members():
    rng, values = np.random.default_rng(0), np.arange(8.0)
    halves, member = resampling.assign(np.arange(1000), rng), np.repeat(np.arange(8), 100)
    assert (resampling.HALVES[halves].sum(0) == 500).all()
    scores = resampling.scores(values[member], member, halves, None)
    assert scores.mean() == pytest.approx(3.5)
    assert standard_error(scores, None) == pytest.approx(values.std(ddof=1) * 2.365 / 1.96, rel=1e-3)


@pytest.mark.parametrize("rule", checking._RULES[:-1], ids=lambda rule: rule.__name__)
def test_it_keeps_the_rules_for_estimators(rule):
    """The last rule takes twelve full fits, and benchmarks/twins.py runs it."""
    assert rule(checking._Trial(Twin(classes=2, effort=0.1 if rule.__name__ in ("_value", "_options") else 0.01)))


def test_a_fit_is_seeded_and_leaves_torch_as_it_was():
    before = torch.get_rng_state(), torch.get_num_threads(), random.getstate()
    with torch.no_grad():
        values = [replace(ROUGH, seed=s).fit(clinic()[:200]).estimate(treat, n_episodes=500).value for s in (0, 0, 1)]
    assert values[0] == values[1] != values[2]
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.get_num_threads(), random.getstate())


def test_its_environment_is_a_sound_one_with_the_logs_names():
    env, data = clinic_twin().env(), clinic()
    check_env(env)
    made = collect(env, 2000)
    assert (made.labels.observations, made.labels.private) == (data.labels.observations, data.labels.private)
    assert (made.labels.actions, made.context) == (("treat", "wait"), data.context)
    column = dict(zip(made.labels.observations, made.steps.observations.T, strict=True))
    assert set(column["fever"]) == {0, 1}
    assert column["lab"].min() > 0
    assert (column["ward=east"] + column["ward=north"] + column["ward=west"] == 1).all()
    assert (made.steps.private[:, 0] % 1 == 0).all()
    weight = column["weight"].reshape(-1, 3)
    assert np.mean(weight[:, 1] == weight[:, 0]) == pytest.approx(0.5, abs=0.06)
    assert np.isin(weight[:, 0], data.steps.observations[:, made.labels.observations.index("weight")]).all()


@pytest.mark.parametrize("kind", [np.int64, np.float32, np.uint8])
def test_observations_keep_their_shape_and_type(kind):
    rng = np.random.default_rng(0)
    seen = rng.integers(4, size=(100, 3) if kind is np.int64 else (100, 3, 2, 2)).astype(kind)
    env = ROUGH.fit(Trajectories(seen, rng.integers(2, size=(100, 3)), rng.normal(size=(100, 3)))).env()
    check_env(env)
    made = collect(env, 10).observations
    assert (made.dtype, made.shape[2:]) == (seen.dtype, seen.shape[2:])


def test_its_environment_registers_vectorises_and_makes_a_task(monkeypatch):
    monkeypatch.setitem(gym.registry, "Clinic/Twin-v0", None)
    del gym.registry["Clinic/Twin-v0"]
    twin = clinic_twin()
    proxrl_envs.register("Clinic/Twin-v0", twin.env(policies={"treat": treat}))
    for vector in (gym.make_vec("Clinic/Twin-v0", 4), gym.make_vec(twin.env().spec, 4)):
        vector.reset(seed=0)
        assert [vector.step(np.zeros(4, int))[2].all() for _ in range(3)] == [False, False, True]
    rows = run_benchmark([Task("Clinic/Twin-v0", sizes=[300], runs=1, estimators=["MeanReward"])], progress=False)
    assert rows.truth.item() == pytest.approx(twin.estimate(treat).value, abs=0.06)


def test_d3rlpy_trains_online_in_it_and_is_scored_by_it(d3rlpy):
    algo = d3rlpy.algos.DQNConfig(batch_size=8).create()
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    algo.fit_online(clinic_twin().env(), n_steps=40, n_steps_per_epoch=40, **quiet)
    assert algo.grad_step > 0
    evaluator = ProximalEvaluator(clinic()[:200], ROUGH)
    assert evaluator.estimate(algo).estimator == evaluator.estimate(LastAction()).estimator == "Twin"


def test_returns_have_the_true_tail():
    returns, truth = clinic_twin().returns(treat), visits(50_000, seed=9, always=True).groupby("episode").reward.sum()
    assert returns.quantile(0.1) == pytest.approx(truth.quantile(0.1), abs=0.3)
    assert returns.cvar(0.1) == pytest.approx(truth.nsmallest(5000).mean(), abs=0.4)
    assert "lowest tenth" in returns.plot().legends[0].get_texts()[-1].get_text()
    simple = Returns(np.arange(10.0), np.arange(3.0), ())
    assert (simple.cvar(0.2), simple.cvar(0), simple.cvar(1), simple.quantile(0.5)) == (0.5, 0, 4.5, 4.5)
    with pytest.raises(ValueError, match="share"):
        simple.quantile(10)


def test_the_check_passes_a_good_twin_and_a_poor_one_warns_on_every_answer():
    check = clinic_twin().check()
    assert (check.n_held_out, check.warnings) == (300, ())
    assert "return" in repr(check)
    assert len(check.plot().axes) == 4
    poor = replace(ROUGH, dimensions=None, classes=1).fit(clinic())
    assert "poor_twin" in codes(poor.check()) & codes(poor.estimate(treat)) & codes(poor.returns(treat))


def test_a_rehearsal_shows_the_bias_of_ignoring_confounding():
    ordinary = noisy_twin().rehearse(MarginalProximalDR(reduction=NoProxy()), lambda o: o[:, 1].astype(int), n_logs=3)
    assert ordinary.bias == pytest.approx(-4.2, abs=0.5)
    assert ordinary.coverage == 0
    assert "bias of -" in repr(ordinary)
    proximal = noisy_twin().rehearse(MarginalProximalDR(gamma=0.5), lambda o: o[:, 1].astype(int), n_logs=3)
    assert abs(proximal.bias) < 0.3


def test_a_log_in_many_files_gives_a_score_for_every_episode(tmp_path):
    for part in range(3):
        clinic()[part::3].save(tmp_path / f"{part}.npz")
    assert len(ROUGH.fit(Shards(tmp_path)).estimate(treat, n_episodes=500).scores) == len(clinic())


def test_a_saved_twin_gives_the_same_answers(tmp_path):
    clinic_twin().save(tmp_path / "twin.npz")
    loaded = Twin.load(tmp_path / "twin.npz")
    ours, theirs = (twin.estimate(treat, n_episodes=800).improvement() for twin in (clinic_twin(), loaded))
    assert (ours.value, ours.stderr, ours.decisions) == (theirs.value, theirs.stderr, theirs.decisions)
    assert repr(loaded.check()) == repr(clinic_twin().check())


def test_a_file_of_version_1_opens_and_answers_without_torch():
    code = (
        "import sys; sys.modules['torch'] = None; from proxrl_eval import Twin\n"
        f"print(Twin.load({str(SAVED)!r}).estimate(lambda o: o[:, 1].astype(int), n_episodes=20_000).value)\n"
        "Twin().fit(None)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert float(done.stdout) == pytest.approx(6.8, abs=0.5)
    assert "proxrl[twin]" in done.stderr


def rewritten(path, header=lambda text: text, array=lambda array: array):
    with np.load(SAVED) as archive:
        arrays = {name: array(archive[name]) for name in archive if name != "header"}
        text = header(archive["header"].tobytes().decode())
    np.savez(path, header=np.frombuffer(text.encode(), np.uint8), **arrays)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut off or damaged": lambda path: path.write_bytes(SAVED.read_bytes()[:-300]),
    "open it with Trajectories.load": lambda path: clinic()[:3].save(path),
    "upgrade ProxRL": lambda path: rewritten(path, lambda text: text.replace('"version": 1', '"version": 2')),
    "finite numbers": lambda path: rewritten(path, array=lambda x: x * np.nan),
    "do not fit together": lambda path: rewritten(path, array=lambda x: x[1:]),
    "is no int": lambda path: rewritten(path, lambda text: text.replace('"horizon": 3', '"horizon": "3"')),
    "allow_pickle": lambda path: rewritten(path, array=lambda x: x.astype(object)),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_file_is_refused_by_its_cause(cause, tmp_path):
    DAMAGE[cause](tmp_path / "twin.npz")
    with pytest.raises(ValueError, match=cause):
        Twin.load(tmp_path / "twin.npz")


def test_a_small_log_a_fit_that_diverges_and_bad_options_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="too small for a twin: it has 30 episodes and 90 steps"):
        Twin().fit(clinic()[:30])
    with pytest.raises(ValueError, match="one of them"):
        Twin(dimensions=1, classes=2)
    with pytest.raises(ValueError, match="dimensions=9 needs as many proxies"):
        Twin(dimensions=9).fit(clinic())
    monkeypatch.setattr(training.Trainer, "train", lambda *arguments: None)
    with pytest.raises(ValueError, match="diverged"):
        ROUGH.fit(clinic())


def test_the_command_puts_it_beside_the_default_and_warns_when_they_differ(proxrl, monkeypatch):
    twin = clinic_twin()  # before its own fit is replaced
    monkeypatch.setattr(Twin, "fit", lambda self, data: twin)
    table = visits()
    table.assign(proposed=np.where(table.lab > 1, "treat", "wait")).to_csv("log.csv", index=False)
    command = "evaluate log.csv --policy-column proposed --always wait --twin"
    found = json.loads(proxrl(f"{command} --json --report page.html"))
    assert [each["twin"]["value"] for each in found["policies"]] == pytest.approx([0.75, 0], abs=0.25)
    assert found["verdict"]["text"][-1] == "No warnings."
    assert "Held-out episodes beside simulated ones" in Path("page.html").read_text()
    output = proxrl(f"{command} --estimator Ordinary")
    assert "[twin_disagrees]" in output.partition("By MarginalProximalDR")[0]
    assert "Beside a twin of the log" in output
