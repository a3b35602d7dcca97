import bz2
import gzip
import io
import lzma
import tarfile
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Trajectories
from proxrl_envs.formats.tables import archives, sheet
from tests.helpers import assert_same_log

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VISITS = pd.DataFrame(
    {
        "episode": [9, 9, 10, 10, 10],
        "step": [1, 2, 1, 2, 3],
        "pulse": [71.5, 1080.25, 0, 90, 88],
        "ward": ["Süd", "Nord", "Nord", "Süd", "Ost"],
        "action": ["wait", "treat", "wait", "treat", "wait"],
        "reward": [0.5, -1, 2, 0, 1.5],
    }
)
DATED = VISITS.assign(step=pd.Timestamp("2024-01-30 10:00") + pd.to_timedelta(VISITS.step, "D"))
SPACES = VISITS.assign(ward=["day case", "ICU", "ICU", "day case", 'the "new" one'])
GAPS = VISITS.assign(pulse=[71.5, None, 0, 90, 88], ward=["Süd", "Nord", None, "Süd", "Ost"])
CSV = VISITS.to_csv(index=False).encode()


@pytest.fixture
def read(tmp_path):
    """From bytes, text, or a function that writes a file. The file's ending says nothing."""

    def from_content(content, **options):
        path = tmp_path / "log.file"
        if callable(content):
            content(str(path))
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Trajectories.from_table(path, **options)

    return from_content


def assert_holds(data, frame, **options):
    expected = Trajectories.from_table(frame, **options)
    assert_same_log(data, expected)
    assert data.labels == expected.labels


def as_r_writes(frame, sep=" ", corner=()):
    def spelled(cell):
        return '"' + cell.replace('"', '\\"') + '"' if isinstance(cell, str) else "NA" if pd.isna(cell) else str(cell)

    rows = [[*corner, *frame], *([str(i + 1), *cells] for i, *cells in frame.itertuples())]
    return "".join(sep.join(map(spelled, row)) + "\n" for row in rows)


