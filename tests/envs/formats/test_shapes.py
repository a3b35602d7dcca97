"""Tables in the shapes that people keep them in."""

import numpy as np
import pandas as pd
import pytest

from tests.envs.formats.visits import read, visits
from tests.helpers import assert_same_log

T = visits(40)
LONG = T[T.step <= T.episode % 3].reset_index(drop=True)  # episodes of one to three steps
LAST = LONG.step == LONG.episode % 3
DIED = 1 * (LONG.episode % 4 == 1)


def same(table, expected, **options):
    data, notes = read(table, **options)
    assert_same_log(data, read(expected)[0])
    return notes


def test_rows_in_order_need_no_step():
    assert "table's order" in same(LONG.drop(columns="step"), LONG)
    assert "do not stand together" in same(LONG.sort_values("step").drop(columns="step"), LONG)
    with pytest.raises(ValueError, match=r"not in this column's order.*--step visit"):
        read(LONG[::-1].rename(columns={"step": "visit"}))


@pytest.mark.parametrize("absent", [["episode"], ["episode", "step"]])
def test_end_flags_part_the_episodes(absent):
    table = LONG.assign(terminal=LAST & (DIED == 1), timeout=LAST & (DIED == 0))
    assert "an episode ends where" in same(table.drop(columns=absent), table)


def test_rows_after_the_last_flag_are_cut_off():
    data, notes = read(T.assign(done=T.step == 2).drop(columns=["episode", "step"])[:-1])
    assert (len(data), data.lengths[-1], data.terminated[-1], "cut off" in notes) == (40, 2, False, True)


@pytest.mark.parametrize(
    "cells",
    [DIED, DIED.where(LAST), DIED.where(LONG.step == 0), DIED * LAST, DIED.map({0: "No", 1: "Yes"})],
    ids=["every row", "last", "first", "zeros", "words"],
)
def test_an_outcome_is_paid_once(cells):
    same(LONG.drop(columns="reward").assign(died=cells), LONG.assign(reward=DIED * LAST), outcome="died")


def test_an_outcome_beside_a_reward():
    assert "left out" in same(LONG.assign(y=DIED), LONG.assign(reward=DIED * LAST), outcome="y")
    same(LONG.assign(y=DIED), LONG.assign(reward=LONG.reward + DIED * LAST), outcome="y", reward="reward")


def test_a_reward_that_is_really_an_outcome():
    paid_once = LONG.assign(reward=DIED * LAST)
    assert "blank until" in same(LONG.assign(reward=DIED.where(LAST)), paid_once)
    assert "outcome='reward'" in read(LONG.assign(reward=DIED))[1]
    assert same(LONG.assign(reward=DIED), paid_once, outcome="reward") == ""
    assert same(LONG.assign(reward=DIED), LONG.assign(reward=DIED), keep="reward") == ""


def test_those_who_leave_before_their_outcome_are_cut_off():
    data, notes = read(LONG.assign(reward=DIED.where(LONG.episode % 3 > 0)), outcome="reward")
    assert (data.terminated.tolist(), "cut off" in notes) == ((np.arange(40) % 3 > 0).tolist(), True)


@pytest.mark.parametrize("pay", [1, -1])
def test_an_event_is_both_reward_and_end(pay):
    event = DIED * LAST
    table = LONG.drop(columns="reward").assign(died=pay * event)
    for role in ("reward", "outcome"):
        same(table, LONG.assign(reward=pay * event, terminated=event), terminated="died", **{role: "died"})


def widened(table, name, columns):
    wide = table.pivot(index="episode", columns="step", values=columns)
    return wide.set_axis([name.format(stem, step, step + 1) for stem, step in wide], axis=1).reset_index(drop=True)


@pytest.mark.parametrize("name", ["{0}_{2}", "{0}{1}", "{0}.{2}", "{0}_week{2}", "t{1}_{0}"])
def test_a_wide_table_is_its_long_form(name):
    table = widened(LONG, name, ["ill", "bp", "action", "reward"]).assign(age=np.arange(40) % 7, id=range(40))
    same(table, LONG.assign(age=LONG.episode % 7), wide=True)


def test_a_wide_table_of_the_textbooks():
    table = pd.DataFrame({"L0": [1, 2], "A0": ["a", "b"], "L1": [3, None], "A1": ["b", ""], "L2": 9, "Y": [5, 6]})
    for options in (
        {"action": "A", "outcome": "Y", "context": "L"},
        {"action": "A0,A1", "reward": "Y", "context": "L*"},
    ):
        data, notes = read(table, wide=True, **options)
        assert data.steps.observations.tolist() == [[1], [3], [2]]
        assert (data.steps.actions.tolist(), data.steps.rewards.tolist(), data.context) == ([0, 1, 1], [0, 5, 6], (0,))
        assert "'L2': left out" in notes


def test_what_a_wide_table_measures_late_is_not_known_early():
    table = pd.DataFrame({"spo2": 90, "a_0": [0, 1], "l_1": [3, 4], "a_1": 1, "y_1": [5, 6], "y_2": [7, 8]})
    data = read(table, wide=True, action="a", reward="y")[0]
    assert data.observations.tolist() == [[[90, 0], [90, 3]], [[90, 0], [90, 4]]]
    assert data.rewards.tolist() == [[5, 7], [6, 8]]


def test_doses_fall_into_bins_that_include_their_upper_edge():
    table = pd.DataFrame({"x": 1, "action": np.float32([0, 0.1, 0.2, 50, 51]), "reward": 0})
    data, notes = read(table, action_bins=[0, 0.1, 50, 200])
    assert data.steps.actions.tolist() == [0, 1, 2, 2, 3]
    assert data.labels.actions == ("up to 0", "up to 0.1", "up to 50", "up to 200", "above 200")
    assert "'above 200'" in notes
    data = read(table.assign(drug=list("ababa")), action=["drug", "action"], action_bins=[0])[0]
    assert data.labels.actions[data.steps.actions[1]] == "drug=b+action=above 0"


