"""The learner for discrete logs whose observation is made of several variables, all of them context."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.canonical.learners import TablesOrKernels
from proxrl_eval.bridges.canonical.marginal import CanonicalBridges
from proxrl_eval.bridges.factored.model import FactoredModel, ModelOperator
from proxrl_eval.bridges.factored.variables import Variables
from proxrl_eval.bridges.learner import Fit, SequentialBridges
from proxrl_eval.bridges.recursion import NEGLIGIBLE, REWARD, Sum, backward
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.decisions import Record
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.overlap import LEVELS, most_levels
from proxrl_eval.roles.sample import Sample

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

    def marginal(self, sample: Sample) -> Fit:
        if reason := _obstacle(sample):
            raise ValueError(f"Factored cannot fit this log: {reason}; use bridges=Kernel()")
        ordinary = TablesOrKernels().bridges(sample, record := Record())
        return FactoredBridges.of(ordinary).instead_of(ordinary.checked(record))

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        raise ValueError("Factored pools the steps, so it serves only MarginalProximalDR; use bridges=Kernel()")


def favoured(ordinary: CanonicalBridges, record: Record) -> "FactoredBridges | None":
    """The factored fit, if the log cannot fill a table, and its held-out steps prefer that to the kernel."""
    if not ordinary.basis.borrows or _obstacle(ordinary.tables.rows.sample):
        return None
    model, keep = (found := FactoredBridges.of(ordinary)).model, "the kernel is kept"
    name = "held-out advantage of a model of each variable, in standard errors"
    if not record.exceeds(name, model.advantage, _CLEAR_ADVANTAGE, "that model is tested further", keep):
        return None
    name = "dependence between its variables, in standard errors"
    return None if record.exceeds(name, model.dependence, _CLEAR_DEPENDENCE, keep, "the model is used") else found


def _obstacle(sample: Sample) -> str:
    cells = sample.cells
    if cells.has_proxies:
        return "some columns are not context"
    if sample.stationary is False:
        return "it pools the steps, and stationary=False"
    if (cells.successor == cells.size).any() or not cells.shown.all():
        return "some episodes terminate early, or lack their final observation or their outcome"
    if cells.steps.n_actions > _MOST_ACTIONS:
        return f"it has more than {_MOST_ACTIONS} actions"
    if cells.is_used.sum() > _MOST_COLUMNS or most_levels(cells.columns) > LEVELS:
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
    model: FactoredModel
    levels: tuple[int, ...]

    @classmethod
    def of(cls, ordinary: CanonicalBridges) -> "FactoredBridges":
        variables = Variables.of(ordinary.tables.rows.sample.cells)
        return cls(ordinary, FactoredModel.of(ordinary.tables, variables), tuple(sorted(variables.shape)))

    def instead_of(self, fit: Fit) -> Fit:
        """`fit` is the checked one of `ordinary`."""
        settings = {**fit.settings, "bridges": "factored", "levels": self.levels}
        return replace(fit, evaluate=self.evaluate, settings=settings)

    def evaluate(self, target: Target, sums: Sequence[Sum] = REWARD) -> list[Scores]:
        sample, operator = self.ordinary.tables.rows.sample, ModelOperator(self.model, self.ordinary.tables.ask(target))
        cells, found = sample.cells, self.ordinary.under(operator.policy_at, sums)
        reach = np.count_nonzero(sample.gamma ** np.arange(sample.horizon) >= NEGLIGIBLE)
        shares = cells.starts / (size := cells.starts.sum())
        for number, (scores, (outcome, steps)) in enumerate(zip(found, sums, strict=True)):
            n_steps = min(int(reach), steps or sample.horizon)
            (first,) = deque(backward(operator, np.zeros(cells.size), sample.gamma, n_steps, outcome), 1)
            starts, robust = first.values[cells.cell[cells.steps.first]] * sample.members, scores.forms["dr"]
            value = shares @ starts + (scores.weights * cells.weights) @ self.model.residuals[outcome] / size
            most = _MOST_SHIFT * np.linalg.norm(shares * (robust - shares @ robust))
            robust = robust + np.clip(value - shares @ robust, -most, most)
            found[number] = replace(scores, forms={**scores.forms, "dr": robust, "reg": starts})
        return found
