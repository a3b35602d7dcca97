"""The twin of a log with continuous actions."""

import json
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

from proxrl_envs import Reads, Rule, Shift, Trajectories, collect
from proxrl_envs.data.doses import DoseSpace
from proxrl_eval import MarginalProximalDR, Twin
from proxrl_eval.twin.dosing import Dosing
from tests.eval.twin.twins import ROUGH, infusions

pytest.importorskip("torch")


@cache
def twin():
    return Twin(dimensions=1, effort=0.25).fit(infusions())


def giving(*dose):
    return lambda seen: np.tile(dose, (len(seen), 1))


class Doubling:
    reads = Reads(window=None)

    def act(self, history):
        return 2 * history.actions[:, -1] if history.step else giving(0.5, 0.25)(history.observations)


def sampling(seen):
    return np.random.default_rng().choice([-1.0, 1.0], (len(seen), 1)) * [1, 0]


@pytest.mark.parametrize(
    ("policy", "truth"),
    [(giving(1, 0), 1.5), (giving(-1, 0), -2.5), (giving(0.5, 1), -0.125), (sampling, -0.5), (Doubling(), 0.8125)],
)
def test_it_finds_the_effect_of_each_dimension(policy, truth):
    found = twin().estimate(policy)
    assert found.value == pytest.approx(truth, abs=0.3)
    assert not found.warnings


def test_a_shift_moves_the_twins_own_doses():
    assert twin().estimate(Shift([0, 0.5])).value - twin().estimate(None).value == pytest.approx(-0.5, abs=0.15)


def test_its_logged_doses_go_together_as_the_logs_do():
    real, simulated = infusions().steps.actions, collect(twin().env(), 3000).steps.actions
    assert np.cov(simulated.T) == pytest.approx(np.cov(real.T), abs=0.12)
    assert {"mean of fluid", "correlation of lab with drug"} < {each.name for each in twin().check().figures}


@pytest.mark.parametrize("dose", [(7, 0), (2, -2)])
def test_a_dose_or_a_pairing_that_was_never_logged_warns(dose):
    assert [each.code for each in twin().returns(giving(*dose)).warnings] == ["beyond_the_log"]


def test_a_common_dose_has_a_bin_of_its_own_and_a_gap_is_not_near_the_log():
    rng = np.random.default_rng(0)
    doses = np.where(rng.random(5000) < 0.4, 0, rng.uniform(50, 100, 5000))
    dosing = Dosing.fit(DoseSpace(np.array([[0.0], [100]])), doses)
    drawn = dosing.draw(0, bins := dosing.bins(doses)[:, 0], rng)
    assert np.array_equal(drawn == 0, doses == 0)
    assert np.array_equal(dosing.bins(drawn)[:, 0], bins)
    assert dosing.nearby(np.array([0, 25])) == pytest.approx([0.4, 0], abs=0.02)


def test_it_is_an_environment_with_a_box_and_can_be_saved(tmp_path):
    twin().save(tmp_path / "twin.npz")
    loaded = Twin.load(tmp_path / "twin.npz")
    assert loaded.estimate(Shift(0.1)).value == twin().estimate(Shift(0.1)).value
    assert loaded.env().action_space == gym.spaces.Box(-8, 8, (2,))
    with pytest.warns(UserWarning, match="symmetric and normalized"):
        check_env(loaded.env().unwrapped, skip_render_check=True)
    many = gym.make_vec(loaded.env().spec, 3)
    many.reset(seed=0)
    assert many.step(many.action_space.sample())[1].shape == (3,)


@pytest.mark.parametrize("logged", [True, False])
def test_one_dimension_with_a_prior_step(logged):
    steps = collect(gym.make("ProxRL/WardDose-v0"), 200).steps
    prior = {"prior_observations": steps.observations[steps.last], "prior_actions": steps.actions[steps.last]}
    found = ROUGH.fit(Trajectories.from_steps(replace(steps, **dict(list(prior.items())[: 1 + logged]))))
    assert 0 < found.env().reset(seed=0)[1]["previous_action"] < 1
    assert found.estimate(Rule("0.5")).value == found.estimate(giving(0.5)).value
    assert np.isfinite(found.rehearse(MarginalProximalDR(), giving(0.5), n_logs=2).bias)


def test_d3rlpy_trains_in_it_and_is_judged_by_it(d3rlpy):
    algo = d3rlpy.algos.SACConfig(batch_size=4, action_scaler=d3rlpy.preprocessing.MinMaxActionScaler()).create()
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    algo.fit_online(twin().env(), n_steps=12, n_steps_per_epoch=12, **quiet)
    assert np.isfinite(twin().estimate(algo, n_episodes=200).value)


def test_the_command_learns_a_rule_for_a_column_of_doses(proxrl, monkeypatch):
    monkeypatch.setattr(Twin, "fit", lambda self, data, fit=Twin.fit: fit(ROUGH, data))
    steps = infusions(500).steps
    columns = {"action": steps.actions[:, 0], "reward": steps.rewards, "lab": steps.observations[:, 1]}
    pd.DataFrame(columns | {"private:look": steps.private[:, 0], "new": 0.5 * columns["lab"]}).to_csv(
        "log.csv", index=False
    )
    found = json.loads(proxrl("evaluate log.csv --continuous --policy-column new --twin --json"))
    assert "learned from new, which it matches at 100.0%" in str(found)
