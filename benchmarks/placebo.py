"""How often `learn` claims to beat the log where actions do nothing, and how often its interval covers the truth.

The mechanic services the worn machines, so leaving them alone looks better. The claim and the interval rest on the
held-out episodes and not on how well the search went, so the search is a short one.
"""

import argparse

import numpy as np

import proxrl_envs
from proxrl_envs.models.maintenance import Maintenance
from proxrl_eval import learn
from proxrl_eval.benchmark import Task, run_learning


class Placebo(Maintenance):
    def step(self, states, actions, rng):
        return super().step(states, np.zeros_like(actions), rng)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, metavar="N", help="the first seed (1000)")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--size", type=int, default=5000)
    given = parser.parse_args()
    proxrl_envs.register("Benchmarks/Placebo-v0", Placebo, horizon=10)
    task = Task("Benchmarks/Placebo-v0", sizes=[given.size], runs=given.runs)
    runs = run_learning({"learn": lambda data: learn(data, effort=0.03, progress=False)}, [task], seed=given.first)
    covered = (runs.low <= runs.value) & (runs.value <= runs.high)
    print(f"Of {len(runs)} logs, {runs.beats_log.sum()} beat the log, and {covered.sum()} intervals cover the truth.")
    print(f"The estimates' mean error is {(runs.estimate - runs.value).mean():.3f}.")
