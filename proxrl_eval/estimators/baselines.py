"""The paper's baselines."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from proxrl_envs import Shards, Trajectories
from proxrl_envs._util.arrays import Array, distinct_rows
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.bridges.canonical.basis import Basis
from proxrl_eval.bridges.canonical.marginal import CanonicalBridges
from proxrl_eval.bridges.canonical.proxies import ProxyBasis
from proxrl_eval.bridges.canonical.regression import Smoother
from proxrl_eval.bridges.transitions import Transitions
from proxrl_eval.estimators.base import Options
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.estimators.subgroups import Where
from proxrl_eval.results.diagnostics import Totals
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.scores import Digest, Scores
from proxrl_eval.roles.overlap import fills_a_table
from proxrl_eval.roles.reductions import NoProxy, PreviousStep
from proxrl_eval.roles.sample import Sample

_MAX_LEVELS = 300  # of a proxy; larger matrices of counts are never invertible


@dataclass(frozen=True, kw_only=True)
class MeanReward(Options):
    """The mean logged return, allowing for drop-out, whatever the policy: the value of the logging policy."""

    takes_doses: ClassVar[bool] = True

    def fit(self, data: Trajectories | Shards) -> "FittedMean":
        """Sum each episode's rewards. The result has `estimate()`."""
        return FittedMean(Problem.of_any(self, data, NoProxy()))


@dataclass(frozen=True, eq=False)
class FittedMean:
    problem: Problem

    def estimate(self, policy: Policy | None = None, where: Where | None = None) -> Estimate:
        logged, steps, survey = self.problem.logged, self.problem.data.steps, self.problem.survey
        subgroup = self.problem.subgroup(where)
        counted = subgroup.members if subgroup else np.ones(len(logged.returns), bool)
        weights = np.repeat(counted[survey.sampled] if survey else counted, steps.lengths).astype(float)
        scores = Scores({"dr": counted * logged.returns}, weights, warnings=logged.warnings)
        if survey:
            # The members are taken to be as long as the rest, for only the sample's lengths are kept.
            size = steps.outline.n_steps * float(counted.mean()) / steps.outline.design_effect
            scores = replace(scores, digest=Digest(Totals(steps.outline.n_steps, size, size, size, 1.0, None), ()))
        return self.problem.conclude(scores, subgroup=subgroup)


@dataclass(frozen=True, kw_only=True)
class TabularMDP(Options):
    """The policy's value in a count-based MDP whose states are the observations.

    It pools the steps, uses neither the prior step nor the final observation, and values an unseen cell at
    0. Its interval is the delta method's, which covers the MDP's value and not the confounding bias.
    """

    def fit(self, data: Trajectories) -> "FittedPlugIn":
        """Count the transitions and rewards. The result has `estimate(policy)`."""
        problem = Problem.of(self, data, NoProxy())._levelled()
        bare = replace(problem, data=Trajectories.from_steps(replace(data.steps, final_observations=None)))
        return FittedPlugIn.of(problem, bare.sample(np.zeros(len(data), int), 1, stationary=True))


@dataclass(frozen=True, kw_only=True)
class TimeIndependentSampling(Options):
    """The identification result of the paper's section 4.1, with counts plugged in.

    Its sum over every way to draw each step from another episode factorises into one small matrix for each
    step, so the cost is linear in the episodes. The matrices are inverted without a ridge, as in the paper,
    which makes it erratic. Where the default reduction would be `PreviousStep`, it uses the previous
    observation alone. Its interval is the delta method's.
    """

    def fit(self, data: Trajectories) -> "FittedPlugIn":
        """Count and invert each step's matrices. The result has `estimate(policy)`."""
        problem = Problem.of(self, data)
        if self.reduction is None and problem.reduction == PreviousStep():
            problem = replace(problem, reduction=PreviousStep(observation_only=True))
        sample = (problem := problem._levelled()).sample(np.zeros(len(data), int), 1, stationary=False)
        cells = sample.cells
        cells.check_stepwise(problem.horizon)
        levels = max(len(cells.proxy_values), distinct_rows(cells.outcome_proxy).size)
        if cells.has_proxies and levels > _MAX_LEVELS:
            raise ValueError(
                f"TimeIndependentSampling needs discrete proxies of at most {_MAX_LEVELS} values, and these take "
                f"{levels:,}; use MarginalProximalDR()"
            )
        return FittedPlugIn.of(problem, sample)


class _CellMeans:
    def smoother(self, counts: Array) -> Smoother:
        inverse = np.divide(1, counts, out=np.zeros_like(counts), where=counts > 0)
        return partial(np.multiply, inverse)


@dataclass(frozen=True, eq=False)
class FittedPlugIn:
    problem: Problem
    bridges: CanonicalBridges

    @classmethod
    def of(cls, problem: Problem, sample: Sample) -> "FittedPlugIn":
        """Plain means and plain inverses, fitted and scored on all episodes."""
        cells = sample.cells
        sparse = not fills_a_table(cells, cells.weights[slice(None) if sample.stationary else cells.steps.first].sum())
        proxies = ProxyBasis.of_tables(cells, ridge=0) if cells.has_proxies else None
        basis = Basis(_CellMeans(), np.arange(cells.size), sparse=sparse, proxies=proxies)
        return cls(problem, CanonicalBridges.of(Transitions.of(sample), basis))

    def estimate(self, policy: Policy, where: Where | None = None) -> Estimate:
        target = self.problem.target(policy)
        if target.reads.window != 1:
            name = self.problem.name
            raise ValueError(f"{name} cannot evaluate a policy that reads {target.reads}; use ProximalDR")
        subgroup = self.problem.subgroup(where)
        scores = self.bridges.evaluate(subgroup.restrict(target) if subgroup else target)[0]
        return self.problem.conclude(scores, subgroup=subgroup)
