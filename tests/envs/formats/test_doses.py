"""Continuous actions: in tables of every shape, in every format, and in a log of many files."""

import warnings
from dataclasses import replace
from functools import partial

import click
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from gymnasium import spaces
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from proxrl_envs import Shards, Trajectories, collect
from proxrl_envs.data.log import Labels
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.read import read_table
from proxrl_envs.shards.write import write_shards
from proxrl_eval.cli.table_options import table_options
from tests.envs.formats.test_events import BY_LABEL, PEOPLE, SHAPES
from tests.envs.formats.test_minari import recorded
from tests.envs.formats.test_version_2 import STORED
from tests.helpers import assert_same_log, changed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

T = pd.DataFrame({"episode": [1, 1, 2, 2], "step": [0, 1, 0, 1], "x": [3, 1, 4, 1], "reward": [1, 0, 2, 5]})
T["action"] = [0.5, 20, -3, 7]
TWO = T.rename(columns={"action": "drug"}).assign(fluid=[100, 0, 50, 25])
BOTH = {"action": "drug,fluid", "continuous": True}


def dosed(size, bounds=(-0.1, 1 / 3), n=6, seed=0):
    """With a prior step, final observations, and observations whose names could pass for actions."""
    rng = np.random.default_rng(seed)
    doses, ends = rng.uniform(*bounds, (n, 4, size)), {"lengths": 2 + np.arange(n) % 2, "terminated": np.arange(n) % 2}
    doses[0, 1] = bounds[1]
    prior = {"prior_observations": rng.integers(9, size=(n, 2)), "prior_actions": doses[:, 0]}
    observations, rewards = rng.integers(9, size=(n, 4, 2)), rng.integers(9, size=(n, 3))
    data = Trajectories(observations, doses[:, 1:], rewards, **ends, **prior, action_bounds=bounds)
    return Trajectories.from_steps(data.steps, Labels(("action", "dose:last"), actions=("mg, oral", "fluid")[:size]))


def assert_same_doses(a, b):
    assert_same_log(a, b)
    assert (a.action_bounds.tolist(), a.labels.actions) == (b.action_bounds.tolist(), b.labels.actions)


def notes_of(read, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*args, **options), " ".join(str(each.message) for each in caught)


@seed(0)
@settings(max_examples=6)
@given(st.integers(1, 2), st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.integers(1, 20))
def test_every_file_keeps_doses_names_and_bounds(tmp_path_factory, size, low, width, n):
    data, folder = dosed(size, (low, low + width), n, seed=n), tmp_path_factory.mktemp("doses")
    data.save(folder / "log.npz")
    assert_same_doses(Trajectories.load(folder / "log.npz"), data)
    for name in ("log.csv", "log.tsv", "log.parquet", "log.xlsx"):
        data.to_table(folder / name)
        assert_same_doses(back := Trajectories.from_table(folder / name), data)
        assert back.labels.observations == data.labels.observations


def test_a_stored_file_still_opens():
    assert_same_doses(Trajectories.load(STORED / "format_v4_doses.npz"), dosed(2))


def test_bounds_are_given_or_else_the_range_with_a_note():
    data, notes = notes_of(Trajectories.from_table, TWO, **BOTH)
    assert (data.action_bounds.tolist(), data.labels.actions) == ([[-3, 0], [20, 100]], ("drug", "fluid"))
    assert "'drug' are taken to run from -3 to 20" in notes
    data, notes = notes_of(Trajectories.from_table, TWO, action=["drug", "fluid"], action_bounds=(-5, [30, 100]))
    assert (data.action_bounds.tolist(), notes) == ([[-5, -5], [30, 100]], "")
    assert Trajectories.from_table(dosed(1).to_table(), action_bounds=(-1, 1)).action_bounds.tolist() == [[-1], [1]]


def test_a_dose_header_beside_an_action_column_is_an_observation():
    data = Trajectories.from_table(T.assign(**{"action": [0, 1, 1, 0], "dose:last": T.action}))
    assert (data.action_bounds, data.labels.observations) == (None, ("x", "dose:last"))


