"""The door for a way of fitting bridges: what a learner is shown, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

from proxrl_envs import Labels
from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.bridges.stream import Pieces, Stream
from proxrl_eval.caveats import Caveat
from proxrl_eval.proxies.cells import Cells
from proxrl_eval.proxies.stages import Stage, stages_of
from proxrl_eval.results.diagnostics import Strength
from proxrl_eval.results.scores import Scores


@dataclass(frozen=True, eq=False)
class Sample:
    """All that a learner is shown.

    Attributes:
        cells: The log, with each column in its role.
        labels: The names of its columns.
        fold: `(episodes,)`, the fold of each. With a single fold, every episode is both fitted and scored.
        gamma: The discount.
        horizon: The number of steps that the value covers.
        stationary: Whether the steps are to be pooled; `None` leaves that to the learner.
        seed: For any random choice.
        stream: The rest of a log in many files, of which this is a sample. Only a learner whose `streams` is true is
            shown such a one.
    """

    cells: Cells
    labels: Labels
    fold: Array
    gamma: float
    horizon: int
    stationary: bool | None
    seed: int
    stream: "Stream[Sample] | None" = None

    @property
    def pieces(self) -> "Pieces[Sample]":
        return Pieces(self, self.stream)

    @property
    def n_folds(self) -> int:
        return int(self.fold.max()) + 1

    @cached_property
    def stages(self) -> list[Stage]:
        return stages_of(self.cells, self.horizon)


class MarginalBridges(Protocol):
    """A fit for `MarginalProximalDR`, with all the work done that does not depend on the policy."""

    def scores(self, target: Target) -> Scores: ...


class Weighted(NamedTuple):
    """One stage as one fold sees it. Arrays have a row for each of the stage's steps."""

    fold: int
    training: Array  # whether the step may be fitted on
    eta: Array  # the weight of its past; 0 outside the training folds
    policy: Array  # (steps, actions), the target's probabilities
    chosen: Array  # that of the logged action
    markov: bool  # whether the target reads nothing beyond the cell


class WeightBridge(NamedTuple):
    values: Array  # q(Z, X, A) at each step
    fallback: Array | None = None  # the part of it that assumes no confounding
    solve: Any = None  # whatever the solver wants back when it fits the value bridge


class ValueBridge(NamedTuple):
    taken: Array  # h(W, X, A) at each step
    total: Array  # the sum of h(W, X, a) over actions


class StepSolver(Protocol):
    """One step's pair of bridges in `ProximalDR`."""

    def weight_bridge(self, seen: Weighted) -> WeightBridge: ...

    def value_bridge(self, seen: Weighted, q: WeightBridge, outcome: Array, smooth_outcome: Array) -> ValueBridge:
        """`outcome` is the paper's Y. `smooth_outcome` has the next step's regression form in place of its score."""

    def strengths(self, seen: Weighted, q: WeightBridge, used: Array) -> Sequence[Strength]:
        """Of the proxies, where the target goes; `used` is its visits, `(cells, actions)`."""


@dataclass(frozen=True, eq=False)
class SequentialBridges:
    """A fit for `ProximalDR`.

    Attributes:
        solvers: One for each stage.
        region: `(cells,)`, the neighbourhood within which the log's support for an action is counted.
        settings: What was chosen, for the result to report.
        sparse: Whether these are tables that the log cannot fill.
    """

    solvers: Sequence[StepSolver]
    region: Array
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[Caveat, ...] = ()
    sparse: bool = False


@runtime_checkable
class Learner(Protocol):
    """A way to fit bridges, which both proximal estimators take as `bridges=`. `DirectLearner` is the short way in."""

    @property
    def least_folds(self) -> int:
        """2 when its bridges must be cross-fitted, else 1."""

    def marginal(self, sample: Sample) -> MarginalBridges:
        """Fit for `MarginalProximalDR`. The result has `scores(target)`."""

    def sequential(self, sample: Sample, solver: VMM | None) -> SequentialBridges:
        """Fit for `ProximalDR`, by the paper's solver when one is given."""
