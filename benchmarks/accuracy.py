"""The figures of docs/results.md. Usage: python benchmarks/accuracy.py [section ...]

Seeds start at 1,000 and RandomPOMDP instances at 100; the defaults were developed on lower ones.
"""

import contextlib
import io
import sys
import time
from dataclasses import dataclass, replace
from functools import partial

import gymnasium as gym
import numpy as np

import proxrl_envs
from proxrl_envs import Trajectories, collect, policy_value, target_policy
from proxrl_eval import ExactEvaluator, MarginalProximalDR, ProximalEvaluator, audit
from proxrl_eval.benchmark import Task, run_benchmark, summarise, summarise_selection
from proxrl_eval.benchmark.summary import covers

SEED = 1000
NOISY, SEPSIS, RANDOM = "ProxRL/NoisyObs-v0", "ProxRL/Sepsis-v0", "ProxRL/RandomPOMDP-v0"
COLUMNS = [
    "task",
    "n_episodes",
    "estimator",
    "policy",
    "runs",
    "failures",
    "bias",
    "rmse",
    "coverage",
    "warned",
    "silent_miss",
    "sign",
    "seconds",
]


def run(tasks, estimators=("MarginalProximalDR",), per_step=False):
    rows = run_benchmark(tasks, estimators, only=True, seed=SEED)
    table = summarise(rows)[COLUMNS]
    if per_step:
        table[["bias", "rmse"]] /= 3
    print(table.round(3).to_string(index=False), flush=True)
    return rows


@dataclass(frozen=True)
class WithoutPrior:
    def fit(self, data):
        steps = replace(data.steps, prior_observations=None, prior_actions=None, prior_rewards=None)
        return MarginalProximalDR().fit(Trajectories.from_steps(steps))


def noisy_obs():
    run([Task(NOISY, runs=200)], ["MarginalProximalDR", WithoutPrior()])
    run([Task(NOISY, {"horizon": 20}, runs=100)])


def gaussian_obs():
    run([Task("ProxRL/GaussianObs-v0", runs=40)])


def two_views():
    def memoryless():
        model = gym.make(NOISY, private_noise=0.2).unwrapped.scenario.model
        kept = {
            name: getattr(model, name) for name in ("start", "reward", "observation", "private", "logging", "policies")
        }
        return proxrl_envs.POMDP(transition=np.full((3, 2, 3), 1 / 3), **kept)

    proxrl_envs.register("Uniform-v0", memoryless)
    run([Task("Uniform-v0", sizes=[20_000], runs=100)], ["MarginalProximalDR", "ProximalDR"])
    env = gym.make("Uniform-v0")
    for name in proxrl_envs.policy_names(env):
        variance = audit(env, target_policy(env, name)).variances["ProximalDR"]
        print(f"{name}: with exact bridges, psi_DR has standard deviation {np.sqrt(variance / 20_000):.3f}")


def weak_logs():
    run([Task(NOISY, {"noise": 2 / 3}, runs=50), Task(NOISY, sizes=[60], runs=50)])
    env = gym.make(NOISY)
    for rate in (0, 0.001):
        logs = (collect(env, 10_000, SEED + i, np.tile([1 - rate, rate], (3, 1))) for i in range(50))
        warned = [bool(MarginalProximalDR().fit(data).estimate(target_policy(env, "optim")).warnings) for data in logs]
        print(f"an action logged at rate {rate}: warned in {np.mean(warned):.0%} of runs")


def random_pomdps():
    shapes = [{}, {"n_observations": 6, "n_actions": 4}, {"n_states": 4, "n_observations": 8}]
    tasks = [
        Task(RANDOM, {"instance": 100 + i, "horizon": 5, **shapes[i % 3]}, sizes=[20_000], runs=20) for i in range(12)
    ]
    rows = run_benchmark(tasks, ["MarginalProximalDR", "TabularMDP"], only=True, seed=SEED)
    rows = rows.assign(squared=(rows.estimate - rows.truth) ** 2, covered=covers(rows))
    errors = rows.pivot_table("squared", "task", "estimator") ** 0.5
    print(errors.assign(ratio=errors.MarginalProximalDR / errors.TabularMDP).round(3).to_string())
    print(summarise(rows.assign(task="all", policy="all"))[COLUMNS].round(3).to_string(index=False))


def selection():
    def choose(instances, runs, estimators):
        options = [{"instance": 100 + i, "horizon": 5, "confounding": 1.0} for i in range(instances)]
        tasks = [Task(RANDOM, each, candidates=20, sizes=[20_000], runs=runs) for each in options]
        table = summarise_selection(run_benchmark(tasks, estimators, only=True, seed=SEED))
        print(
            table.groupby("estimator")[["rank_correlation", "regret_at_1", "regret_at_3"]].mean().round(3), flush=True
        )

    choose(20, 3, ["MarginalProximalDR", "TabularMDP"])
    choose(1, 1, ["MarginalProximalDR", "TabularMDP", "FQE"])


