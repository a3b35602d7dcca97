"""Tables in many files read as their rows would in one."""

import gzip
import warnings
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from proxrl_envs import Shards, Trajectories
from proxrl_eval.cli.files import Files, PolicyColumns


def visits(n=60, length=3):
    rng, size = np.random.default_rng(0), n * length
    return pd.DataFrame(
        {
            "episode": np.repeat(np.arange(n), length),
            "step": np.tile(np.arange(length), n),
            "ward": rng.choice(["east", "west"], size),
            "pulse": rng.normal(80, 9, size).round(1),
            "action": rng.choice(["treat", "wait"], size),
            "reward": rng.normal(size=size).round(2),
        }
    )


V = visits()
LATE, EARLY, LAST = V.episode >= 40, V.episode < 20, V.step == 2
NOISE = np.random.default_rng(1).random(len(V))


def written(folder, parts, suffixes=(".parquet",)):
    folder.mkdir(exist_ok=True)
    for i, (part, suffix) in enumerate(zip(parts, cycle(suffixes))):
        path = folder / f"part-{i}{suffix}"
        part.to_csv(path, index=False) if suffix == ".csv" else part.to_parquet(path)
    return folder


def thirds(frame):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), 3)]


def with_notes(read):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(), sorted(str(each.message) for each in caught)


def assert_equal(ours, theirs):
    assert ours.labels == theirs.labels
    assert (ours.context, ours.n_actions) == (theirs.context, theirs.n_actions)
    np.testing.assert_array_equal(ours.action_features, theirs.action_features)
    np.testing.assert_array_equal(ours.action_bounds, theirs.action_bounds)
    np.testing.assert_array_equal(ours.lengths, theirs.lengths)
    assert ours.steps.arrays.keys() == theirs.steps.arrays.keys()
    for name, array in theirs.steps.arrays.items():
        np.testing.assert_array_equal(ours.steps.arrays[name], array, name, strict=True)


def dated(day):
    """An episode's steps follow one another only if the day comes first."""
    return day.astype(str) + "/" + (V.step + 1).astype(str) + "/2024"


