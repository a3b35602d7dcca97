import gzip
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxrl_envs import Labels, Layout, Trajectories, collect, policy_names, target_policy
from proxrl_eval import MarginalProximalDR
from tests.helpers import assert_same_log

CLEAN = """episode,step,pulse,ward,action,reward
10,1,71.5,Süd,wait,0.5
10,2,1080.25,Nord,treat,-1
10,3,64,Nord,wait,2
9,5,90,Süd,treat,0
9,6,88,Süd,wait,1.5
"""
HEADER, *ROWS = CLEAN.splitlines()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Trajectories.from_table(path, **options)

    return from_text


def with_steps(*steps):
    return "\n".join(
        [HEADER, *(",".join([r.split(",")[0], s, *r.split(",")[2:]]) for r, s in zip(ROWS, steps, strict=True))]
    )


def with_column(name, *cells):
    return "\n".join(f"{line},{cell}" for line, cell in zip([HEADER, *ROWS], [name, *cells], strict=True))


def test_the_encoding_that_a_policy_sees(read):
    data = read(CLEAN, context="Ward")
    assert data.labels == Labels(("pulse", "ward=Nord", "ward=Süd"), (), ("treat", "wait"), ("9", "10"))
    assert data.steps.observations.tolist() == [[90, 0, 1], [88, 0, 1], [71.5, 0, 1], [1080.25, 1, 0], [64, 1, 0]]
    assert (data.steps.actions.tolist(), data.steps.rewards.tolist()) == ([0, 1, 1, 0, 1], [0, 1.5, 0.5, -1, 2])
    assert (list(data.lengths), data.context, data.terminated) == ([2, 3], (1, 2), None)
    assert read(CLEAN.replace("wait", "10").replace("treat", "2")).labels.actions == ("2", "10")
    assert read(CLEAN, private="pulse").steps.private[:, 0].tolist() == [90, 88, 71.5, 1080.25, 64]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1080", "1.080"),
        CLEAN.replace("1080.25", '"1,080.25"'),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
        CLEAN.replace("-1", "\u22121"),
        "Ward export, March\n\n" + CLEAN,
        CLEAN.replace("episode,step", " Episode ,STEP"),
        "\n".join([HEADER, *ROWS[::-1]]),
        "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
        "\n".join(f"{i},{line}" for i, line in zip(["", *"01234"], [HEADER, *ROWS], strict=True)),
        with_steps("2024-01-30", "2024-01-31", "2024-02-01", "2024-01-09T10:00+01:00", "2024-01-09T09:30Z"),
        with_steps("30/01/2024", "31/01/2024", "01/02/2024", "09/01/2024", "10/01/2024"),
        with_steps("1/30/24", "1/31/24", "2/1/24", "1/9/24 9:00 AM", "1/9/24 1:00 PM"),
        with_steps("01.01.2024", "02.01.2024", "01.02.2024", "09.01.2024", "10.01.2024"),
        with_steps("30 Jan 2024", "31 Jan 2024", "1 Feb 2024", "9 Jan 2024", "10 Jan 2024"),
        with_steps("0", "4", "8", "0", "4"),
        with_steps("Day -1", "Day 0", "Day 1", "Day 9", "Day 10"),
        with_steps("8:00:00", "16:00:00", "24:00:00", "0 days 23:00:00", "1 days 07:00:00"),
        with_steps(*(f"{day}:10:00:00" for day in ("31DEC2023", "01JAN2024", "02JAN2024", "31JAN2024", "01FEB2024"))),
        CLEAN.replace("\n10,", "\n10.0,").replace("\n9,", "\n9.0,"),
        CLEAN.replace("71.5", "\uff17\uff11\uff0e\uff15"),
        CLEAN.replace("wait", "Wait.", 1).replace("treat", "\uff54reat", 1),
        CLEAN.replace(",Nord", ', "Nord"'),
    ],
    ids=lambda content: repr(content[:70]),
)
def test_files_as_people_save_them(read, content):
    data, clean = read(content), read(CLEAN)
    assert_same_log(data, clean)
    assert data.labels == clean.labels


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("10,3", "10,2"), {}, "row 4, column 'step'.*duplicate.*row 3"),
        (CLEAN.replace("10,3", "10,4"), {}, "row 4, column 'step'.*gap"),
        (CLEAN.replace("Nord,treat", "Nord,"), {}, "row 3, column 'action'.*missing"),
        ("title\n\n" + CLEAN.replace(",-1", ",NA"), {}, "row 5, column 'reward'.*missing"),
        (CLEAN.replace("\n9,6", "\n\n,6"), {}, "row 7, column 'episode'"),
        (CLEAN.replace(",88", ",high"), {}, "row 6, column 'pulse': 'high' is not a number"),
        (CLEAN.replace(",88", ",inf"), {}, "row 6, column 'pulse'.*finite"),
        (CLEAN.replace(",88", ","), {}, "row 6, column 'pulse'.*--missing"),
        (CLEAN.replace("reward", "rewards"), {}, "Did you mean 'rewards'"),
        (CLEAN, {"context": ["puls"]}, "Did you mean 'pulse'"),
        (CLEAN, {"context": "pulse", "private": "pulse"}, "both"),
        (CLEAN.replace("ward", "PULSE", 1), {}, "two columns"),
        (CLEAN.replace("64,", "64,7,"), {}, "line 4"),
        (with_steps("01/01/2024", "02/01/2024", "01/02/2024", "01/01/2024", "02/01/2024"), {}, "day_first"),
        (HEADER + '\n1,1,"1,250",a,wait,0', {}, "row 2, column 'pulse'.*decimal"),
        (with_column("done", 1, 0, 1, 0, 1), {}, "row 2, column 'done'.*later steps"),
        (HEADER + "".join(f"\n{i // 2},{i},1,note {i},a,0" for i in range(60)), {}, "'ward' looks like an identifier"),
        (
            HEADER.replace("pulse", "visit_id") + "".join(f"\n{i // 2},{i},{i * 37 % 101},x,a,0" for i in range(60)),
            {},
            "'visit_id'",
        ),
        (HEADER + "".join(f"\n0,{i},1,x,{i / 7},0" for i in range(1100)), {}, "limit of 1,000"),
        (HEADER + ",x" * 2000, {}, "limit of 2,000"),
        (HEADER + "".join(f"\n0,{i},1,x,{i / 7},0" for i in range(200)), {}, "continuous actions"),
        (HEADER + "".join(f"\n0,{i},{'not done' if i % 3 else i},x,a,0" for i in range(30)), {}, "row 3.*not a number"),
        (CLEAN.replace(",88", ",none"), {}, "'none' is not a number"),
        (CLEAN.replace(",-1", ",1e200"), {}, "row 3, column 'reward'.*too large"),
        (with_column("lactate", *[""] * 5), {}, "'lactate' is empty.*--ignore"),
        (CLEAN + "9,,,,,", {}, "row 7, column 'step'.*missing"),
        (CLEAN.replace("\n9,", "\n1.23E+17,"), {}, "row 5, column 'episode'.*rounded"),
        (with_steps("30 Dec", "31 Dec", "1 Jan", "1 May", "2 May"), {}, "row 2, column 'step'.*no year"),
        (with_column("row_type", "prior", "step", "final", "prior", "final"), {}, "row 5.*no steps"),
        (CLEAN.replace("Nord", '"Nord'), {}, "row 3, column 'ward'.*quotation mark"),
        (CLEAN.replace("Nord", '"Nord', 1), {}, "quotation mark in row 3"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), {}, "line 2 is not utf-8"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_problems_name_the_place_and_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "row"),
    [
        (CLEAN + "Total,,1393.75,,,3", 7),
        (CLEAN + "\n(5 rows affected)", 8),
        (CLEAN.replace("\n", "\n,h,bpm,,mg,\n", 1), 2),
    ],
    ids=["total", "footnote", "units"],
)
def test_rows_around_the_steps_are_skipped_aloud(read, content, row):
    with pytest.warns(UserWarning, match=f"Row {row} has no step"):
        assert_same_log(read(content), read(CLEAN))


