"""The estimator of Bennett and Kallus: action bridges forward, outcome bridges backward, cross-fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs.arrays import Array
from proxrl_envs.policies import Policy, Target
from proxrl_eval import diagnostics
from proxrl_eval.bridges.basis import Basis
from proxrl_eval.bridges.classes import Kernel, Tabular
from proxrl_eval.bridges.stepwise import ActionBridge, CanonicalStep, StepSolver, Weighted
from proxrl_eval.caveats import Caveat
from proxrl_eval.cells import Cells
from proxrl_eval.estimate import Estimate
from proxrl_eval.estimators.base import MAX_VALUE, MAX_WEIGHT, CrossFitOptions, Problem, Scores
from proxrl_eval.estimators.stages import Stage, on_stages, stages_of
from proxrl_eval.reductions import check_allowed
from proxrl_eval.threads import single_threaded


@dataclass(frozen=True, kw_only=True)
class ProximalDR(CrossFitOptions):
    """The paper's proximal doubly robust estimator.

    Its weights are a product over steps, so its variance grows exponentially with the horizon. It is the
    estimator for policies that read the whole history; for others prefer `MarginalProximalDR`. It takes
    `gamma`, `horizon`, `reduction`, `seed`, `score` and `folds`, and:

    Args:
        bridges: `Tabular(...)` or `Kernel(...)`. Default: chosen from the data.
    """

    bridges: Tabular | Kernel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.bridges, Tabular | Kernel | None):
            raise TypeError(f"bridges must be Tabular(), Kernel() or None, got {self.bridges!r}")

    @single_threaded()
    def fit(self, data: Trajectories) -> "FittedSequential":
        problem = Problem.of(self, data)
        fold = self.assign_folds(len(data))
        proxies = problem.reduction.proxies(problem.data)
        problem.check_stepwise(proxies)
        cells = Cells.of(data.steps, proxies, problem.reduction.allows.window or 1)
        stages = stages_of(cells, problem.horizon)
        basis = Basis.of(cells, self.bridges, len(data), self.seed)
        solvers = [CanonicalStep.of(cells, basis, stage) for stage in stages]
        return FittedSequential(
            problem, self.score, cells, basis, stages, fold, solvers, proxies.warnings + basis.warnings
        )


@dataclass(frozen=True, eq=False)
class Pass:
    """The action bridge of one fold at one stage. `eta` covers every episode, held out or not."""

    seen: Weighted
    eta: Array
    q: ActionBridge


def forward(
    stages: Sequence[Stage],
    solvers: Sequence[StepSolver],
    policies: Sequence[Array],
    markov: bool,
    fold: Array,
    k: int,
) -> list[Pass]:
    """Lines 1 to 6 of Algorithm 1, with fold `k` held out."""
    passes, eta = [], np.ones(len(fold))
    for stage, solver, policy in zip(stages, solvers, policies, strict=True):
        training = fold[stage.episode] != k
        seen = Weighted(k, training, eta * training, policy, policy[np.arange(len(policy)), stage.action], markov)
        q = solver.action_bridge(seen)
        passes.append(Pass(seen, eta, q))
        eta = ((eta * seen.chosen * q.values)[stage.onward] * stage.stand_in).clip(-MAX_WEIGHT, MAX_WEIGHT)
    return passes


def backward(
    stages: Sequence[Stage], solvers: Sequence[StepSolver], passes: Sequence[Pass], gamma: float
) -> dict[str, Array]:
    """Lines 7 to 13 of Algorithm 1. The last omega is psi_DR, and the same recursion gives the other scores."""
    later = np.zeros((3, 0))
    for stage, solver, step in zip(reversed(stages), reversed(solvers), reversed(passes), strict=True):
        outcomes = np.tile(stage.reward, (3, 1))
        outcomes[:, stage.onward] += gamma * stage.stand_in * later
        robust, weighted, smooth = outcomes
        h = solver.outcome_bridge(step.seen, step.q, robust, smooth)
        q, chosen = step.q.values, step.seen.chosen
        later = np.clip(
            [h.total + q * (chosen * robust - h.taken), q * chosen * weighted, h.total], -MAX_VALUE, MAX_VALUE
        )
    return dict(zip(("dr", "is", "reg"), later, strict=True))


@dataclass(frozen=True, eq=False)
class FittedSequential:
    problem: Problem
    score: str
    cells: Cells
    basis: Basis
    stages: list[Stage]
    fold: Array
    solvers: Sequence[StepSolver]
    warnings: tuple[Caveat, ...]

    def estimate(self, policy: Policy) -> Estimate:
        target = Target.of(policy, self.problem.data.n_actions)
        check_allowed(self.problem.reduction, target.reads)
        policies = on_stages(target, self.cells, self.stages)
        with single_threaded():
            passes = [
                forward(self.stages, self.solvers, policies, self.cells.hold(target.reads), self.fold, k)
                for k in range(self.fold.max() + 1)
            ]
            scores = self._scores(passes, self._cross_fit(self.solvers, passes))
            return self.problem.conclude(scores, self.basis.settings, self.score, self.warnings, self.basis.sparse)

    def _cross_fit(self, solvers: Sequence[StepSolver], passes: Sequence[Sequence[Pass]]) -> dict[str, Array]:
        by_fold = [backward(self.stages, solvers, steps, self.problem.gamma) for steps in passes]
        own = (self.fold, np.arange(len(self.fold)))
        return {name: np.array([forms[name] for forms in by_fold])[own] for name in by_fold[0]}

    def _scores(self, passes: Sequence[Sequence[Pass]], forms: dict[str, Array]) -> Scores:
        """Gather the held-out weights and what the diagnostics need."""
        weights, fallback = np.zeros((2, len(self.cells.cell)))
        usage = np.zeros((self.cells.size, self.cells.steps.n_actions))
        solves: list[Any] = []
        for steps in passes:
            for stage, step in zip(self.stages, steps, strict=True):
                held = np.flatnonzero(~step.seen.training)
                scale = self.problem.gamma**stage.step * step.eta[held]
                weights[stage.rows[held]] = scale * (step.seen.chosen[held] * step.q.values[held])
                fallback[stage.rows[held]] = scale * (step.seen.chosen[held] * step.q.fallback[held])
                used = self.cells.spread(stage.cell[held], np.abs(scale), step.seen.policy.take(held, axis=0))
                usage += used
                if step.q.correction is not None:
                    solves.append((step.q.correction.strength, step.q.correction.instruments.basis.by_block(used)))
        unsupported = diagnostics.share(usage, ~diagnostics.supported(self.cells, self.basis.region))
        return Scores(forms, weights, unsupported, fallback, solves)
