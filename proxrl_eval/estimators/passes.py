"""The two passes of the paper's Algorithm 1, over any solver of one step's bridges, and their cross-fitting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges import equations
from proxrl_eval.bridges.learner import StepSolver, WeightBridge, Weighted
from proxrl_eval.numerics import folds
from proxrl_eval.results.scores import MAX_VALUE, MAX_WEIGHT, SCORES
from proxrl_eval.roles.stages import Stage

Solvers = Sequence[StepSolver]  # one for each stage


class Pass(NamedTuple):
    """The weight bridge of one fold at one stage. `eta` covers every episode, held out or not."""

    seen: Weighted
    eta: Array
    q: WeightBridge


def forward(
    stages: Sequence[Stage], solvers: Solvers, policies: Sequence[Array], markov: bool, fold: Array, k: int
) -> list[Pass]:
    """Lines 1 to 6 of Algorithm 1, with fold `k` held out."""
    passes, eta = [], np.ones(len(fold))
    for stage, solver, policy in zip(stages, solvers, policies, strict=True):
        training = folds.training(fold[stage.episode], k, fold.max() + 1)
        counts, chosen = training * stage.weights, policy[np.arange(len(policy)), stage.action]
        seen = Weighted(k, training, counts, eta * counts, policy, chosen, markov)
        q = solver.weight_bridge(seen)
        q = q._replace(values=q.values * stage.shown)
        passes.append(Pass(seen, eta, q))
        eta = ((eta * seen.chosen * q.values)[stage.onward] * stage.censoring).clip(-MAX_WEIGHT, MAX_WEIGHT)
    return passes


def backward(stages: Sequence[Stage], solvers: Solvers, passes: Sequence[Pass], gamma: float) -> dict[str, Array]:
    """Lines 7 to 13 of Algorithm 1. The last omega is psi_DR, and the same recursion gives the other scores."""
    later = dict.fromkeys(SCORES, np.zeros(0))
    for stage, solver, step in zip(reversed(stages), reversed(solvers), reversed(passes), strict=True):
        outcome = {name: stage.outcome(gamma, values.clip(-MAX_VALUE, MAX_VALUE)) for name, values in later.items()}
        h = solver.value_bridge(step.seen, step.q, outcome["dr"], outcome["reg"])
        weight, rest = equations.sequential_term(step.q.values, step.seen.chosen, h.taken, h.total)
        later = {"dr": weight * outcome["dr"] + rest, "is": weight * outcome["is"], "reg": h.total}
    return later


def cross_fit(
    stages: Sequence[Stage], solvers: Solvers, passes: Sequence[Sequence[Pass]], fold: Array, gamma: float
) -> dict[str, Array]:
    """Each episode's scores, from the bridges that were fitted without its fold."""
    by_fold = [backward(stages, solvers, steps, gamma) for steps in passes]
    return {name: np.array([forms[name] for forms in by_fold])[fold, np.arange(len(fold))] for name in SCORES}
