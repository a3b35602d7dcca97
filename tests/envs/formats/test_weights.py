"""A sampling weight for each episode: in memory, in every format, and in a log of many files."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxrl_envs import Shards, Trajectories
from proxrl_envs.shards.write import write_shards
from tests.envs.formats.test_version_2 import STORED, extended, header
from tests.helpers import assert_same_log, changed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")
WEIGHTS = [0.1 + 0.2, 1e90 / 3]  # the first needs all 17 digits


def four(weights):
    rewards, ends = [[1, 2], [3, 0], [5, 6], [7, 0]], {"lengths": [2, 1, 2, 1], "terminated": [1, 0, 0, 1]}
    return Trajectories([[0, 1]] * 4, [[0, 1]] * 4, rewards, **ends, weights=weights)


def weighted():
    """The log of version 2, with what version 4 adds."""
    old = extended()
    return Trajectories.from_steps(replace(old.steps, weights=WEIGHTS), old.labels, old.oracle)


def newest():
    """With all else that version 4 adds."""
    old = weighted()
    steps, rewards = old.steps, old.steps.rewards.copy()
    rewards[-1] = 0
    added = {
        "propensities": 1 / np.arange(1, len(rewards) + 1),
        "missing": np.arange(steps.observations.size).reshape(len(rewards), -1) % 4,
        "private_missing": np.eye(len(rewards), steps.private[0].size, dtype=int) * 2,
        "outcome_missing": [False, True],
    }
    return Trajectories.from_steps(replace(steps, rewards=rewards, terminated=[1, 0], **added), old.labels, old.oracle)


def table(**columns):
    return pd.DataFrame({"episode": [1, 1, 2], "step": [0, 1, 0], "x": 0, "action": [0, 1, 0], "reward": 0} | columns)


@pytest.mark.parametrize("kind", [list, np.float32, np.ma.array, pd.Series, partial(pd.Series, dtype="Int64")])
def test_weights_are_a_read_only_copy_of_what_was_given(kind):
    data = four(given := kind([0, 2, 1, 5]))
    given[0] = 9
    assert (data.weights.tolist(), data.weights.dtype) == ([0, 2, 1, 5], np.float64)
    assert not data.weights.flags.writeable
    assert not data.steps.relative_weights.flags.writeable


def test_selections_keep_them():
    data = four([0, 2, 1, 5])
    assert data[[3, 1, 3]].weights.tolist() == [5, 2, 5]
    assert sorted(weight for part in data.split() for weight in part.weights) == [0, 1, 2, 5]
    assert data[0].weights.tolist() == data[0].steps.relative_weights.tolist() == [0]
    assert repr(data).endswith(", weighted>")
    assert "weighted" not in repr(four(None))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1, -1, 1], "negative; episode 2 has -1"),
        ([1, np.nan, 1, 1], "episode 1 has NaN"),
        ([1, 1, 1, np.inf], "episode 3 has inf"),
        ([1, 1, 1, 10**400], "below 1e100"),
        (np.ma.array([1, 1, 1, 1], mask=[0, 0, 1, 0]), "episode 2 is masked"),
        ([1, np.ma.masked, 1, 1], "episode 1 has masked"),
        ([1, None, 1, 1], "episode 1 has None"),
        ([1, 1, "2", 1], "episode 2 has '2'"),
        (np.ones(4, "datetime64[ns]"), "episode 0 has"),
        (pd.Series([1, None, 1, 1], dtype="Int64"), "episode 1 has"),
        ([1, 1, 1], r"shape \(4,\)"),
        (np.ones((4, 2)), "one number for each episode"),
        ("svy", "one number for each episode"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    for build in (four, lambda weights: changed(four(None), weights=weights)):
        with pytest.raises(ValueError, match=f"weights .*{message}"):
            build(weights)


def test_a_whole_log_needs_some_weight():
    with pytest.raises(ValueError, match="all zero"):
        four([0, 0, 0, 0])


def test_without_weights_the_outline_counts_episodes():
    steps = four(None).steps
    assert (steps.relative_weights, steps.outline.mean_weight, steps.outline.mean_reward) == (None, 1, 4)
    assert steps.outline.weighted_endings.tolist() == steps.outline.endings.tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize("scale", [1, 1e-30, 1e90])
@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_the_outline_is_of_the_whole_log(tmp_path, monkeypatch, scale, suffix):
    monkeypatch.setattr("proxrl_envs.shards.survey.BATCH_STEPS", 2)
    data = four(scale * np.array([0, 2, 1, 5]))
    write_shards(folder := tmp_path / f"log{suffix}", [lambda: data[:1], lambda: data[1:]])
    shards = Shards(folder)
    survey = shards._surveyed
    for steps in (data.steps, survey.sample.steps):
        assert steps.outline.mean_weight / scale == pytest.approx(2)
        assert steps.outline.mean_reward == pytest.approx((2 * 3 + 5 + 6 + 5 * 7) / 9)
        np.testing.assert_allclose(steps.outline.weighted_endings, [[1, 0.5], [2.5, 0]])
        np.testing.assert_allclose(steps.relative_weights, [0, 1, 0.5, 2.5])
    files = survey.map(lambda batches: [each.steps.relative_weights for each, _ in batches], np.arange(4), "")
    batches = [batch for file in files for batch in file]
    assert len(batches) > 2
    np.testing.assert_allclose(np.concatenate(batches), [0, 1, 0.5, 2.5])
    for whole in (survey, shards.load(), shards.sample()):
        assert whole.weights.tolist() == data.weights.tolist()


def test_a_sample_is_scaled_by_the_whole_log(tmp_path, monkeypatch):
    monkeypatch.setattr("proxrl_envs.shards.survey.SAMPLE_STEPS", 10)
    weights = np.arange(1000.0)
    table(step=0)[:1].iloc[[0] * 1000].assign(episode=range(1000), w=weights).to_csv(tmp_path / "a.csv", index=False)
    survey = Shards(tmp_path, weights="w")._surveyed
    assert len(survey.sampled) < 300
    np.testing.assert_allclose(survey.sample.steps.relative_weights, weights[survey.sampled] / 499.5)


def test_files_must_agree_on_having_weights(tmp_path):
    four([1, 2, 3, 4]).save(tmp_path / "a.npz")
    four(None).save(tmp_path / "b.npz")
    with pytest.raises(ValueError, match=r"b.npz differs from \S*a.npz in sampling weights"):
        Shards(tmp_path).load()


def test_npz_is_version_4(tmp_path):
    newest().save(tmp_path / "log.npz")
    assert header(tmp_path / "log.npz") == header(STORED / "format_v4.npz")
    assert header(tmp_path / "log.npz")["version"] == 4
    for path in (tmp_path / "log.npz", STORED / "format_v4.npz"):
        assert_same_log(back := Trajectories.load(path), newest())
        assert (back.weights.tolist(), back.labels) == (WEIGHTS, weighted().labels)


def test_minari_is_version_4(minari):
    dataset = newest().to_minari("whole-v0")
    assert json.loads(dataset.storage.metadata["proxrl"])["version"] == 4
    assert json.loads(dataset[1].infos["proxrl"][0])["version"] == 4  # all that a merger keeps
    for source in (dataset, STORED / "minari_v4"):
        assert_same_log(back := Trajectories.from_minari(source), newest())
        assert (back.weights.tolist(), back.labels) == (WEIGHTS, weighted().labels)


def test_minari_filters_splits_and_mergers_keep_them(minari):
    dataset = weighted().to_minari("whole-v0")
    both = minari.combine_datasets([dataset, weighted()[::-1].to_minari("other-v0")], "both-v0")
    assert Trajectories.from_minari(both).weights.tolist() == WEIGHTS + WEIGHTS[::-1]
    assert Trajectories.from_minari(both.filter_episodes(lambda each: each.id == 2)).weights.tolist() == WEIGHTS[1:]
    for part in minari.split_dataset(dataset, [1, 1], seed=0):
        assert Trajectories.from_minari(part).weights.tolist() == [WEIGHTS[part.episode_indices[0]]]
    with pytest.raises(ValueError, match=r"only 2 of .* 'sampling_weight'"):
        Trajectories.from_minari(minari.combine_datasets([dataset, extended().to_minari("plain-v0")], "mixed-v0"))


def test_d3rlpy_warns_that_it_drops_them():
    pytest.importorskip("d3rlpy")
    with pytest.warns(UserWarning, match="cannot hold sampling weights"):
        four([1, 2, 3, 4])[[0, 2]].to_d3rlpy()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("suffix", [".npz", ".csv", ".tsv", ".parquet", ".xlsx"])
@settings(max_examples=8)
@given(st.lists(st.floats(0, 1e99), min_size=2, max_size=2).filter(any) | st.just(WEIGHTS))
def test_a_round_trip_is_exact(tmp_path_factory, suffix, weights):
    pytest.importorskip({".parquet": "pyarrow", ".xlsx": "openpyxl"}.get(suffix, "pandas"))
    path, old = tmp_path_factory.getbasetemp() / f"weighted{suffix}", extended()
    data = Trajectories.from_steps(replace(old.steps, weights=weights), old.labels)
    data.save(path) if suffix == ".npz" else data.to_table(path)
    back = Trajectories.load(path) if suffix == ".npz" else Trajectories.from_table(path)
    assert (back.weights.tolist(), back.labels) == (weights, data.labels)


@pytest.mark.parametrize("name", ["weight", "weights", "weight:kg", "sampling_weight"])
def test_a_plain_column_is_an_observation_unless_named(name):
    plain = Trajectories.from_table(frame := table(**{name: [2, 2, 3]})[::-1])
    assert (plain.weights, plain.labels.observations) == (None, ("x", name))
    named = Trajectories.from_table(frame, weights=name.upper(), context="*")
    assert (named.weights.tolist(), named.labels.observations) == ([2, 3], ("x",))


def test_an_observation_named_like_the_column_stays_one():
    data = four(None)
    data.labels = replace(data.labels, observations=("sampling_weight:value",))
    back = Trajectories.from_table(data.to_table())
    assert (back.weights, back.labels.observations) == (None, data.labels.observations)


@pytest.mark.parametrize(("name", "options"), [("w1", {"weights": "w1"}), ("sampling_weight:w1", {})])
def test_wide_and_one_row_tables(name, options):
    frame = pd.DataFrame({"L0": [1, 2], "A0": [0, 1], "L1": [3, None], "A1": [1, None], name: [0.5, 4], "Y": [5, 6]})
    wide = Trajectories.from_table(frame, wide=True, action="A", outcome="Y", **options)
    single = Trajectories.from_table(frame, action="A0", reward="Y", ignore=["L1", "A1"], **options)
    assert wide.weights.tolist() == single.weights.tolist() == [0.5, 4]
    assert (wide.labels.observations, single.labels.observations) == (("L",), ("L0",))


def test_dropped_episodes_take_their_weights_along():
    frame = table(w=[2, 2, 3], reward=[0, 0, None])
    assert Trajectories.from_table(frame, weights="w", drop_incomplete=True).weights.tolist() == [2]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ([1, 1, -2], {}, "row 2, column 'w': '-2' is negative"),
        ([1, None, 1], {}, "row 1, column 'w': the sampling weight is missing"),
        ([1, None, 1], {"missing": "carry", "drop_incomplete": True}, "the sampling weight is missing"),
        ([1, 1, "high"], {}, "row 2, column 'w': 'high' is not a number"),
        ([1, 1, np.inf], {}, "row 2, column 'w': 'inf' is not finite"),
        ([1, 2, 1], {}, "row 1, column 'w': '2' is not the sampling weight of this episode's first step"),
        (0, {}, "column 'w' are all zero"),
        (1, {"weights": "svy"}, "no sampling_weight column 'svy'"),
        (1, {"weights": ""}, "weights must name a column"),
        (1, {"weights": np.ones(2)}, "weights must name a column"),
        (1, {"context": "w"}, "cannot be both"),
    ],
)
def test_table_refusals(cells, options, message):
    with pytest.raises(ValueError, match=message):
        Trajectories.from_table(table(w=cells), **{"weights": "w"} | options)


def test_two_columns_of_weights_are_refused():
    with pytest.raises(ValueError, match="both give the sampling_weight"):
        Trajectories.from_table(table(w=1, **{"sampling_weight:value": 2}), weights="w")


def test_the_flag_names_the_column(proxrl):
    table(w=[1, 1, -2]).to_csv("log.csv", index=False)
    assert "row 4, column 'w': '-2' is negative" in proxrl("evaluate log.csv --always 0 --weights w", fails=True)
