"""The belief's fit for the marginal estimator, from the summed moments of a log's pieces."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval.bridges.belief.flexible import Flexible
from proxrl_eval.bridges.belief.model import Model
from proxrl_eval.bridges.belief.piece import Guided, Piece
from proxrl_eval.bridges.belief.regression import KERNEL, Inverse, Ridges, extended, others, validated
from proxrl_eval.bridges.belief.values import FittedQ, Stage
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.bridges.stream import Pieces
from proxrl_eval.results.diagnostics import smoothing
from proxrl_eval.results.scores import Scores

_RUNGS, _CURVED_RUNGS = 7, 3  # tenfold ridges to try when the values diverge; the first few spare the linear terms


@dataclass(frozen=True, eq=False)
class BeliefBridges:
    """
    Attributes:
        paid: Each stage's Gram matrices for the reward, by fold.
        grams: The same for what follows; `ridges` are its ridges.
    """

    pieces: Pieces[Piece]
    fitted: FittedQ
    paid: list[Array]
    grams: list[Array]
    ridges: list[Ridges]

    @classmethod
    def of(cls, sample: Sample, flexible: Flexible) -> "BeliefBridges":
        pieces = sample.pieces.then(partial(Piece.of, flexible))
        features, moments, stages, ridges = pieces.sample.model.features, pieces.total(Piece.moments), [], []
        for paid, rewards, followed, onward in moments:
            paying = Inverse.of(others(paid), validated(features.kinds, paid, rewards).of(features.kinds))
            ridges.append(validated(features.kinds, followed, onward))
            continuing = Inverse.of(others(followed), ridges[-1].of(features.kinds))
            stages.append(Stage(paying, continuing, paying(others(rewards))))
        inverses = [s.continuing if m.followed.any() else s.paying for s, m in zip(stages, moments, strict=True)]
        pieces = pieces.then(lambda piece, _: piece.with_leverage(inverses))
        fitted = FittedQ(stages, pieces.sample.stage_of, features.channels)
        return cls(pieces, fitted, [each.paid for each in moments], [each.followed for each in moments], ridges)

    @property
    def model(self) -> Model:
        return self.pieces.sample.model

    def scores(self, target: Target) -> Scores:
        pieces, fitted, model = self.pieces.then(partial(Guided.of, target)), self.fitted, self.model
        (moves, grams), guided = pieces.total(Guided.moments), pieces.sample
        moves = moves.held_out()
        if not guided.emphasised:
            grams = list(map(extended, self.grams, grams))
        if guided.choices:
            fitted = fitted.with_products(guided.choices, guided.factors)
        for rung in range(_RUNGS + 1):
            if rung or guided.choices or guided.emphasised:
                inverses = (
                    Inverse.of(others(g), _raised(r, rung).of(guided.rows.blocks.kinds))
                    for g, r in zip(grams, self.ridges, strict=True)
                )
                fitted = replace(
                    fitted, stages=[s._replace(continuing=i) for s, i in zip(fitted.stages, inverses, strict=True)]
                )
            visits = fitted.forward(moves)
            if fitted.stable(visits):
                break
        solution = fitted.backward(moves, visits)
        scores = pieces.scores(lambda piece, learned: piece.scores(solution, learned))
        return replace(
            scores,
            strengths=model.strengths(self.pieces.sample.sample),
            figures={**model.figures, **scores.figures, "smoothing": self._smoothing(fitted, grams, visits)},
            settings=model.settings,
            warnings=model.warnings + caveats.UNSTABLE_VALUES.check(10**rung),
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
        return max(map(smoothing, total[: 1 + (len(fitted.stage_of) > 1)], noise))


def _raised(ridges: Ridges, rung: int) -> Ridges:
    kind, raised = np.arange(len(ridges.own)), np.array(ridges)
    raised[:, kind >= KERNEL] *= 10.0**rung
    if rung > _CURVED_RUNGS:
        raised[:, 1:] = np.maximum(raised[:, 1:], 10.0 ** (rung - 2))
    return Ridges(*raised)
