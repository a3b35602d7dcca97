"""Missing cells, their codes, blank outcomes, recorded propensities and the precision of a table's values."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Shards, Trajectories, collect, environment_ids
from proxrl_envs.data.fields import IMPUTED, MARKED, MARKER
from tests.envs.formats.test_version_2 import STORED, header
from tests.helpers import assert_same_log, changed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N = 600
NOISE = np.random.default_rng(0).normal(size=(3, N))
RARE = np.arange(N) % 50 == 7


def small(**columns):
    given = {"episode": [1, 1, 2, 2], "step": [0, 1, 0, 1], "x": [1, 2, 3, 8], "action": [0, 1, 1, 0], "reward": 1.0}
    return pd.DataFrame(given | columns)


def large(**columns):
    given = {"episode": np.arange(N) // 3, "step": np.arange(N) % 3, "x": NOISE[0], "action": 1 * (NOISE[1] > 0)}
    return pd.DataFrame(given | {"reward": NOISE[2]} | columns)


def gappy(**options):
    columns = {"x": [1, None, 3, 8], "kind": ["a", "b", None, "a"], "private:z": [4, 5, 6, None]}
    table = small(**columns, reward=[1, 2, 3, None], p=[0.1 + 0.2, 1, 0.5, 1e-9])
    return Trajectories.from_table(table, propensity="p", **options)


def in_files(folder, *tables, **options):
    for number, table in enumerate(tables):
        table.to_csv(folder / f"{number}.csv", index=False)
    return Shards(folder, **options)


def test_imputed_cells_are_flagged_and_add_no_column():
    with pytest.warns(UserWarning, match="infers them from the rest"):
        steps = gappy(missing="impute").steps
    assert steps.observations.tolist() == [[1, 1, 0], [3, 0, 1], [3, 0, 0], [8, 1, 0]]
    assert steps.missing.tolist() == [[0, 0, 0], [IMPUTED, 0, 0], [0, IMPUTED, IMPUTED], [0, 0, 0]]
    assert (steps.private_missing.ravel().tolist(), steps.missing.dtype) == ([0, 0, 0, IMPUTED], np.int8)
    assert Trajectories.from_table(small(), missing="impute").steps.missing is None


@pytest.mark.parametrize("missing", ["indicate", "carry"])
def test_marked_cells_and_their_indicators_are_flagged(missing):
    steps = gappy(missing=missing, context="x").steps
    assert steps.missing[1:3].tolist() == [[MARKED, MARKER, 0, 0, MARKER], [0, MARKER, MARKED, MARKED, MARKER]]
    assert steps.context == (0, 1)


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".parquet", ".xlsx"])
@pytest.mark.parametrize("missing", ["impute", "indicate"])
def test_round_trips(tmp_path, suffix, missing):
    data, path = gappy(missing=missing, ignore="kind" if missing == "impute" else ()), tmp_path / f"log{suffix}"
    if suffix == ".npz":
        data.save(path)
        return assert_same_log(Trajectories.load(path), data)
    data.to_table(path)
    return assert_same_log(Trajectories.from_table(path, missing="impute" if missing == "impute" else "refuse"), data)


def test_a_table_warns_of_flags_that_it_cannot_hold():
    with pytest.warns(UserWarning, match="will read as observed"):
        changed(Trajectories([[1, 2]], [[0, 1]], [[0, 0]]), missing=[[MARKED], [0]]).to_table()


def test_parts_without_blanks_join_those_with_some(tmp_path):
    some = Trajectories.from_table(small(x=[1, None, 3, 8], reward=[1, 2, 3, None]), missing="impute")
    none = Trajectories.from_table(small(episode=[3, 3, 4, 4]))
    assert (some[0].steps.outcome_missing, some[1].steps.missing, none.terminated) == (None, None, None)
    none.save(tmp_path / "0.npz")
    some.save(tmp_path / "1.npz")
    assert [header(tmp_path / f"{i}.npz")["version"] for i in (0, 1)] == [1, 4]
    for whole in (Trajectories.concatenate([none, some]), Shards(tmp_path).load()):
        assert whole.steps.missing.ravel().tolist() == [0, 0, 0, 0, 0, IMPUTED, 0, 0]
        assert whole.steps.outcome_missing.tolist() == (~whole.terminated).tolist() == [False, False, False, True]
    assert Shards(tmp_path)._surveyed.sample.steps.outline.blank_outcomes == 1


def test_merged_minari_datasets_need_not_all_have_blanks(minari):
    data = gappy(missing="impute")
    parts = [data[0], changed(data[1], missing=None)]
    parts[1].labels = data[1].labels
    both = minari.combine_datasets([part.to_minari(f"part{i}-v0") for i, part in enumerate(parts)], "both-v0")
    assert_same_log(Trajectories.from_minari(both), Trajectories.concatenate(parts))
    old = Trajectories.from_minari(STORED / "minari_v3")
    assert (old.oracle is None, old.propensities) == (False, None)


def test_tables_in_many_files_read_as_one(tmp_path):
    late = RARE & (np.arange(N) > 300)
    table = large(x=np.where(late, 9999, NOISE[0].round(1)), p=0.5)
    table.loc[[N - 4, N - 1], "reward"] = np.nan
    parts, options = (table[:300], table[300:-3], table[-3:]), {"missing": "impute", "propensity": "p"}
    with pytest.raises(ValueError, match=r"1.csv: row 9, column 'x': '9999.0' lies far"):
        in_files(tmp_path, *parts, **options).load()
    data = Shards(tmp_path, missing_codes=9999, **options).load()
    assert_same_log(data, Trajectories.from_table(table, missing_codes=9999, **options))
    assert (data.steps.missing.ravel() == IMPUTED * late).all()


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (small(reward=[0, 5, 0, None]), {}),
        (small(y=[5, 5, None, None]), {"outcome": "y"}),
        (small(y=[5, 5, -1, -1]), {"outcome": "y", "missing_codes": [-1]}),
        (small(reward=[0, 5, 0, None], done=[0, 1, 0, 1]), {}),
        (pd.DataFrame({"x": [1, 2], "action": [0, 1], "y": [5, None]}), {"outcome": "y"}),
        (
            pd.DataFrame({"x": 1, "action": [0, 1], "y": [5, None], "lost": [0, 1]}),
            {"outcome": "y", "truncated": "lost"},
        ),
        (pd.DataFrame({"x": 1, "action1": 0, "action2": [1, None], "y": [5, None]}), {"outcome": "y", "wide": True}),
    ],
)
def test_a_blank_outcome_is_a_drop_out(table, options):
    with pytest.warns(UserWarning, match="1 episodes have a blank outcome"):
        steps = Trajectories.from_table(table, **options).steps
    assert (steps.outcome_missing.tolist(), steps.terminated.tolist()) == ([False, True], [True, False])
    assert (steps.returns().tolist(), steps.outline.blank_outcomes) == ([5, 0], 1)


def test_an_early_end_with_no_outcome_is_warned_of():
    with pytest.warns(UserWarning, match="1 episodes are marked as terminated before the last step"):
        Trajectories.from_table(small(y=[5, 5, None, None], done=[0, 1, 1, 1])[:3], outcome="y")


@pytest.mark.parametrize("reward", [[None, 1, 2, 3], [1, None, 2, None], None])
def test_other_blank_rewards_are_refused(reward):
    with pytest.raises(ValueError, match="column 'reward': the reward is missing"):
        Trajectories.from_table(small(reward=reward))


@pytest.mark.parametrize(
    ("name", "cells", "codes"),
    [
        ("x", np.where(RARE, 9999, NOISE[0]), [9999]),
        ("x", np.where(RARE, 999.9, 100 + 30 * NOISE[0]).astype("f4"), [999.9]),
        ("x", np.where(RARE, -1000, NOISE[0]), [-1000]),
        ("x", np.select([RARE, np.roll(RARE, 1), np.roll(RARE, 2)], [998, 999, -999], NOISE[0]), [-999, 998, 999]),
        ("x", np.where(RARE, 9999, NOISE[0] > 0), [9999]),
        *(("x", np.where(np.arange(N) == 7, fill, NOISE[0]), [fill]) for fill in (1e15, 1e20, 9.969209968386869e36)),
        ("reward", np.where(np.arange(N) % 60 == 2, -999, NOISE[2]), [-999]),
    ],
)
def test_a_likely_code_is_refused_until_it_is_named_or_kept(name, cells, codes):
    table = large(**{name: cells})
    with pytest.raises(ValueError, match=rf"column '{name}'.* lies far.*missing_codes.*keep_values") as refusal:
        Trajectories.from_table(table)
    assert refusal.value.mend["missing_codes"] == codes
    mended = Trajectories.from_table(table, **refusal.value.mend).steps
    blanks = mended.missing if name == "x" else mended.outcome_missing
    assert np.count_nonzero(blanks) == np.isin(cells, np.array(codes, cells.dtype)).sum()
    kept = Trajectories.from_table(table, keep_values=codes).steps
    assert ((kept.observations.ravel() if name == "x" else kept.rewards) == cells).all()


@pytest.mark.parametrize(
    "columns",
    [
        {"x": np.where(RARE, 0, 2020 + NOISE[0])},
        {"x": np.where(RARE, np.exp(8 + NOISE[0]), 0)},
        {"x": np.append(np.arange(N // 3 - 1), 50_000).repeat(3)},
        {"x": np.exp(6 * NOISE[0])},
        {"x": 9999 * RARE},
        {"x": np.where(RARE, 99, np.arange(N) % 4)},
        {"x": np.where(RARE, 5000, np.arange(N) % 4)},
        {"x": np.minimum(70 + 15 * NOISE[0], 99).round()},
        {"reward": np.where(RARE, -10_000, NOISE[2])},
    ],
)
def test_honest_columns_hold_no_code(columns):
    assert Trajectories.from_table(large(**columns)).steps.missing is None


def test_codes_among_text():
    table = small(x=["1", "not done", "9999,0", "3,5"], kind=["a", "9999", "b", "a"])
    steps = Trajectories.from_table(table, missing="impute", missing_codes=["not done", "9999"], decimal=",").steps
    assert (steps.missing > 0).tolist() == [[0, 0, 0], [1, 1, 1], [1, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("chance", [0, 1.01, -0.5, np.nan])
def test_what_is_no_chance_is_refused_by_its_row(chance):
    with pytest.raises(ValueError, match=r"row 2, column 'p'.*propensity"):
        Trajectories.from_table(small(p=[0.5, 0.5, chance, 1]), propensity="p")
    with pytest.raises(ValueError, match=r"propensities must .* episode 0, step 1"):
        Trajectories([[0, 0]], [[0, 1]], [[0, 0]], propensities=[[1, chance]])


def test_propensities_are_padded_and_must_be_in_every_part():
    data = Trajectories([[0, 0]] * 2, [[0, 1]] * 2, [[0, 0]] * 2, lengths=[1, 2], propensities=[[1, 9], [0.5, 0.25]])
    assert data[::-1].propensities.tolist() == [[0.5, 0.25], [1, 0]]
    with pytest.raises(ValueError, match="recorded propensities: no, against yes"):
        Trajectories.concatenate([data, changed(data, propensities=None)])


def test_wide_propensities_need_a_column_for_each_step():
    table = pd.DataFrame({"x": [1], "action1": 0, "action2": 1, "p1": 0.5, "p2": 0.25, "reward": 1})
    assert Trajectories.from_table(table, wide=True, propensity="p").propensities.tolist() == [[0.5, 0.25]]
    with pytest.raises(ValueError, match="a column for each action"):
        Trajectories.from_table(table.drop(columns="p2"), wide=True, propensity="p")


def test_a_score_is_told_from_the_chance_of_the_logged_action():
    score, drawn = np.random.default_rng(1).random((2, N))
    table = large(action=1 * (drawn < score), p=np.where(drawn < score, score, 1 - score))
    with pytest.warns(UserWarning, match="--propensity"):
        Trajectories.from_table(table)
    with pytest.warns(UserWarning, match="one and the same action"):
        Trajectories.from_table(table.assign(p=score), propensity="p")
    with warnings.catch_warnings(action="error"):
        Trajectories.from_table(table, propensity="p")


@pytest.mark.parametrize("name", environment_ids())
def test_an_environments_table_reads_back_as_float32_with_the_propensities_asked_for(tmp_path, name):
    env = gym.make(name)
    assert collect(env, 2).propensities is None
    data = collect(env, 100, propensities=(is_discrete := isinstance(env.action_space, gym.spaces.Discrete)))
    data.to_table(tmp_path / "log.csv")
    back = Trajectories.from_table(tmp_path / "log.csv").steps
    np.testing.assert_array_equal(back.observations, data.steps.observations, strict=True)
    np.testing.assert_array_equal(back.actions, data.steps.actions, strict=True)
    if is_discrete:
        np.testing.assert_allclose(back.propensities, data.oracle.propensities, rtol=1e-15)


def test_values_stay_as_the_table_held_them(tmp_path):
    table = small(x=[1, 2, 37.3, 38.1])
    for data in (Trajectories.from_table(table), in_files(tmp_path, table[:2], table[2:]).load()):
        assert data.steps.observations.ravel().tolist() == [1, 2, 37.3, 38.1]
    single = Trajectories.from_table(table.astype({"x": "f4"}))
    single.to_table(tmp_path / "single.csv")
    back = Trajectories.from_table(tmp_path / "single.csv")
    np.testing.assert_array_equal(back.observations, single.observations, strict=True)
