import os
import shlex

import gymnasium as gym
import pytest
from hypothesis import settings

import proxrl_envs
from proxrl_eval.cli import main

os.environ.setdefault("OMP_NUM_THREADS", "1")  # test workers run side by side
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def noisy():
    return gym.make("ProxRL/NoisyObs-v0")


@pytest.fixture(scope="session")
def sepsis():
    return gym.make("ProxRL/Sepsis-v0")


@pytest.fixture(scope="session")
def log(noisy):
    return proxrl_envs.collect(noisy, 10_000, seed=1)


@pytest.fixture(scope="session")
def optim(noisy):
    return proxrl_envs.target_policy(noisy, "optim")


@pytest.fixture(scope="session")
def d3rlpy():
    return pytest.importorskip("d3rlpy")


@pytest.fixture
def proxrl(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder. Returns its output, or with `fails` its error: one line, or a list."""
    monkeypatch.chdir(tmp_path)

    def run(command, fails=False):
        capsys.readouterr()
        if not fails:
            main(shlex.split(command))
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(command))
        output, error = capsys.readouterr()
        assert stop.value.code
        assert (output, error.count("\n") - error.count("\n- ") - error.count("\nTo mend ")) == ("", 1)
        return error

    return run
