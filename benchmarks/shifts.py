"""The error in the gain from shifting every dose on WardDose, and the time beside Ward's."""

import argparse
import time

import gymnasium as gym
import numpy as np

from proxrl_envs import Shift, collect, policy_value, target_policy
from proxrl_eval import MarginalProximalDR

EPISODES = 5000


def seconds(env, seed):
    """Of a fit, and of one estimate."""
    data, policy, started = collect(env, EPISODES, seed), target_policy(env, "by-lab"), time.process_time()
    fitted, middle = MarginalProximalDR().fit(data), time.process_time()
    fitted.estimate(policy)
    return middle - started, time.process_time() - middle


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, metavar="N", help="the first seed (1000)")
    parser.add_argument("--runs", type=int, default=8)
    given = parser.parse_args()
    env, seeds = gym.make("ProxRL/WardDose-v0"), range(given.first, given.first + given.runs)
    shifts, errors = [Shift(0.1), Shift(-0.1)], []
    truths = np.array([policy_value(env, shift) for shift in shifts]) - policy_value(env)
    for seed in seeds:
        fitted = MarginalProximalDR().fit(collect(env, EPISODES, seed))
        errors.append([fitted.estimate(shift).improvement().value for shift in shifts] - truths)
    sizes = np.abs(errors)
    print(f"True gains {truths.round(2)}: RMSE {np.sqrt(np.mean(sizes**2)):.3f}, worst {sizes.max():.3f}", end=", ")
    print(f"{np.sum(sizes <= 0.08)} of {sizes.size} within 0.08")
    ours, peer = (np.min([seconds(each, seed) for seed in seeds[:3]], 0) for each in (env, gym.make("ProxRL/Ward-v0")))
    print("Times Ward's: a fit {:.1f}, an estimate {:.1f}".format(*ours / peer))