def test_wide_and_one_row_tables_and_decimal_commas(tmp_path):
    wide = pd.DataFrame({"x": [1, 2], "A0": [0.5, 1.5], "A1": [2.5, None], "Y": [5, 6]})
    data = Trajectories.from_table(wide, wide=True, action="A", outcome="Y", continuous=True)
    assert (data.steps.actions.tolist(), data.lengths.tolist()) == ([0.5, 2.5, 1.5], [2, 1])
    T[["x", "action", "reward"]].to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    assert Trajectories.from_table(tmp_path / "log.csv", continuous=True).actions.tolist() == [[0.5], [20], [-3], [7]]


@pytest.mark.parametrize(("table", "options"), SHAPES.values(), ids=SHAPES)
def test_every_study_of_events_takes_doses(table, options):
    data = Trajectories.from_table(table, action="A", continuous=True, **options)
    assert data.steps.actions.tolist() == PEOPLE.A.repeat(PEOPLE.time).tolist()
    assert data.action_bounds.tolist() == [[0], [1]]


def listing(*ends):
    return pd.concat(
        [T.assign(row_type="step"), pd.DataFrame({"action": ends, "row_type": "action"})], ignore_index=True
    )


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (T, {"action_bounds": (0, 50)}, r"row 2, column 'action': '-3.0' lies outside .* 0 to 50.*--action-bounds"),
        (T.assign(action=[1, None, 2, 3]), {}, "row 1, column 'action': the dose is missing.*--drop-incomplete"),
        (T.assign(action=[1, 2, "high", 3]), {}, "row 2, column 'action': 'high' is not a number"),
        (T.assign(action=[1, 2, np.inf, 3]), {}, "row 2, column 'action': 'inf' is not finite"),
        (T.assign(action=2), {}, "same dose at every step"),
        (T.assign(action=2), {"action_bounds": (0, 5)}, "same dose at every step"),
        (T, {"action_bounds": (5, 0)}, "each low below its high"),
        (T, {"action_bounds": ([0, 0], [1, 1])}, "--action-bounds.* must be .low, high."),
        (T, {"action_bins": [1]}, "--action-bins.* is for discrete actions"),
        (T, {"actions": [1]}, "--actions.* is for discrete actions"),
        (T, {"propensity": "x"}, "--propensity.* is for discrete actions"),
        (T.assign(**{"propensity:p": 0.5}), {}, "'propensity:p' is for discrete actions.*--ignore"),
        (listing(-5), {}, "row 4, column 'action': .* must give two doses"),
        (listing(-5, 10), {}, "row 1, column 'action': '20.0' lies outside"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ValueError, match=message):
        Trajectories.from_table(table, continuous=True, **options)


def test_a_prior_dose_is_whole_or_absent():
    frame = dosed(2).to_table()
    frame.loc[0, "dose:fluid"] = np.nan
    with pytest.raises(ValueError, match="row 0, column 'dose:fluid': the dose is missing"):
        Trajectories.from_table(frame)
    frame.loc[frame.row_type == "prior", ["dose:mg, oral", "dose:fluid"]] = np.nan
    assert Trajectories.from_table(frame).prior_actions is None


def test_a_discrete_reading_offers_continuous_first():
    frame = pd.DataFrame({"x": np.arange(200) % 3, "action": np.arange(200) / 7, "reward": 0})
    with pytest.raises(ValueError, match=r"--continuous.*--action-bins 7\.11,") as refusal:
        Trajectories.from_table(frame)
    assert Trajectories.from_table(frame, **refusal.value.mend).action_bounds is not None


