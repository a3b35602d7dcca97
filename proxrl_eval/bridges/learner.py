"""The extension point for a way of fitting bridges: what a learner is shown, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.recursion import REWARD, Sum
from proxrl_eval.bridges.solvers import VMM
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Decision
from proxrl_eval.results.diagnostics import Strength
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.sample import Sample


class MarginalBridges(Protocol):
    """A fit for `MarginalProximalDR`, with all the work done that does not depend on the policy."""

    def scores(self, target: Target) -> Scores: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """The `MarginalBridges` of our own learners: a way to score a policy, and what every result is to report.

    Attributes:
        evaluate: The `Scores` of each of some sums. The other attributes are added to theirs.
    """

    evaluate: Callable[[Target, Sequence[Sum]], list[Scores]]
    settings: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[Caveat, ...] = ()
    decisions: Sequence[Decision] = ()
    strengths: Sequence[Strength] = ()

    def scores(self, target: Target) -> Scores:
        """Those of the reward."""
        return self._reported(self.evaluate(target, REWARD)[0])

    def by_horizon(self, target: Target, horizons: Sequence[int]) -> list[Scores]:
        """Those of the reward up to each horizon, from one forward pass."""
        return list(map(self._reported, self.evaluate(target, [Sum(steps=each) for each in horizons])))

    def _reported(self, found: Scores) -> Scores:
        names = "warnings", "decisions", "strengths"
        lists: dict[str, Any] = {name: (*getattr(self, name), *getattr(found, name)) for name in names}
        return replace(found, settings=self.settings, figures={**self.figures, **found.figures}, **lists)


class Weighted(NamedTuple):
    """One stage as one fold sees it. Arrays have a row for each of the stage's steps."""

    fold: int
    training: Array  # whether the step may be fitted on
    counts: Array  # its sampling weight there, and else 0
    eta: Array  # that times the weight of its past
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
        decisions: The choices behind `settings`.
    """

    solvers: Sequence[StepSolver]
    region: Array
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[Caveat, ...] = ()
    sparse: bool = False
    decisions: Sequence[Decision] = ()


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
