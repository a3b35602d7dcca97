import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxrl_envs import Labels, Oracle, Trajectories, collect
from proxrl_envs._util.arrays import distinct_rows
from tests.helpers import always, assert_same_log

DATA = Path(__file__).parents[1] / "data"


def arrays(**changes):
    return {"observations": np.ones((4, 3, 2)), "actions": np.zeros((4, 3), int), "rewards": np.ones((4, 3))} | changes


def spoiled(name, value):
    array = arrays()[name].astype(float)
    array[2, 1] = value
    return {name: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (spoiled("rewards", np.nan), "rewards.*episode 2, step 1 has NaN"),
        (spoiled("observations", np.inf), "observations.*episode 2, step 1 has inf"),
        (spoiled("actions", 0.5), "continuous.*episode 2, step 1"),
        (spoiled("actions", -1), "actions.*episode 2, step 1"),
        (spoiled("actions", 1e9), "numbered below"),
        (spoiled("actions", 3) | {"n_actions": 2}, "n_actions"),
        ({"actions": np.zeros((4, 3, 2))}, "continuous"),
        ({"rewards": np.ones((4, 2))}, "rewards must have the shape"),
        ({"observations": np.ones((4, 5, 2))}, "observations must have shape"),
        ({"observations": np.full((4, 3), "a")}, "numbers"),
        ({"private": np.ones((3, 3))}, "private must have shape"),
        ({"lengths": [1, 2, 3, 4]}, "lengths"),
        ({"terminated": [True]}, "terminated"),
        ({"prior_observations": np.ones((4, 3))}, "prior_observations"),
        ({"prior_actions": np.zeros(4)}, "need prior_observations"),
        ({"context": [2]}, "context"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Trajectories(**arrays(**changes))


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.booleans())
def test_padding_is_ignored_and_everything_survives_a_file(tmp_path_factory, lengths, final):
    rng, lengths = np.random.default_rng(0), np.array(lengths)
    n, width = len(lengths), lengths.max()
    observations, rewards = rng.random((n, width + final, 2)), rng.random((n, width))
    observations[np.arange(width + final) >= lengths[:, None] + final] = np.nan
    rewards[np.arange(width) >= lengths[:, None]] = np.nan
    data = Trajectories(observations, rng.integers(3, size=(n, width)), rewards, lengths=lengths, context=[1])
    assert len(data.steps.rewards) == lengths.sum()
    np.testing.assert_array_equal(data.observations, np.nan_to_num(observations))
    np.testing.assert_array_equal(data[::-1].rewards, np.nan_to_num(rewards)[::-1])
    path = tmp_path_factory.mktemp("logs") / "log.npz"
    data.save(path)
    assert_same_log(Trajectories.load(path), data)


@given(st.lists(st.tuples(*[st.sampled_from([0.0, -0.0, 1.0, -1.0, 0.25])] * 3), min_size=1, max_size=40))
def test_distinct_rows_are_numbered_by_first_appearance(rows):
    order = list(dict.fromkeys(rows))
    assert list(distinct_rows(np.array(rows)).codes) == [order.index(row) for row in rows]


def test_a_dataset_does_not_share_its_input_and_cannot_be_changed():
    given = arrays()
    data = Trajectories(**given)
    given["rewards"][:] = 7
    assert (data.rewards == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        data.steps.rewards[0] = 7


def test_collect_is_reproducible_and_keeps_the_truth_aside(noisy):
    data = collect(noisy, 500, seed=3)
    assert_same_log(data, collect(noisy, 500, seed=3))
    assert (data.actions != collect(noisy, 500, seed=4).actions).any()
    logging = np.array([[0.8, 0.2], [0.8, 0.2], [0.2, 0.8]])
    np.testing.assert_allclose(data.oracle.propensities, logging[data.oracle.states, data.steps.actions])
    assert data.without_oracle().oracle is None


def test_columns_that_the_logging_policy_read_become_context(noisy, optim):
    assert collect(noisy, 50, policy=optim).context == (0, 1, 2)
    assert collect(noisy, 50, policy=always(1)).context == ()
    by_state = collect(noisy, 50, policy=np.eye(2)[[0, 1, 0]])
    np.testing.assert_array_equal(by_state.steps.actions, by_state.oracle.states % 2)


def test_split_is_by_whole_episode():
    data = Trajectories(**arrays(rewards=np.arange(4)[:, None] * np.ones(3)))
    first, second = data.split(0.25, seed=1)
    assert (len(first), len(second)) == (1, 3)
    assert sorted([*first.rewards.sum(1), *second.rewards.sum(1)]) == [0, 3, 6, 9]


def test_format_version_1_opens_whole():
    data = Trajectories.load(DATA / "format_v1.npz")
    assert data.labels == Labels(("pulse", "âge"), ("line",), ("wait", "treat", "refer"), ("a", "b"))
    assert (data.n_actions, data.context, list(data.terminated)) == (3, (1,), [True, False])
    assert data.observations.tolist() == [[[0, 1], [2, 3], [4, 5]], [[6, 7], [8, 9], [0, 0]]]
    assert data.private.tolist() == [[1, 2, 3], [4, 5, 0]]
    assert (data.actions.tolist(), data.rewards.tolist()) == ([[0, 1], [1, 0]], [[0.5, -1], [2, 0]])
    assert data.prior_observations.tolist() == [[9, 8], [7, 6]]
    assert (data.prior_actions.tolist(), data.prior_rewards.tolist()) == ([1, 0], [3, 4])
    assert [array.tolist() for array in vars(data.oracle).values()] == [[0, 1, 2], [0.5, 0.25, 1], [2, 0]]


def test_damaged_and_foreign_files_are_named(tmp_path):
    whole, path = (DATA / "format_v1.npz").read_bytes(), tmp_path / "log.npz"
    for content, message in ((whole[:-40], "cut off"), (b"", "empty"), (b"episode,step", "not a ProxRL")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            Trajectories.load(path)
    with np.load(DATA / "format_v1.npz") as archive:
        good = dict(archive)
    newer = json.dumps(json.loads(good["header"].tobytes()) | {"version": 5}).encode()
    for content, message in (
        ({"x": np.ones(2)}, "not a ProxRL"),
        (good | {"header": np.frombuffer(newer, np.uint8)}, "newer"),
        (good | {"rewards": np.array([{}, {}, {}])}, "pickle"),
        ({name: array for name, array in good.items() if name != "actions"}, "incomplete"),
    ):
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            Trajectories.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch, log):
    path = tmp_path / "log.npz"
    log[:5].save(path)

    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        log.save(path)
    assert_same_log(Trajectories.load(path), log[:5])
    assert list(tmp_path.iterdir()) == [path]


def test_without_d3rlpy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "d3rlpy", None)
    with pytest.raises(ImportError, match=r"proxrl\[d3rlpy\]"):
        collect(gym.make("ProxRL/NoisyObs-v0"), 2).to_d3rlpy()


def test_imports_are_light_and_go_one_way():
    script = (
        "import sys, proxrl_envs; assert 'proxrl_eval' not in sys.modules; import proxrl_eval;"
        "print(sorted({'torch', 'd3rlpy', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_hidden_states_may_be_vectors(tmp_path):
    steps = Trajectories(np.ones((2, 3, 1)), np.zeros((2, 3)), np.zeros((2, 3))).steps
    states = np.arange(12.0).reshape(6, 2)
    Trajectories.from_steps(steps, oracle=Oracle(states, np.ones(6), states[:2])).save(tmp_path / "log.npz")
    assert Trajectories.load(tmp_path / "log.npz")[1].oracle.states.tolist() == states[3:].tolist()
    with pytest.raises(ValueError, match="oracle must"):
        Trajectories.from_steps(steps, oracle=Oracle(states, np.ones(6), np.ones(2)))
