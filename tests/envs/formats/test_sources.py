"""One table, held in other types, in other libraries' frames, in open files, in folders and in merged cells."""

import gzip
import io
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from proxrl_envs import Shards, Trajectories
from tests.envs.formats.test_files import assert_holds
from tests.envs.formats.visits import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
T = pd.DataFrame(
    {
        "episode": [1, 1, 1, 2, 2, 2],
        "step": [0, 1, 2] * 2,
        "x": [0.5, 1.25, 2.5, 3.125, 0.25, 9],
        "y": [7, 1.25, 4, 2, 8, 3],
        "action": [0, 1, 0, 1, 1, 0],
        "reward": [1.0, 2, 3, 4, 5, 7],
    }
)
SITES = T.assign(site=["Süd"] * 3 + ["a/b"] * 3)
LONG_IDS = [2**60 + 1] * 3 + [2**60 + 2] * 3


@pytest.mark.parametrize("kind", ["float16", "float32", "Float32", "Float64", "float32[pyarrow]", "halffloat[pyarrow]"])
def test_a_dose_on_an_edge_is_in_the_lower_bin(kind):
    table = T.assign(action=[0, 0.1, 0.3, 0.05, 0.2, 0.5]).astype({"action": kind})
    assert read(table, action_bins=[0, 0.1, 0.3])[0].steps.actions.tolist() == [0, 1, 2, 1, 2, 3]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("options", [{}, {"action": ["action", "on"]}, {"action": "x", "continuous": True}])
def test_nullable_types_are_read_as_numpy_s_in_every_role(backend, options):
    table = SITES.assign(
        x=np.float32([0.1, 0.3, 0.7, 0.2, 0.9, 0.4]),
        y=np.float32([0.1, np.nan, -9.9, 2, 8, 3]),
        z=[1, None, 3, 1, 5, 2],
        seen=[True, None, False, True, True, False],
        on=[True, False, False, True, False, False],
        done=[False, False, True] * 2,
        w=np.float32([0.1] * 3 + [0.7] * 3),
        line=np.uint8([3, 200, 1, 2, 2, 9]),
    )
    options = options | {"weights": "w", "cluster": "site", "private": "line", "missing": "indicate"}
    options["missing_codes"] = [-9.9]
    assert_holds(read(table.convert_dtypes(dtype_backend=backend), **options)[0], table, **options)


def test_an_arrow_nan_is_a_blank():
    steps = pd.arrays.ArrowExtensionArray(pa.array([0, np.nan, 2] * 2, from_pandas=False))
    with pytest.raises(ValueError, match="row 1, column 'step': the step is missing"):
        read(T.assign(step=steps))


@pytest.mark.parametrize("kind", [object, "category", pd.ArrowDtype(pa.decimal128(30, 3)), "parquet"])
def test_decimals_are_numbers(kind, tmp_path):
    plain = T.assign(episode=LONG_IDS, done=[0, 0, 1, 0, 0, 0], y=[7, None, 4, 2, 8, 3])
    table = plain.astype(object).map(lambda cell: None if pd.isna(cell) else Decimal(cell) + Decimal("0.000"))
    table.to_parquet(path := tmp_path / "log.parquet")
    data, _ = read(path if kind == "parquet" else table.astype(kind), decimal=",", missing="indicate")
    assert_holds(data, plain, missing="indicate")


def test_decimals_among_text():
    assert_holds(read(T.assign(x=["0,5", *map(Decimal, ["1.250", "2.5", "3.125", ".25"]), 9]))[0], T)


def test_long_ids_beside_a_null_stay_apart():
    table = T.assign(episode=pd.array(LONG_IDS), row_type="step")
    listed = pd.DataFrame({"episode": pd.array([None] * 2, "Int64"), "step": [0, 1], "action": [0, 1]})
    listed["row_type"] = "action"
    data, _ = read(pa.table(pd.concat([table, listed], ignore_index=True)).replace_schema_metadata())
    assert data.labels.episodes == (str(2**60 + 1), str(2**60 + 2))


def test_levels_of_the_index():
    assert_holds(read(T.groupby("episode")[list(T)].apply(lambda rows: rows))[0], T)
    assert_holds(read(T.set_index(["episode", "step"], drop=False).drop(columns="step"))[0], T)
    assert_holds(read(T.set_index("episode", append=True))[0], T)
    assert_holds(read(T.set_index(["episode", "step"]).rename_axis([None, "step"]), episode="level_0")[0], T)
    assert_holds(read(SITES.set_index("site"), cluster="site")[0], SITES, cluster="site")
    assert read(SITES.set_index("site"))[0].labels.observations == ("site=Süd", "site=a/b", "x", "y")
    assert read(T.set_index("x"), context="x")[0].context == (0,)
    data, notes = read(T.rename_axis("id"))
    assert (data.labels.observations, "index 'id' only names the rows" in notes) == (("x", "y"), True)


