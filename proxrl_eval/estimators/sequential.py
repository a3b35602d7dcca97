"""The estimator of Bennett and Kallus: weight bridges forward, value bridges backward, cross-fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.protocol import Policy
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.bridges.learner import SequentialBridges, StepSolver
from proxrl_eval.bridges.solvers import VMM, MedianVMM
from proxrl_eval.bridges.vmm.step import Regressions, retuned
from proxrl_eval.estimators import median
from proxrl_eval.estimators.base import ProximalOptions
from proxrl_eval.estimators.passes import Pass, cross_fit, forward
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.estimators.second_opinions import over_imputations, with_propensities
from proxrl_eval.estimators.subgroups import Where
from proxrl_eval.results.diagnostics import Strength, share
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.overlap import supported
from proxrl_eval.roles.reductions import check_allowed
from proxrl_eval.roles.sample import Sample
from proxrl_eval.roles.stages import on_stages


@dataclass(frozen=True, kw_only=True)
class ProximalDR(ProximalOptions):
    """The paper's proximal doubly robust estimator.

    Its weights are a product over steps, so its variance grows exponentially with the horizon. It is the
    estimator for policies that read the whole history; for others prefer `MarginalProximalDR`. It takes
    `gamma`, `horizon`, `reduction`, `seed`, `score` and `folds`, and:

    Args:
        bridges: A `Learner`, such as `Tabular()`, `Kernel()`, `Linear()` or `Neural()`. Default: chosen from the data.
        encoder: A function from a batch of observations to a few numbers each, which the estimator uses in their
            place while the policy still sees them. Default: for images, their leading principal components.
        solver: `VMM(...)` for the paper's Algorithm 1, or `MedianVMM(...)` for its automatic choice of settings.
            Default: the learner's own, which has nothing to set.
    """

    solver: VMM | MedianVMM | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.solver, VMM | MedianVMM | None):
            raise TypeError(f"solver must be VMM(), MedianVMM() or None, got {self.solver!r}")

    @single_threaded()
    def fit(self, data: Trajectories) -> "FittedSequential":
        """Lay the log out step by step and choose the bridges' features. The result has `estimate(policy)`."""
        return cast(FittedSequential, over_imputations(Problem.of(self, data), self._fit))

    def _fit(self, problem: Problem) -> "FittedSequential":
        problem, fold = problem._levelled().centred(), self.assign_folds(problem.n_episodes, problem.clusters)
        sample = problem.sample(fold, problem.reduction.allows.window or 1, stationary=False)
        sample.cells.check_stepwise(problem.horizon)
        solver = self.solver.grid()[0][0] if isinstance(self.solver, MedianVMM) else self.solver
        return FittedSequential(self, problem, sample, self.learner.sequential(sample, solver))


@dataclass(frozen=True, eq=False)
class FittedSequential:
    options: ProximalDR
    problem: Problem
    sample: Sample
    bridges: SequentialBridges

    @cached_property
    def _supported(self) -> Array:
        return supported(self.sample.cells.counts, self.bridges.region)

    def estimate(self, policy: Policy, where: Where | None = None) -> Estimate:
        """The policy's value; with `where`, among the episodes whose first observation that function accepts.

        Returns:
            An `Estimate`, with the paper's score psi_DR for each episode.
        """
        problem, stages, fold = self.problem, self.sample.stages, self.sample.fold
        target = problem.target(policy)
        check_allowed(problem.reduction, target.reads)
        if subgroup := problem.subgroup(where):
            target = subgroup.restrict(target)
        logged = replace(self.sample.cells, steps=problem.data.steps)  # a policy reads rewards as logged, not centred
        policies, markov = on_stages(target, logged, stages), logged.hold(target.reads)

        def run(variants: Sequence[Sequence[StepSolver]]) -> list[Estimate]:
            """An estimate for each variant; they share the weight bridges of the first."""
            passes = [forward(stages, variants[0], policies, markov, fold, k) for k in range(self.sample.n_folds)]
            shared = self._weights(passes)
            forms = (cross_fit(stages, solvers, passes, fold, problem.gamma) for solvers in variants)
            return [problem.conclude(replace(shared, forms=each), self.options.score, subgroup) for each in forms]

        regressions: Regressions = {}

        def run_row(row: Sequence[VMM]) -> list[Estimate]:
            return run([retuned(self.bridges.solvers, settings, regressions) for settings in row])

        with single_threaded():
            if isinstance(self.options.solver, MedianVMM):
                result = median.over_grid(self.options.solver, run_row, problem.logged.bounds)
            else:
                result = run([self.bridges.solvers])[0]
            return with_propensities(problem, result, policy, where, not (self.options.bridges or self.options.solver))

    def _weights(self, passes: Sequence[Sequence[Pass]]) -> Scores:
        """Gather the held-out weights and what the diagnostics need."""
        cells, bridges = self.sample.cells, self.bridges
        weights, fallback = np.zeros((2, len(cells.cell)))
        usage, strengths = np.zeros_like(cells.counts), list[Strength]()
        for k, steps in enumerate(passes):
            for stage, solver, step in zip(self.sample.stages, bridges.solvers, steps, strict=True):
                held = np.flatnonzero(self.sample.fold[stage.episode] == k)
                scale = self.problem.gamma**stage.step * step.eta[held]
                weights[stage.rows[held]] = scale * step.seen.chosen[held] * step.q.values[held]
                if step.q.fallback is not None:
                    fallback[stage.rows[held]] = scale * step.seen.chosen[held] * step.q.fallback[held]
                mass = np.abs(scale) * stage.weights[held]
                used = cells.spread(stage.cell[held], mass, step.seen.policy.take(held, axis=0))
                usage += used
                strengths += solver.strengths(step.seen, step.q, used)
        figures = {"unsupported_share": share(usage, ~self._supported)}
        unresolved = None if passes[0][0].q.fallback is None else fallback
        found = bridges.settings, bridges.warnings, bridges.sparse
        return Scores({}, weights, unresolved, strengths, figures, *found, decisions=tuple(bridges.decisions))
