"""Action features and clusters in every format."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Labels, Trajectories, collect
from tests.helpers import assert_same_log

STORED = Path(__file__).parents[2] / "data"
FEATURES = [[0, 0], [2.5, 1], [-1, 1]]


def extended():
    """The log of version 1, with all that version 2 adds. No step shows its last action."""
    old = Trajectories.load(STORED / "format_v1.npz")
    labels = replace(old.labels, action_features=("dose", "visit"), clusters=("=Nord", "Süd"))
    return Trajectories.from_steps(replace(old.steps, action_features=FEATURES, clusters=[1, 0]), labels, old.oracle)


def assert_whole(back):
    assert_same_log(back, extended())
    assert (back.labels, back.action_features.tolist()) == (extended().labels, FEATURES)


def header(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def test_npz(tmp_path):
    assert_whole(Trajectories.load(STORED / "format_v2.npz"))
    for data, name in ((extended(), "format_v2.npz"), (Trajectories.load(STORED / "format_v1.npz"), "format_v1.npz")):
        data.save(tmp_path / name)
        assert header(tmp_path / name) == header(STORED / name)
    assert_whole(Trajectories.load(tmp_path / "format_v2.npz"))


@pytest.mark.parametrize("added", [{"clusters": [5]}, {"action_features": [[1]]}])
def test_either_addition_needs_version_2(tmp_path, added):
    Trajectories([[0]], [[0]], [[0]], **added).save(tmp_path / "log.npz")
    assert header(tmp_path / "log.npz")["version"] == 2


@pytest.mark.parametrize("version", [2, 3])
def test_stored_minari_datasets(version):
    pytest.importorskip("minari")
    back = Trajectories.from_minari(STORED / f"minari_v{version}")
    assert_whole(back)
    assert back.oracle.states.tolist() == extended().oracle.states.tolist()


@pytest.mark.parametrize("suffix", [None, ".csv", ".tsv", ".parquet", ".xlsx"])
def test_tables_need_no_options(tmp_path, suffix):
    pytest.importorskip({".parquet": "pyarrow", ".xlsx": "openpyxl"}.get(suffix, "pandas"))
    path, data = suffix and tmp_path / f"log{suffix}", extended()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        frame = data.to_table(path)
        back = Trajectories.from_table(path or frame.sample(frac=1, random_state=0))
    assert (back.labels, back.action_features.tolist(), back.clusters.tolist()) == (data.labels, FEATURES, [1, 0])
    for name, array in data.steps.arrays.items():
        assert back.steps.arrays[name].ravel().tolist() == array.ravel().tolist()
    assert suffix != ".csv" or ",=" not in path.read_text("utf-8")


@pytest.mark.parametrize(("episodes", "listed"), [(1, 8), (200, 0)])
def test_actions_get_rows_only_when_the_steps_lack_some(sepsis, tmp_path, episodes, listed):
    data = collect(sepsis, episodes)
    assert (data.to_table(tmp_path / "log.csv").row_type == "action").sum() == listed
    back = Trajectories.from_table(tmp_path / "log.csv")
    assert_same_log(back, data)
    assert back.action_features.tolist() == data.action_features.tolist()


def table(**columns):
    return pd.DataFrame({"episode": [1, 1, 2], "step": [0, 1, 0], "x": 0, "action": [0, 1, 0], "reward": 0} | columns)


def test_a_plain_cluster_column_is_an_observation_unless_named(tmp_path):
    table(cluster=["07", "07", "7.5"]).to_csv(path := tmp_path / "log.csv", index=False)
    assert Trajectories.from_table(path).labels.observations == ("x", "cluster")
    named = Trajectories.from_table(path, cluster="Cluster").labels
    assert (named.observations, named.clusters) == (("x",), ("07", "7.5"))


def test_two_spellings_of_a_cluster_are_pointed_out():
    with pytest.warns(UserWarning, match="'North' and 'north' count as different"):
        assert Trajectories.from_table(table(site=["north", "north", "North"]), cluster="site").clusters.tolist() == [
            1,
            0,
        ]


def test_observations_named_like_the_new_columns_stay_observations():
    data = Trajectories.from_table(table(y=1))
    labels = Labels(("cluster:a", "action_feature:b"))
    back = Trajectories.from_table(Trajectories.from_steps(data.steps, labels).to_table())
    assert (back.labels.observations, back.clusters, back.action_features) == (labels.observations, None, None)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cluster:site": ["a", "b", "b"]}, "row 1, column 'cluster:site': 'b' is not the cluster"),
        ({"cluster:site": ["a", "a", None]}, "row 2.*the cluster is missing"),
        ({"cluster:site": 1, "cluster:ward": 1}, "both give the cluster"),
        ({"action_feature:dose": [0, 1, 2]}, "row 2.*differs from an earlier row"),
        ({"action_feature:dose": [0, None, 0]}, "row 1.*feature is missing"),
        ({"row_type": "action"}, "no steps"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(ValueError, match=message):
        Trajectories.from_table(table(**columns))


def test_features_are_not_invented_for_an_added_action():
    with pytest.warns(UserWarning, match="features of action 2"):
        data = Trajectories.from_table(table(**{"action_feature:dose": [0, 1, 0]}), actions=[2])
    assert (data.n_actions, data.action_features) == (3, None)


@pytest.mark.parametrize("clusters", [["NA", "EU"], ["a", "a "]])
def test_clusters_that_a_table_would_lose_are_refused(clusters):
    with pytest.raises(ValueError, match="rename it"):
        Trajectories([[0], [0]], [[0], [0]], [[0], [0]], clusters=clusters).to_table()