@pytest.mark.parametrize("last", ["007", "7", "P-12", "é" * 9, "P-" + "0" * 80])
def test_ids_keep_their_spelling_however_late_they_come(read, last):
    rows = "".join(f"\n{i:03}0,1,70,a,wait,0" for i in range(8000))
    episodes = read(f"{HEADER}{rows}\n{last}1,1,70,a,wait,0\n{last}2,1,70,a,wait,0").labels.episodes
    assert {"0070", f"{last}1", f"{last}2"} <= set(episodes)


def test_a_number_for_each_episode_is_named(read):
    with pytest.warns(UserWarning, match="'pulse'.*identifier"):
        read(HEADER + "".join(f"\n{i // 2},{i},{9000 + i // 2},x,a,0" for i in range(60)))


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx", ".gz"])
def test_damaged_files_are_named_as_such(read, tmp_path, suffix):
    pytest.importorskip({".parquet": "pyarrow", ".xlsx": "openpyxl"}.get(suffix, "pandas"))
    content = gzip.compress(CLEAN.encode())
    if suffix != ".gz":
        read(CLEAN).to_table(path := tmp_path / f"log{suffix}")
        content = path.read_bytes()
    half = len(content) // 2
    for damaged in (content[:half], content[:10] + bytes(half) + content[10 + half :]):
        with pytest.raises(ValueError, match="damaged"):
            read(damaged)


def test_a_dataframe_keeps_its_doses_and_row_numbers():
    frame = pd.DataFrame({"episode": b"a", "step": [1, 2], "x": 1, "action": np.float32([0.1, 1]), "reward": [0, 1]})
    for each in (frame, frame.astype("category"), frame.convert_dtypes()):
        assert Trajectories.from_table(each).labels == Labels(("x",), (), ("0.1", "1"), ("a",))
    with pytest.raises(ValueError, match="row 0, column 'reward'"):
        Trajectories.from_table(frame.assign(reward=[None, 1])[::-1])


