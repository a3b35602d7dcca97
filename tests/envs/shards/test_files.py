"""Files that are damaged, change, or do not belong together: as tables and as `.npz`."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from proxrl_envs import Shards, Trajectories
from proxrl_envs.shards import ids
from tests.envs.shards.test_tables import V, assert_equal

DATA = Trajectories.from_table(V)


@pytest.fixture(params=[".npz", ".parquet"])
def write(request, tmp_path):
    def write(*parts):
        paths = [tmp_path / f"part-{i}{request.param}" for i in range(len(parts))]
        for part, path in zip(parts, paths, strict=True):
            (part.save if request.param == ".npz" else part.to_table)(path)
        return paths

    return write


def renamed(data, names):
    return Trajectories.from_steps(data.steps, replace(data.labels, episodes=tuple(map(str, names))))


def test_a_small_log_loads_whole_and_takes_context(write):
    shards = Shards(write(DATA[:25], DATA[25:]), context="pulse")
    assert_equal(shards.load(), Trajectories.from_table(DATA.to_table(), context="pulse"))
    assert len(shards) == len(shards.sample()) == 60


@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_damaged_file_is_named(kept, write):
    paths = write(DATA[:25], DATA[25:])
    least = 4 * (paths[1].suffix == ".parquet")  # a table of no bytes is skipped
    paths[1].write_bytes(paths[1].read_bytes()[: least + int(kept * paths[1].stat().st_size)])
    with pytest.raises(ValueError, match=r"part-1.*(empty|cut off)"):
        Shards(paths).sample()


@pytest.mark.parametrize("change", ["changed", "vanished"])
def test_a_file_must_stay_as_it_was(change, write):
    shards = Shards(paths := write(DATA[:25], DATA[25:]))
    shards.sample()
    write(DATA[:25], DATA[26:]) if change == "changed" else paths[1].unlink()
    with pytest.raises(ValueError, match=rf"part-1\S* has {change} since"):
        shards.load()


def test_ids_in_two_files(write):
    with pytest.raises(ValueError, match=r"episode '24' is split over \S*part-0\S* and \S*part-1"):
        Shards(write(DATA[:25], DATA[24:])).sample()
    paths = write(DATA[:25], renamed(DATA[25:], range(35)))
    with pytest.raises(ValueError, match=r"share 25 episode ids.*--local-ids"):
        Shards(paths).sample()
    assert len(set(Shards(paths, local_ids=True).load().labels.episodes)) == 60
    with pytest.raises(ValueError, match=r"part-1\S* is a copy of \S*part-0"):
        Shards(write(DATA, DATA), local_ids=True).sample()


def test_stored_files_that_differ(tmp_path):
    DATA[:25].save(tmp_path / "a.npz")
    Trajectories.from_table(V[75:].assign(action="cut")).save(tmp_path / "b.npz")
    loaded = Shards(tmp_path).load()
    assert [loaded.labels.actions[a] for a in loaded.steps.actions] == [*V.action[:75], *["cut"] * 105]
    with pytest.raises(ValueError, match="only context and proxies apply"):
        Shards(tmp_path, ignore="pulse")
    Trajectories.from_table(V[75:], ignore="pulse").save(tmp_path / "b.npz")
    with pytest.raises(ValueError, match=r"b.npz differs from \S*a.npz in the shape of its observations"):
        Shards(tmp_path).sample()
    (tmp_path / "notes.txt").write_text("to do")
    with pytest.raises(ValueError, match=r"notes.txt is no .npz file.*pattern"):
        Shards(tmp_path)


def test_checking_ids_copies_few_of_them():
    keys = [ids.hashed([f"{i}-{j}" for j in range(20_000)]) for i in range(5)]
    tracemalloc.start()
    ids.check_apart(keys, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < np.concatenate(keys).nbytes / 3
