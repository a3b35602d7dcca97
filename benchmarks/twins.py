"""The twin beside the default estimator: accuracy, tails, rehearsals, disagreement, speed and memory.

Defaults were developed on seeds and instances below 1,000.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import random_logs

import proxrl_envs
from proxrl_envs import Reads, Shards, Shift, collect, policy_names, policy_value, target_policy
from proxrl_eval import MarginalProximalDR, Twin, check_estimator
from proxrl_eval.benchmark.suites import WARDS

TAIL, TRUTH_EPISODES = 0.1, 100_000


class MovingAverage:
    """Doses Ward's patients by all their laboratory values so far, halving the weight at each step back."""

    reads = Reads(window=None)

    def act(self, history):
        labs = history.observations[:, :, 20:].mean(2)
        weights = 0.5 ** np.arange(labs.shape[1])[::-1]
        return np.digitize(labs @ weights / weights.sum(), [-0.5, 0.5])


def pushing(epsilon):
    return lambda seen: np.eye(3)[2 * (seen[:, 1] > 0)] * (1 - epsilon) + epsilon / 3


def named(env):
    return {name: target_policy(env, name) for name in policy_names(env)}


def compared(task, env, data, policies, n_truth=TRUTH_EPISODES):
    """The twin, and a row for each policy."""
    (twin, seconds), default, rows = random_logs.timed(Twin().fit, data), MarginalProximalDR().fit(data), []
    for name, (policy, true_policy) in policies.items():
        true = collect(env, n_truth, 1 << 40, true_policy).steps.returns()
        exact = env.unwrapped.scenario.is_finite
        truth, ours = policy_value(env, true_policy) if exact else true.mean(), twin.estimate(policy)
        row = {"task": task, "policy": name, "truth": truth, "state": twin.settings["state"], "seconds": seconds}
        row |= {"error": ours.value - truth, "stderr": ours.stderr, "warned": " ".join(w.code for w in ours.warnings)}
        if task.startswith("Ward"):
            row["tail_error"] = twin.returns(policy).cvar(TAIL) - np.sort(true)[: int(TAIL * len(true))].mean()
        if not isinstance(policy, MovingAverage):
            theirs = default.estimate(policy)
            row |= {"default_error": theirs.value - truth, "default_stderr": theirs.stderr}
            row |= {"default_warned": " ".join(w.code for w in theirs.warnings)}
        rows.append(row)
    print(pd.DataFrame(rows).round(3).to_string(index=False, header=False), flush=True)
    return twin, rows


def simple(task, env, size, seed, policies=None, **options):
    policies = {name: (policy, policy) for name, policy in (policies or named(env)).items()}
    return compared(task, env, collect(env, size, seed), policies, **options)


def ward(seed, private=True):
    """The seed also picks one of the four models."""
    env = gym.make("ProxRL/Ward-v0", **WARDS[seed % len(WARDS)], private=private)
    policies = named(env) | ({"moving average": MovingAverage()} if private and seed % len(WARDS) == 0 else {})
    return simple("Ward" if private else "Ward, one view", env, 5000, seed, policies)[1]


def mountain_car(seed):
    env = proxrl_envs.confound(gym.make("MountainCar-v0"), pushing(0.3), [0.05, 0.005], [0.05, 0.005])
    twin, rows = simple("MountainCar", env, 300, seed, {f"epsilon {e}": pushing(e) for e in (0.3, 0.5)}, n_truth=1500)
    print("Over the log:", repr(twin.estimate(pushing(0.3)).improvement()))
    for epsilon in (0.3, 0.5):
        print(twin.rehearse(MarginalProximalDR(), pushing(epsilon), n_logs=3))
    return rows


def ward_dose(seed):
    env = gym.make("ProxRL/WardDose-v0")
    return simple("WardDose", env, 5000, seed, named(env) | {f"shift {by:+}": Shift(by) for by in (0.1, -0.1)})[1]


def pendulum(seed):
    return simple("NoisyPendulum", gym.make("ProxRL/NoisyPendulum-v0"), 1000, seed, n_truth=1500)[1]


def random_log(instance):
    env, model = gym.make("ProxRL/RandomLog-v0", instance=instance), random_logs.RandomLog(instance)
    data, names, facts = random_logs.logged(env, instance, model)
    columns = [data.labels.observations.index(name) for name in model.columns.observation]
    policies = {name: (random_logs.on_columns(policy := target_policy(env, name), columns), policy) for name in names}
    rows = compared("RandomLog", env, data, policies, random_logs.TRUTH_MULTIPLE * facts["episodes"])[1]
    return [row | {"instance": instance} | vars(model.kind) for row in rows]