def aligned_left(frame):
    rows = [list(frame), *frame.astype(object).where(frame.notna(), "").to_numpy()]
    return "".join("".join(f"{cell!s:22}" for cell in row).rstrip() + "\n" for row in rows)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("../log.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, tarred, lambda content: zipped(log=content)]
TWO_WORDS = VISITS.rename(columns={"pulse": "heart rate"})
TEXTS = {
    "spaces": (VISITS, VISITS.to_csv(sep=" ", index=False)),
    "spaces, index, gaps": (GAPS, GAPS.to_csv(sep=" ")),
    "spaces, quotes": (SPACES, SPACES.to_csv(sep=" ", index=False)),
    "spaces, decimal commas": (VISITS, VISITS.to_csv(sep=" ", index=False, decimal=",")),
    "spaces, title, CRLF": (VISITS, "Ward 3, March\r\n\r\n" + VISITS.to_csv(sep=" ", lineterminator=" \r\n")),
    "savetxt": (VISITS, "# " + VISITS.to_csv(sep=" ", index=False)),
    "padding tabs": (VISITS, VISITS.to_csv(sep="\t", index=False).replace("0\t", "0\t\t")),
    "write.table": (SPACES, as_r_writes(SPACES)),
    "write.table, NA": (GAPS, as_r_writes(GAPS)),
    "write.table, tabs": (VISITS, as_r_writes(VISITS, "\t")),
    "write.table, commas": (VISITS, "Title\n" + as_r_writes(VISITS, ",")),
    "write.table, no quotes": (VISITS, as_r_writes(VISITS).replace('"', "")),
    "write.csv": (VISITS, as_r_writes(VISITS, ",", [""])),
    "stacked index": (VISITS, VISITS.set_axis([0, 1, 0, 1, 2]).to_csv()),
    "index saved twice": (VISITS, VISITS.reset_index(names="Unnamed: 0").to_csv()),
    "closing delimiters": (VISITS, CSV.decode().replace("\n", ",\n").replace(",\n", "\n", 1)),
    "printed": (VISITS, VISITS.to_string(index=False)),
    "printed, index": (VISITS, VISITS.to_string(show_dimensions=True)),
    "printed, times": (DATED, DATED.to_string(index=False)),
    "printed, index, times": (DATED, DATED.to_string()),
    "printed, gaps": (GAPS, GAPS.fillna(np.nan).to_string(na_rep="")),
    "printed, two words": (TWO_WORDS, TWO_WORDS.to_string()),
    "left, times": (DATED, aligned_left(DATED)),
    "left, gaps": (GAPS, aligned_left(GAPS)),
    "left, spaces": (SPACES, aligned_left(SPACES)),
    "left, quotes": (VISITS, aligned_left(VISITS.assign(ward='"' + VISITS.ward + '"'))),
}


@pytest.mark.parametrize("name", TEXTS)
def test_spaces_and_row_names_give_the_plain_table(read, name):
    frame, text = TEXTS[name]
    assert_holds(read(text, missing="indicate"), frame, missing="indicate")


def test_an_unnamed_column_can_be_asked_for(read):
    assert_holds(read(VISITS.set_index("episode").rename_axis(None).to_csv(), episode="column 1"), VISITS)
    assert_holds(read(VISITS.to_csv(index_label="rownames"), ignore="rownames"), VISITS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VISITS.to_csv(sep=" ", index=False).replace(" 90.0", ""), "row 5 has 5 cells"),
        (VISITS.to_csv(sep=" ", index=False).replace("Ost", "day case"), "row 6 has 7 cells"),
        (DATED.to_csv(sep=" ", index=False).replace('"', ""), "row 2 has more cells"),
        (VISITS.assign(reward=0).to_csv(index=False).replace(".", ","), "row 2 has more cells"),
        (zipped(**{"a.csv": CSV, "b.csv": CSV}), "several tables.*'a.csv', 'b.csv'.*--sheet"),
        (zipped(), "empty"),
        (gzip.compress(gzip.compress(tarred(CSV))), "packed more than 3 times"),
        (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files(read, pack, monkeypatch):
    assert_holds(read(pack(CSV)), VISITS)
    with pytest.raises(ValueError, match="damaged or cut off"):
        read(pack(CSV)[:-30])
    for head in (b"X\n\0\0\0\3\0\4\3\1", b"RDX3\nX\n\0\0\0\3", b"A\n3\n262913\n"):
        for content in (head, pack(head)):
            with pytest.raises(ValueError, match=r"R data file.*write.csv"):
                read(content)
    monkeypatch.setattr(archives, "_CHUNK", 1000)
    for module, limit, content, message in (
        (archives, "_CHUNK", b"x" * 9000, "line is longer"),
        (sheet, "MAX_ROWS", CSV * 200, "more rows"),
        (archives, "MAX_BYTES", CSV * 20, "unpacks to more"),
    ):
        monkeypatch.setattr(module, limit, 1000)
        with pytest.raises(ValueError, match=message):
            read(pack(content))


def test_the_table_is_found_among_an_archives_files(read):
    litter = {"__MACOSX/d/._log.csv": "", "d/": "", "d/.DS_Store": "", "README.txt": "Hello", "d/paper.pdf": ""}
    with pytest.warns(UserWarning, match="Read from 'd/log.csv'"):
        assert_holds(read(zipped(**litter, **{"d/log.csv": CSV})), VISITS)
    assert_holds(read(zipped(**{"a.csv": "x", "d/b.csv": CSV}), sheet="b.csv"), VISITS)


def cut_off_notes(read, cells, end=""):
    lines = [f"0,{i},1,0,0,{cell}" for i, cell in enumerate(cells)]
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        read("\n".join(["episode,step,x,action,reward,y", *lines]) + end, missing="indicate")
    return [str(note.message) for note in notes if "cut off" in str(note.message)]


@pytest.mark.parametrize(
    ("others", "last"),
    [
        (["12.50", "13.25", "11.75"], "12.2"),
        (["1.0", "-2.25", "0.5"], "-1"),
        (["1.5", "2", "0.25"], "1."),
        (["1.5", "-2", "0.25"], "-"),
        (["0.0", "0.8414709848078965", "0.9092974268256817"], "0.14"),
        (["1.25e-03", "2.50e+01", "1.00e+00"], "3.75"),
        (range(100, 140), "12"),
        ([0, 100] * 10, "10"),
        (["high", "low"] * 10, "hi"),
        (np.arange(12_000) / 4, "2"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_last_cell_that_was_cut_is_named(read, others, last):
    (note,) = cut_off_notes(read, [*others, last])
    assert f"row {len(others) + 2} has no line end, and its last cell, {last!r}" in note
    assert not cut_off_notes(read, [*others, last], "\n")


def test_whole_files_without_a_line_end_raise_no_alarm(read):
    rng = np.random.default_rng(0)
    columns = [["0.5", "1.5", "2.5", "3"], [*range(100, 140), 98], [0] * 30 + [1], [*range(30, -1, -1)]]
    for size in (4, 12, 60, 300):
        noise = rng.normal(size=size)
        columns += [noise, noise.round(2), [f"{x:g}" for x in noise.round(1)], rng.poisson(9, size)]
    assert [notes for cells in columns if (notes := cut_off_notes(read, cells))] == []


CODED = DATED.assign(action=[0, 1, 0, 1, 0], ward=[3, 1, 1, 3, 2], reward=[0, 1, 1, 0, 1])
VALUE_LABELS = {
    "action": {0: "wait", 1: "treat"},
    "ward": {1: "Nord", 2: "Ost", 3: "Süd", 4: "Süd"},
    "reward": {0: "no", 1: "yes"},
    "pulse": {0: "none"},
}


@pytest.mark.parametrize("version", [114, 118])
def test_stata(read, tmp_path, version):
    def write(frame):
        options = {"write_index": False, "convert_dates": {"step": "td"}, "value_labels": VALUE_LABELS}
        return lambda path: frame.to_stata(path, version=version, **options)

    with pytest.warns(UserWarning, match=r"'ward' is read by its labels.*1 is 'Nord'"):
        assert_holds(read(write(CODED)), VISITS.assign(reward=CODED.reward))
    content = (tmp_path / "log.file").read_bytes()
    assert_holds(read(zipped(log=content)), VISITS.assign(reward=CODED.reward))
    with pytest.raises(ValueError, match="damaged or cut off"):
        read(content[: len(content) // 2])
    with pytest.raises(ValueError, match=r"row 2, column 'pulse'.*missing"):
        read(write(CODED.assign(pulse=GAPS.pulse)))


def test_spss(read):
    pyreadstat = pytest.importorskip("pyreadstat")
    options = {"variable_value_labels": VALUE_LABELS, "missing_ranges": {"pulse": [-99]}}
    frame = CODED.assign(pulse=GAPS.pulse.fillna(-99))
    data = read(lambda path: pyreadstat.write_sav(frame, path, **options), missing="indicate")
    assert_holds(data, VISITS.assign(reward=CODED.reward, pulse=GAPS.pulse), missing="indicate")


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport(read, tmp_path, version):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = VISITS.assign(note=["seen twice today", "", "", "", ""])
    dated = frame.assign(step=[dt.date() for dt in pd.to_datetime([1, 9, 1, 2, 30], unit="D")])
    assert_holds(read(lambda path: pyreadstat.write_xport(dated, path, file_format_version=version)), frame)
    assert read((tmp_path / "log.file").read_bytes()).steps.observations[2, 0] == 0
    with pytest.raises(ValueError, match="damaged or cut off"):
        read((tmp_path / "log.file").read_bytes()[:-100])


def test_the_command_matches_proposals_to_labelled_actions(proxrl):
    rng = np.random.default_rng(0)
    ill, action = rng.integers(2, size=(2, 200))
    frame = pd.DataFrame({"ill": ill, "action": action, "reward": 1.0 * (ill == action), "rule": ill})
    frame.to_stata("log.dta.xz", write_index=False, value_labels={"action": VALUE_LABELS["action"]})
    frame.to_csv("log.csv", index=False)
    first, second = (
        proxrl(f"evaluate {name} --policy-column rule --context ill") for name in ("log.dta.xz", "log.csv")
    )
    assert first.splitlines()[0] == second.splitlines()[0]