def test_patterns_pass_over_columns_that_have_a_role():
    table = T.assign(lab_a=T.bp % 2, lab_b=T.bp % 3, lab_c=T.ill, note_1="x", note_2="y")
    data = read(table, context="LAB_*", private="lab_b", ignore=["note_?", "*p"], categorical="*_c")[0]
    assert data.labels.observations == ("ill", "lab_a", "lab_c=0", "lab_c=1")
    assert (data.context, data.labels.private) == ((1, 2, 3), ("lab_b",))


@pytest.mark.parametrize("cells", [["a", "", "b", " "], [True, None, False, None], ["true", "NA", "false", ""]])
def test_an_empty_text_cell_is_a_category(cells):
    data = read(pd.DataFrame({"x": cells, "action": 0, "reward": 0}))[0]
    assert data.steps.observations[:, 2].tolist() == [0, 1, 0, 1]
    assert data.steps.observations.sum(1).tolist() == [1] * 4


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (T, {"episode": ""}, "episode must name a column"),
        (T, {"outcome": "reward"}, "row 0, column 'reward'.*only one"),
        (T.assign(reward=np.nan), {"outcome": "reward"}, "missing from every episode"),
        (T, {"context": "lab_*"}, r"no context column 'lab_\*'"),
        (T, {"action_bins": [5, 1]}, "rising order"),
        (T.assign(action="high"), {"action_bins": [1]}, "'high' is not a number"),
        (T, {"wide": True}, "Leave --wide out"),
        (T, {"wide": True, "action": "dose"}, "no numbered action columns"),
        (T.assign(reward="good"), {}, "'good' is not a number.*Write each label"),
        (
            pd.DataFrame({"x": 1, "action1": [0], "action2": None, "action3": 1, "reward": 1}),
            {"wide": True},
            "row 0, column 'action': the action is missing",
        ),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ValueError, match=message):
        read(table, **options)


def test_every_problem_is_named_and_the_options_offered_mend_them():
    table = visits(200).assign(
        step=lambda t: t.step**2,
        action=lambda t: t.bp + t.reward,
        note=[f"n{i}" for i in range(600)],
        gone=None,
        junk=1,
    )
    table.loc[4, "bp"] = None
    with pytest.raises(ValueError, match="6 problems") as refusal:
        read(table.rename(columns={"reward": "rewards"}), ignore="junk")
    data = read(table.rename(columns={"reward": "rewards"}), **refusal.value.mend)[0]
    assert (data.labels.observations, data.steps.doses.size) == (("ill", "bp"), 1)


def test_problems_behind_a_wrong_shape_are_named_with_it():
    table = widened(T, "{0}_{2}", ["bp", "action", "reward"]).assign(age=[None, *range(39)])
    table.loc[5, "reward_2"] = None
    with pytest.raises(ValueError, match="3 problems") as refusal:
        read(table)
    assert refusal.value.mend == {"wide": True, "drop_incomplete": True, "missing": "impute"}
    assert len(read(table, **refusal.value.mend)[0]) == 39


def test_many_gaps_hide_no_other_problem():
    gaps = {f"x{i}": T.bp.where(T.index > 0) for i in range(40)}
    with pytest.raises(ValueError, match="41 problems") as refusal:
        read(T.assign(**gaps, gone=None))
    _, gaps, gone, mend = refusal.value.command_line.splitlines()
    assert gaps.startswith("- 40 columns have missing values ('x0', 'x1', 'x2', and 37 more). The first: row ")
    assert gone.startswith("- column 'gone' is empty. Leave it out")
    assert mend == "To mend them, add: --missing impute --ignore gone"


@pytest.mark.parametrize(
    ("blank", "options"), [("action", {}), ("reward", {}), ("action", {"action_bins": [0]}), ("y", {"outcome": "y"})]
)
def test_incomplete_episodes_are_left_out_only_on_request(blank, options):
    whole = (LONG.assign(y=DIED) if blank == "y" else LONG).sample(frac=1, random_state=0)
    lost = whole.episode.isin([2, 8])
    table = whole.assign(**{blank: whole[blank].mask(lost & ((whole.step == 1) | (blank == "y")))})
    if blank == "y":
        assert read(table, **options)[0].steps.outcome_missing.sum() == 2
    else:
        with pytest.raises(ValueError, match=r"is missing.*wholly at random.*--drop-incomplete"):
            read(table, **options)
    (data, notes), right = read(table, drop_incomplete=True, **options), read(whole[~lost], **options)[0]
    assert_same_log(data, right)
    assert (data.labels, "2 of the 40 episodes" in notes) == (right.labels, True)


def test_dropping_is_not_offered_if_it_would_leave_nothing():
    with pytest.raises(ValueError, match="the action is missing") as refusal:
        read(T.assign(action=T.action.where(T.step < 2)))
    assert refusal.value.mend == {}


@pytest.mark.parametrize("wide", [False, True])
def test_a_row_of_totals_is_skipped_though_it_sums_the_actions(wide):
    table = widened(T, "{0}_{2}", ["bp", "action", "reward"]).reset_index(names="id") if wide else T
    total = table.sum().drop("step", errors="ignore").to_dict() | {table.columns[0]: "Total"}
    data, notes = read(pd.concat([table, pd.DataFrame([total])], ignore_index=True), wide=wide)
    assert_same_log(data, read(table, wide=wide)[0])
    assert "a total" in notes
