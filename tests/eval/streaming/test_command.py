"""`proxrl collect --shards`, and `proxrl evaluate` on many files."""

import json
import socket
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Shards
from proxrl_eval.cli import cli
from tests.eval.streaming.logs import logged, sharded


def figures(found, path=""):
    """Every number in some JSON, by its place."""
    if isinstance(found, dict | list):
        items = found.items() if isinstance(found, dict) else enumerate(found)
        return {key: x for name, item in items for key, x in figures(item, f"{path}/{name}").items()}
    return {path: found} if isinstance(found, int | float) else {}


def chosen(output, *names):
    return {key: x for key, x in figures(json.loads(output)).items() if any(name in key for name in names)}


def write(frame):
    """As `whole.csv`, and as three files in `logs`."""
    frame.to_csv("whole.csv", index=False)
    Path("logs").mkdir()
    for i, part in frame.groupby(frame.episode * 3 // (frame.episode.max() + 1)):
        part.to_parquet(f"logs/part-{i}.parquet")


@pytest.fixture
def visits(proxrl):
    frame = logged("NoisyObs", 900).to_table()
    urge = frame.iloc[:, -1].to_numpy(float) * 0.6 + 0.1 * (frame.episode % 3)
    unit = np.where(frame.episode < 897, "general", "rare")
    write(frame.assign(site=frame.episode % 41, unit=unit, rule=1 * (urge > 0.5), p0=1 - urge, p1=urge))
    return "--cluster site --context unit"


PROPOSED = "--policy-column rule --policy-probabilities p0,p1"
COUNTS = ("/value", "/stderr", "/episodes", "/steps", "/lengths", "/clusters")


def test_a_folder_gives_what_its_rows_would_in_one_file(proxrl, visits, small_sample):
    small_sample(900)
    flags = f"{visits} {PROPOSED} --always 0 --by unit --sensitivity 0.03,0.03 --json"
    streamed, held = (proxrl(f"evaluate {source} {flags}") for source in ("logs", "whole.csv"))
    assert chosen(streamed, *COUNTS) == pytest.approx(chosen(held, *COUNTS), rel=1e-5, abs=1e-9)
    assert chosen(streamed, "/low") == pytest.approx(chosen(held, "/low"), abs=0.05)
    assert json.loads(streamed)["log"] == json.loads(held)["log"]
    assert "inconsistent_proposals" in streamed


@pytest.mark.parametrize(
    ("log", "flags", "tolerance"),
    [
        (("PointTreatment", 600), "--estimator Linear --reduction two-views", 1e-6),
        (("Ward", 150), "", 1e-2),
        (("NoisyObs", 600), "", 1e-6),
    ],
)
def test_proposals_too_many_to_send_stay_with_their_files(log, flags, tolerance, proxrl, monkeypatch):
    monkeypatch.setattr("proxrl_envs.shards.proposals.FEW", 1)
    frame = logged(*log).to_table()
    frame = frame[frame.row_type != "final"] if "row_type" in frame else frame
    seen = [name for name in frame if name.split(":")[-1] in logged(*log).labels.observations]
    write(frame.assign(rule=1 * (frame[seen[-1]] > 0.1)))
    streamed, held = (proxrl(f"evaluate {each} --policy-column rule {flags} --json") for each in ("logs", "whole.csv"))
    assert chosen(streamed, *COUNTS) == pytest.approx(chosen(held, *COUNTS), rel=tolerance, abs=tolerance)


def test_the_screen_and_the_page(proxrl, visits, small_sample):
    small_sample(300)
    shown = proxrl(f"evaluate logs/part-0.parquet logs/part-1.parquet {visits} {PROPOSED} --report page.html")
    assert "Read 2 files, logs/part-0.parquet to logs/part-1.parquet: 600 episodes of 3 steps in 41" in shown
    assert "600, with 1,800 steps" in Path("page.html").read_text("utf-8")


def test_what_cannot_stream_can_be_loaded(proxrl, visits):
    flags = f"{visits} {PROPOSED} --estimator TabularMDP --json"
    error = proxrl(f"evaluate logs {flags}", fails=True)
    assert "TabularMDP cannot stream" in error
    loaded, held = (proxrl(f"evaluate {source} {flags}") for source in ("'logs/*.parquet' --in-memory", "whole.csv"))
    assert chosen(loaded, *COUNTS) == pytest.approx(chosen(held, *COUNTS))


def test_errors_name_files_and_flags(proxrl, visits, monkeypatch):
    part = pd.read_parquet("logs/part-1.parquet")
    part.assign(episode=part.episode - 300, rule=7).to_parquet("logs/part-1.parquet")
    assert "--local-ids" in proxrl(f"evaluate logs {visits} {PROPOSED}", fails=True)
    error = proxrl(f"evaluate logs {visits} {PROPOSED} --local-ids", fails=True)
    assert "part-1.parquet: row" in error
    assert "never shows the proposed action '7'" in error
    assert "add: --episode episode" in proxrl("evaluate logs --always 0 --episode epsiode", fails=True)
    assert "overwrite" in proxrl("evaluate logs --always 0 --report logs/part-2.parquet", fails=True)
    assert "no file matches" in proxrl("evaluate 'logs/*.csv' --always 0", fails=True)
    assert "not go with --dask" in proxrl("evaluate logs --always 0 --jobs 2 --dask here", fails=True)
    pytest.importorskip("distributed")
    monkeypatch.setattr("proxrl_envs._util.processes._PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert f"no Dask scheduler answers at {address}" in proxrl(f"evaluate logs --always 0 --dask {address}", True)


def test_stored_files_take_context(proxrl, tmp_path):
    (data := logged("NoisyObs", 900)).save("whole.npz")
    sharded(data, tmp_path / "logs")
    streamed, held = (proxrl(f"evaluate {each} --always 1 --context '*' --json") for each in ("logs", "whole.npz"))
    assert chosen(streamed, *COUNTS) == pytest.approx(chosen(held, *COUNTS))
    assert json.loads(streamed)["reduction"] == "NoProxy()"
    assert "only --context and --proxies apply" in proxrl("evaluate logs --policy-column rule", fails=True)
    data.save("logs/_part.npz")
    assert "_part.npz" in proxrl("evaluate logs --always 1")


RULES = """
import threading
lock = threading.Lock()

def cautious(seen):
    print("thinking")
    return 1 * (seen[:, -1] > 0)

def locked(seen):
    with lock:
        return cautious(seen)
"""


def test_a_users_function_reaches_the_workers(proxrl, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    Path("shard_rules.py").write_text(RULES)
    sharded(logged("PointTreatment", 600), tmp_path / "logs")
    command = "evaluate logs --estimator Linear --json --policy shard_rules:"
    assert proxrl(f"{command}cautious --jobs 2") == proxrl(f"{command}cautious")
    with pytest.raises(ValueError, match="shard_rules:locked does not reach the workers"):
        cli.main(f"{command}locked --jobs 2".split(), standalone_mode=False)


@pytest.mark.parametrize("folder", ["logs", "logs.parquet"])
def test_collect_writes_a_folder_of_independent_files(folder, proxrl):
    written = json.loads(proxrl(f"collect NoisyObs {folder} -n 301 --shards 3 --json"))
    assert [path.name for path in sorted(Path(folder).iterdir())] == [
        f"part-0000{i}{Path(folder).suffix or '.npz'}" for i in range(3)
    ]
    data = Shards(folder).load()
    assert (len(data), data.steps.returns().mean()) == (301, pytest.approx(written["mean_return"]))
    assert data.labels.episodes in ((), tuple(map(str, range(301))))
    proxrl(f"collect NoisyObs other{folder} -n 301 --shards 3 --seed 1")
    thirds = [each.actions[start:][:100] for each in (data, Shards(f"other{folder}").load()) for start in (0, 101, 201)]
    assert len({third.tobytes() for third in thirds}) == 6
    assert "old files would mix" in proxrl(f"collect NoisyObs {folder} -n 10 --shards 2", fails=True)


def test_a_failed_collection_leaves_nothing(proxrl, monkeypatch):
    def save(data, path):
        if "1" in path.name:
            raise OSError("the disk is full")
        path.touch()

    monkeypatch.setattr("proxrl_envs.Trajectories.save", save)
    assert "disk is full" in proxrl("collect NoisyObs logs -n 30 --shards 3", fails=True)
    assert "at least --shards" in proxrl("collect NoisyObs logs -n 2 --shards 3", fails=True)
    assert not list(Path().iterdir())