def test_policy_columns_are_doses_and_widen_the_default_bounds():
    frame, wanted = TWO.assign(new_fluid=[0, 200, 5, 5], new_drug=1), "new_fluid,new_drug"
    table = read_table(frame[::-1], Layout(**BOTH), [wanted])
    assert table.proposed_actions(wanted).tolist() == [[1, 0], [1, 200], [1, 5], [1, 5]]
    assert table.log.steps.action_bounds.tolist() == [[-3, 0], [20, 200]]
    assert read_table(T, Layout(continuous=True), ["action"]).proposed_actions("action").shape == (4, 1)
    with pytest.raises(ValueError, match=r"one column for each dose \(drug, fluid\)"):
        table.proposed_actions("new_drug")
    with pytest.raises(ValueError, match="no probabilities"):
        table.proposed_probabilities(["new_drug"])
    for cells, message in [(frame, "row 1, column 'new_fluid': '200' lies"), (frame.assign(new_drug=None), "missing")]:
        with pytest.raises(ValueError, match=message):
            read_table(cells, Layout(**BOTH, action_bounds=(-5, 100)), [wanted]).proposed_actions(wanted)


def test_leaks_of_any_dimension_are_found():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 5)), columns=["x", "drug", "fluid", "reward", "propensity"])
    fluid = frame.assign(episode=frame.index // 3).groupby("episode").fluid
    frame = frame.assign(episode=frame.index // 3, ml=1000 * frame.fluid, u=fluid.shift(-1), v=fluid.shift(1))
    alerts = read_table(frame.fillna(0), Layout(**BOTH)).alerts
    assert len(alerts) == 3
    for said in ("'u' holds the next step's action", "'ml' repeats the action", "'propensity' is named as"):
        assert said in " ".join(alerts)


@pytest.mark.parametrize(
    ("flag", "bounds"),
    [("-1,5", ((-1,), (5,))), ("0:5", ((0,), (5,))), ("0:1,-2:9", ((0, -2), (1, 9)))]
    + [(flag, None) for flag in ("5", "5,1", "0,1,2", "0:1,2", "a,b", "0,inf", "")],
)
def test_the_flag_for_bounds(flag, bounds):
    command = click.command()(table_options(lambda action_bounds, **_: print(action_bounds)))
    output = CliRunner().invoke(command, ["--action-bounds", flag]).output
    assert (str(Layout(action_bounds=bounds).action_bounds) if bounds else "as in 0,100") in output


@pytest.mark.parametrize("size", [1, 2])
def test_minari_keeps_doses_and_merges_only_like_bounds(minari, size):
    data = dosed(size)
    first, second = data[:3].to_minari("first-v0"), data[3:].to_minari("second-v0")
    assert first[0].actions[0] in first.action_space
    assert_same_doses(Trajectories.from_minari(first), data[:3])
    assert_same_doses(Trajectories.from_minari(minari.combine_datasets([first, second], "both-v0")), data)
    wider = changed(data, action_bounds=(-1, 1)).to_minari("wider-v0")
    with pytest.raises(ValueError, match="different action bounds"):
        Trajectories.from_minari(minari.combine_datasets([first, wider], "unlike-v0"))


def test_minari_keeps_events_and_times(minari):
    data = Trajectories.from_table(PEOPLE, action="A", time="time", **BY_LABEL)
    first, second = data.to_minari("first-v0"), data.to_minari("second-v0")
    for dataset in (first, minari.combine_datasets([first, second], "both-v0")):
        assert replace(Trajectories.from_minari(dataset).labels, episodes=()) == replace(data.labels, episodes=())
    other = Trajectories.from_table(PEOPLE, action="A", time="time", time_grid=[2, 3], **BY_LABEL).to_minari("other-v0")
    with pytest.raises(ValueError, match="name their times differently"):
        Trajectories.from_minari(minari.combine_datasets([first, other], "unlike-v0"))


@pytest.mark.parametrize(
    ("low", "high", "bounds"),
    [(-1, 9, [[-1] * 4, [9] * 4]), (-1, np.inf, [[-1] * 4, [4, 5, 6, 7]]), (-1, 5, [[-1] * 4, [5, 5, 6, 7]])],
)
def test_a_foreign_box_is_flattened_and_bounded(minari, low, high, bounds):
    actions, flags = np.arange(8, dtype=np.float32).reshape(2, 2, 2), {"terminations": [0, 1], "truncations": [0, 0]}
    episode = minari.data_collector.EpisodeBuffer(
        observations=np.ones((3, 1)), actions=actions, rewards=[1, 2], **flags
    )
    boxes = {"observation_space": spaces.Box(0, 1, (1,)), "action_space": spaces.Box(low, high, (2, 2))}
    data, notes = notes_of(Trajectories.from_minari, minari.create_dataset_from_buffers("box-v0", [episode], **boxes))
    assert (data.steps.actions.tolist(), data.action_bounds.tolist()) == ([[0, 1, 2, 3], [4, 5, 6, 7]], bounds)
    assert ("logged range" in notes) == (high != 9)


def test_a_recording_of_doses_and_a_collected_log(minari):
    dataset = recorded(minari, gym.make("ProxRL/WardDose-v0"), actions=np.full((2, 1), 0.25, np.float32))
    data, notes = notes_of(Trajectories.from_minari, dataset)
    assert (set(data.steps.actions), data.action_bounds.tolist(), notes) == ({0.25}, [[0], [1]], "")
    collected = collect(gym.make("ProxRL/WardDose-v0"), 4)
    assert (data.prior_actions is None) == (collected.prior_actions is None)
    assert_same_doses(Trajectories.from_minari(collected.to_minari("collected-v0")), collected)


@pytest.mark.parametrize("size", [1, 2])
def test_d3rlpy_both_ways(d3rlpy, size):
    buffer = (data := dosed(size)).to_d3rlpy()
    info, actions = buffer.dataset_info, buffer.episodes[0].actions
    assert (info.action_space.name, info.action_size) == ("CONTINUOUS", size)
    assert (actions.dtype, actions.shape) == (np.float32, (2, size))
    back = Trajectories.from_d3rlpy(buffer)
    np.testing.assert_allclose(back.steps.actions, data.steps.actions, 1e-6)
    assert back.action_bounds.tolist() == data.action_bounds.tolist()
    assert Trajectories.from_d3rlpy(buffer.episodes).action_bounds.tolist() == [[-1] * size, [1] * size]
    assert Trajectories.from_d3rlpy(buffer, action_bounds=(-2, 2)).action_bounds.tolist() == [[-2] * size, [2] * size]
    with pytest.raises(ValueError, match="must lie within action_bounds"):
        Trajectories.from_d3rlpy(buffer, action_bounds=(0, 0.1))


@pytest.mark.parametrize("size", [1, 2])
def test_parts_join_only_if_their_doses_are_alike(size):
    data = dosed(size)
    assert_same_doses(Trajectories.concatenate([data[:2], data[2:]]), data)
    assert all(part.action_bounds.tolist() == data.action_bounds.tolist() for part in data.split())
    discrete = replace(data.steps, action_bounds=None, actions=data.steps.choices, prior_actions=np.zeros(6))
    for steps, actions, message in [
        (replace(data.steps, action_bounds=(-1, 1)), data.labels.actions, "action_bounds: -1.0 to 1.0"),
        (data.steps, ("fluid", "mg, oral")[:size], "names of its doses"),
        (discrete, (), "kind of action: discrete, against continuous"),
    ]:
        with pytest.raises(ValueError, match=message):
            Trajectories.concatenate([data, Trajectories.from_steps(steps, replace(data.labels, actions=actions))])


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".parquet"])
@pytest.mark.parametrize("size", [1, 2])
def test_shards_keep_doses_and_must_agree_on_bounds(tmp_path, size, suffix):
    parts = [partial(dosed, size, seed=i) for i in range(3)]
    write_shards(folder := tmp_path / f"logs{suffix}", parts)
    assert_same_doses(Shards(folder).load(), Trajectories.concatenate([part() for part in parts]))
    assert Shards(folder).sample().steps.doses.size == size
    write_shards(folder := tmp_path / f"unlike{suffix}", [parts[0], partial(dosed, size, (0, 2))])
    with pytest.raises(ValueError, match=r"bounds.*part-00001|part-00001.*bounds"):
        Shards(folder).load()
