"""Workers and schedulers that are lost, and horizons too long for memory, end in advice."""

import os
import threading
import time
from functools import partial
from types import SimpleNamespace

import joblib
import pytest

from proxrl_envs._util import memory, processes
from proxrl_envs.shards import workers
from proxrl_eval import Belief, Kernel, Linear, MarginalProximalDR, SharedEmission, Tabular
from proxrl_eval.benchmark.workers import execute
from tests.eval.streaming.logs import logged, soft


class Errand:
    def __init__(self, run):
        self.run = run


def on_files(tasks):
    return list(workers.run(tasks, len(tasks), "", False))


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_local_workers_run_closures_and_one_that_dies_is_named(backend):
    with joblib.parallel_config(backend, n_jobs=2):
        found = on_files([lambda i=i: (i, os.getpid()) for i in range(3)])
        assert [i for i, pid in found if pid != os.getpid()] == [0, 1, 2]
        with pytest.raises(ChildProcessError, match=r"killed.*fewer workers"):
            on_files([partial(os._exit, 1)])


def test_a_backend_without_generators_gives_a_list():
    backend = type("Listing", (joblib.parallel.ThreadingBackend,), {"supports_return_generator": False})()
    with joblib.parallel_config(backend, n_jobs=2):
        assert on_files([int, float]) == list(execute([Errand(int), Errand(float)], 2, None)) == [0, 0]


@pytest.fixture
def cluster(monkeypatch):
    """Its workers are threads of this process."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(processes, "_PATIENCE", 2)
    options = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_port": 0, "dashboard_address": None}
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as started,
    ):
        yield started


def benchmarked(cluster, task):
    return list(execute([Errand(task)], 1, cluster.scheduler_address))


def streamed(cluster, task):
    with (
        processes.dask_client(cluster.scheduler_address) as client,
        joblib.parallel_config("dask", client=client, wait_for_workers_timeout=1),
    ):
        return on_files([task])


@pytest.mark.parametrize("run", [benchmarked, streamed])
@pytest.mark.parametrize(("lost", "message"), [("workers", "no workers.*dask worker"), ("scheduler", "scheduler has")])
def test_a_cluster_that_is_lost_halfway_is_not_waited_for(cluster, tmp_path, run, lost, message):
    def task():
        (tmp_path / "begun").touch()
        while not (tmp_path / "over").exists():
            time.sleep(0.02)

    def lose():
        while not (tmp_path / "begun").exists():
            time.sleep(0.02)
        if lost == "workers":
            cluster.sync(cluster.workers[0].close, executor_wait=False)
        else:
            cluster.sync(cluster.scheduler.close)

    threading.Thread(target=lose, daemon=True).start()
    try:
        with pytest.raises(ConnectionError, match=message):
            run(cluster, task)
    finally:
        (tmp_path / "over").touch()


def test_a_task_that_kills_every_worker_is_named_and_its_own_errors_pass(cluster):
    def task():
        import distributed

        raise distributed.KilledWorker("task", SimpleNamespace(address="here"), 3)

    with pytest.raises(ChildProcessError, match="--memory-limit"):
        benchmarked(cluster, task)
    with pytest.raises(FileNotFoundError):
        streamed(cluster, partial(open, "absent"))


@pytest.mark.parametrize("bridges", [Belief(), Linear(), Kernel(), Tabular(), SharedEmission()])
def test_a_horizon_too_long_for_memory_is_refused_unless_the_discount_cuts_it_short(bridges, monkeypatch):
    monkeypatch.setattr(
        memory, "capacity", lambda: 2e6 if isinstance(bridges, Kernel | Tabular | SharedEmission) else 1e8
    )
    data = logged("NoisyObs", 600)

    def value(gamma):
        return MarginalProximalDR(bridges=bridges, horizon=100_000, gamma=gamma, folds=2).fit(data).estimate(soft(2))

    with pytest.raises(ValueError, match=r"horizon of 100,000 steps would take .* shorter horizon"):
        value(1.0)
    assert isinstance(bridges, SharedEmission) or value(0.5).stderr > 0  # whose fit is slow
