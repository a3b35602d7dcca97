"""The paper's sepsis experiment, per step. Usage: python benchmarks/paper_sepsis.py [section ...]

Seeds start at 1,000; the defaults were developed on lower ones.
"""

import sys
import time
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np

from proxrl_envs import Trajectories, collect, policy_value, target_policy
from proxrl_eval import VMM, Kernel, MedianVMM, Neural, ProximalDR, Tabular, audit
from proxrl_eval.estimators.passes import backward, forward
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.estimators.sequential import FittedSequential
from proxrl_eval.roles.stages import on_stages

SEED, EPISODES, HORIZON = 1000, 10_000, 3
ENV = gym.make("ProxRL/Sepsis-v0")
POLICY = target_policy(ENV, "mdp-greedy")
TRUTH = policy_value(ENV, POLICY)
AS_PRINTED = {"factor_policy": False, "squared_penalty": False}
RARE = 10  # the least exact weight that counts as a rare action's; an exploratory action's is 80

two_folds = partial(ProximalDR, folds=2)
median_rule = partial(MedianVMM, n_jobs=1, progress=False)


class Uncentred(ProximalDR):
    """Penalties pull h towards 0, as in the paper, and not towards the mean reward."""

    def fit(self, data):
        problem = Problem.of(self, data)
        sample = problem.sample(self.assign_folds(len(data)), 1, stationary=False)
        solver = self.solver.grid()[0][0] if isinstance(self.solver, MedianVMM) else self.solver
        return FittedSequential(self, problem, sample, self.learner.sequential(sample, solver))


def exact_bridges(observations):
    """At the first step, for each observation: pi over the propensity `(n, actions)`, and the value `(n,)`."""
    model = ENV.unwrapped.scenario.model
    view, values = model.observation, np.zeros(model.n_states)
    policy = view.emission @ model.policies["mdp-greedy"]
    for _ in range(HORIZON):
        values = (policy * (model.mean_reward + (model.transition @ values).reshape(policy.shape))).sum(1)
    symbols = {row.tobytes(): i for i, row in enumerate(np.asarray(view.features, observations.dtype))}
    seen = [symbols[row.tobytes()] for row in observations]

    def given(table):
        return (view.emission.T @ (model.start[:, None] * table))[seen] / (view.emission.T @ model.start)[seen, None]

    return given(policy) / given(model.logging), given(values[:, None])[:, 0]


def bridge_errors(fitted):
    """On one fold's held-out first steps: the weights over the exact ones, rare and common, and the error in V."""
    sample, solvers = fitted.sample, fitted.bridges.solvers
    stages, held = sample.stages, sample.fold == 0
    policies = on_stages(fitted.problem.target(POLICY), sample.cells, stages)
    passes = forward(stages, solvers, policies, True, sample.fold, 0)
    weights, values = exact_bridges(sample.cells.steps.observations[stages[0].rows])
    exact, found = weights[np.arange(EPISODES), stages[0].action], passes[0].seen.chosen * passes[0].q.values
    ratios = [found[held & kind].sum() / exact[held & kind].sum() for kind in (exact >= RARE, exact < RARE)]
    errors = (backward(stages, solvers, passes, 1.0)["reg"] - values)[held] / HORIZON + fitted.problem.offset
    return *ratios, np.sqrt(np.mean(errors**2))


def study(label, estimator, runs, one_hot=False, bridges=False):
    errors, signs, seconds, against_exact = [], [], [], []
    for seed in range(SEED, SEED + runs):
        data = collect(ENV, EPISODES, seed)
        if one_hot:
            data = Trajectories.from_steps(replace(data.steps, action_features=None))
        start = time.process_time()
        fitted = estimator.fit(data)
        value = fitted.estimate(POLICY).value
        seconds.append(time.process_time() - start)
        errors.append((value - TRUTH) / HORIZON)
        signs.append(value < HORIZON * data.steps.rewards.mean())  # the policy is worse than the logging policy
        if bridges:
            against_exact.append(bridge_errors(fitted))
    line = f"{label}: {runs} runs, bias {np.mean(errors):.3f}, RMSE {np.sqrt(np.mean(np.square(errors))):.3f}"
    line += f", sign {np.mean(signs):.0%}, {np.mean(seconds):.1f} s of one core a run"
    if bridges:
        line += "; q over exact {:.2f} rare, {:.2f} common; RMSE of V {:.2f}".format(*np.mean(against_exact, 0))
    print(line, flush=True)


def kernel():
    study("MedianVMM", two_folds(solver=median_rule()), 20)
    study("VMM", two_folds(solver=VMM()), 20)


def ablation():
    """The middle of the paper's grid, with one thing changed at a time."""
    variance = audit(ENV, POLICY).variances["ProximalDR"]
    print(f"exact bridges: standard deviation {np.sqrt(variance / EPISODES) / HORIZON:.3f}")
    solver = VMM(alpha_q=1e-3, lambda_q=1e-3, alpha_h=1e-3, lambda_h=1e-3, **AS_PRINTED)
    run = partial(study, runs=4, bridges=True)
    run("as printed", two_folds(solver=solver))
    run("squared penalty", two_folds(solver=replace(solver, squared_penalty=True)))
    run("one-hot actions", two_folds(solver=solver), one_hot=True)
    run("five folds", ProximalDR(solver=solver))
    run("rewards not centred", Uncentred(solver=solver, folds=2))
    run("1,000 critics", two_folds(solver=replace(solver, n_critics=1000), bridges=Kernel(n_features=200)))
    run("tabular class", two_folds(solver=solver, bridges=Tabular()))
    run("policy factored out", two_folds(solver=replace(solver, factor_policy=True)))
    run("neural class", two_folds(solver=solver, bridges=Neural()), runs=2)


def as_printed():
    study("MedianVMM as printed", two_folds(solver=median_rule(**AS_PRINTED)), 4)
    study("and rewards not centred", Uncentred(solver=median_rule(**AS_PRINTED), folds=2), 4)


def neural():
    study("VMM, neural class", two_folds(bridges=Neural()), 4)
    study("MedianVMM, neural class", two_folds(solver=median_rule(), bridges=Neural()), 1)


SECTIONS = [kernel, ablation, as_printed, neural]

if __name__ == "__main__":
    for section in [globals()[name] for name in sys.argv[1:]] or SECTIONS:
        print(f"\n== {section.__name__}", flush=True)
        section()
