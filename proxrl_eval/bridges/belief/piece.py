"""Some episodes on the belief's features, and what each policy adds to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval._util import kernel, linear
from proxrl_eval._util.lessons import Lessons
from proxrl_eval.bridges.belief.flexible import Flexible
from proxrl_eval.bridges.belief.model import Model
from proxrl_eval.bridges.belief.regression import BELIEF, CONSTANT, CONTEXT, Blocks, Inverse
from proxrl_eval.bridges.belief.rows import SortedSteps, Terms
from proxrl_eval.bridges.belief.values import Moves, Solution
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.proxies.support import supported
from proxrl_eval.results.diagnostics import share
from proxrl_eval.results.scores import Scores

_REGION_STEPS, _MAX_REGIONS = 100, 16  # for each action, among the fitted propensities
_POLICY_DIRECTIONS, _LEAST_VARIETY = 2, 1e-4  # of the policy's probabilities, that become features
_INDEX_SCALE = 0.5  # its products with an index are expected to matter less than it does
# Emphasis: how much of it passes to the next step, its cap, and the least propensity that it divides by.
_MEMORY, _MOST_EMPHASIS, _LEAST_PROPENSITY, _EMPHASIS_STEPS = 0.9, 10.0, 0.1, 30
_EXTRAPOLATION = 0.7  # standard errors of bias when the negative weights come to one step of each episode


class Moments(NamedTuple):
    """Of one stage, by fold and action: Gram matrices and the outcome's moments, for the reward and what follows."""

    paid: Array
    rewards: Array
    followed: Array
    onward: Array


@dataclass(frozen=True, eq=False)
class Piece:
    """Arrays by step are sorted as `rows` is.

    Attributes:
        onward: `(steps,)`, the logging policy's value of what follows.
        propensity: `(steps,)`, a rough chance of the logged action.
        supported: `(steps, actions)`; only of the episodes that the model was learned on.
    """

    sample: Sample
    model: Model
    rows: SortedSteps
    onward: Array
    propensity: Array
    supported: Array | None

    @classmethod
    def of(cls, flexible: Flexible, sample: Sample, learned: Lessons) -> "Piece":
        model = Model.of(sample, flexible, learned)
        columns, outcomes, features, steps = model.columns, model.outcomes, model.features, model.columns.steps
        shape = int(model.stage_of.max()) + 1, learned(lambda: sample.n_folds), steps.n_actions
        blocks = Blocks.of(
            features.values, features.kinds, (model.stage_of[steps.step], columns.fold, steps.actions), shape
        )
        order = blocks.order
        successor = np.where(outcomes.went_on, np.roll(blocks.place, -1), -1)
        rewards, follow, successor, onward = (
            x[order] for x in (outcomes.rewards, outcomes.follow, successor, outcomes.onward(features.values, learned))
        )
        starts = blocks.place[steps.first], sample.fold
        rows = SortedSteps(blocks, rewards, follow, np.zeros(len(order)), successor, *starts, sample.gamma)
        core = features.values[:, np.isin(features.kinds, (CONSTANT, BELIEF, CONTEXT))].astype(np.float64)
        propensities = core @ learned(lambda: linear.slopes(columns.actions, core))
        logged = _supported(propensities, columns.actions, sample.seed)[order] if learned.is_first else None
        slim = replace(model, features=replace(features, values=features.values[:0].copy()))  # the blocks hold them now
        return cls(sample, slim, rows, onward, propensities[order, steps.actions[order]], logged)

    @property
    def stage_of(self) -> Array:
        """`(horizon,)`, the stage whose fit serves each step."""
        stages = self.model.stage_of
        return np.asarray(stages[np.minimum(np.arange(self.sample.horizon), len(stages) - 1)])

    def moments(self) -> list[Moments]:
        blocks, rewards, follow = self.rows.blocks, self.rows.rewards, self.rows.follow
        outcomes, found = np.column_stack([rewards, self.onward * follow]), []
        for stage in range(self.stage_of[-1] + 1):
            paid, onward = np.moveaxis(blocks.moments(stage, outcomes), -1, 0)
            found.append(Moments(blocks.grams(stage), paid, blocks.grams(stage, follow), onward))
        return found

    def with_leverage(self, inverses: Sequence[Inverse]) -> "Piece":
        """Under each stage's fit."""
        leverage = np.zeros(len(self.onward))
        for stage, inverse in enumerate(inverses):
            self.rows.blocks.leverage(stage, inverse, leverage)
        return replace(self, rows=replace(self.rows, leverage=leverage))


