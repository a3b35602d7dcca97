"""What an estimator hands up, before any inference."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.results import diagnostics
from proxrl_eval.results.diagnostics import Diagnostics, Strength
from proxrl_eval.results.exposure import Spreads

SCORES = ("dr", "is", "reg")
# A recursion that noise makes diverge is held to these, so that it ends finite, with a warning.
MAX_WEIGHT, MAX_VALUE = 1e12, 1e120


@dataclass(frozen=True, eq=False)
class Scores:
    """What one pass over a policy yields.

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

    def diagnose(self, form: str) -> Diagnostics:
        found = replace(Diagnostics.of_weights(self.weights), **self.figures)
        if len(self.forms) > 1:
            means = {name: float(scores.mean()) for name, scores in self.forms.items()}
            found = replace(found, forms=means, form_gap=diagnostics.form_gap(self.forms, form))
        if self.strengths:
            correlations, noise, weak = diagnostics.proxy_strength(self.strengths)
            found = replace(found, canonical_correlations=correlations, noise_correlation=noise, weak_share=weak)
        if self.strengths and self.fallback is not None:
            unresolved = float(np.abs(self.fallback).sum()) / (float(np.abs(self.weights).sum()) or 1.0)
            found = replace(found, unresolved_share=min(unresolved, 1.0))
        return found

    def widened(self) -> "Scores":
        """With the doubly robust corrections spread out, so that the interval holds the expected biases as well."""
        rules = {"smoothing": caveats.SMOOTHING_BIAS, "extrapolation": caveats.EXTRAPOLATION}
        biases = [min(self.figures.get(name) or 0.0, rule.limit) for name, rule in rules.items()]
        corrections = self.forms["dr"] - self.forms["reg"]
        extra = (math.hypot(1, *biases) - 1) * (corrections - corrections.mean())
        return replace(self, forms={**self.forms, "dr": self.forms["dr"] + extra})