def sepsis():
    run([Task(SEPSIS, runs=50)], per_step=True)
    env = gym.make(SEPSIS)
    for name in proxrl_envs.policy_names(env):
        policy = target_policy(env, name)
        found = audit(env, policy)
        bias = found.limits["MarginalProximalDR"] - policy_value(env, policy)
        spread = np.sqrt(found.variances["MarginalProximalDR"] / 10_000)
        print(f"{name}, per step: limit bias {bias / 3:.3f}, standard deviation without smoothing {spread / 3:.2f}")


TWO_VIEW = Task(
    "ProxRL/SepsisTwoView-v0", policies=["trust-reading", "antibiotics-ventilation"], sizes=[10_000, 100_000]
)


def sepsis_two_view():
    run([replace(TWO_VIEW, sizes=[10_000], runs=20)], per_step=True)
    run([replace(TWO_VIEW, sizes=[100_000], runs=10)], per_step=True)


def sepsis_two_view_signs():
    """How often the interval of the improvement over the log excludes 0, and on which side."""
    env, name = gym.make(TWO_VIEW.env), "antibiotics-ventilation"
    policy = target_policy(env, name)
    truth = policy_value(env, policy) - policy_value(env, None)
    for n, runs in ((10_000, 20), (100_000, 10)):
        logs = (collect(env, n, seed) for seed in range(SEED, SEED + runs))
        ends = np.array([MarginalProximalDR().fit(log).estimate(policy).improvement().interval() for log in logs])
        right, wrong = ((side * truth * ends > 0).all(1).sum() for side in (1, -1))
        print(f"{name}, {n:,} episodes, truth {truth / 3:.3f} a step: {right} right and {wrong} wrong of {runs}")


def sepsis_two_view_peers():
    run([replace(TWO_VIEW, runs=20)], ["ProximalDR"], per_step=True)
    others = [
        "TimeIndependentSampling",
        "TabularMDP",
        "MeanReward",
        "Ordinary",
        "OrdinaryDR",
        "PerDecisionIS",
        "StateOracle",
    ]
    run([replace(TWO_VIEW, runs=4)], others, per_step=True)
    run([replace(TWO_VIEW, runs=1)], ["FQE"], per_step=True)


def training():
    """Scores taken during real training, each on a log of its own."""
    import d3rlpy
    import torch

    torch.set_num_threads(1)
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}

    def study(label, env, runs, train):
        results = []
        for seed in range(SEED, SEED + runs):
            d3rlpy.seed(seed)
            with contextlib.redirect_stdout(io.StringIO()):
                results += train(env, *collect(env, 12_000, seed).split(1 / 6))
        errors = np.array([estimate.value - truth for estimate, truth in results])
        covered = sum(estimate.interval()[0] <= truth <= estimate.interval()[1] for estimate, truth in results)
        rmse = np.sqrt(np.mean(errors**2))
        warned = sum(bool(estimate.warnings) for estimate, _ in results)
        print(f"{label}: bias {errors.mean():.3f}, RMSE {rmse:.3f}; of {runs}, {covered} covered, {warned} warned")

    def cql(env, train, test, frames=1, steps=100):
        evaluator, algo = ProximalEvaluator(test), d3rlpy.algos.DiscreteCQLConfig().create()
        metrics = algo.fit(
            train.to_d3rlpy(frames), steps, steps, evaluators={"ours": evaluator, "exact": ExactEvaluator(env)}, **quiet
        )
        return [(point.estimate, m["exact"]) for point, (_, m) in zip(evaluator.history, metrics, strict=True)]

    def transformer(env, train, test):
        evaluator = ProximalEvaluator(test, target_return=9)
        algo = d3rlpy.algos.DiscreteDecisionTransformerConfig(
            context_size=3, num_layers=1, num_heads=2, batch_size=32, warmup_tokens=100
        ).create()
        algo.fit(train.to_d3rlpy(), 50, 50, callback=evaluator.callback(every=50), **quiet)
        return [(evaluator.history[-1].estimate, policy_value(env, proxrl_envs.TransformerPolicy(algo, 9)))]

    for steps in (100, 600, 2000):
        study(
            f"Sepsis, DiscreteCQL after {steps} steps (total return)", gym.make(SEPSIS), 20, partial(cql, steps=steps)
        )
    study("NoisyObs, frame-stacked DiscreteCQL", gym.make(NOISY), 20, partial(cql, frames=2))
    study("NoisyObs with two views, Decision Transformer", gym.make(NOISY, private_noise=0.2), 20, transformer)


SECTIONS = [
    noisy_obs,
    gaussian_obs,
    two_views,
    weak_logs,
    random_pomdps,
    sepsis,
    training,
    sepsis_two_view,
    sepsis_two_view_signs,
    sepsis_two_view_peers,
    selection,
]

if __name__ == "__main__":
    for section in [globals()[name] for name in sys.argv[1:]] or SECTIONS:
        start = time.perf_counter()
        print(f"\n== {section.__name__}", flush=True)
        section()
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