@pytest.mark.parametrize("make", [pa.table, pa.RecordBatch.from_pandas, lambda t: pa.table(t).to_reader(2)])
def test_arrow(make):
    assert_holds(read(make(SITES))[0], SITES)


@pytest.mark.parametrize("kind", ["DataFrame", "LazyFrame"])
def test_polars(kind):
    pl = pytest.importorskip("polars")
    frame = getattr(pl, kind)(SITES.to_dict("list"))
    for site in (pl.String, pl.Categorical, pl.Enum(["a/b", "Süd"])):
        for step in (pl.Date, pl.Duration, pl.Datetime("us", "UTC"), pl.UInt32):
            assert_holds(read(frame.cast({"site": site, "step": step, "x": pl.Decimal(9, 3)}))[0], SITES)
    with pytest.raises(ValueError, match=f"^the {kind}: there is no reward column"):
        read(frame.drop("reward"))


def test_open_files(tmp_path):
    text, workbook = SITES.to_csv(), io.BytesIO()
    SITES.to_excel(workbook)
    for content in (text.encode(), text.encode("utf-16"), gzip.compress(text.encode()), SITES.to_parquet()):
        assert_holds(read(io.BytesIO(content))[0], SITES)
    assert_holds(read(io.StringIO(text), encoding="cp1252")[0], SITES)
    with pytest.raises(ValueError, match=r"^the open file: nothing is left.*seek\(0\)"):
        workbook.read(), read(workbook)
    workbook.seek(0)
    assert_holds(read(workbook)[0], SITES)
    assert not workbook.closed
    (path := tmp_path / "log.xlsx").write_bytes(workbook.getvalue())
    with path.open(encoding="utf-8") as file, pytest.raises(ValueError, match=r"log.xlsx: it is not utf-8 .* 'rb'"):
        read(file)


def test_what_is_no_table():
    with pytest.raises(TypeError, match=r"a table must be a path.*got dict"):
        read(T.to_dict())
    with pytest.raises(ValueError, match=r"^the ChunkedArray: this cannot be read as a table"):
        read(pa.chunked_array([[1]]))


def test_a_partitioned_folder(tmp_path):
    SITES.to_parquet(tmp_path / "sites", partition_cols=["site"])
    assert_holds(Shards(tmp_path / "sites").load(), SITES)
    (tmp_path / "sites" / "_SUCCESS").touch(), (tmp_path / "sites" / "none.parquet").touch()
    data, notes = read(tmp_path / "sites")
    assert_holds(data, SITES)
    assert ("_SUCCESS" in notes, "none.parquet is empty" in notes) == (True, True)
    SITES.convert_dtypes().to_parquet(tmp_path / "steps", partition_cols=["step", "site"])
    assert_holds(read(str(tmp_path / "steps"))[0], SITES)


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (T[3:].drop(columns="y").to_parquet(), r"only one of \S*a.parquet and \S*b.parquet has the column 'y'"),
        (T[3:].assign(y="high").to_parquet(), "different types.* y "),
        (T[3:].to_parquet()[:-9], "b.parquet, this is not a Parquet file, or is damaged"),
        (T[3:].to_csv().encode(), "b.parquet, this is no Parquet file.*Shards"),
    ],
    ids=["columns", "types", "damage", "text"],
)
def test_a_folder_whose_files_differ(content, error, tmp_path):
    T[:3].to_parquet(tmp_path / "a.parquet")
    (tmp_path / "b.parquet").write_bytes(content)
    with pytest.raises(ValueError, match=error):
        read(tmp_path)


HOURS = T.assign(step=3600.0 * np.array([6, 28, 200] * 2), x=3600.0 * np.array([6, 30, 54, -1, 0.5, 24]))


