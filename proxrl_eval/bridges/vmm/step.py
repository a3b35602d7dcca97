"""ComputeQ and ComputeH of the paper's Algorithm 1.

A critic's kernel is written as K = F F'. Then the paper's rho' Omega^-1 rho is m' (C + alpha I)^-1 m, where m and C
are the mean and second moment of the steps' moment vectors in the features F. Steps with equal inputs are
summed first, so the cost is linear in the episodes.

Without proxies h is pi times Q, and a policy can be as rough as it likes. So the policy is factored out: the class
fits Q alone, and q is tested only against pi times a critic, which is all that the score asks of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from proxrl_envs._util.arrays import Array, Distinct, distinct_rows, distinct_tuples
from proxrl_eval import caveats
from proxrl_eval.bridges.learner import SequentialBridges, StepSolver, ValueBridge, WeightBridge, Weighted
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.vmm.domain import Domain, Inputs, action_points
from proxrl_eval.bridges.vmm.hypotheses import Quadratic
from proxrl_eval.results.diagnostics import Strength
from proxrl_eval.roles.sample import Sample
from proxrl_eval.roles.stages import Stage

# One policy's value bridges that do not depend on q, by step, fold, alpha_h and lambda_h.
Regressions = dict[tuple[int, int, float, float], ValueBridge]

_UNSEEN = 1e-100  # a softmax policy's probabilities can be so small that a penalty in proportion underflows


def by_vmm(
    sample: Sample, bridges: SequentialBridges, solver: VMM, name: str, domain: Callable[[Inputs], Domain]
) -> SequentialBridges:
    """The same fit with VMM as its solver, over the class `name` that `domain` builds."""
    cells = sample.cells
    actions, points, contexts = cells.steps.actions, action_points(cells.steps), cells.context
    every_pair = cells.columns.repeat(len(points), 0), np.tile(points, (cells.size, 1))
    outcome_side = domain(Inputs.of(*every_pair, cells.counts.ravel(), sample.seed))
    action_side, instrument = outcome_side, cells.pair
    if cells.has_proxies:
        instrument, first = distinct_tuples(cells.proxy, distinct_rows(contexts).codes[cells.cell], actions)
        values = np.hstack([cells.proxy_values[cells.proxy[first]], contexts[cells.cell[first]]])
        counts = np.bincount(instrument, cells.weights)
        action_side = domain(Inputs.of(values, points[actions[first]], counts, sample.seed))
    summed = outcome_side.critics.reshape(cells.size, len(points), -1).sum(1)
    steps = []
    for stage, gauge in zip(sample.stages, bridges.solvers, strict=True):
        inputs = instrument[stage.rows]
        records = distinct_tuples(inputs, stage.pair)
        steps.append(VMMStep(solver, stage, action_side, outcome_side, summed, inputs, records, gauge))
    # Critics of low rank leave most of a bridge's equations unchecked.
    size = np.count_nonzero(cells.counts)
    warnings = caveats.PENALTY_BIAS.check(size / solver.n_critics, size=size, critics=solver.n_critics)
    settings = {"bridges": name, "solver": "VMM", **asdict(solver)}
    return replace(bridges, solvers=steps, settings=settings, warnings=warnings)


def retuned(solvers: Sequence[StepSolver], settings: VMM, regressions: Regressions) -> list[StepSolver]:
    """The steps that `by_vmm` made, under other penalties. Those given the same `regressions` must serve one policy."""
    return [replace(cast(VMMStep, step), settings=settings, regressions=regressions) for step in solvers]


@dataclass(frozen=True, eq=False)
class VMMStep:
    settings: VMM
    stage: Stage
    action_side: Domain  # distinct (Z, X, A); without proxies, the outcome side itself
    outcome_side: Domain  # every (cell, action)
    summed_critics: Array  # for each cell, the outcome side's critics summed over actions
    instrument: Array  # each step's index on the action side
    records: Distinct  # the steps that share both inputs
    gauge: StepSolver  # measures the proxies' strength, which VMM itself does not show
    regressions: Regressions | None = None

    def strengths(self, seen: Weighted, q: WeightBridge, used: Array) -> Sequence[Strength]:
        return self.gauge.strengths(seen, q, used)

    def weight_bridge(self, seen: Weighted) -> WeightBridge:
        stage, first = self.stage, self.records.first
        inputs, critics = self.instrument[first], self.outcome_side.critics
        taken, shares = critics[stage.pair[first]], self._means(seen, seen.counts)
        if self._factors(seen):
            taken, shares = seen.chosen[first, None] * taken, seen.chosen[first] * shares
            by_cell = critics.reshape(len(self.summed_critics), -1, critics.shape[1])
            summed = sum(pi[:, None] * by_cell[stage.cell[first], a] for a, pi in enumerate(seen.policy[first].T))
        else:
            summed = self.summed_critics[stage.cell[first]]
        eta, roots = self._means(seen, seen.eta), np.sqrt(self._means(seen, seen.eta**2))[:, None]
        objective = self._objective(inputs, shares, eta, taken, eta @ summed, self.settings.lambda_q)
        q = np.zeros(len(self.action_side.critics))
        for _ in range(self.settings.rounds * bool(len(objective.inputs))):
            q = self.action_side.solve(objective, roots * (q[inputs, None] * taken - summed), self.settings.alpha_q)
        return WeightBridge(q[self.instrument])

    def value_bridge(self, seen: Weighted, q: WeightBridge, outcome: Array, smooth_outcome: Array) -> ValueBridge:
        stage = self.stage
        if not self._factors(seen):
            h = self._compute_h(seen, seen.eta, seen.chosen * outcome)
            return ValueBridge(h.take(stage.pair), h.sum(1)[stage.cell])
        known = {} if self.regressions is None else self.regressions
        key = stage.step, seen.fold, self.settings.alpha_h, self.settings.lambda_h
        if key not in known:
            # Q does not depend on how the past was chosen, so every step can inform it, whatever its eta.
            values = self._compute_h(seen, seen.counts, smooth_outcome)
            total = np.einsum("ij,ij->i", seen.policy, values[stage.cell])
            known[key] = ValueBridge(seen.chosen * values.take(stage.pair), total)
        return known[key]

    def _factors(self, seen: Weighted) -> bool:
        return self.settings.factor_policy and seen.markov and self.action_side is self.outcome_side

    def _compute_h(self, seen: Weighted, eta: Array, mu: Array) -> Array:
        """`(cells, actions)`."""
        pair, first = self.stage.pair, self.records.first
        critics = self.action_side.critics[self.instrument[first]]
        shares, target = self._means(seen, seen.counts), self._means(seen, eta * mu) @ critics
        weights = self._means(seen, eta)
        objective = self._objective(pair[first], shares, weights, critics, target, self.settings.lambda_h)
        h = np.zeros(len(self.outcome_side.critics))
        for _ in range(self.settings.rounds * bool(len(objective.inputs))):
            moments = np.sqrt(self._means(seen, (eta * (h[pair] - mu)) ** 2))[:, None] * critics
            h = self.outcome_side.solve(objective, moments, self.settings.alpha_h)
        return h.reshape(len(self.summed_critics), -1)

    def _means(self, seen: Weighted, values: Array) -> Array:
        """Each record's share of a mean over the training steps."""
        return np.asarray(np.bincount(self.records.codes, values) / (seen.counts.sum() or 1.0))

    def _objective(
        self, inputs: Array, shares: Array, eta: Array, critics: Array, target: Array, strength: float
    ) -> Quadratic:
        """The sum of eta * critic * f should be `target`, and `shares` weigh f's norm. Rows are records."""
        frequency = np.bincount(inputs, shares)
        known = np.flatnonzero(frequency > _UNSEEN)
        matrix = (sparse.csc_array((eta, inputs, np.arange(len(inputs) + 1))) @ critics)[known].T
        rooted = not self.settings.squared_penalty
        return Quadratic(known, matrix, target, (strength**2 if rooted else strength) * frequency[known], rooted)
