"""`learn` with continuous actions."""

import json
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Trajectories, collect, policy_value
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import History, by_name
from proxrl_eval import load_policy
from proxrl_eval.benchmark import learning
from proxrl_eval.learning import proposals, simulated
from proxrl_eval.learning.menu import Menu
from proxrl_eval.learning.preferences import Preferences
from tests.eval.learning import test_learn
from tests.eval.learning.test_learn import quickly
from tests.eval.twin.twins import infusions


def patients(n=2400):
    """The ill get more, so a dose looks harmful. The best is 30 up to age 60, and 70 above it."""
    rng = np.random.default_rng(0)
    ill, age = rng.normal(size=n), rng.uniform(20, 100, n)
    dose, (lab, second, noise) = (50 + 12 * ill + 20 * rng.normal(size=n)).clip(0, 100), 0.5 * rng.normal(size=(3, n))
    reward = -(((dose - np.where(age > 60, 70, 30)) / 25) ** 2) - 2 * ill + noise
    columns = {"episode": np.arange(n), "step": 0, "context:age": age, "lab": ill + lab, "private:second": ill + second}
    return pd.DataFrame(columns | {"action": dose, "reward": reward})


@cache
def rules():
    return quickly(Trajectories.from_table(patients(), action_bounds=(0, 100)), tree_depth=1)


def test_a_tree_prints_and_gives_the_best_doses(tmp_path):
    rules().save(tmp_path / "policy.npz")
    policy = load_policy(tmp_path / "policy.npz")
    young, old = policy.act_on(pd.DataFrame({"age": [30, 90]}))
    assert (young, old) == pytest.approx((30, 70), abs=13)
    assert repr(policy).endswith(f"then dose {old:g}")
    assert rules().beats_log
    assert sorted(each.policy for each in rules().departures) == pytest.approx([young, old])
    assert [each.log for each in rules().departures] == pytest.approx([50, 50], abs=2)


def test_two_dimensions_are_found_by_name():
    data = infusions(by_age=0.5)
    policy, seen = quickly(data).policy, data.steps.observations
    (drug, fluid), age = policy(seen).T, seen[:, 0]
    assert np.mean((1 + 0.5 * age) * drug - 0.25 * drug**2 - 0.5 * fluid) > 0.5  # the log has -0.27
    swapped = by_name(policy, ("age", "lab"), ("fluid", "drug"), data.steps.doses)
    assert np.array_equal(swapped.act(History.of_windows(seen[:, None])), policy(seen)[:, ::-1])
    with pytest.raises(ValueError, match="gives doses of"):
        by_name(policy, (), ("fluid", "salt"), data.steps.doses)


def test_the_other_kind_of_action_is_refused(noisy):
    with pytest.raises(ValueError, match="are continuous, and those here are discrete"):
        policy_value(noisy, rules().policy)
    with pytest.raises(ValueError, match="are discrete, and those here are continuous"):
        policy_value(gym.make("ProxRL/WardDose-v0"), load_policy(test_learn.DATA / "policy-v1-tree.npz"))
    with pytest.raises(ValueError, match="have 1 dimensions, and these have 2"):
        by_name(rules().policy, (), (), infusions().steps.doses)


def test_a_log_with_few_doses_keeps_to_them_and_one_with_a_single_dose_is_refused():
    data = Trajectories.from_table(patients(200), action_bounds=(0, 100))
    few, one = (Trajectories.from_steps(replace(data.steps, actions=data.steps.actions // by * by)) for by in (40, 200))
    assert Menu.of(few, 0).labels == ("dose 0", "dose 40", "dose 80")
    with pytest.raises(ValueError, match="a single action"):
        quickly(one)


def test_policy_iteration_in_a_simulator_beats_its_named_policies():
    env, rng = gym.make("ProxRL/WardDose-v0"), np.random.default_rng(0)
    menu = Menu.of(data := collect(env, 300), 0)
    start, goal = Preferences.new(data.steps.observations, 9, rng), simulated.Goal(1, 1, 1, menu)
    found = simulated.improve(Scenario.of(env), start, goal, 0.1, rng).preferences
    assert policy_value(env, lambda seen: menu.doses[found(seen).argmax(1)], n_episodes=10_000) > -1.8


def test_each_peer_runs_on_its_own_kind_of_action(d3rlpy):
    assert (learning._learner("BCQ", 1, True), learning._learner("IQL", 1, False)) == (None, None)
    data = collect(gym.make("ProxRL/WardDose-v0"), 100)
    for config in learning._DOSE_PEERS.values():
        assert 0 <= learning._Checkpoints(config, 1, 1, 1)(data).predict(data.steps.observations[:1]) <= 1


def test_the_command_shows_mean_doses(proxrl, monkeypatch):
    monkeypatch.setattr(proposals, "_has_torch", lambda: False)
    patients().to_csv("log.csv", index=False)
    output = proxrl("learn log.csv --continuous --tree-depth 1 --effort 0.2 --out rules.npz")
    assert output.index("then dose") < output.index("by the policy")
    judged = json.loads(proxrl("evaluate log.csv --continuous --saved-policy rules.npz --json"))
    assert judged["value"] == pytest.approx(-0.1, abs=0.3)
