"""Time and memory beside an earlier release, in one run. Usage: python benchmarks/release.py COMMIT [case ...]

The release is unpacked from git. The two take turns, each measurement in a process of its own, on one thread.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from pathlib import Path

ROOT = Path(__file__).parents[1]
TURNS = 2
# The environment, its episodes, the policy, the estimator, and into how many files the log is cut.
CASES = {
    "NoisyObs": ("NoisyObs", 100_000, "optim", "MarginalProximalDR", 0),
    "NoisyObs, ProximalDR": ("NoisyObs", 10_000, "optim", "ProximalDR", 0),
    "Sepsis": ("Sepsis", 10_000, "mdp-greedy", "MarginalProximalDR", 0),
    "SepsisTwoView": ("SepsisTwoView", 3000, "trust-reading", "MarginalProximalDR", 0),
    "Ward": ("Ward", 5000, "by-lab", "MarginalProximalDR", 0),
    "Ward, Linear": ("Ward", 5000, "by-lab", "Linear", 0),
    "Sepsis, streamed": ("Sepsis", 400_000, "mdp-greedy", "MarginalProximalDR", 4),
    "Ward, streamed": ("Ward", 60_000, "by-lab", "MarginalProximalDR", 4),
    "Ward, Linear, streamed": ("Ward", 60_000, "by-lab", "Linear", 4),
}


def best(work, budget):
    """The least processor time of as many runs as fit in `budget` seconds, and the last result."""
    times = []
    while sum(times) < budget:
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def measure(case, with_memory):
    import gymnasium as gym

    import proxrl_envs
    from proxrl_eval.benchmark.catalogue import make_estimator

    name, episodes, policy, estimator, files = CASES[case]
    env, estimator = gym.make(f"ProxRL/{name}-v0"), make_estimator(estimator)
    policy = proxrl_envs.target_policy(env, policy)
    with tempfile.TemporaryDirectory() as folder:
        for i in range(files):
            proxrl_envs.collect(env, episodes // files, 1000 + i).without_oracle().save(Path(folder, f"{i}.npz"))
        held = None if files else proxrl_envs.collect(env, episodes, 1000)

        def fit():
            return estimator.fit(proxrl_envs.Shards(folder) if files else held)

        if with_memory:
            tracemalloc.start()
            fit().estimate(policy)
            return [tracemalloc.get_traced_memory()[1] / 1e6]
        fitting, fitted = best(fit, 2)
        return [fitting, best(lambda: fitted.estimate(policy), 1)[0]]


def apart(source, case, with_memory):
    settings = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--measure", case, str(int(with_memory))]
    return json.loads(subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout)


def compare(commit, cases):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
        print(f"{'':<24}{'fit, s':>24}{'estimate, s':>24}{'peak, MB':>24}   (now, {commit}, ratio)")
        for case in cases:
            turns = [[apart(source, case, False) for source in (ROOT, release)] for _ in range(TURNS)]
            now, then = (
                [*map(min, zip(*times, strict=True)), *apart(source, case, True)]
                for source, times in zip((ROOT, release), zip(*turns, strict=True), strict=True)
            )
            cells = (f"{a:9.3g}{b:9.3g}{a / b:6.2f}" for a, b in zip(now, then, strict=True))
            print(f"{case:<24}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        print(json.dumps(measure(sys.argv[2], sys.argv[3] == "1")))
    else:
        compare(sys.argv[1], sys.argv[2:] or CASES)
