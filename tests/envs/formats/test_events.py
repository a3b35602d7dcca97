"""Five people, in every shape that a study of events comes in."""

import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Shards, Trajectories

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PEOPLE = pd.DataFrame({"id": range(5), "x": [0.1, 0.7, 0.3, 0.9, 0.5], "A": [0, 1, 1, 0, 1], "time": [1, 2, 3, 3, 2]})
PEOPLE["status"] = [1, 2, 0, 1, 0]
REPEATED = PEOPLE.loc[PEOPLE.index.repeat(PEOPLE.time)].assign(step=lambda d: d.groupby("id").cumcount() + 1)
IS_LAST = REPEATED.step == REPEATED.time
LONG = REPEATED.assign(status=REPEATED.status * IS_LAST).drop(columns="time")
FLAGS = LONG.assign(Y=(1.0 * (LONG.status == 1)).mask(LONG.status == 2), D=1 * (LONG.status == 2)).drop(
    columns="status"
)
BY_LABEL, BY_FLAG = {"event": "status=1", "competing": "status=2"}, {"event": "Y", "competing": "D"}


def widened(*names):
    wide = FLAGS.pivot(index="id", columns="step", values=list(names))
    wide.columns = [f"{name}_{step}" for name, step in wide.columns]
    return wide.reset_index().merge(PEOPLE[["id", "x", *{"A"} - set(names)]])


SHAPES = {
    "one row": (PEOPLE, BY_LABEL | {"time": "time"}),
    "words": (
        PEOPLE.assign(status=["Relapse", "died", "well", "relapse", "well"]),
        {"event": "status=relapse", "competing": "status=died", "time": "time"},
    ),
    "long": (LONG.sample(frac=1, random_state=0), BY_LABEL | {"episode": "id"}),
    "blank at the competing event": (FLAGS, BY_FLAG | {"episode": "id"}),
    "status on every row": (REPEATED.drop(columns="time"), BY_LABEL | {"episode": "id"}),
    "treatment on the first row": (LONG.assign(A=LONG.A.where(LONG.step == 1)), BY_LABEL | {"episode": "id"}),
    "rows after the event": (pd.concat([LONG, LONG[:1].assign(step=2, A=np.nan)]), BY_LABEL | {"episode": "id"}),
    "wide": (widened("A", "Y", "D"), BY_FLAG | {"wide": True}),
    "wide, treated once": (widened("Y", "D"), BY_FLAG | {"wide": True}),
}


@pytest.mark.parametrize(("table", "options"), SHAPES.values(), ids=SHAPES)
def test_every_shape_gives_the_same_log(table, options):
    data = Trajectories.from_table(table, action="A", **options)
    assert data.lengths.tolist() == PEOPLE.time.tolist()
    assert data.steps.returns().tolist() == [1, 0, 0, 1, 0]
    assert data.terminated.tolist() == [True, True, False, True, False]
    assert data.steps.actions.tolist() == LONG.A.tolist()
    assert (data.labels.observations, data.steps.outcome_missing) == (("x",), None)
    assert data.labels.events == (options["event"], options["competing"])


def test_events_fall_in_their_period_and_drop_outs_count_to_the_nearest_end():
    table = pd.DataFrame({"A": [0, 1] * 3, "t": [10, 11, 14, 16, 4, 35], "Y": [1, 1, 0, 0, 0, 1]})
    data = Trajectories.from_table(table, action="A", event="Y", time="t", time_grid=[10, 20, 30])
    assert (data.lengths.tolist(), data.steps.returns().tolist()) == ([1, 2, 1, 2, 1, 3], [1, 1, 0, 0, 0, 0])
    assert np.flatnonzero(data.steps.outcome_missing).tolist() == [4]
    assert data.labels.times == ("10", "20", "30")


def test_many_times_get_round_periods_that_files_agree_on_and_keep(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"A": rng.integers(2, size=900), "t": rng.exponential(200, 900).clip(max=365), "Y": 1})
    options = {"action": "A", "event": "Y", "time": "t"}
    data = Trajectories.from_table(table, **options)
    assert data.labels.times == (*map(str, range(20, 341, 20)), "365")
    data.save(tmp_path / "log.npz")
    assert Trajectories.load(tmp_path / "log.npz").labels == data.labels
    table[:400].to_csv(tmp_path / "a.csv", index=False), table[400:].to_csv(tmp_path / "b.csv", index=False)
    assert np.array_equal(Shards(tmp_path / "*.csv", **options).load().lengths, data.lengths)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (PEOPLE, {"event": "status"}, "yes-or-no column: it has 0, 1, 2. Say which .* --event status=1"),
        (PEOPLE, {"event": "status=3"}, "never has the event label '3'"),
        (PEOPLE, {"event": "status=1", "competing": "status=1,2"}, "cannot be both"),
        (PEOPLE, {"competing": "status=2"}, "needs the event option"),
        (PEOPLE, BY_LABEL | {"outcome": "x"}, "leave the outcome option out"),
        (PEOPLE.assign(time=-PEOPLE.time), BY_LABEL | {"time": "time"}, "row 0, column 'time': '-1' is negative"),
        (PEOPLE.assign(time=PEOPLE.time.where(PEOPLE.id > 0)), BY_LABEL | {"time": "time"}, "the time is missing"),
        (LONG, BY_LABEL | {"time": "step", "episode": "id"}, "one row a person"),
    ],
)
def test_what_cannot_be_an_event_is_refused(table, options, cause):
    with pytest.raises(ValueError, match=cause):
        Trajectories.from_table(table, action="A", **options)


def many(table):
    copies = pd.concat([table.assign(id=table.id + 5 * i) for i in range(40)], ignore_index=True)
    return copies.assign(x=np.random.default_rng(0).normal(size=len(copies)))


@pytest.mark.parametrize(
    ("table", "options", "question"),
    [
        (many(LONG), {"episode": "id", "reward": "status", "terminated": "status"}, "'status' looks like a status"),
        (many(PEOPLE).eval("status = status == 1"), {"outcome": "status"}, "use --time time --event status"),
        (many(PEOPLE), {"outcome": "time"}, "'time' looks like a follow-up time, yet was read as the outcome"),
        (many(FLAGS), {"episode": "id", "reward": "Y"}, "'D' is set only where an episode ends.*--competing"),
        (many(FLAGS), {"episode": "id", "event": "Y"}, "'D' is set only where .* kept from the estimator"),
        (many(widened("A")).assign(y=1, month4BMI=30), {"wide": True, "outcome": "y"}, "When was 'month4BMI'"),
    ],
)
def test_a_status_or_a_time_that_is_used_as_something_else_is_questioned(table, options, question):
    with pytest.warns(UserWarning, match=question):
        Trajectories.from_table(table, action="A", **options)
