"""A folder answers only for the estimator that filled it, and a killed run leaves no worker."""

import json
import os
import re
import select
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from proxrl_eval import MeanReward
from proxrl_eval.benchmark import Task, run_benchmark
from proxrl_eval.benchmark.fingerprint import fingerprint

TASKS = [Task("ProxRL/NoisyObs-v0", policies=["easy"], sizes=[50], runs=1, estimators=[])]
PREAMBLE = """
import dataclasses, enum, functools, operator, threading, types
import numpy as np
from proxrl_eval import Belief, MarginalProximalDR
"""
# Each makes `it`, and differs with the number in place of N.
SOURCES = [
    "it = lambda: N",
    "it = (lambda x: lambda: x)(N)",
    "it = lambda x=N: x",
    "it = lambda *, x=N: x",
    "it = lambda: [lambda: x in {'a', 'b', 'c', N} for x in 'ab']",
    "it = [np.min, np.max][N - 1]",
    "it = [np.sin, np.cos][N - 1]",
    "it = [min, max][N - 1]",
    "it = operator.itemgetter(N)",
    "it = {'a': N}.get",
    "it = functools.partial(max, N)",
    "it = functools.partial(lambda f: f(), f=lambda: N)",
    "it = functools.cache(lambda: N)",
    "it = np.vectorize(lambda x: N)",
    "it = types.SimpleNamespace(lock=threading.Lock(), inner={('a', 1): [{'x', 'y', 'z'}, lambda: N]})",
    "it = np.zeros(5000); it[2500] = N",
    "it = np.random.default_rng(N)",
    "it = MarginalProximalDR(bridges=Belief(), seed=N)",
    "RATE = N\ndef inner(): return RATE + it()\ndef it(): return inner()",
    "helpers = types.ModuleType('helpers'); helpers.__file__ = 'helpers.py'; helpers.x = N; it = lambda: helpers.x",
    "class A:\n  def fit(self): return N\nclass B(A):\n  def fit(self): return super().fit()\nit = B()",
    "class A:\n  rate = N\nit = A().__repr__",
    "class A:\n  @property\n  def rate(self): return N\nit = A()",
    "class A:\n  @functools.cached_property\n  def rate(self): return N\nit = A()",
    "class A:\n  @staticmethod\n  def rate(): return N\nit = A()",
    "class A:\n  __slots__ = ['f']\nit = A(); it.f = lambda: N",
    "class A(enum.Enum):\n  X = 1; Y = 2\nit = A(N)",
    "@dataclasses.dataclass\nclass A:\n  f: object = lambda: N\nit = A()",
    "@dataclasses.dataclass(frozen=True)\nclass A(MarginalProximalDR):\n  def fit(self): return N\nit = A()",
    "it = dataclasses.make_dataclass('A', ['x'], namespace={'fit': lambda self: N})(0)",
]


def digest(source, number, above=""):
    names = {"__name__": __name__}
    exec(above + PREAMBLE + re.sub(r"\bN\b", str(number), source), names)
    return fingerprint(names["it"])


@pytest.mark.parametrize("source", SOURCES)
def test_code_and_state_count_and_their_place_does_not(source):
    assert digest(source, 1) == digest(source, 1, above="# A comment\n") != digest(source, 2)


SCRIPT = """
import os, time
from proxrl_eval.benchmark import run_benchmark
from tests.eval.benchmark.test_resuming import SOURCES, TASKS, digest

class Stuck:
    def fit(self, data):
        os.write(1, b"started\\n")
        time.sleep(120)

print(*[digest(source, 1) for source in SOURCES], flush=True)
run_benchmark(TASKS, [Stuck()], n_jobs=2)
"""


@pytest.mark.skipif(os.name != "posix", reason="workers watch their parent on POSIX only")
def test_another_process_has_the_same_fingerprints_and_its_workers_end_with_it():
    options = {"cwd": Path(__file__).parents[3], "env": os.environ | {"PYTHONHASHSEED": "1"}, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, **options) as process:
        digests, started = process.stdout.readline(), process.stdout.readline()
        process.kill()
        assert (digests.decode().split(), started) == ([digest(source, 1) for source in SOURCES], b"started\n")
        # The pipe closes once the busy worker and the idle one are both gone.
        assert select.select([process.stdout], [], [], 60)[0]
        assert process.stdout.read() == b""


@dataclass
class Counting:
    note: object

    def fit(self, data):
        self.note()
        return MeanReward().fit(data)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("proxrl_eval.benchmark.report.write_report", lambda *_: None)


def test_a_folder_resumes_for_its_own_estimator_alone(tmp_path):
    def run(calls, mark):
        return run_benchmark(TASKS, {"mine": Counting(lambda: calls.append(mark))}, out=tmp_path).to_dict("records")

    calls = []
    first = run(calls, 1)
    assert (run(calls, 1), run([], 1), calls) == (first, first, [1])  # its own run has changed its state
    with pytest.raises(ValueError, match="other code or state in mine"):
        run([], 2)


def test_a_stored_run_of_format_version_2_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "data" / "run_v2", tmp_path / "run")
    stored = json.loads((folder / "cells" / "0-50-0.json").read_text())
    assert run_benchmark(TASKS, ["MeanReward", "Linear"], out=folder).to_dict("records") == stored


def test_format_version_1_cannot_vouch_for_code(tmp_path):
    def resumed(estimator, path):
        run_benchmark(TASKS, [estimator], out=path.parent)
        settings = json.loads(path.read_text())
        del settings["fingerprints"]
        path.write_text(json.dumps(settings | {"format_version": 1}))
        return run_benchmark(TASKS, [estimator], out=path.parent)

    with pytest.warns(UserWarning, match="does not record the code of Counting"):
        assert len(resumed(Counting(int), tmp_path / "a" / "settings.json")) == 1
    with pytest.raises(ValueError, match="other functions"):
        resumed(Counting(lambda: 1), tmp_path / "b" / "settings.json")
