"""Columns from the future are withheld, and ordinary ones are not."""

import numpy as np
import pandas as pd
import pytest

from proxrl_eval import MarginalProximalDR
from tests.envs.formats.visits import read, visits
from tests.helpers import assert_same_log

T = visits()
BY = T.groupby("episode")
RNG = np.random.default_rng(1)
SCORE = np.where(T.ill, 0.8, 0.3)
CHANCE = np.where(T.action, SCORE, 1 - SCORE)
RISK = np.where(T.action, RNG.beta(3, 2, len(T)), RNG.beta(2, 3, len(T)))  # as if actions were drawn with it
SMOOTH = np.where(T.action, RISK, 1 - RISK)
LEAKS = {
    "next, filled": (BY.ill.shift(-1).fillna(0), "next step's 'ill'"),
    "next, blank": (BY.bp.shift(-1), "next step's 'bp'"),
    "next, repeated": (BY.bp.shift(-1).fillna(T.bp), "next step's 'bp'"),
    "next, in other units": (BY.bp.shift(-1).div(7.5).round(2).fillna(-1), "next step's 'bp'"),
    "next, as text": (BY.ill.shift(-1).map({0: "well", 1: "ill"}).fillna("gone"), "next step's 'ill'"),
    "next, with the final value": (
        BY.ill.shift(-1).fillna(T.ill.sample(frac=1, random_state=0, ignore_index=True)),
        "'ill'",
    ),
    "next, across episodes": (T.ill.shift(-1).fillna(0), "next step's 'ill'"),
    "next action": (BY.action.shift(-1), "next step's action"),
    "next reward": (BY.reward.shift(-1).fillna(0), "next step's reward"),
    "reward": (T.reward, "the reward"),
    "cost": ((5 - T.reward).round(1), "the reward"),
    "reward, on another scale": (np.exp(T.reward), "the reward"),
    "total": (BY.reward.transform("sum"), "episode's return"),
    "discounted total": ((T.reward * 0.9**T.step).groupby(T.episode).transform("sum"), "episode's return"),
    "to go": (T.reward[::-1].groupby(T.episode).cumsum(), "to go"),
    "discounted to go": ((T.reward * 0.93**T.step)[::-1].groupby(T.episode).cumsum() / 0.93**T.step, "to go"),
    "so far": (BY.reward.cumsum().round(2), "so far"),
    "propensity": (CHANCE, "propensity of the logged"),
    "propensity, continuous": (SMOOTH, "propensity of the logged"),
    "weight": (1 / CHANCE, "propensity of the logged"),
    "log propensity": (np.log(CHANCE), "propensity of the logged"),
    "counter": (np.arange(1, len(T) + 1), "counts the rows"),
    "counter, shuffled": (RNG.permutation(len(T)), "counts the rows"),
    "counter with gaps": (RNG.integers(1, 4, len(T)).cumsum(), "counts the rows"),
}
AGE = RNG.integers(20, 90, 400).repeat(3)
ORDINARY = {
    "a": BY.reward.shift().fillna(0),
    "b": BY.action.shift().fillna(0),
    "c": BY.ill.shift().fillna(0),
    "d": BY.ill.shift(2).fillna(0),
    "e": BY.bp.shift().fillna(T.bp),
    "f": BY.reward.cumsum() - T.reward,
    "g": BY.action.cumsum() - T.action,
    "h": T.ill.shift().fillna(0),
    "prev_bp": BY.bp.shift().fillna(pd.Series(RNG.normal(90, 9, len(T)))),
    "constant": 0.5,
    "sex": RNG.choice(["f", "m"], 400).repeat(3),
    "age": AGE,
    "age now": AGE + T.step,
    "age next": AGE + T.step + 1,
    "visit": T.step + 1,
    "left": 2 - T.step,
    "weekday": (AGE + T.step) % 7,
    "tomorrow": (AGE + T.step + 1) % 7,
    "share": RNG.random(len(T)),
    "oxygen": RNG.choice([0.3, 0.5, 0.7, 1], len(T)),
    "near half": RNG.uniform(0.45, 0.55, len(T)),
    "saturation": RNG.uniform(0.9, 1, len(T)).round(2),
    "ratio": RNG.uniform(1, 1.15, len(T)),
    "deficit": -RNG.random(len(T)),
    "grade": RNG.integers(1, 4, len(T)),
    "forecast": (T.reward + RNG.normal(0, 0.03, len(T))).round(2),
}


def with_first(cells, name="z"):
    return T.assign(**{name: cells})[[name, *T]]


@pytest.mark.parametrize("kind", LEAKS)
def test_a_leak_is_named_and_blanked_in_its_place(kind):
    cells, what = LEAKS[kind]
    data, notes = read(with_first(cells).sample(frac=1, random_state=0))
    assert notes.startswith("Column 'z'")
    assert (what in notes, notes.count("Column")) == (True, 1)
    assert data.labels.observations[-2:] == ("ill", "bp")
    assert not data.steps.observations[:, :-2].any()
    assert data.context == tuple(range(data.steps.n_columns - 2))
    np.testing.assert_array_equal(data.steps.observations[:, -2:], T[["ill", "bp"]])


