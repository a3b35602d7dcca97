"""The belief's fit for the marginal estimator, from the summed moments of a log's batches."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.support import Support
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval.bridges.belief import ridges
from proxrl_eval.bridges.belief.batch import BatchMap, BeliefBatch
from proxrl_eval.bridges.belief.biases import Doubts
from proxrl_eval.bridges.belief.model import BeliefModel, Encoded
from proxrl_eval.bridges.belief.overlap import Overlap
from proxrl_eval.bridges.belief.policy import PolicyBatch, PolicyMap
from proxrl_eval.bridges.belief.rows import StepTerms
from proxrl_eval.bridges.belief.values import FeatureOperator, Regressions, Solved
from proxrl_eval.bridges.recursion import REWARD, Sum, backward, check_memory, forward
from proxrl_eval.decisions import Record
from proxrl_eval.features.belief import Influence
from proxrl_eval.numerics.blocks import FoldRidge
from proxrl_eval.numerics.folds import others
from proxrl_eval.numerics.ridge import SharedRidge
from proxrl_eval.results.batches import gathered
from proxrl_eval.results.diagnostics import smoothing
from proxrl_eval.results.scores import Scores, episode_scores
from proxrl_eval.roles.batches import Batches
from proxrl_eval.roles.sample import Sample
from proxrl_eval.roles.weights import sampling_weights

_CURVES_RIDGE = 1000.0  # on the curves that join the first stage: they are many, and each adds noise
_WORKING, _KEPT = 14, 4  # arrays like the visits, for each step: while a sum is solved, and afterwards


class Forward(NamedTuple):
    """A policy's forward pass, at the first ridge `level` that is stable. `grams` are those of what follows."""

    policy: PolicyMap
    batches: Batches[PolicyBatch]
    operator: FeatureOperator
    visits: list[Array]
    grams: list[Array]
    level: int
    decisions: Record


