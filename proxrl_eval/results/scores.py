"""What an estimator hands up, before any inference."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Decision
from proxrl_eval.results import diagnostics
from proxrl_eval.results.diagnostics import Diagnostics, Strength, Totals
from proxrl_eval.results.exposure import Spreads

SCORES = ("dr", "is", "reg")
# A recursion that noise makes diverge is held to these, so that it ends finite, with a warning.
MAX_WEIGHT, MAX_VALUE = 1e12, 1e120


class Digest(NamedTuple):
    """All that inference needs of the arrays by step, for a log that is too long to keep them."""

    totals: Totals
    squares: Sequence[Array]  # (episodes,) each, of the weights and of the residuals; none without spreads


@dataclass(frozen=True, eq=False)
class Scores:
    """What one pass over a policy yields. Sampling weights are left out of it, for `Problem.conclude` to apply.

    Attributes:
        forms: `(episodes,)` scores, by the names `"dr"`, `"is"` and `"reg"`.
        weights: `(steps,)`, the weight on each reward.
        fallback: `(steps,)`, the part of it that assumes no confounding.
        strengths: Of the proxies in each proximal solve.
        figures: Further fields of `Diagnostics`.
        settings: What was chosen from the data.
        warnings: Those that the fit itself found.
        sparse: Whether the bridges are tables that the log cannot fill.
        spreads: Of each step's residuals and weights. Without them the result gives no sensitivity bounds.
        digest: Set for a log in many files, whose arrays by step are then only those of a sample.
        decisions: The choices behind `settings`.
        allowance: The bias to allow for, in standard errors of the doubly robust corrections.
    """

    forms: Mapping[str, Array]
    weights: Array
    fallback: Array | None = None
    strengths: Sequence[Strength] = ()
    figures: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[Caveat, ...] = ()
    sparse: bool = False
    spreads: Spreads | None = None
    digest: Digest | None = None
    decisions: tuple[Decision, ...] = ()
    allowance: float = 0.0

    @cached_property
    def totals(self) -> Totals:
        return self.digest.totals if self.digest else Totals.of(self.weights, self.fallback)

    def under(self, weights: Array) -> "Scores":
        """With the weights on the rewards multiplied by the steps' sampling `weights`."""
        fallback = None if self.fallback is None else self.fallback * weights
        return replace(self, weights=self.weights * weights, fallback=fallback)

    def diagnose(self, form: str) -> Diagnostics:
        """The diagnostics, when `form` is the one reported."""
        found = replace(Diagnostics.of_weights(self.weights, self.totals), **self.figures)
        if len(self.forms) > 1:
            means = {name: float(scores.mean()) for name, scores in self.forms.items()}
            found = replace(found, forms=means, form_gap=diagnostics.form_gap(self.forms, form, self.allowance))
        if self.strengths:
            correlations, noise, weak = diagnostics.proxy_strength(self.strengths)
            found = replace(found, canonical_correlations=correlations, noise_correlation=noise, weak_share=weak)
        if self.strengths and self.totals.fallback is not None:
            unresolved = self.totals.fallback / (self.totals.mass or 1.0)
            found = replace(found, unresolved_share=min(unresolved, 1.0))
        return found

    def widened(self) -> "Scores":
        """With an `allowance` for the biases that `figures` expects, which widens the interval. The scores stay."""
        biases = [min(self.figures.get(name) or 0.0, rule.limit) for name, rule in diagnostics.BIASES.items()]
        return replace(self, allowance=math.hypot(*biases))


def episode_scores(first: Array, starts: Array, weights: Array, outcome: Array, rest: Array) -> dict[str, Array]:
    """The three forms of each episode's score, as in Kallus and Uehara (2022).

    Args:
        first: `(episodes,)`, the index of each one's first step; `starts` is the fitted value there.
        weights: `(steps,)`, on each step's `outcome`.
        rest: `(steps,)`, the remainder of each step's doubly robust correction.
    """
    weighted = np.add.reduceat(weights * outcome, first)
    return {"dr": starts + weighted + np.add.reduceat(rest, first), "is": weighted, "reg": starts}
