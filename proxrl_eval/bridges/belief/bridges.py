"""The belief's fit for the marginal estimator, and what each policy adds to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval._util import kernel, linear
from proxrl_eval.bridges.belief.model import Model
from proxrl_eval.bridges.belief.regression import (
    BELIEF,
    CONSTANT,
    CONTEXT,
    KERNEL,
    Blocks,
    Inverse,
    Ridges,
    others,
    validated,
)
from proxrl_eval.bridges.belief.values import FittedQ, Stage, Terms
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.proxies.support import supported
from proxrl_eval.results.diagnostics import share, smoothing
from proxrl_eval.results.scores import Scores

_REGION_STEPS, _MAX_REGIONS = 100, 16  # for each action, among the fitted propensities
_POLICY_DIRECTIONS, _LEAST_VARIETY = 2, 1e-4  # of the policy's probabilities, that become features
_INDEX_SCALE = 0.5  # its products with an index are expected to matter less than it does
# Emphasis: how much of it passes to the next step, its cap, and the least propensity that it divides by.
_MEMORY, _MOST_EMPHASIS, _LEAST_PROPENSITY, _EMPHASIS_STEPS = 0.9, 10.0, 0.1, 30
_EXTRAPOLATION = 0.7  # standard errors of bias when the negative weights come to one step of each episode
_RUNGS, _CURVED_RUNGS = 7, 3  # tenfold ridges to try when the values diverge; the first few spare the linear terms


@dataclass(frozen=True, eq=False)
class BeliefBridges:
    """Arrays by step are sorted as `fitted.blocks` is.

    Attributes:
        paid: Each stage's Gram matrices for the reward, by fold.
        grams: The same for what follows; `ridges` are its ridges.
        propensity: `(steps,)`, a rough chance of the logged action.
        supported: `(steps, actions)`.
    """

    sample: Sample
    model: Model
    fitted: FittedQ
    paid: list[Array]
    grams: list[Array]
    ridges: list[Ridges]
    propensity: Array
    supported: Array

    @classmethod
    def of(cls, sample: Sample, model: Model) -> "BeliefBridges":
        columns, outcomes, features, steps = model.columns, model.outcomes, model.features, model.columns.steps
        stage = model.stage_of[steps.step]
        blocks = Blocks.of(features.values, features.kinds, stage, columns.fold, steps.actions, steps.n_actions)
        order = blocks.order
        rewards, follow, onward = (
            x[order] for x in (outcomes.rewards, outcomes.follow, outcomes.onward(features.values))
        )
        stage_of = model.stage_of[np.minimum(np.arange(sample.horizon), steps.longest - 1)]
        stages, paid, grams, ridges, leverage = [], [], [], [], np.zeros(len(order))
        for each in range(stage_of[-1] + 1):
            paid.append(gram := blocks.grams(each))
            paying = Inverse.of(others(gram), validated(blocks, each, gram, rewards, None).of(features.kinds))
            grams.append(blocks.grams(each, follow))
            ridges.append(validated(blocks, each, grams[-1], onward, follow))
            reward = paying(others(blocks.moments(each, rewards[:, None]))[..., 0])
            stages.append(Stage(paying, Inverse.of(others(grams[-1]), ridges[-1].of(features.kinds)), reward))
            blocks.leverage(each, stages[-1].continuing if grams[-1].any() else paying, leverage)
        successor = np.where(outcomes.went_on, np.roll(blocks.place, -1), -1)[order]
        starts = (blocks.place[steps.first], sample.fold)
        fitted = FittedQ(
            blocks, stages, stage_of, rewards, follow, leverage, successor, *starts, features.channels, sample.gamma
        )
        core = features.values[:, np.isin(features.kinds, (CONSTANT, BELIEF, CONTEXT))].astype(np.float64)
        propensities = core @ linear.slopes(columns.actions, core)
        size = min(len(order) // (_REGION_STEPS * steps.n_actions), _MAX_REGIONS)
        region = kernel.clusters(propensities, np.ones(len(order)), size, np.random.default_rng(sample.seed))
        taken = propensities[np.arange(len(order)), steps.actions]
        slim = replace(model, features=replace(features, values=features.values[:0]))  # the blocks hold them now
        return cls(sample, slim, fitted, paid, grams, ridges, taken[order], supported(columns.actions, region)[order])

    def scores(self, target: Target) -> Scores:
        sample, model, steps, order = self.sample, self.model, self.sample.cells.steps, self.fitted.blocks.order
        policies = _by_step(sample.cells.policy(target), sample.cells.cell[order], sample.horizon)
        logged = policies[0]
        if target.reads.step:
            step, logged = np.minimum(steps.step[order], sample.horizon - 1), np.empty_like(logged)
            for each, policy in enumerate(policies):
                logged[step == each] = policy[step == each]
        fitted, grams = self._for_policy(logged)
        moves = fitted.moves(policies)
        for rung in range(_RUNGS + 1):
            if rung or fitted is not self.fitted:
                inverses = (
                    Inverse.of(others(g), _raised(r, rung).of(fitted.blocks.kinds))
                    for g, r in zip(grams, self.ridges, strict=True)
                )
                fitted = replace(
                    fitted, stages=[s._replace(continuing=i) for s, i in zip(fitted.stages, inverses, strict=True)]
                )
            visits = fitted.forward(moves)
            if fitted.stable(visits):
                break
        terms = fitted.terms(policies, moves, visits)
        corrections = terms.corrections
        if model.hidden:
            corrections = corrections + model.hidden.influence(terms.slopes * model.state.stretch)
        robust, weighted = (np.add.reduceat(each, steps.first) for each in (corrections, terms.weights * steps.rewards))
        unsupported = share(np.maximum(terms.arrivals[order, None], 0) * logged, ~self.supported)
        biases = {"smoothing": self._smoothing(fitted, grams, visits), "extrapolation": _extrapolation(terms)}
        return Scores(
            {"dr": terms.starts + robust, "is": weighted, "reg": terms.starts},
            terms.weights,
            strengths=model.strengths(sample),
            figures=model.figures | biases | {"unsupported_share": unsupported},
            settings=model.settings,
            warnings=model.warnings + caveats.UNSTABLE_VALUES.check(10**rung),
            spreads=terms.spreads,
        ).widened()

    def _smoothing(self, fitted: FittedQ, grams: list[Array], visits: list[Array]) -> float:
        total, noise = np.zeros((2, 2))
        for each, stage in enumerate(fitted.stages):
            here = [visit for visit, at in zip(visits, fitted.stage_of, strict=False) if at == each]
            used = sum(here, np.zeros_like(visits[0]))
            for part, (inverse, gram) in enumerate(((stage.paying, self.paid[each]), (stage.continuing, grams[each]))):
                weights = inverse(used)[..., : gram.shape[-1]]
                if gram.any():
                    total[part] += np.vdot(used[..., : gram.shape[-1]], weights)
                    noise[part] += np.vdot(weights, others(gram) @ weights[..., None])
        # The reward's fit sets the curves that the later fits carry, so the worse of the two counts.
        return max(map(smoothing, total[: 1 + (self.sample.horizon > 1)], noise))

    def _for_policy(self, policy: Array) -> tuple[FittedQ, list[Array]]:
        """The fit and its continuation's Gram matrices, with what this policy needs.

        What follows a step turns on what the policy will do, so it jumps where the policy does. No smooth feature
        holds that: the policy's own probabilities, and their products with the leading indices, join the features.
        """
        fitted, grams, features = self.fitted, self.grams, self.model.features
        if self.sample.horizon == 1:
            return fitted, grams
        centred = policy - policy.mean(0)
        sizes, axes = (each[..., ::-1][..., :_POLICY_DIRECTIONS] for each in np.linalg.eigh(linear.covariance(centred)))
        choices = centred @ (axes[:, sizes > _LEAST_VARIETY] / np.sqrt(sizes[sizes > _LEAST_VARIETY]))
        if choices.size:
            factors = np.hstack([np.eye(len(features.indices), 1), _INDEX_SCALE * features.indices])
            fitted = fitted.with_products(choices.astype(np.float32), factors.astype(np.float32))
            grams = [fitted.blocks.extended(stage, gram, fitted.follow) for stage, gram in enumerate(grams)]
        if features.bent:
            emphasis = self._emphasis(policy)
            fitted = replace(fitted, follow=fitted.follow * emphasis, leverage=fitted.leverage * emphasis)
            grams = [fitted.blocks.grams(stage, fitted.follow) for stage in range(len(grams))]
        return fitted, grams

    def _emphasis(self, policy: Array) -> Array:
        """More weight on steps that the target might have reached, as in emphatic temporal differences.

        Where features cannot be right everywhere, the fit is then right where it matters, and far more stable.
        """
        blocks, steps = self.fitted.blocks, self.sample.cells.steps
        chosen = policy[np.arange(len(policy)), steps.actions[blocks.order]]
        ratio = np.roll((chosen / self.propensity.clip(_LEAST_PROPENSITY, 1))[blocks.place], 1)
        emphasis, first = np.ones(len(ratio)), steps.step == 0
        for _ in range(min(steps.longest - 1, _EMPHASIS_STEPS)):
            emphasis = np.where(
                first, 1, np.minimum(1 - _MEMORY + _MEMORY * ratio * np.roll(emphasis, 1), _MOST_EMPHASIS)
            )
        return np.asarray(emphasis / emphasis.mean())[blocks.order]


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


def _raised(ridges: Ridges, rung: int) -> Ridges:
    kind, raised = np.arange(len(ridges.own)), np.array(ridges)
    raised[:, kind >= KERNEL] *= 10.0**rung
    if rung > _CURVED_RUNGS:
        raised[:, 1:] = np.maximum(raised[:, 1:], 10.0 ** (rung - 2))
    return Ridges(*raised)
