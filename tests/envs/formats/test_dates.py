import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Trajectories
from tests.helpers import assert_same_log

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# In order with the day first, and out of order with the month first, as text, or without the half of the day.
TIMES = pd.to_datetime(
    ["2022-12-05 23:00", "2023-01-03 00:30", "2023-01-03 09:15", "2023-01-03 13:05", "2023-02-02 08:00"]
)


def table(steps, **columns):
    """Backwards, so that the rewards count up only if the steps are put in order."""
    frame = pd.DataFrame({"episode": 1, "step": steps, "x": 1, "action": 0, "reward": range(len(steps))} | columns)
    return frame[::-1]


def assert_in_order(steps, **options):
    assert Trajectories.from_table(table(steps), **options).steps.rewards.tolist() == list(range(len(steps)))


@pytest.mark.parametrize(
    "form",
    [
        *("%a {}/%Y %H:%M", "%A, {}/%y %I:%M %p", "%H:%M {}/%Y", "%I:%M%p on %a {}/%y", "%H:%M:%S, {}/%Y (%a)"),
        *("{}/%YT%H:%M:%S.%f", "{}/%Y:%H:%M:%S +0100", "%H.%M.%S {}/%Y", "Di. {}/%Y %Hh%M", " {}/%Y - %H%M "),
    ],
)
def test_day_first_holds_wherever_the_date_stands(form):
    for mark in "/-.":
        for day_first, date in ((True, "%d/%m"), (False, "%m/%d")):
            assert_in_order(TIMES.strftime(form.format(date).replace("/", mark)), day_first=day_first)
    with pytest.raises(ValueError, match="day_first"):
        assert_in_order(TIMES.strftime(form.format("%d/%m")))


@pytest.mark.parametrize(
    "form",
    [
        *("%a %b %d %H:%M:%S EST %Y", "%c", "%a, %d %b %Y %H:%M:%S GMT", "%B %dth, %Y at %I:%M %p", "%d-%b-%y %H:%M"),
        *("%d%b%y:%H:%M:%S", "%H:%M %Y/%m/%d", "%Y%m%dT%H%M%SZ", "%Y-%b-%d %I %p", "%d. %m. %Y %H:%M", "%F %H"),
        *("%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)", "%F %R IST", "%d-%b-%y %I.%M.%S.%f %p"),
    ],
)
def test_dates_that_can_be_read_one_way(form):
    assert_in_order(TIMES.strftime(form.replace("%F", "%Y-%m-%d").replace("%R", "%H:%M")))


@pytest.mark.parametrize(
    "steps",
    [
        ["2023-11-05 01:30 EDT", "2023-11-05 01:10 EST", "2023-11-05 01:30 EST"],
        ["29.10.2023 02:45 CEST", "29.10.2023 02:15 CET", "29.10.2023 01:30 UTC"],
        ["Nov 5, 2023 1:30 AM CDT", "Nov 5, 2023 1:10 AM CST"],
        ["2023-10-29 01:30 BST", "2023-10-29 01:10 GMT"],
        ["2023-01-01 12:00 GMT+3", "2023-01-01 10:00Z", "2023-01-01T06:00-05:00", "2023-01-01 17:00 +0530"],
        ["2023-01-01T12:00+03:00", "2023-01-01T06:00-05:00"],
        ["2023-07-01 12:00 Europe/Berlin", "2023-07-01 06:30 ET", "2023-07-01 11:00 UTC"],
        ["2023-01-01 10:00 IST", "2023-01-03 10:00 UTC"],  # too far apart for the zone to matter
        ["01:30 EDT", "01:10 EST"],
        ["12:30 AM", "9:00 AM", "12:10 PM", "1:00 p.m."],
        ["2023-01-13 10:00:00.25 UTC", "2023-01-13 10:00:00.3 UTC"],
        ["Dec 2022", "Jan 2023", "Feb 2023"],
        ["12/2022", "01/2023"],
        ["2022Q4", "2023Q1"],
        ["0 days", "2 days", "10 days"],
        [31122022, 1012023, 13012023],
    ],
    ids=str,
)
def test_zones_and_other_spellings(steps):
    assert_in_order(steps)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (["2023-01-01 10:00 IST", "2023-01-01 08:00 UTC"], "'IST'"),
        (["2023-01-01 10:00 CST", "2023-01-01 08:00 JST"], "'CST'"),
        (["2023-01-01 10:00 XYZ", "2023-01-01 08:00 UTC"], "'XYZ'"),
        (["2023-01-01 10:00+05:00", "2023-01-01 08:00"], "no zone"),
        (["2023-11-05 01:30 ET", "2023-11-05 03:00 ET"], "'ET'"),  # the hour that comes twice
        (["Tue 03/01 10:00", "Wed 04/01 10:00"], "no year"),
        (["2023-01-01 10:00", "11:00"], "'11:00' has no year"),
        (["2023-01-01", "today"], "'today' is neither"),
        (["30/01/2023", "30/02/2023"], "'30/02/2023' is neither"),
        (["03/01/2023 evening", "03/01/2023 morning"], "neither"),
        (["03/01/2023", "NA"], "missing"),
    ],
    ids=str,
)
def test_doubtful_times_are_refused_by_name(steps, message):
    with pytest.raises(ValueError, match=message):
        assert_in_order(steps)


