"""What the commands print survives any encoding, and a file that cannot be written is refused before the work."""

import contextlib
import io
import os
from pathlib import Path

import gymnasium as gym
import pytest

from proxrl_envs import collect
from proxrl_envs._util.files import check_writable
from proxrl_eval.cli import cli, main


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_letters_that_the_encoding_lacks_are_spelled_out(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    table = collect(gym.make("ProxRL/NoisyObs-v0"), 300).to_table()
    table.assign(action=table.action.map({0: "≤4 mg", 1: "≥5 mg"})).to_csv("log.csv", index=False)

    def printed(*arguments):
        out = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
            main(arguments)
        return out.buffer.getvalue().decode(encoding)

    assert r"\u22655 mg" in printed("evaluate", "log.csv", "--always", "≥5 mg")
    assert r"\u22655 mg" in printed("check", "log.csv")
    assert r"\u4f53.npz" in printed("collect", "NoisyObs", "体.npz", "-n", "5")
    assert printed("audit", "NoisyObs", "optim")
    assert all(printed(name, "--help") for name in cli.commands)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("absent/log.npz", "does not exist"),
        ("absent/log.csv", "does not exist"),
        ("absent/logs --shards 2", "does not exist"),
        (".", "is a folder"),
        ("log.json", "ending"),
    ],
)
def test_collect_refuses_its_file_before_it_simulates(proxrl, monkeypatch, rest, message):
    monkeypatch.setattr("proxrl_envs.collect", lambda *_, **__: pytest.fail("the work began"))
    assert message in proxrl(f"collect NoisyObs {rest}", fails=True)


def test_a_folder_is_tried_and_not_only_asked(tmp_path, monkeypatch):
    assert (check_writable(tmp_path / "new"), list(tmp_path.iterdir())) == (tmp_path / "new", [])
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(OSError, match="a pipe"):
            check_writable(tmp_path / "pipe")

    def denied(*_, **__):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "touch", denied)
    with pytest.raises(PermissionError, match="takes no new file"):
        check_writable(tmp_path / "new")
