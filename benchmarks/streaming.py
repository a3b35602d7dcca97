"""Time and memory of a log in many files, beside the same log in memory. The tables of docs/results.md.

Usage: python benchmarks/streaming.py FOLDER [Sepsis] [Ward]

It writes 100 million sepsis steps and 20 million Ward steps into FOLDER as Parquet, about 3 GB, and keeps them for the
next run. Each measurement, a fit and one estimate, has a process of its own. Holding a tenth of Ward takes 8 GB.
"""

import contextlib
import multiprocessing
import pickle
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cloudpickle
import gymnasium as gym
import joblib

import proxrl_envs
from proxrl_envs.shards import workers
from proxrl_eval import MarginalProximalDR

# Files, episodes in each, and the policy.
LOGS = {"Sepsis": (100, 333_334, "mdp-greedy"), "Ward": (40, 72_000, "by-lab")}


def write(name, path, seed):
    data = proxrl_envs.collect(gym.make(f"ProxRL/{name}-v0"), LOGS[name][1], seed)
    table = data.without_oracle().to_table()
    table["episode"] += seed * LOGS[name][1]
    table.to_parquet(path.with_suffix(".part"))
    path.with_suffix(".part").rename(path)


@contextlib.contextmanager
def cluster(n_workers):
    import distributed

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.Client(n_workers=n_workers, **options), joblib.parallel_config(backend="dask"):
        yield


def measure(name, paths, how):
    """`how` is "memory", "stream", or a number of Dask workers."""
    env = gym.make(f"ProxRL/{name}-v0")
    policy = proxrl_envs.target_policy(env, LOGS[name][2])
    with cluster(how) if isinstance(how, int) else contextlib.nullcontext():
        start = time.perf_counter()
        if how == "memory":
            import pandas as pd

            data = proxrl_envs.Trajectories.from_table(pd.concat(map(pd.read_parquet, paths), ignore_index=True))
        else:
            data = proxrl_envs.Shards(paths)
        result = MarginalProximalDR().fit(data).estimate(policy)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    kept = result.scores.nbytes + result.logged.returns.nbytes + result.exposure.scores.nbytes
    return seconds, peak, kept, result.value, result.stderr, result.settings["bridges"]


def traffic(name, paths):
    """For each pass, a file's seconds on its worker, bytes there and back, and seconds in the caller."""
    run, passes = workers.run, []

    def metered(tasks, total, description, progress):
        costs = []

        def meter(task):
            start = time.perf_counter()
            result = task()
            costs.append([time.perf_counter() - start, len(cloudpickle.dumps(task)), len(pickle.dumps(result))])
            return result

        for result in run((lambda task=task: meter(task) for task in tasks), total, description, progress):
            start = time.perf_counter()
            yield result
            costs[-1].append(time.perf_counter() - start)
        passes.extend([(description, *(sum(each) / len(costs) for each in zip(*costs, strict=True)))] if costs else [])

    workers.run = metered
    measure(name, paths, "stream")
    return passes


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def study(name, folder):
    paths = [folder / name / f"part-{i}.parquet" for i in range(LOGS[name][0])]
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    missing = [(path, 1000 + i) for i, path in enumerate(paths) if not path.exists()]
    joblib.Parallel(-1)(joblib.delayed(write)(name, *each) for each in missing)
    tenth = paths[: len(paths) // 10]
    print(f"{name}: {paths[0].stat().st_size / 1e6:.1f} MB a file")
    for label, seconds, sent, returned, merging in apart(traffic, name, paths[: len(paths) // 5]):
        print(
            f"  {label}, a file: {seconds:.2f} s, {sent / 1e6:.2f} MB sent, {returned / 1e6:.2f} MB back, "
            f"{merging:.3f} s in the caller",
            flush=True,
        )
    for files, how in ((tenth, "memory"), (tenth, "stream"), (paths, "stream"), (paths, 2)):
        seconds, peak, kept, value, stderr, bridges = apart(measure, name, files, how)
        print(
            f"  {len(files):3} files, {how if isinstance(how, str) else f'{how} workers':<9} {seconds:6.1f} s, peak "
            f"{peak / 1e6:5.0f} MB, result {kept / 1e6:3.0f} MB; {value:.4f} +- {stderr:.4f}, {bridges}",
            flush=True,
        )


if __name__ == "__main__":
    for each in sys.argv[2:] or LOGS:
        study(each, Path(sys.argv[1]))
