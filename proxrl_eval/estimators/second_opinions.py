"""What both proximal estimators do around a fit: average over imputations, and heed recorded propensities."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxrl_envs.policies.protocol import Policy
from proxrl_eval import caveats
from proxrl_eval.decisions import Record
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.estimators.subgroups import Where
from proxrl_eval.results.comparisons import compare
from proxrl_eval.results.dose_response import DoseResponse
from proxrl_eval.results.estimate import Estimate, standard_error

_MOST_NOISE = 4.0  # times the proximal standard error, which importance sampling may have and still be preferred


@dataclass(frozen=True, eq=False)
class Imputed:
    """A fit to each imputation of a log's blank context."""

    fits: Sequence[Any]

    def estimate(self, policy: Policy, where: Where | None = None, **more: Any) -> Estimate:
        """The mean over the imputations, whose spread joins the allowance by the rules of Rubin (1987)."""
        found: list[Estimate] = [fitted.estimate(policy, where, **more) for fitted in self.fits]
        curves = [each._by_horizon for each in found if each._by_horizon]

        def by_horizon(horizons: Sequence[int]) -> list[Estimate]:
            return list(map(self._pooled, zip(*(curve(horizons) for curve in curves), strict=True)))

        return replace(self._pooled(found), _by_horizon=by_horizon if curves else None)

    def dose_response(self, doses: Sequence[float] | None = None, dimension: int = 0) -> DoseResponse:
        return DoseResponse.of(self.estimate, self.fits[0].problem.data, doses, dimension)

    @staticmethod
    def _pooled(found: Sequence[Estimate]) -> Estimate:
        scores, count = np.mean([each.scores for each in found], 0), len(found)
        # Five draws show their spread only roughly, hence the factor of Student's distribution.
        between = np.var([each.value for each in found], ddof=1) * (1 + 1 / count) * (count - 1) / (count - 3)
        total = np.mean([each.stderr**2 for each in found]) + between
        allowance = math.sqrt(max(total - standard_error(scores, found[0].clusters) ** 2, 0))
        codes = [warning.code for each in found for warning in each.warnings]
        usual = {w.code: w for each in found for w in each.warnings if 2 * codes.count(w.code) > count}
        settings = {**found[0].settings, "imputations": count}
        return replace(found[0], scores=scores, allowance=allowance, warnings=(*usual.values(),), settings=settings)


def over_imputations(problem: Problem, fit: Callable[[Problem], Any]) -> Any:
    """`fit` of the problem; or if it has context to draw, an `Imputed`."""
    fits = [fit(each) for each in problem._imputations()]
    return Imputed(fits) if len(fits) > 1 else fits[0]


def with_propensities(problem: Problem, result: Estimate, policy: Policy, where: Where | None, free: bool) -> Estimate:
    """Recorded propensities remove even hidden confounding, at a variance that compounds over the steps.

    If the choice is `free`, importance sampling takes the result's place where that variance is small, or the two
    disagree. Otherwise it is a check.
    """
    if problem.data.steps.propensities is None:
        return result
    sampled, unreached = problem._importance_sampling(policy, where)
    record, name = Record(), "share of the policy's steps that recorded propensities cannot reach"
    if record.exceeds(name, unreached, caveats.CUT_OFF_EPISODES.limit, "they are not used", "they can be used"):
        return replace(result, decisions=(*result.decisions, *record))
    gap, noise = compare(result, sampled), sampled.stderr / (result.stderr or 1e-300)
    apart = abs(gap.value) / (gap.stderr + 1e-9 * abs(result.value) or 1.0)
    rule, choices = caveats.PROPENSITIES_DISAGREE, ("they are too noisy to lead", "they give the estimate")
    if free and (
        not record.exceeds("their standard error, over the proximal one", noise, _MOST_NOISE, *choices)
        or record.exceeds("their distance from it", apart, rule.limit, "they give the estimate", "it stands")
    ):
        return replace(sampled, decisions=(*result.decisions, *record))
    warnings = result.warnings + rule.check(apart, value=sampled.value)
    return replace(result, warnings=warnings, decisions=(*result.decisions, *record))
