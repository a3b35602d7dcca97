"""Do the intervals and the warnings mean something? The table of docs/results.md, on every core.

Each registered task is logged at three sizes, and policies near its log and far from it are valued with nothing set.
So are logs whose columns have the wrong roles. Seeds start at 1,000; the defaults were developed on lower ones.
"""

import argparse
from dataclasses import dataclass, field, replace

import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import softmax

from proxrl_envs import Trajectories, collect, policy_value, register, target_policy
from proxrl_envs.models.ward import Ward
from proxrl_eval import MarginalProximalDR

SIZES = (300, 3000, 30_000)
SHARES = 0.03  # of a confounder, for the bounds of the rows that no data could reveal
MOST_STEPS = 3_000_000  # that the logs of one row hold in all, which keeps the whole table under an hour


class FlawedWard:
    """Ward with the errors of its laboratory values in the state, where a doctor can read them and they can last."""

    action_names = Ward.action_names

    def __init__(self, read=0.0, carried=0.0, private=True):
        self.ward, self.read, self.carried = Ward(private=private), read, carried
        self.exact = Ward(noise=0.0)
        self.columns, self.policies = self.ward.columns, self.ward.policies

    def start(self, n, rng):
        return np.hstack([self.ward.start(n, rng), rng.normal(size=(n, 2))])

    def step(self, states, actions, rng):
        outcome = self.ward.step(states[:, :-2], actions, rng)
        errors = self.carried * states[:, -2:] + np.sqrt(1 - self.carried**2) * rng.normal(size=(len(states), 2))
        return outcome._replace(states=np.hstack([outcome.states, errors]))

    def observe(self, states, rng):
        seen = self.exact.observe(states[:, :-2], rng)
        seen[:, -2:] += 0.7 * states[:, -2:]
        return seen

    def observe_private(self, states, rng):
        return self.ward.observe_private(states[:, :-2], rng)

    def logging(self, states):
        urge = np.outer(self.read * states[:, -2], [-0.8, 0, 0.8])
        return softmax(np.log(self.ward.logging(states[:, :-2])) + urge, axis=1)


@dataclass(frozen=True)
class Case:
    """`group` is "identified", "wrong roles", or "hidden" where no data could reveal what is wrong."""

    name: str
    env: str
    near: str
    far: str
    group: str = "identified"
    options: dict = field(default_factory=dict)
    gamma: float = 1.0
    all_context: bool = False

    def make(self):
        if "ProxRL/FlawedWard-v0" not in gym.registry:
            register("ProxRL/FlawedWard-v0", FlawedWard, horizon=10)
        return gym.make(f"ProxRL/{self.env}-v0", **self.options)

    def truths(self):
        env = self.make()
        return {name: policy_value(env, target_policy(env, name), self.gamma) for name in (self.near, self.far)}

    def log(self, size, seed):
        data = collect(self.make(), size, seed)
        if not self.all_context:
            return data
        steps = replace(data.steps, context=range(data.steps.n_columns), private=None, final_private=None)
        return Trajectories.from_steps(steps, replace(data.labels, private=()))


_WARD, _OBS = ("by-lab", "never"), ("easy", "hard")
CASES = [
    Case("NoisyObs", "NoisyObs", *_OBS),
    Case("GaussianObs", "GaussianObs", *_OBS),
    Case("RandomPOMDP", "RandomPOMDP", "contrary", "greedy"),
    Case("SepsisTwoView", "SepsisTwoView", "trust-reading", "no-treatment"),
    Case("Ward", "Ward", *_WARD),
    Case("Ward, no private view", "Ward", *_WARD, options={"private": False}),
    Case("PointTreatment", "PointTreatment", "by-proxy", "always"),
    Case("Drift", "Drift", "slope-minus-2", "slope-2", gamma=0.95),
    Case("NoisyCartPole", "NoisyCartPole", "steady", "by-angle"),
    Case("Ward, a laboratory value was read", "FlawedWard", *_WARD, "wrong roles", {"read": 1.0}),
    Case("Ward, errors carry over", "FlawedWard", *_WARD, "wrong roles", {"carried": 0.7, "private": False}),
    Case("Ward, proxies as context", "Ward", *_WARD, "wrong roles", all_context=True),
    Case("NoisyObs, proxies as context", "NoisyObs", *_OBS, "wrong roles", all_context=True),
    Case("Sepsis", "Sepsis", "antibiotics-ventilation", "no-treatment", "hidden"),
    Case("PointTreatment, proxy as context", "PointTreatment", "by-proxy", "always", "hidden", all_context=True),
]


def study(case, truths, size, seed):
    env, fitted = case.make(), MarginalProximalDR(gamma=case.gamma).fit(case.log(size, seed))
    rows = []
    for distance, (name, truth) in zip(("near", "far"), truths.items(), strict=True):
        result = fitted.estimate(target_policy(env, name))
        (low, high), bounds = result.interval(), result.sensitivity(outcome=SHARES, action=SHARES).interval()
        rows.append(
            {"group": case.group, "case": case.name, "policy": distance, "episodes": size, "seed": seed}
            | {"error": result.value - truth, "margin": (high - low) / 2, "covered": low <= truth <= high}
            | {"warnings": " ".join(warning.code for warning in result.warnings)}
            | {"bounded": bounds[0] <= truth <= bounds[1], "bound": (bounds[1] - bounds[0]) / 2}
        )
    return rows


def runs_of(case, size, most):
    return int(np.clip(MOST_STEPS // (size * case.log(50, 0).steps.lengths.mean()), 3, most))


def summary(runs):
    """A row for each case, policy and size. `width` is the interval's, over that of 1.96 times the RMSE."""
    warned = runs.warnings != ""
    runs = runs.assign(warned=warned, silent=~(runs.covered | warned), squares=runs.error**2)
    groups = runs.groupby(["group", "case", "policy", "episodes"], sort=False)
    rows = groups[["covered", "warned", "silent", "bounded"]].mean()
    rmse = np.sqrt(groups.squares.mean())
    return rows.assign(
        width=groups.margin.median() / (1.96 * rmse), rmse=rmse, bound=groups.bound.mean(), runs=groups.size()
    )


def report(runs):
    rows = summary(runs)
    print(rows.round(2).to_string(), end="\n\n")
    shown = rows.drop("hidden", errors="ignore")
    sound = shown[(shown.covered >= 0.9) & (shown.index.get_level_values("episodes") >= 3000)]
    print(f"Missed with no warning: {shown.silent.mean():.1%} in the mean row, {shown.silent.max():.0%} in the worst")
    print(f"Warned, where 90% cover from 3,000 episodes: {sound.warned.mean():.1%} in the mean of {len(sound)} rows")
    print(f"Width of the median row: {shown.width.median():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, metavar="N", help="the most logs for a row (20)")
    parser.add_argument("--seed", type=int, default=1000, metavar="N", help="of the first log (1000)")
    parser.add_argument("--out", metavar="FILE", help="also write every run as CSV")
    arguments = parser.parse_args()
    values = Parallel(-1)(delayed(case.truths)() for case in CASES)
    parts = Parallel(-1, verbose=1)(
        delayed(study)(case, truths, size, arguments.seed + run)
        for case, truths in zip(CASES, values, strict=True)
        for size in SIZES
        for run in range(runs_of(case, size, arguments.runs))
    )
    table = pd.DataFrame([row for part in parts for row in part])
    if arguments.out:
        table.to_csv(arguments.out, index=False)
    report(table)