def test_ordinary_columns_raise_no_alarm():
    data, notes = read(T.assign(**ORDINARY))
    assert (notes, data.context) == ("", ())


def test_where_every_step_pays_one_a_step_counter_is_no_leak_and_the_steps_left_are():
    table = T[T.step.le(T.episode % 3)].assign(
        reward=1, count=lambda t: t.step + 1, z=lambda t: t.episode % 3 - t.step + 1
    )
    notes = read(table)[1]
    assert ("'z' holds the return to go" in notes, "'count'" in notes) == (True, False)


def test_a_baseline_that_nearly_decides_the_outcome_stays():
    weight = RNG.integers(3000, 9000, len(T))
    assert read(T.assign(weight=weight, reward=weight + T.action))[1] == ""


def test_a_rare_reward_in_a_large_log():
    table = visits(20_000).assign(reward=lambda t: 1 * ((t.episode % 900 == 0) & (t.step == 2)))
    assert "'z' holds the episode's return" in read(table.assign(z=1 * (table.episode % 900 == 0)))[1]


def test_propensities_of_many_actions():
    greedy, explores = T.bp.round().astype(int) % 4, RNG.random(len(T)) < 0.4
    table = T.assign(
        action=np.where(explores, RNG.integers(4, size=len(T)), greedy), oxygen=RNG.uniform(0.1, 0.5, len(T))
    )
    notes = read(table.assign(z=np.where(table.action == greedy, 0.7, 0.1)))[1]
    assert ("'z' holds a propensity" in notes, "oxygen" in notes) == (True, False)


def test_one_actions_propensity_is_withheld_only_if_its_name_agrees():
    assert not read(with_first(SCORE, "p_treat"))[0].steps.observations[:, 0].any()
    data, notes = read(with_first(SCORE, "risk"))
    assert (data.context, data.steps.observations[:, 0].all(), "no proxy" in notes) == ((0,), True, True)


def test_the_value_is_that_of_the_table_without_its_leaks():
    clean = visits(2000).drop(columns="bp")
    leaky = clean.assign(x=clean.groupby("episode").ill.shift(-1), y=clean.reward, z=range(len(clean)))
    for options in ({}, {"context": "*"}, {"private": "y"}):
        found, right = (
            MarginalProximalDR().fit(read(table, **given)[0]).estimate(lambda o: o[:, 0])
            for table, given in ((leaky, options), (clean, {} if "private" in options else options))
        )
        assert found.value == pytest.approx(right.value, abs=0.01)


def test_keep_overrules_and_survives_a_round_trip():
    data, notes = read(with_first(T.reward), keep="z")
    assert (notes, data.context) == ("", ())
    np.testing.assert_array_equal(data.steps.observations[:, 0], T.reward)
    back, notes = read(data.to_table())
    assert_same_log(back, data)
    assert (notes, back.labels) == ("", data.labels)


@pytest.mark.parametrize("name", ["z", "next_ill", "NextIll", "ill'", "ill_tp1"])
def test_the_next_value_among_rows_of_one_step(name):
    table = with_first(T.ill.shift(-1).fillna(0), name).drop(columns=["episode", "step"])
    data, notes = read(table if name == "z" else table.sample(frac=1, random_state=0))
    assert "holds the next step's 'ill'" in notes
    assert data.steps.observations.any(0).tolist() == [False, True, True]


def test_a_mark_on_the_reward_is_doubted_and_a_cause_of_it_is_not():
    days = np.minimum(RNG.integers(2, 60, len(T)), 30)
    notes = read(T.assign(reward=days, died=np.where(days < 30, "yes", "no")))[1]
    assert ("'died' says only how large the reward is" in notes, notes.count("Column")) == (True, 1)
    assert read(T.assign(reward=days + 60 * T.ill))[1] == ""
    assert read(T.assign(reward=days * T.ill * T.action))[1] == ""


@pytest.mark.parametrize(
    ("name", "cells", "what"),
    [("arm", T.action.map({0: "b", 1: "a"}), "repeats the action"), ("next_lab", T.bp % 5, "is named as")],
)
def test_a_doubt_is_named_and_read_and_keep_settles_it(name, cells, what):
    data, notes = read(with_first(cells, name))
    assert (f"{name!r} {what}" in notes, data.steps.observations[:, 0].any()) == (True, True)
    assert read(with_first(cells, name), keep=name)[1] == ""


@pytest.mark.parametrize(("n", "steps"), [(16, 3), (45, 2), (40, 1), (20, 10)])
def test_distinct_values_in_a_small_log_do_not_pass_for_one_another(n, steps):
    table = visits(n, steps).assign(**{name: RNG.random(n * steps) for name in ("bp", "x", "reward")})
    assert read(table)[1] == ""
