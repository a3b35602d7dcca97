"""A new estimator, benchmarked. From this folder, also: proxrl benchmark quick -e new_estimator:MatchedReward"""

import numpy as np

from proxrl_eval import Estimate
from proxrl_eval.benchmark import Task, run_benchmark, summarise


class MatchedReward:
    """The mean reward of the steps that agree with the policy. Plausible, and confounded."""

    def fit(self, data):
        self.steps = data.steps
        return self

    def estimate(self, policy):
        steps, output = self.steps, policy(self.steps.observations)
        agrees = output == steps.actions if output.ndim == 1 else output[np.arange(len(output)), steps.actions]
        mean = np.average(steps.rewards, weights=agrees)
        # One score for each episode: their mean is the value, and their spread gives the interval.
        errors = np.add.reduceat(agrees * (steps.rewards - mean), steps.first) / agrees.mean()
        return Estimate(steps.longest * mean + errors)


if __name__ == "__main__":
    rows = run_benchmark([Task("ProxRL/NoisyObs-v0", runs=5)], [MatchedReward()])
    print(summarise(rows)[["estimator", "policy", "bias", "rmse", "coverage"]].round(2).to_string(index=False))