def speed(seed):
    env = gym.make("ProxRL/Ward-v0")
    with tempfile.TemporaryDirectory() as folder:
        for part in range(10):
            collect(env, 5000, seed + part).without_oracle().save(Path(folder, f"{part}.npz"))
        logs = {"5,000": lambda: collect(env, 5000, seed), "50,000 in files": lambda: Shards(folder)}
        for name, log in (logs | {"50,000": lambda: Shards(folder).load()}).items():
            peer = random_logs.timed(MarginalProximalDR().fit, data := log())[1]
            twin, seconds = random_logs.timed(Twin().fit, data)
            found, estimating = random_logs.timed(twin.estimate, target_policy(env, "by-lab"))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(
                f"{name}: fit {seconds:.0f} s (default {peer:.1f}), {found!r} in {estimating:.1f} s, peak {peak:.2f} GB"
            )
    for name, each in {"the twin": twin.env(), "Ward": env}.items():
        started = time.perf_counter()
        steps = collect(each, 100_000).lengths.sum()
        print(f"collect from {name}: {steps / (time.perf_counter() - started):,.0f} steps a second")
    return []


STUDIES = {
    "ward": ward,
    "one_view": lambda seed: ward(seed, private=False),
    "mountain_car": mountain_car,
    "cartpole": lambda seed: simple("NoisyCartPole", gym.make("ProxRL/NoisyCartPole-v0"), 1000, seed, n_truth=20_000)[
        1
    ],
    "noisy_obs": lambda seed: simple("NoisyObs", gym.make("ProxRL/NoisyObs-v0"), 10_000, seed)[1],
    "maintenance": lambda seed: simple("Maintenance", gym.make("ProxRL/Maintenance-v0"), 5000, seed)[1],
    "ward_dose": ward_dose,
    "pendulum": pendulum,
    "random_log": random_log,
    "speed": speed,
    "rules": lambda seed: check_estimator(Twin(seed=seed)) or print("check_estimator passes") or [],
}


def figures(runs):
    runs = runs.dropna(subset="default_error")
    missed, default_missed = (runs[f"{x}error"].abs() > 1.96 * runs[f"{x}stderr"] for x in ("", "default_"))
    differ = (runs.error - runs.default_error).abs() > 2 * np.hypot(runs.stderr, runs.default_stderr)
    silent = default_missed & (runs.default_warned == "")
    return {
        "runs": len(runs),
        "rmse": np.sqrt(np.mean(runs.error**2)),
        "default rmse": np.sqrt(np.mean(runs.default_error**2)),
        "twin closer": np.mean(runs.error.abs() < runs.default_error.abs()),
        "covered": 1 - missed.mean(),
        "warned": np.mean(runs.warned != ""),
        "missed, no warning": np.mean(missed & (runs.warned == "")),
        "disagree": differ.sum(),
        "with a miss": (differ & (missed | default_missed)).sum(),
        "default's silent misses": silent.sum(),
        "caught": (differ & silent).sum(),
    }


def report(runs):
    runs = runs.fillna({"warned": "", "default_warned": ""})
    rows = {task: figures(part) for task, part in runs.groupby("task")}
    for kind in {"hidden", "proxies", "rewards", "logging"} & set(runs):
        rows |= {f"{kind}: {value}": figures(part) for value, part in runs.groupby(kind)}
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())
    if "tail_error" in runs:
        print(runs.dropna(subset="tail_error").tail_error.abs().groupby(runs.task).agg(["mean", "max"]).round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--first", type=int, default=1000, metavar="N", help="the first seed or instance (1000)")
    parser.add_argument("--count", type=int, default=4, metavar="N", help="how many of them (4)")
    parser.add_argument("--out", type=Path, metavar="FILE", help="add every estimate to this CSV, and report on it all")
    given = parser.parse_args()
    found = pd.read_csv(given.out) if given.out and given.out.exists() else pd.DataFrame()
    for study in given.studies:
        for seed in range(given.first, given.first + given.count):
            found = pd.concat([found, pd.DataFrame(STUDIES[study](seed)).assign(seed=seed)], ignore_index=True)
            if given.out:
                found.to_csv(given.out, index=False)
    if len(found):
        report(found)