class BeliefBridges(NamedTuple):
    """Everything that does not depend on the policy. Lists have an entry for each stage.

    Attributes:
        reward_grams: For each fold, the others' Gram matrices. `grams` and `ridges` are those of what follows.
    """

    encoder: BatchMap
    batches: Batches[BeliefBatch]
    stages: list[Regressions]
    reward_grams: list[Array]
    grams: list[Array]
    ridges: list[Array]
    overlap: Overlap
    doubts: Doubts
    first_stage: FoldRidge | None

    @classmethod
    def fit(cls, sample: Sample, model: BeliefModel, encoded: Encoded, record: Record) -> "BeliefBridges":
        kinds = (encoder := BatchMap.fit(sample, model, encoded)).expansion.kinds
        batches = sample.batches.map(encoder.transform, encoder.transform(sample, encoded))
        moments, stages, chosen, inverses = batches.total(BeliefBatch.moments), [], [], []
        is_staged = len(moments) > 1
        for paid, outcomes, followed, value in moments:
            reward = SharedRidge.of(
                others(paid), *ridges.validated(kinds, paid, outcomes[..., :1], is_staged)[:, kinds]
            )
            chosen.append(ridges.validated(kinds, followed, value, is_staged))
            continuation = SharedRidge.of(others(followed), *chosen[-1][:, kinds])
            stages.append(Regressions(reward, continuation, others(outcomes)))
            inverses.append((stages[-1].continuation if followed.any() else reward).diagonal_blocks.astype(np.float32))
        batches = batches.map(partial(BeliefBatch.with_leverage, inverses=inverses))
        paid_grams, grams = ([others(each[part]) for each in moments] for part in (0, 2))
        doubts = Doubts.fit(batches.sample, stages, model, encoded, record)
        first = None
        if model.filter and (beliefs := batches.sample.beliefs):
            added = (0, beliefs.design.features.shape[1] - len(model.filter.ridge))
            penalty = np.pad(model.filter.ridge, added, constant_values=_CURVES_RIDGE)
            first = FoldRidge.of(beliefs.design, sampling_weights(sample.cells.steps), penalty)
        return cls(encoder, batches, stages, paid_grams, grams, chosen, Overlap.fit(batches.sample), doubts, first)

    def forward(self, target: Target) -> Forward:
        batches, sample = self.batches.map(partial(PolicyBatch.of, target)), self.batches.sample.sample
        policy = PolicyMap.fit(batches.sample, self.encoder.model.expansion)
        starts, onward, added = (batches := batches.map(policy.transform)).total(policy.moments)
        for each in onward.items:
            others(each, out=each)  # they may be large
        grams = [policy.whole_grams(plain, others(more)) for plain, more in zip(self.grams, added, strict=True)]
        stages, (kinds, _), record = self.stages, policy.extend(self.encoder.expansion), Record()
        for level in range(ridges.LEVELS + 1):
            if level or policy.size or policy.emphasis:
                raised = [ridges.raised(each, level)[:, kinds] for each in self.ridges]
                refits = (SharedRidge.of(each, *pair) for each, pair in zip(grams, raised, strict=True))
                stages = [stage._replace(continuation=refit) for stage, refit in zip(stages, refits, strict=True)]
            operator = FeatureOperator(stages, self.batches.sample.stage_of, onward)
            passed = forward(operator, others(starts), sample.gamma, sample.horizon, _WORKING * starts.nbytes)
            visits = [each for each, _ in passed]
            choices = "the ridge is raised tenfold", "the ridge stays"
            if not record.exceeds("growth of the weights over the horizon", operator.instability(visits), 1, *choices):
                break
        return Forward(policy, batches, operator, visits, grams, level, record)

    def evaluate(self, target: Target, sums: Sequence[Sum] = REWARD) -> list[Scores]:
        found, model, sample = self.forward(target), self.encoder.model, self.batches.sample.sample
        own, (_, channels), plans, scores = found.batches.sample, found.policy.extend(self.encoder.expansion), [], []
        counts = sampling_weights(sample.cells.steps)
        if len(sums) > 1:
            passes = sum(len(found.visits[:steps]) for _, steps in sums) / (reach := len(found.visits))
            check_memory((_WORKING + _KEPT * passes) * found.visits[0].nbytes, reach, sample.horizon)
        for outcome, steps in sums:
            solved = found.operator.solved(found.visits[:steps], sample.gamma, channels, outcome)
            terms, influence = own.rows.terms(own.policies, solved), None
            if model.filter and own.batch.beliefs and self.first_stage:
                gradient = terms.slopes / model.state.scaler.scale
                influence = Influence.fit(model.filter, own.batch.beliefs, self.first_stage, gradient)
            plans.append((solved, influence))
            scores.append(_scores(own, solved, influence, terms))
        wanted = np.maximum(terms.arrivals * counts, 0)[own.rows.blocks.order]
        figures = {"unsupported_share": self.overlap.lacking(own, wanted), "smoothing": self._smoothing(found)}
        figures |= self.doubts.biases(own, solved, terms, scores[-1])
        warnings, decisions = caveats.UNSTABLE_VALUES.check(10**found.level), tuple(found.decisions)
        scores = [replace(each, figures=figures, warnings=warnings, decisions=decisions).widened() for each in scores]
        return gathered(found.batches, lambda batch: [_scores(batch, *plan) for plan in plans], scores)

    def q_values(self, target: Target, sample: Sample, menu: Array | None = None) -> Array:
        """`(steps, actions)`, the target's Q-values at the belief of each step of any episodes; 0 past the horizon.

        With continuous actions they are those of a `menu` of doses, `(actions, dimensions)`.
        """
        found, step = self.forward(target), sample.cells.steps.step
        rows = found.policy.transform(PolicyBatch.of(target, self.encoder.transform(sample))).rows
        codes = np.ones((1, 1)) if rows.products is None or menu is None else rows.products.basis.code(menu)
        options = [Support.of_doses(np.tile(code, (len(step), 1))) for code in codes]
        table = np.zeros((len(step), rows.blocks.shape[2] * len(options)))
        for backup in backward(found.operator, found.visits[0], sample.gamma, sample.horizon):
            own, slopes = rows.blocks.place[step == backup.step], backup.values.mean(0).T
            table[step == backup.step] = np.hstack([rows.under(each, own) @ slopes for each in options])
        return table

    def _smoothing(self, found: Forward) -> float:
        (total, noise), stages, stage_of = np.zeros((2, 2)), found.operator.stages, found.operator.stage_of
        for number, (stage, paid, followed) in enumerate(zip(stages, self.reward_grams, found.grams, strict=True)):
            used = sum((d for d, at in zip(found.visits, stage_of, strict=False) if at == number), 0 * found.visits[0])
            for part, (fit, grams) in enumerate(((stage.reward, paid), (stage.continuation, followed))):
                weights = fit(used)[..., : grams.shape[-1]]
                total[part] += np.vdot(used[..., : grams.shape[-1]], weights) * grams.any()
                noise[part] += np.vdot(weights, grams @ weights[..., None])
        # The reward's fit sets the curves that the later fits carry, so the worse of the two counts.
        return max(map(smoothing, total[: 1 + (len(stage_of) > 1)], noise))


def _scores(own: PolicyBatch, solved: Solved, influence: Influence | None, terms: StepTerms | None = None) -> Scores:
    terms, sample, beliefs = terms or own.rows.terms(own.policies, solved), own.batch.sample, own.batch.beliefs
    first, outcome = sample.cells.steps.first, sample.outcomes[:, solved.outcome]
    rest = terms.rest + influence.transform(beliefs) * sample.cells.shown if influence and beliefs else terms.rest
    forms = episode_scores(first, terms.starts, terms.weights, outcome, rest)
    return Scores(forms, terms.weights, spreads=terms.spreads)
