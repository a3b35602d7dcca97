"""Tables with one row for each episode."""

import io

import pandas as pd
import pytest

from proxrl_envs import Trajectories

CLEAN = """age,ph,ward,action,reward
70,7.25,north,wait,0.5
61,7.5,,treat,-1
70,7,south,wait,2
55,7.75,north,treat,0
"""
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        (tmp_path / "log.csv").write_text(content)
        return Trajectories.from_table(tmp_path / "log.csv", **options)

    return from_text


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        "Ward export, March, all beds\n\n" + CLEAN.replace(",", "\t"),
        CLEAN + "Total,29.5,,,1.5",
        CLEAN + "\n(4 rows affected)",
        CLEAN.replace("\n", "\nyears,,,,days\n", 1),
    ],
    ids=["clean", "semicolons", "title", "total", "footnote", "units"],
)
def test_each_row_is_an_episode_and_an_empty_label_is_a_category(read, content):
    with pytest.warns(UserWarning, match="one step|category of their own|skipped") as notes:
        data = read(content, proxies=["pH"])
    assert any("episode of one step" in str(note.message) for note in notes)
    assert "'ward': 1 empty" in str(notes[-1].message)
    assert (data.rewards.tolist(), data.actions.tolist()) == ([[0.5], [-1], [2], [0]], [[1], [0], [1], [0]])
    assert data.steps.observations[:2].tolist() == [[70, 7.25, 1, 0, 0], [61, 7.5, 0, 0, 1]]
    assert data.context == (0, 2, 3, 4)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"episode": "episode"}, "no episode column"),
        (CLEAN, {"episode": "age", "step": "step"}, "no step column"),
        (CLEAN.replace("age", "Step"), {}, "no episode column"),
        *(
            (CLEAN.replace("age", name), {}, f"Did you mean '{name}'")
            for name in ("episodes", "EpisodeID", "epsiode", "timestep", "step_no")
        ),
        (CLEAN.replace("age", "patient_id"), {}, "rows share values of 'patient_id'"),
        (CLEAN + "48,7,north,,1", {}, "row 6, column 'action'.*missing"),
        (CLEAN + ",,north,,", {}, "row 6, column 'action'.*missing"),
        (CLEAN.replace("7.5", ""), {}, "row 3, column 'ph'.*--missing"),
        (CLEAN, {"proxies": "ph", "context": "ph"}, "both proxy and context"),
        (CLEAN, {"proxies": "phh"}, "no proxy column"),
    ],
)
def test_what_is_not_plainly_one_step_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_doubtful_column_is_accepted_once_it_has_a_role(read):
    assert read(CLEAN.replace("age", "steps"), context="steps").context == (0,)
    with pytest.warns(UserWarning, match="Rows share values of 'patient'"):
        assert len(read(CLEAN.replace("age", "patient"), ignore="patient")) == 4


def test_an_index_that_groups_rows_is_not_overlooked():
    frame = pd.read_csv(io.StringIO(CLEAN)).assign(patient=[1, 1, 2, 2], visit=[1, 2, 1, 2])
    with pytest.raises(ValueError, match="rows share values of 'patient'"):
        Trajectories.from_table(frame.set_index(["patient", "visit"]))


def test_two_sheets_that_hold_a_log_are_not_chosen_between(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        for name in "ab":
            pd.read_csv(io.StringIO(CLEAN)).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(ValueError, match="both hold a log"):
        Trajectories.from_table(tmp_path / "log.xlsx")
    assert len(Trajectories.from_table(tmp_path / "log.xlsx", sheet="b")) == 4