DOSES = {f"drug{i}": np.where(LATE, NOISE * 10**i // 1 % 6, 0) for i in (1, 2, 3)}
OUTCOME = V.groupby("episode").reward.transform("last")
WIDE = V.pivot(index="episode", columns="step", values=["ward", "action", "reward"]).pipe(
    lambda frame: frame.set_axis([f"{name}_{step}" for name, step in frame.columns], axis=1).reset_index()
)
CASES = {
    "a late category and action": (V.assign(ward=V.ward.mask(LATE, "annex"), action=V.action.mask(LATE, "cut")), {}),
    "spellings": (V.assign(action=V.action.mask(EARLY, V.action.str.title())), {}),
    "numbered actions": (V.assign(action=np.where(LATE, 10, 2 + (NOISE > 0.5))), {}),
    "a file with one odd action": (V.assign(action=np.where(LATE & (NOISE < 0.5) | (V.index == 0), "none", "1")), {}),
    "combinations": (V.assign(drug=LATE * (NOISE > 0.5)), {"action": ["action", "drug"]}),
    "many combinations": (V.drop(columns="action").assign(**DOSES), {"action": list(DOSES)}),
    "bins": (V.assign(action=NOISE + LATE), {"action_bins": [0.5, 1, 5]}),
    "doses": (V.assign(action=np.where(EARLY, 0, NOISE + LATE)), {"continuous": True}),
    "two doses": (V.assign(action=NOISE, drug=LATE * NOISE[::-1]), {"action": "action,drug", "action_bounds": (0, 1)}),
    "action features": (
        V.assign(action=LATE + 1 * (NOISE > 0.5)).pipe(lambda f: f.assign(**{"action_feature:mg": f.action * 5})),
        {},
    ),
    "gaps": (V.assign(pulse=V.pulse.mask(LATE & (NOISE < 0.3))), {"missing": "indicate"}),
    "a file of gaps": (V.assign(pulse=V.pulse.mask(EARLY), ward=V.ward.mask(LATE)), {"missing": "carry"}),
    "a blank category": (V.assign(ward=V.ward.mask(EARLY | (NOISE < 0.1))), {}),
    "true, false and blank": (V.assign(frail=pd.Series(NOISE > 0.5, dtype=object).mask(LATE & LAST)), {}),
    "numbers among words": (V.assign(ward=V.ward.mask(EARLY & (NOISE < 0.9), "7")), {}),
    "large numbers": (V.assign(pulse=V.pulse + LATE * 2.0**30), {}),
    "dates": (V.assign(step=dated((3 - V.step) + LATE * 20)), {}),
    "an outcome": (V.assign(reward=V.reward.where(LAST & (V.episode % 20 == 19)).fillna(0).where(LAST)), {}),
    "a repeated outcome": (V.assign(reward=OUTCOME), {}),
    "a file that is cut off": (V.assign(reward=OUTCOME.mask(LATE))[~(LATE & LAST)], {"outcome": "reward"}),
    "incomplete": (V.assign(action=V.action.mask(LAST & (V.episode % 7 == 0))), {"drop_incomplete": True}),
    "clusters": (V.assign(site=(60 - V.episode) // 7), {"cluster": "site"}),
    "flags": (V.drop(columns=["episode", "step"]).assign(done=LAST), {}),
    "wide": (WIDE.assign(ward_1=WIDE.ward_1.mask(WIDE.episode > 50, "annex")), {"wide": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_files_agree_on_what_the_whole_table_would_show(case, tmp_path):
    frame, options = CASES[case]
    parts = [part for _, part in frame.groupby(frame.episode // 20)] if "episode" in frame else thirds(frame)
    ours, notes = with_notes(Shards(written(tmp_path, parts, [".parquet", ".csv"]), **options).load)
    theirs, expected = with_notes(lambda: Trajectories.from_table(frame, **options))
    assert_equal(ours, theirs)
    if case != "dates":  # whose note names a row
        assert notes == expected


@pytest.mark.parametrize("few", [0, 1000])
def test_proposed_doses_of_every_file_widen_the_bounds(few, tmp_path, monkeypatch):
    monkeypatch.setattr("proxrl_envs.shards.proposals.FEW", few)
    frame = V.assign(action=NOISE, drug=NOISE[::-1], pulse=80 + NOISE, p=3 * LATE, q=0.5).drop(columns="ward")
    folder, options = written(tmp_path, thirds(frame)), {"action": "action,drug", "continuous": True}
    data = (files := Files([folder], PolicyColumns(["p,q"], []), False, **options)).load()
    assert data.action_bounds.tolist() == [[0, NOISE.min()], [3, NOISE.max()]]
    np.testing.assert_array_equal(files.proposed.policies[0](data.steps.observations), frame[["p", "q"]])


def test_tiny_files_pool_their_evidence_of_leaks(tmp_path):
    frame = visits(24).pipe(lambda f: f.assign(paid=2 * f.reward, later=f.groupby("episode").pulse.shift(-1)))
    with parallel_config("threading", n_jobs=2):
        ours, notes = with_notes(
            Shards(written(tmp_path, [part for _, part in frame.groupby(frame.episode // 3)])).load
        )
    theirs, expected = with_notes(lambda: Trajectories.from_table(frame))
    assert_equal(ours, theirs)
    assert notes == expected
    assert [note.split()[1] for note in notes] == ["'later'", "'paid'"]


def test_a_long_log_finds_row_counters_and_medians_from_a_part_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr("proxrl_envs.formats.tables.excerpts._STEPS", 100)
    monkeypatch.setattr("proxrl_envs.formats.tables.features._QUANTILES", 100)
    frame = visits(900).assign(line=np.arange(2700))
    frame.loc[:899, "pulse"] = frame.pulse.where(frame.step == 0) + 30
    data, notes = with_notes(Shards(written(tmp_path, thirds(frame)), missing="indicate").load)
    assert any("'line' only counts the rows" in note for note in notes)
    assert data.observations[0, 1, 2] == pytest.approx(frame.pulse.median(), abs=0.5)


def test_types_order_empty_files_and_strays_are_ordinary(tmp_path):
    frame = V.assign(pulse=V.pulse.round())[:-2]
    first, second, third = frame[:60], frame[60:-1], frame[-1:]
    parts = [first.astype({"pulse": int}), frame[:0], second.astype({"pulse": "float32", "action": "category"})]
    written(tmp_path, [*parts, third[third.columns[::-1]].rename(columns=str.upper).assign(remark="seen")])
    frame[:0].to_csv(tmp_path / "part-9.csv", index=False)
    for stray in "README.txt", "_SUCCESS", ".part-0.parquet.crc", "schema.json":
        (tmp_path / stray).write_text("no table")
    shards = Shards(tmp_path, ignore="remark")
    ours, notes = with_notes(lambda: (shards.sample(), shards._survey(0.5, 2), shards.load())[-1])
    assert_equal(ours, Trajectories.from_table(frame))
    assert notes[:1] == [f"{tmp_path / 'part-1.parquet'} (and 1 other file): skipped, for there is no episode to read."]
    assert all(stray in notes[1] for stray in ("README.txt", "_SUCCESS", ".crc", "schema.json"))


@pytest.mark.parametrize("name", ["_p.csv", ".p.csv", "readme 2.csv", "_old/p.csv"])
def test_a_file_that_is_passed_over_is_named(name, tmp_path):
    V[:90].to_csv(tmp_path / "a.csv", index=False)
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    V[90:].to_csv(path, index=False)
    for i in range(6):
        (tmp_path / f".{i}.crc").touch()
    data, (note,) = with_notes(Shards(tmp_path).load)
    assert (len(data), f"left out: {path}, " in note, "and 2 more" in note) == (30, True, True)
    data, (note,) = with_notes(Shards([tmp_path, path]).load)
    assert (len(data), str(path) in note) == (60, False)
    with pytest.raises(FileNotFoundError, match=r"no file matches .* left out: \S*0.crc"):
        Shards(tmp_path / ".*.crc")


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n", gzip.compress(b"", mtime=0)])
@pytest.mark.parametrize("name", ["a.csv", "z.parquet"])
def test_a_file_with_nothing_in_it_is_skipped(name, content, tmp_path):
    (written(tmp_path, thirds(V)) / name).write_bytes(content)
    data, notes = with_notes(Shards(tmp_path).load)
    assert (len(data), notes) == (60, [f"{tmp_path / name}: skipped, for there is no episode to read."])


def test_a_file_of_incomplete_episodes_is_counted(tmp_path):
    frame = V.assign(action=V.action.mask(LATE))
    ours, notes = with_notes(Shards(written(tmp_path, thirds(frame)), drop_incomplete=True).load)
    assert_equal(ours, Trajectories.from_table(V[~LATE]))
    assert any(note.startswith("20 of the 60 episodes lack") for note in notes)


def test_a_note_about_a_row_names_its_file_once(tmp_path):
    for path in written(tmp_path, thirds(V), [".csv"]).glob("part-[12].csv"):
        path.write_text(path.read_text() + "Total,,,,,3\n")
    (note,) = with_notes(Shards(tmp_path).load)[1]
    assert note.startswith(f"{tmp_path / 'part-1.csv'} (and 1 other file): Row 62 has no step")


@pytest.mark.parametrize("options", [{"context": ["site", "year"]}, {"cluster": "site"}, {"ignore": ["site", "year"]}])
def test_the_folders_of_a_partitioned_table_are_columns(options, tmp_path):
    frame = V.assign(site=np.where(EARLY, "St A/B", "Z"), year=2023 + LATE)
    frame.to_parquet(folder := tmp_path / "run=3" / "log", partition_cols=["site", "year"])
    for source in folder, folder / "*/*/*.parquet", list(folder.rglob("*.parquet")):
        assert_equal(Shards(source, **options).load(), Trajectories.from_table(frame, **options))


def test_what_to_table_writes_reads_back_though_files_lack_actions(tmp_path):
    actions = np.array([[0, 2]] * 3 + [[1, 2], [0, 1]])
    data = Trajectories(NOISE[:10].reshape(5, 2, 1), actions, np.eye(5, 2), action_features=[[0], [5], [7]])
    data[:3].to_table(tmp_path / "a.parquet")
    data[3:].to_table(tmp_path / "b.csv")
    loaded = Shards(tmp_path, local_ids=True).load()
    np.testing.assert_array_equal(loaded.actions, actions)
    np.testing.assert_array_equal(loaded.action_features, data.action_features)
    assert loaded.labels.episodes == ("a.parquet:0", "a.parquet:1", "a.parquet:2", "b.csv:0", "b.csv:1")


def test_wide_files_without_ids_need_no_option(tmp_path):
    shards = Shards(written(tmp_path, thirds(WIDE.drop(columns="episode")), [".csv"]), wide=True)
    np.testing.assert_array_equal(with_notes(shards.load)[0].steps.rewards, V.reward)


A, B, C = thirds(V)
RENUMBERED = V[61:].assign(episode=V.episode - 20)
REFUSED = {
    "missing": ([A, B.drop(columns="pulse")], {}, r"part-1\S* lacks the column 'pulse', which \S*part-0"),
    "extra": ([A, B, C.assign(**{"{age}": 1})], {}, r"part-2\S* has the column '{age}', which \S*part-0"),
    "no reward": ([A, B.drop(columns="reward")], {}, r"(?s)part-1\S*: .*there is no reward column"),
    "none to ignore": ([A, B], {"ignore": "nots"}, r"part-0\S*: there is no ignored column 'nots'"),
    "text": ([A, B.assign(pulse="high")], {}, r"'pulse' holds numbers in \S*part-0\S* and text in \S*part-1"),
    "a word": ([A, B, C[:3].assign(pulse="high")], {}, r"part-2\S*: row 120, column 'pulse': 'high' is not a number"),
    "actions": ([A, B.assign(action=1)], {}, r"'action' holds numbers in \S*part-1\S* and text in \S*part-0"),
    "gaps": ([A, B.assign(pulse=np.nan)], {}, r"part-1\S*: row 60, column 'pulse': the value is missing.*'indicate'"),
    "a lost step": ([A, B[B.step != 1]], {}, r"part-1\S*: row 62, column 'step': there is a gap"),
    "features": (
        [part.assign(**{"action_feature:mg": mg}) for part, mg in ((A, 1), (B, 2))],
        {},
        r"action treat the value 1 in \S*part-0\S*, and 2 in \S*part-1",
    ),
    "dates": (
        [A.assign(step=dated(V.step + 20)), B.assign(step="1/2" + V.step.astype(str) + "/2024")],
        {},
        r"dates in \S*part-0\S* have the day first, and those in \S*part-1",
    ),
    "split": ([V[:61], V[61:]], {}, r"episode '20' is split over \S*part-0\S* and \S*part-1"),
    "split, far apart": ([V[:61], C, V[61:120]], {}, r"episode '20' is split over \S*part-0\S* and \S*part-2"),
    "split, local ids": ([V[:61], V[61:]], {"local_ids": True}, r"episode '20' is split over \S*part-0"),
    "split, renumbered": ([V[:61], RENUMBERED], {"local_ids": True}, r"split over \S*part-0.*goes on at step 1"),
    "split by time": ([V[~LAST], V[LAST]], {"local_ids": True}, r"split over \S*part-0.*goes on at step 2"),
    "restarting": ([A, B.assign(episode=B.episode - 20)], {}, r"part-1\S* share 20 episode ids.*local_ids=True"),
    "all empty": ([V[:0], V[:0]], {}, r"part-0\S* has no rows, nor has any other file"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_files_that_disagree_are_named(case, tmp_path):
    parts, options, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        Shards(written(tmp_path, parts), **options).sample()
