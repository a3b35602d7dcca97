"""The figures of docs/results.md for continuous logs, on every core. Name sections to run only those.

Seeds start at 1,000 and Ward's further instances at 100; the defaults were developed on lower ones.
"""

import argparse
import time
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from proxrl_envs import Trajectories, collect, policy_value, target_policy
from proxrl_eval import MarginalProximalDR, compare
from proxrl_eval.benchmark import SUITES, run_benchmark
from proxrl_eval.benchmark.catalogue import make_estimator
from proxrl_eval.benchmark.summary import covers

SEED, INSTANCE = 1000, 100
DEFAULT = "MarginalProximalDR"
ESTIMATORS = (DEFAULT, "Linear", "Ordinary", "StateOracle")
COUNTS = {
    "ward-runs": (12, "logs of each of Ward's four models, with and without the private view"),
    "instances": (4, "further Ward instances, which take the four models' shapes in turn"),
    "instance-runs": (2, "logs of each of those"),
    "large-runs": (2, "logs of 50,000 episodes of each of the four models, with and without the private view"),
    "point-runs": (200, "logs of PointTreatment"),
    "drift-runs": (40, "logs of Drift"),
    "cartpole-runs": (6, "logs of each CartPole"),
}


def tasks_of(name):
    return [task for task in SUITES["continuous"] if task.env == f"ProxRL/{name}-v0"]


def run(tasks, runs, peers=ESTIMATORS[1:]):
    """The peers get the first three logs of each task."""
    tasks = [replace(task, estimators=[DEFAULT], slow=peers) for task in tasks]
    rows = run_benchmark(tasks, runs=runs, seed=SEED, n_jobs=-1)
    for failure in sorted(set(rows.failure) - {""}):
        print(f"failed: {failure}")
    return rows.assign(private=~rows.task.str.contains("private=False"))


def show(rows, *keys):
    """Accuracy in each group, over the estimates that did not fail. `off` is the RMSE as a share of the truth."""
    error = rows.estimate - rows.truth
    measures = {"bias": error, "rmse": error**2, "coverage": covers(rows), "warned": rows.warnings != ""}
    measures = pd.DataFrame({"truth": rows.truth, **measures}).astype(float).where(error.notna())
    groups = measures.groupby([rows[key] for key in keys])
    table = groups.mean().assign(rmse=lambda means: np.sqrt(means.rmse), estimates=groups.bias.count())
    if "policy" in keys:
        table["off"] = table.rmse / table.truth.abs()
    else:
        del table["truth"]
    print(table.round(3).to_string(), end="\n\n", flush=True)
    return table


def row_of(estimate, truth, **labels):
    low, high = estimate.interval()
    codes = " ".join(warning.code for warning in estimate.warnings)
    return labels | {"estimate": estimate.value, "truth": truth, "low": low, "high": high, "warnings": codes}


def on_seeds(study, runs):
    parts = Parallel(-1)(delayed(study)(seed) for seed in range(SEED, SEED + runs))
    return pd.DataFrame([row for part in parts for row in part])


def ward(counts):
    rows = run(tasks_of("Ward"), counts.ward_runs)
    show(rows, "private", "estimator")
    show(rows[rows.estimator == DEFAULT], "task")


def ward_models(count):
    """The first `count` models with the private view, going round again after the fourth."""
    models = [task for task in tasks_of("Ward") if "private" not in task.options]
    return [models[number % len(models)] for number in range(count)]


def both_views(task, **options):
    return [replace(task, options={**task.options, **options, "private": private}) for private in (True, False)]


def ward_peers(counts):
    """One log of each model, with the private view."""
    peers = ["ProximalDR", "OrdinaryDR", "PerDecisionIS", "FQE"]
    show(run(ward_models(4), 1, peers), "estimator")


def ward_instances(counts):
    models = enumerate(ward_models(counts.instances), INSTANCE)
    rows = run(
        [task for number, model in models for task in both_views(model, instance=number)], counts.instance_runs, ()
    )
    show(rows, "private", "estimator")
    show(rows[rows.estimator == DEFAULT], "task")


def ward_large(counts):
    show(run([replace(task, sizes=[50_000]) for task in tasks_of("Ward")], counts.large_runs, ()), "private")


def point_treatment(counts):
    def study(seed):
        env = gym.make("ProxRL/PointTreatment-v0")
        data, rows = collect(env, 2000, seed), []
        for name in ESTIMATORS[:3]:
            fitted = make_estimator(name).fit(data)
            effect = compare(*(fitted.estimate(target_policy(env, policy)) for policy in ("always", "never")))
            rows.append(row_of(effect, 2.0, estimator=name))  # the effect is 2 by construction
        return rows

    show(on_seeds(study, counts.point_runs), "estimator")


def drift(counts):
    show(run(tasks_of("Drift"), counts.drift_runs), "policy", "estimator")


def noisy_cartpole(counts):
    show(run(tasks_of("NoisyCartPole"), counts.cartpole_runs), "policy", "estimator")


def observed_cartpole(counts):
    """Nothing is hidden or confounded, but a coin's episodes are far shorter than the target's."""
    horizon, gamma = 100, 0.99

    def cartpole(steps):
        return gym.make("ProxRL/NoisyCartPole-v0", noise=0.0, private=False, horizon=steps)

    def coin(observations):
        return np.full((len(observations), 2), 0.5)

    def leaning(observations):
        right = np.where(observations[:, 2] + observations[:, 3] / 2 > 0, 0.8, 0.2)
        return np.column_stack([1 - right, right])

    def study(seed):
        # As a table gives it: no final observations, and every episode runs until the pole falls.
        steps, rows = replace(collect(cartpole(500), 2000, seed, coin).steps, final_observations=None), []
        for role, context in (("proxies", ()), ("context", (0, 1, 2, 3))):
            data = Trajectories.from_steps(replace(steps, context=context))
            estimate = MarginalProximalDR(horizon=horizon, gamma=gamma).fit(data).estimate(leaning)
            rows.append(row_of(estimate, truth, policy="leaning", columns=role))
        return rows

    truth = policy_value(cartpole(horizon), leaning, gamma)
    show(on_seeds(study, counts.cartpole_runs), "policy", "columns")


SECTIONS = {
    section.__name__: section
    for section in (
        ward,
        ward_peers,
        ward_instances,
        ward_large,
        point_treatment,
        drift,
        noisy_cartpole,
        observed_cartpole,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    for flag, (default, meaning) in COUNTS.items():
        parser.add_argument(f"--{flag}", type=int, default=default, metavar="N", help=f"{meaning} ({default})")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]}; choose from {', '.join(SECTIONS)}")
    for name in arguments.sections or SECTIONS:
        start = time.perf_counter()
        print(f"\n== {name}", flush=True)
        SECTIONS[name](arguments)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
