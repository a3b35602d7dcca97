"""Where the files are read changes nothing."""

import json
import os
import platform
import uuid

import cloudpickle
import joblib
import numpy as np
import pytest

from proxrl_envs import Shards
from proxrl_envs.shards import workers
from proxrl_eval import Belief, Linear, MarginalProximalDR, ProximalEvaluator, Tabular
from tests.eval.streaming.logs import logged, sharded, soft


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.Client(n_workers=2, threads_per_worker=1, set_as_default=False, **options) as started:
        yield started


def deadly(policy, folder, calls):
    """One worker dies as the workers make this many calls to it. Each call leaves a file."""
    parent = os.getpid()

    def act(observations):
        if os.getpid() != parent:
            (folder / f"call-{uuid.uuid4()}").touch()
            if len(list(folder.glob("call-*"))) >= calls:
                try:
                    (folder / "died").touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
        return policy(observations)

    return act


def test_a_cluster_gives_the_same_scores_though_a_worker_dies_halfway(client, tmp_path):
    shards, estimator = sharded(logged("PointTreatment", 3000), tmp_path / "logs", 8), MarginalProximalDR()
    alone = estimator.fit(shards).estimate(soft(2))
    with joblib.parallel_config("dask", client=client):
        fitted = estimator.fit(Shards(shards.paths[::-1]))
        spread = fitted.estimate(deadly(soft(2), tmp_path, 4))
    assert (tmp_path / "died").exists()
    assert spread.settings["bridges"] == "belief"
    np.testing.assert_array_equal(spread.scores, alone.scores)


def test_the_command_on_a_cluster(client, proxrl):
    proxrl("collect NoisyObs logs -n 900 --shards 3")
    command = "evaluate logs --always 0 --always 1 --json"
    there, here = (json.loads(proxrl(command + flag)) for flag in (f" --dask {client.scheduler.address}", ""))
    assert there == here
    os.truncate("logs/part-00001.npz", 500)
    assert "part-00001.npz" in proxrl(f"{command} --dask {client.scheduler.address}", fails=True)


@pytest.mark.parametrize("bridges", [Tabular(), Linear(), Belief()])
def test_tasks_carry_no_episodes(bridges, tmp_path, monkeypatch):
    """A closure that held the sample would send it along with every file."""
    run, sizes = workers.run, []

    def weighed(tasks, *others):
        tasks = list(tasks)
        sizes.extend(len(cloudpickle.dumps(task)) for task in tasks)
        return run(tasks, *others)

    monkeypatch.setattr(workers, "run", weighed)
    data = logged("NoisyObs", 10_000)
    MarginalProximalDR(bridges=bridges).fit(sharded(data, tmp_path)).estimate(soft(2), where=lambda x: x[:, 0] > 0)
    assert 0 < max(sizes) < data.steps.rewards.nbytes


def test_the_evaluator_scores_a_network_on_many_files(d3rlpy, tmp_path):
    data = logged("NoisyObs", 3000)
    shards, algo = sharded(data, tmp_path), d3rlpy.algos.DQNConfig().create()
    algo.build_with_dataset(shards.sample()[:50].to_d3rlpy())
    streamed, held = (
        {name: score(algo, None) for name, score in ProximalEvaluator(each, sensitivity=(0.03, 0.03)).scorers().items()}
        for each in (shards, data)
    )
    assert streamed == pytest.approx(held, rel=1e-3)


def test_work_on_a_cluster_reuses_freed_arrays_and_leaves_the_workers_as_they_were(client):
    if platform.libc_ver()[0] != "glibc":
        pytest.skip("only glibc reads Dask's trim threshold")

    def faults():
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(50):
            [np.ones(100_000) for _ in range(20)]
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    with joblib.parallel_config("dask", client=client):
        ours = max(workers.run([faults] * 4, 4, "", False))
    assert 5 * ours < min(client.gather([client.submit(faults, pure=False) for _ in range(4)]))