@pytest.mark.parametrize(
    ("kind", "form"),
    [("sav", form) for form in ("TIME8", "DTIME11", "MTIME8.2")]
    + [(version, form) for version in (5, 8) for form in ("TIME8.", "TOD8.", "HHMM5.", "MMSS5.", "E8601TM8.")]
    + [("dta", form) for form in ("%tcHH:MM:SS", "%tCHH:MM", "%-tchh:MM_am")],
)
def test_durations_keep_their_days(kind, form, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path, formats = str(tmp_path / "log"), {"variable_format": {"step": form, "x": form}}
    if kind == "sav":
        pyreadstat.write_sav(HOURS[::-1], path, **formats)
    elif kind == "dta":
        pyreadstat.write_dta(HOURS.assign(step=HOURS.step * 1000, x=HOURS.x * 1000)[::-1], path, **formats)
    else:
        pyreadstat.write_xport(HOURS[::-1], path, file_format_version=kind, **formats)
    data, notes = read(path)
    assert_holds(data, T.assign(x=HOURS.x))
    assert "'x' holds durations" in notes


def workbook(rows, *merges):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    book.save(file)
    return io.BytesIO(file.getvalue())


HEADER, BODY = list(T), T.to_numpy().tolist()
MERGED = {
    "down and across": ([HEADER, *BODY], "A2:A4", "A5:A7", "C3:D3", "E5:E6"),
    "title and footnote": ([["Ward 3"], HEADER, *BODY, ["As of 2024"]], "A1:F1", "A9:F10"),
    "group above": ([["Keys", None, "Labs"], HEADER, *BODY], "A1:B1", "C1:D1"),
    "group among names": (
        [["episode", "step", "Labs", None, "action", "reward"], [None, None, "x", "y", None, "points"], *BODY],
        *("A1:A2", "B1:B2", "C1:D1", "E1:E2"),
    ),
    "names on two rows": (
        [["episode", "step", "Seen", None, "Done"], [None, None, "x", "y", "action", "reward"], *BODY],
        *("A1:A2", "B1:B2", "C1:D1", "E1:F1"),
    ),
    "names beside a group above": (
        [["episode", None, "Seen"], [None, *HEADER[1:]], *BODY],
        "C1:D1",
    ),
    "rows two high": (
        [each for row in (HEADER, *BODY) for each in (row, [])],
        *(f"{column}{row}:{column}{row + 1}" for column in "ABCDEF" for row in range(1, 15, 2)),
    ),
    "a column two wide": (
        [[*row[:3], None, *row[3:]] for row in (HEADER, *BODY)],
        *(f"C{row}:D{row}" for row in range(1, 8)),
    ),
}


@pytest.mark.parametrize("case", MERGED)
def test_merged_cells(case):
    assert_holds(read(workbook(*MERGED[case]))[0], T)


def test_merged_cells_as_pandas_writes_them(tmp_path):
    table = SITES.set_index(["site", "episode", "step"])
    table.to_excel(path := tmp_path / "log.xlsx")
    data, notes = read(path)
    assert_holds(data, table.reset_index())
    assert "merged cell" in notes
    T.pivot(index="episode", columns="step").to_excel(path)
    assert_holds(read(path, wide=True)[0], T)
    columns = pd.MultiIndex.from_tuples([("labs", "x"), ("labs", "y"), ("action", ""), ("reward", "")])
    T.set_index(["episode", "step"]).set_axis(columns, axis=1).to_excel(path)
    assert_holds(read(path)[0], T)


def test_a_group_tells_equal_names_apart():
    rows = [[None, None, "left", None, "right"], [*HEADER[:4], *HEADER[2:]]]
    rows += [[*row[:4], row[2] ** 2, row[3] ** 2, *row[4:]] for row in BODY]
    assert read(workbook(rows, "C1:D1", "E1:F1"))[0].labels.observations == ("left x", "left y", "right x", "right y")


def test_one_merged_name_for_two_columns_is_refused():
    with pytest.raises(ValueError, match="the header 'x' is merged over several columns of values"):
        read(workbook([HEADER, *BODY], "C1:D1"))


def test_a_sas_table_s_durations(tmp_path, monkeypatch):
    """No library writes this format, so pandas' reader is stood in for. It makes dates of TOD, and not of TIME."""

    class SasReader(io.BytesIO):
        row_count, column_count, encoding, column_formats = 6, 6, "utf-8", ("", "TIME", "TOD", "", "", "")

        def read(self):
            return HOURS.assign(x=pd.to_datetime(HOURS.x, unit="s", origin="1960-01-01"))

    monkeypatch.setattr(pd, "read_sas", lambda *_, **__: SasReader())
    (path := tmp_path / "log.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    assert_holds(Trajectories.from_table(path), T.assign(x=HOURS.x))
