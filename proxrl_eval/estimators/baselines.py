"""Baselines that ignore confounding."""

from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs.arrays import Array
from proxrl_envs.policies import Policy, Target
from proxrl_eval.bridges.basis import Basis, fills_a_table
from proxrl_eval.bridges.regression import Smoother
from proxrl_eval.cells import Cells
from proxrl_eval.estimate import Estimate
from proxrl_eval.estimators.base import Options, Problem, Scores
from proxrl_eval.estimators.marginal import on_cells
from proxrl_eval.estimators.recursion import Recursion
from proxrl_eval.reductions import NoProxy


@dataclass(frozen=True, kw_only=True)
class MeanReward(Options):
    """The mean logged return, whatever the policy: the value of the logging policy."""

    def fit(self, data: Trajectories) -> "FittedMean":
        return FittedMean(Problem.of(self, data, NoProxy()))


@dataclass(frozen=True, eq=False)
class FittedMean:
    problem: Problem

    def estimate(self, policy: Policy = None) -> Estimate:
        logged = self.problem.logged
        scores = Scores({"dr": logged.returns}, np.ones(len(self.problem.data.steps.actions)))
        return self.problem.conclude(scores, {}, warnings=logged.warnings)


@dataclass(frozen=True, kw_only=True)
class TabularMDP(Options):
    """The policy's value in a count-based MDP whose states are the observations.

    It pools the steps, uses neither the prior step nor the final observation, and values an unseen cell at
    0. Its interval is the delta method's, which covers the MDP's value and not the confounding bias.
    """

    def fit(self, data: Trajectories) -> "FittedTabular":
        problem = Problem.of(self, data, NoProxy())
        steps = replace(data.steps, final_observations=None)
        cells = Cells.of(steps, NoProxy().proxies(problem.data))
        sparse = not fills_a_table(cells.counts)
        basis = Basis(_CellMeans(), None, np.arange(cells.size), {}, sparse)
        return FittedTabular(problem, Recursion.of(cells, basis, fold=None))


class _CellMeans:
    def smoother(self, counts: Array) -> Smoother:
        inverse = np.divide(1, counts, out=np.zeros_like(counts), where=counts > 0)
        return lambda sums: sums * inverse


@dataclass(frozen=True, eq=False)
class FittedTabular:
    problem: Problem
    recursion: Recursion

    def estimate(self, policy: Policy) -> Estimate:
        problem = self.problem
        target = Target.of(policy, problem.data.n_actions)
        if target.reads.window != 1:
            raise ValueError(
                f"TabularMDP cannot evaluate a policy that reads {target.reads}; use ProximalDR(reduction=NoProxy())"
            )
        scores = self.recursion.scores(
            on_cells(target, self.recursion.transitions.cells), problem.gamma, problem.horizon
        )
        return problem.conclude(scores, {}, sparse=self.recursion.basis.sparse)
