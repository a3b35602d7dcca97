"""The learner for discrete logs whose observation is made of several variables, all of them context."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.canonical.learners import TablesOrKernels
from proxrl_eval.bridges.canonical.marginal import CanonicalBridges
from proxrl_eval.bridges.factored.model import Model
from proxrl_eval.bridges.factored.variables import Variables
from proxrl_eval.bridges.learner import Sample, SequentialBridges
from proxrl_eval.bridges.recursion import NEGLIGIBLE
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.proxies.support import is_discrete
from proxrl_eval.results.scores import Scores

_MOST_COLUMNS, _MOST_ACTIONS, _MOST_LEVELS = 64, 64, 32  # each adds questions that every split must try
_MOST_ENTRIES = 50_000_000  # cells times actions times grid points: the work of one step of dynamic programming
_CLEAR_ADVANTAGE = 3.0  # standard errors
_CLEAR_DEPENDENCE = 5.0  # standard errors, which chance does not reach among some thousand correlations
_MOST_SHIFT = 3.0  # of the doubly robust value's standard errors, which bounds the harm of a wrong model


@dataclass(frozen=True)
class Factored:
    """Models each variable of the next observation apart, and evaluates the policy on that model.

    It is for discrete logs in which every column is context, and `MarginalProximalDR` chooses it where held-out
    steps favour it. The interval keeps the width of the doubly robust one, which does not trust the model.
    """

    least_folds: ClassVar[int] = 2

    def marginal(self, sample: Sample) -> "FactoredBridges":
        if reason := _obstacle(sample):
            raise ValueError(f"Factored cannot fit this log: {reason}; use bridges=Kernel()")
        return FactoredBridges.of(TablesOrKernels().marginal(sample))

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        raise ValueError("Factored pools the steps, so it serves only MarginalProximalDR; use bridges=Kernel()")


def favoured(ordinary: CanonicalBridges) -> "FactoredBridges | None":
    """The factored fit, if the log cannot fill a table, and its held-out steps prefer that to the kernel."""
    if not ordinary.basis.borrows or _obstacle(ordinary.recursion.sample):
        return None
    found = FactoredBridges.of(ordinary)
    return found if found.model.advantage > _CLEAR_ADVANTAGE and found.model.dependence < _CLEAR_DEPENDENCE else None


def _obstacle(sample: Sample) -> str:
    cells = sample.cells
    if cells.has_proxies:
        return "some columns are not context"
    if sample.stationary is False:
        return "it pools the steps, and stationary=False"
    if (cells.successor == cells.size).any():
        return "some episodes terminate early, or lack their final observation"
    if cells.steps.n_actions > _MOST_ACTIONS:
        return f"it has more than {_MOST_ACTIONS} actions"
    if cells.values.shape[1] > _MOST_COLUMNS or not is_discrete(cells.values):
        return f"it has more than {_MOST_COLUMNS} columns, or one with many values"
    variables = Variables.of(cells)
    if len(variables.shape) < 2:
        return "its observation is a single variable"
    if max(variables.shape) > _MOST_LEVELS or variables.size * cells.counts.size > _MOST_ENTRIES:
        return "its variables have too many combinations"
    return ""


@dataclass(frozen=True, eq=False)
class FactoredBridges:
    """The doubly robust scores of `ordinary`, moved to the model's value.

    The model's own influence function would give a narrower interval, but one blind to the bias of sharing what is
    learned between actions.
    """

    ordinary: CanonicalBridges
    model: Model
    levels: tuple[int, ...]

    @classmethod
    def of(cls, ordinary: CanonicalBridges) -> "FactoredBridges":
        variables = Variables.of(ordinary.recursion.sample.cells)
        return cls(ordinary, Model.of(ordinary.recursion, variables), tuple(sorted(variables.shape)))

    def scores(self, target: Target) -> Scores:
        sample, model, policy_at = self.ordinary.recursion.sample, self.model, self.ordinary.recursion.ask(target)
        cells, scores = sample.cells, self.ordinary.noise_alone(policy_at)
        robust = scores.forms["dr"]
        values: Array = np.zeros(cells.size)
        for step in reversed(np.flatnonzero(sample.gamma ** np.arange(sample.horizon) >= NEGLIGIBLE).tolist()):
            policy = policy_at(step)
            taken = np.flatnonzero(policy)  # a greedy policy takes few of the pairs
            ahead = model.dynamics.expect(values[model.stand_in], taken) if values.any() else 0
            worth = policy.take(taken) * (model.reward.take(taken) + sample.gamma * ahead)
            values = np.bincount(taken // policy.shape[1], worth, cells.size)
        starts = values[cells.cell[cells.steps.first]]
        value = starts.mean() + scores.weights @ model.residuals / len(robust)
        most = _MOST_SHIFT * robust.std() / np.sqrt(len(robust))
        forms = {**scores.forms, "dr": robust + np.clip(value - robust.mean(), -most, most), "reg": starts}
        return replace(scores, forms=forms, settings={**scores.settings, "bridges": "factored", "levels": self.levels})