def _supported(propensities: Array, actions: Array, seed: int) -> Array:
    size = min(len(actions) // (_REGION_STEPS * actions.shape[1]), _MAX_REGIONS)
    return supported(actions, kernel.clusters(propensities, np.ones(len(actions)), size, np.random.default_rng(seed)))


class Added(NamedTuple):
    """A policy's moments. `grams` has each stage's further columns; or with emphasis, which changes all, the whole."""

    moves: Moves
    grams: list[Array]


@dataclass(frozen=True, eq=False)
class Guided:
    """A piece under a policy.

    What follows a step turns on what the policy will do, so it jumps where the policy does. No smooth feature holds
    that: the policy's own probabilities, and their products with the leading indices, join the features.

    Attributes:
        policies: Its probabilities at each step of the horizon; `logged` has each row's at its own step.
        choices: How many directions of them are features, each times the `factors`.
        emphasised: Whether the steps are weighed anew.
    """

    piece: Piece
    rows: SortedSteps
    policies: list[Array]
    logged: Array
    choices: int
    factors: Array
    emphasised: bool

    @classmethod
    def of(cls, target: Target, piece: Piece, learned: Lessons) -> "Guided":
        rows, cells, horizon, features = piece.rows, piece.sample.cells, piece.sample.horizon, piece.model.features
        shown = cells.windows[: cells.cell.max() + 1]  # the rest are final observations, which go unused
        policies = _by_step(target.within(cells.steps).by_step(shown), cells.cell[rows.blocks.order], horizon)
        logged = policies[0]
        if target.reads.step:
            step, logged = np.minimum(cells.steps.step[rows.blocks.order], horizon - 1), np.empty_like(logged)
            for each, policy in enumerate(policies):
                logged[step == each] = policy[step == each]
        factors = np.hstack([np.eye(len(features.indices), 1), _INDEX_SCALE * features.indices]).astype(np.float32)
        centred = logged - learned(lambda: logged.mean(0))
        choices = centred @ learned(lambda: _directions(centred)[:, : None if horizon > 1 else 0])
        if choices.size:
            rows = rows.with_products(choices.astype(np.float32), factors)
        if emphasised := features.bent and horizon > 1:
            emphasis = _emphasis(piece, logged)
            emphasis /= learned(emphasis.mean)
            rows = replace(rows, follow=rows.follow * emphasis, leverage=rows.leverage * emphasis)
        return cls(piece, rows, policies, logged, choices.shape[1], factors, emphasised)

    def moments(self) -> Added:
        blocks, follow, stage_of = self.rows.blocks, self.rows.follow, self.piece.stage_of
        size, stages = len(self.piece.rows.blocks.kinds), range(stage_of[-1] + 1)
        grams = [blocks.grams(s, follow) if self.emphasised else blocks.crossed(s, size, follow) for s in stages]
        return Added(self.rows.moves(self.policies, stage_of), grams)

    def scores(self, solution: Solution, learned: Lessons) -> Scores:
        model, steps, terms = self.piece.model, self.piece.sample.cells.steps, self.rows.terms(self.policies, solution)
        corrections, figures = terms.corrections, {}
        if model.hidden:
            corrections = corrections + model.hidden.influence(terms.slopes * model.state.stretch, learned)
        robust, weighted = (np.add.reduceat(each, steps.first) for each in (corrections, terms.weights * steps.rewards))
        if self.piece.supported is not None:
            wanted = np.maximum(terms.arrivals[self.rows.blocks.order, None], 0) * self.logged
            figures = {
                "extrapolation": _extrapolation(terms),
                "unsupported_share": share(wanted, ~self.piece.supported),
            }
        forms = {"dr": terms.starts + robust, "is": weighted, "reg": terms.starts}
        return Scores(forms, terms.weights, figures=figures, spreads=terms.spreads)


def _directions(centred: Array) -> Array:
    """`(actions, c)`: those in which a policy's probabilities vary most, scaled to variance 1."""
    sizes, axes = (each[..., ::-1][..., :_POLICY_DIRECTIONS] for each in np.linalg.eigh(linear.covariance(centred)))
    return np.asarray(axes[:, sizes > _LEAST_VARIETY] / np.sqrt(sizes[sizes > _LEAST_VARIETY]))


def _emphasis(piece: Piece, policy: Array) -> Array:
    """More weight on steps that the target might have reached, as in emphatic temporal differences.

    Where features cannot be right everywhere, the fit is then right where it matters, and far more stable.
    """
    blocks, steps = piece.rows.blocks, piece.sample.cells.steps
    chosen = policy[np.arange(len(policy)), steps.actions[blocks.order]]
    ratio = np.roll((chosen / piece.propensity.clip(_LEAST_PROPENSITY, 1))[blocks.place], 1)
    emphasis, first = np.ones(len(ratio)), steps.step == 0
    for _ in range(min(steps.longest - 1, _EMPHASIS_STEPS)):
        emphasis = np.where(first, 1, np.minimum(1 - _MEMORY + _MEMORY * ratio * np.roll(emphasis, 1), _MOST_EMPHASIS))
    return emphasis[blocks.order]


def _extrapolation(terms: Terms) -> float:
    """The bias to expect from what the features cannot represent, in standard errors.

    True weights are never negative, so the negative part measures what the fitted ones lack. It meets what the fitted
    values lack, which validation leaves at the level of the noise.
    """
    negative = max(-float(each.clip(max=0).sum()) for each in (terms.weights, terms.arrivals))
    return _EXTRAPOLATION * float(np.sqrt(negative / len(terms.starts)))


def _by_step(policy_at: Callable[[int], Array], cell: Array, horizon: int) -> list[Array]:
    """The probabilities `(steps, actions)` at each step of the horizon: the same object for as long as they last."""
    tables, before = [policy_at(0)[cell]], policy_at(0)
    for now in map(policy_at, range(1, horizon)):
        tables.append(tables[-1] if now is before or np.array_equal(now, before) else now[cell])
        before = now
    return tables