def test_a_date_that_contradicts_day_first_is_refused():
    with pytest.raises(ValueError, match=r"'Fri 01/13/2023'.*day first"):
        assert_in_order(["Thu 01/12/2023", "Fri 01/13/2023"], day_first=True)


def test_steps_of_every_type():
    pa = pytest.importorskip("pyarrow")
    days, spans = TIMES.normalize().unique(), TIMES - TIMES[0]
    arrow = [
        *(pa.array(days.date, kind) for kind in (pa.date32(), pa.date64())),
        *(pa.array(TIMES, pa.timestamp(unit, zone)) for unit, zone in (("s", None), ("ns", "Asia/Tokyo"))),
        pa.array(spans, pa.duration("ms")),
        pa.array([dt.time(9), dt.time(10, 30)]),
        pa.array(TIMES.astype(str).tolist()),
        pa.array(TIMES.strftime("%d.%m.%Y %H:%M").tolist()).dictionary_encode(),
        pa.array([Decimal("9.5"), Decimal("10.0")]),
        pa.array([9, 10], pa.uint8()),
    ]
    others = [days.date, days.to_period("M"), pd.Categorical(TIMES), spans.to_pytimedelta(), TIMES.tz_localize("UTC")]
    for steps in [*map(pd.arrays.ArrowExtensionArray, arrow), *others]:
        assert_in_order(steps)
    with pytest.raises(ValueError, match=r"row 1, column 'step'.*missing"):
        assert_in_order(pd.array([dt.date(2023, 1, 1), None], "date32[pyarrow]"))


def test_columns_of_every_type():
    pa = pytest.importorskip("pyarrow")
    plain = table([1, 2, 3], x=[0.5, np.nan, 2], seen=[True, None, False], ward=["a", None, "b"], n=[1, np.nan, 3])
    plain = plain.assign(action=["go", "stop", "go"], done=[True, False, False])
    arrow = plain.convert_dtypes(dtype_backend="pyarrow")
    coded = pd.arrays.ArrowExtensionArray(pa.array(arrow.ward).dictionary_encode())
    expected = Trajectories.from_table(plain, missing="indicate")
    for frame in (
        plain.convert_dtypes(),
        arrow,
        arrow.assign(ward=coded, x=arrow.x.astype(pd.ArrowDtype(pa.decimal128(6, 3)))),
        plain.astype({"x": "Sparse[float]", "reward": "Sparse[int]"}),
    ):
        kinds, data = frame.dtypes.tolist(), Trajectories.from_table(frame, missing="indicate")
        assert_same_log(data, expected)
        assert (data.labels, frame.dtypes.tolist()) == (expected.labels, kinds)