def test_writing_says_what_would_not_read_back():
    steps = Trajectories(np.ones((1, 2, 2)), [[0, 1]], [[-1, 1]]).steps
    with pytest.warns(UserWarning, match=r"read back as \['treat', 'wait'\]"):
        Trajectories.from_steps(steps, Labels(actions=("wait", "treat"))).to_table()
    with pytest.raises(ValueError, match="letter case"):
        Trajectories.from_steps(steps, Labels(("ph", "pH"))).to_table()


@pytest.mark.parametrize(
    ("missing", "filled"), [("indicate", [90, 88, 89, 1080.25, 89]), ("carry", [90, 88, 89, 1080.25, 1080.25])]
)
def test_missing_values_are_filled_only_on_request_and_never_in_silence(read, missing, filled):
    content = CLEAN.replace("71.5", "").replace("64", "n/a") + "11,0,70,Süd,wait,0"
    with pytest.warns(UserWarning, match="2 missing values|repeats its error") as notes:
        data = read(content, missing=missing)
    assert len(notes) == 1 + (missing == "carry")
    assert data.steps.observations[:5, :2].T.tolist() == [filled, [0, 0, 1, 0, 1]]


@pytest.mark.parametrize(
    ("column", "terminated"),
    [(("Terminal", 0, 0, 1, 0, 0), [False, True]), (("timeout", "yes", "yes", "yes", "", "no"), [True, False])],
)
def test_flags(read, column, terminated):
    assert list(read(with_column(*column)).terminated) == terminated


@pytest.mark.parametrize("suffix", [None, ".csv", ".tsv", ".parquet", ".xlsx"])
@pytest.mark.parametrize("name", ["GaussianObs", "SepsisTwoView"])
def test_a_round_trip_gives_the_same_estimate(tmp_path, suffix, name):
    pytest.importorskip({".parquet": "pyarrow", ".xlsx": "openpyxl"}.get(suffix, "pandas"))
    env, path = gym.make(f"ProxRL/{name}-v0"), suffix and tmp_path / f"log{suffix}"
    data, policy = collect(env, 40), target_policy(env, policy_names(env)[0])
    frame = data.to_table(path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        back = Trajectories.from_table(path or frame.sample(frac=1, random_state=0), actions=range(data.n_actions))
    assert_same_log(back, data)
    assert (back.labels.observations, back.labels.private) == (data.labels.observations, data.labels.private)
    if suffix == ".csv":  # the logs are equal, so one format will do
        again, first = (MarginalProximalDR().fit(each).estimate(policy).value for each in (back, data))
        assert again == first


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_labels_stay_text_in_spreadsheets(tmp_path, suffix):
    labels, path = Labels(("=1+1", "step"), (), ("'=odd", "@SUM(A1)"), ("+x",)), tmp_path / f"log{suffix}"
    data = Trajectories.from_steps(Trajectories(np.ones((1, 2, 2)), [[0, 1]], [[-1, 1]]).steps, labels)
    if suffix == ".xlsx":
        openpyxl = pytest.importorskip("openpyxl")
        data.to_table(path)
        assert "f" not in {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row}
    else:
        data.to_table(path)
        assert {cell[0] for line in path.read_text().split() for cell in line.split(",")}.isdisjoint("=+@")
    assert Trajectories.from_table(path).labels == labels


@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.integers(-5, 5), st.integers(0, 99))
def test_row_order_and_first_step_number_do_not_matter(lengths, start, seed):
    rng, n = np.random.default_rng(seed), len(lengths)
    data = Trajectories(
        rng.integers(9, size=(n, 4, 2)),
        np.zeros((n, 4)),
        rng.random((n, 4)),
        lengths=lengths,
        terminated=rng.random(n) < 0.5,
    )
    frame = data.to_table().sample(frac=1, random_state=seed)
    assert_same_log(Trajectories.from_table(frame.assign(step=frame.step + start)), data)


def test_timestamps_in_a_dataframe():
    frame = pd.DataFrame(
        {"Patient": "a", "at": pd.to_datetime(["2024-03-02", "2024-01-05"]), "x": [1, 2], "action": 0, "reward": 0}
    )
    assert Trajectories.from_table(frame, episode="patient", step="at").observations.ravel().tolist() == [2, 1]


def test_a_layout_gives_the_roles_of_a_header():
    names = ["episode", "step", "drug", "reward", "age", "pulse", "rule"]
    roles = Layout(action="drug", context=["age"]).roles(names, ["rule"])
    assert list(roles.values()) == ["episode", "step", "action", "reward", "context", "observation", "policy"]
    with pytest.raises(ValueError, match="no action column"):
        Layout().roles(names)


@given(st.lists(st.integers(-(2**62), 2**62) | st.integers(0, 50), min_size=2, max_size=20, unique=True), st.randoms())
def test_rows_are_ordered_within_episodes_however_far_apart_their_steps(steps, random):
    rows = [(random.randrange(3), step, 0.5, i % 2, i) for i, step in enumerate(steps)]
    frame = pd.DataFrame(rows, columns=["episode", "step", "pulse", "action", "reward"])
    frame["step"] = pd.to_datetime(frame["step"], unit="ns")
    read = Trajectories.from_table(frame).to_table()
    assert read["reward"].dropna().tolist() == [row[-1] for row in sorted(rows)]
