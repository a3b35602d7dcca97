"""Time and memory, each beside a peer in the same run. Usage: python benchmarks/speed.py [section ...]"""

import logging
import sys
import time
import tracemalloc

import gymnasium as gym

import proxrl_envs
from proxrl_eval import VMM, MarginalProximalDR, ProximalDR


def seconds(work, repeats=5):
    """The best of several runs, which is the least disturbed by whatever else the machine is doing."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(work):
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def fqe_seconds(data):
    """The time of 2,000 steps of DiscreteFQE, and the checkpoint that it evaluated."""
    import d3rlpy
    import structlog
    import torch

    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    buffer, algo = data.to_d3rlpy(), d3rlpy.algos.DiscreteCQLConfig().create()
    algo.fit(buffer, 200, 200, **quiet)
    fqe = d3rlpy.ope.DiscreteFQE(algo, d3rlpy.ope.FQEConfig(gamma=1.0))
    torch.set_num_threads(1)  # FQE's faster setting: its networks are too small for threads to pay
    return seconds(lambda: fqe.fit(buffer, 2000, 2000, **quiet), repeats=1), algo


def report(label, ours, peer):
    print(f"{label:<44} {ours * 1000:8.1f} ms   {peer / ours:6.1f} times as fast as FQE's {peer:.1f} s")


def against_fqe():
    env = gym.make("ProxRL/NoisyObs-v0")
    data, policy = proxrl_envs.collect(env, 10_000), proxrl_envs.target_policy(env, "optim")
    peer, _ = fqe_seconds(data)
    for label, estimator in (("ProximalDR", ProximalDR()), ("closed-form VMM", ProximalDR(solver=VMM()))):
        report(f"NoisyObs, {label}, fit and estimate", seconds(lambda e=estimator: e.fit(data).estimate(policy)), peer)
    data = proxrl_envs.collect(gym.make("ProxRL/Sepsis-v0"), 10_000)
    peer, algo = fqe_seconds(data)
    checkpoint("Sepsis", data, algo, peer)


def checkpoint(name, data, algo, peer):
    report(f"{name}, MarginalProximalDR, fit", seconds(lambda: MarginalProximalDR().fit(data)), peer)
    fitted, policy, asked = MarginalProximalDR().fit(data), proxrl_envs.AlgorithmPolicy(algo), []
    report(f"{name}, MarginalProximalDR, a checkpoint", seconds(lambda: fitted.estimate(algo), 15), peer)
    fitted.estimate(lambda observations: asked.append(observations) or policy(observations))
    report(f"  of which the network, on {len(asked[0]):,} rows", seconds(lambda: policy(asked[0]), 15), peer)


def ward_against_fqe():
    data = proxrl_envs.collect(gym.make("ProxRL/Ward-v0"), 5000, seed=1000)
    peer, algo = fqe_seconds(data)
    checkpoint("Ward", data, algo, peer)


def step_rate(env_id, steps=50_000):
    env = gym.make(env_id)
    env.reset(seed=0)

    def walk():
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(step % 4)
            if terminated or truncated:
                env.reset()

    return steps / seconds(walk)


def environments():
    env, lake = gym.make("ProxRL/Sepsis-v0"), step_rate("FrozenLake-v1")
    rates = {"gym.make": step_rate("ProxRL/Sepsis-v0")}
    rates |= {
        f"collect({n:,})": 3 * n / seconds(lambda n=n: proxrl_envs.collect(env, n)) for n in (10**4, 10**5, 10**6)
    }
    for label, rate in rates.items():
        print(f"Sepsis, {label:<20} {rate:12,.0f} steps/s   {rate / lake:5.1f} times FrozenLake's {lake:,.0f}")
    peak, data = peak_bytes(lambda: proxrl_envs.collect(env, 10**6))
    size = sum(array.nbytes for array in [*data.steps.arrays.values(), *vars(data.oracle).values()])
    print(f"A million sepsis episodes: {size / 1e6:.0f} MB, peak {peak / size:.2f} times that")


def scaling():
    sizes, horizons = [(10**4, 3), (10**5, 3), (10**6, 3)], [(10**4, 3), (10**4, 30), (10**4, 300)]
    for name, policy_name, estimator, shapes in (
        ("Sepsis", "mdp-greedy", MarginalProximalDR(), sizes),
        ("Sepsis", "mdp-greedy", MarginalProximalDR(), horizons),
        ("NoisyObs", "optim", MarginalProximalDR(), sizes),
        ("NoisyObs", "optim", MarginalProximalDR(), horizons),
        ("NoisyObs", "optim", ProximalDR(solver=VMM()), sizes),
    ):
        before = None
        for n, horizon in shapes:
            env = gym.make(f"ProxRL/{name}-v0", horizon=horizon)
            data, policy = proxrl_envs.collect(env, n), proxrl_envs.target_policy(env, policy_name)
            label = f"{name}, {type(estimator).__name__}, {n:,} by {horizon}"
            before = cost(label, estimator, data, policy, before, repeats=7)


def cost(label, estimator, data, policy, before, repeats):
    """Print and return the time and the peak memory of a fit and an estimate, with their growth since `before`."""

    def work():
        return estimator.fit(data).estimate(policy)

    now = seconds(work, repeats), peak_bytes(work)[0]
    growth = f"x{now[0] / before[0]:.1f} time, x{now[1] / before[1]:.1f} memory" if before else ""
    print(f"{label:<48} {now[0]:6.2f} s {now[1] / 1e6:6.0f} MB   {growth}", flush=True)
    return now


def ward_scaling(episodes=5000):
    def measure(before, n=episodes, horizon=10, n_context=20):
        # Without discharge, ten times the horizon is ten times the steps.
        env = gym.make("ProxRL/Ward-v0", horizon=horizon, n_context=n_context, discharge=False)
        data, policy = proxrl_envs.collect(env, n, seed=1000), proxrl_envs.target_policy(env, "by-lab")
        label = f"Ward, {n:,} by {horizon}, {n_context} context columns"
        return cost(label, MarginalProximalDR(), data, policy, before, repeats=2)

    base = measure(None)
    for larger in ({"n": 10 * episodes}, {"horizon": 100}, {"n_context": 200}):
        measure(base, **larger)


if __name__ == "__main__":
    for section in sys.argv[1:] or ["against_fqe", "ward_against_fqe", "environments", "scaling", "ward_scaling"]:
        globals()[section]()
