"""What the data says about an estimate, and the warnings that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Record
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.overlap import MIN_STEPS
from proxrl_eval.roles.weights import sampling_weights

# Multiples of the noise level, above which a canonical correlation is probably real, and can be inverted reliably.
REAL, CLEAR = 1.2, 1.7
_WEIGHTS_LACK = 0.25  # of the true weights, which are never linear, in units of their own size
_PAST_SHOWS = 0.25  # the share of a hidden state's effect that the previous step is taken to show
_EXTRAPOLATION = 0.7  # standard errors of bias when the negative weights come to one step of each episode
_SMOOTH_TOLERANCE = 4.0  # times as many unsupported actions may pass where the interval allows for borrowing
# The figures that are biases in standard errors. An interval allows for each up to its rule's limit.
BIASES = {
    "smoothing": caveats.SMOOTHING_BIAS,
    "extrapolation": caveats.EXTRAPOLATION,
    "imbalance": caveats.IMBALANCE,
    "curvature": caveats.CURVED_CONFOUNDING,
}


class Strength(NamedTuple):
    """Of the proxies in each block of a solve."""

    correlations: Array  # (blocks, directions), canonical, without the trivial one
    noise: Array  # (blocks,), what the first would be for unrelated proxies
    weak: Array  # (blocks,), whether they are too weak for the learner
    usage: Array  # (blocks,), how much the target relies on each

    @classmethod
    def of(cls, correlations: Array, noise: float, doubtful: tuple[float, float] = (REAL, CLEAR)) -> "Strength":
        """Of a single block. It is weak when nothing is clear, or a direction lies at `doubtful` noise levels."""
        real, clear = (correlations > level * noise for level in doubtful)
        weak = not clear.any() or (real & ~clear).any()
        return cls(correlations[None], np.array([noise]), np.array([weak]), np.ones(1))


class Totals(NamedTuple):
    """Of the weights on the steps."""

    steps: int
    total: float
    mass: float  # of their sizes
    squares: float
    largest: float
    fallback: float | None  # the mass of the part that assumes no confounding

    @classmethod
    def of(cls, weights: Array, fallback: Array | None = None) -> "Totals":
        size = np.abs(weights)
        sums = weights.sum(), size.sum(), np.einsum("i,i", size, size, dtype=np.float64), size.max(initial=0)
        total, mass, squares, largest = map(float, sums)
        unresolved = None if fallback is None else float(np.abs(fallback).sum())
        return cls(len(size), total, mass, squares, largest, unresolved)

    def plus(self, other: "Totals") -> "Totals":
        sums = self.total + other.total, self.mass + other.mass, self.squares + other.squares
        fallback = None if self.fallback is None else self.fallback + (other.fallback or 0.0)
        return Totals(self.steps + other.steps, *sums, max(self.largest, other.largest), fallback)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """A field is `None`, or empty, where it does not apply to the estimator.

    Attributes:
        effective_sample_size: The number of equally weighted steps that would be as informative.
        max_weight: The largest weight on a step, where the mean absolute weight is 1.
        unsupported_share: The share of the target's actions that the log hardly shows in such a state.
        canonical_correlations: Of the two proxies, strongest first, averaged over where the target goes.
        noise_correlation: What the first of those would be for unrelated proxies.
        weak_share: The share of the target's actions at which the proxies are barely better than noise.
        unresolved_share: The part of the weights that falls back on assuming no confounding.
        forms: The weighting (`is`), regression (`reg`) and doubly robust (`dr`) values.
        form_gap: How far the nearer of `is` and `reg`, or the reported one, lies from `dr`, in standard errors.
        step_shift: How far outcomes differ between steps that were pooled, in standard deviations.
        history_shift: How far outcomes depend on the previous step when no proxies are used, likewise.
        curve_shift: How far outcomes depart from `Linear`'s bridges, likewise.
        belief_shift: How far the past moves the next belief beyond the present one, in so far as values are curved.
        smoothing: The bias to expect from smoothing, in standard errors of the noise alone. The interval holds it.
        extrapolation: Likewise, that from valuing states by a trend through others.
        imbalance: Likewise, that from what the weights leave unbalanced, by a test on held-out steps.
        curvature: Likewise, that from correcting by the hidden state's mean, where values may be curved in it.
        weights: The weight on each step; of a log in many files, on some of them.
        hidden_dimensions: How many dimensions of the hidden state `Belief` found.
        loadings: Each proxy's correlation with each of them, given the context.
        explained: The share of each one's variance that the belief explains, given the context.
    """

    effective_sample_size: float
    max_weight: float
    weights: Array = field(repr=False)
    unsupported_share: float | None = None
    canonical_correlations: tuple[float, ...] = ()
    noise_correlation: float | None = None
    weak_share: float | None = None
    unresolved_share: float | None = None
    forms: Mapping[str, float] = field(default_factory=dict)
    form_gap: float | None = None
    step_shift: float | None = None
    history_shift: float | None = None
    smoothing: float | None = None
    hidden_dimensions: int | None = None
    loadings: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    explained: tuple[float, ...] = ()
    extrapolation: float | None = None
    imbalance: float | None = None
    curvature: float | None = None
    belief_shift: float | None = None
    curve_shift: float | None = None

    @classmethod
    def of_weights(cls, weights: Array, totals: Totals | None = None) -> "Diagnostics":
        """With `totals`, the `weights` may be only some of them."""
        steps, total, mass, squares, largest, _ = totals or Totals.of(weights)
        if not mass:
            return cls(0.0, 0.0, weights)
        return cls(total**2 / (squares or 1.0), largest * steps / mass, weights / (mass / steps))


def count_clear(correlations: Array, threshold: float, record: Record) -> int:
    """How many of some canonical `correlations`, strongest first, stand for a dimension of the hidden state."""
    for count, each in enumerate(correlations):
        name = f"canonical correlation {count + 1} of the proxies"
        if not record.exceeds(name, each, threshold, "it is a dimension of the hidden state", "the rest are noise"):
            return count
    return len(correlations)


def share(mass: Array, where: Array) -> float:
    total = float(mass.sum())
    return float(np.vdot(mass, where)) / total if total else 0.0


def proxy_strength(strengths: Sequence[Strength]) -> tuple[tuple[float, ...], float, float]:
    """The correlations, their noise level and the weak share, averaged over where the target goes."""
    correlations, noise, weak, usage = map(np.concatenate, zip(*strengths, strict=True))
    if not usage.any() or not correlations.size:
        return (), 0.0, 1.0
    means = np.average(np.minimum(correlations, 1), 0, usage)
    return tuple(map(float, means)), float(np.average(noise, weights=usage)), share(usage, weak)


def form_gap(forms: Mapping[str, Array], reported: str, allowance: float) -> float:
    """The doubly robust value is wrong only if both bridges are, so the nearer form counts, or the reported one."""
    robust = forms["dr"]
    floor = 1e-3 * max(float(np.abs(robust).mean()), 1e-300)  # for a constant reward, whose scores have no noise
    gaps, spread = {"dr": 0.0}, float(robust.std())
    allowed = allowance and allowance * float((robust - forms["reg"]).std())
    for name in forms.keys() - gaps.keys():
        apart = forms[name] - robust
        noise = np.hypot(max(spread, float(apart.std())), allowed) / np.sqrt(len(robust))
        gaps[name] = abs(float(apart.mean()) / max(float(noise), floor))
    return max(min(gaps["is"], gaps["reg"]), gaps[reported])


def smoothing(total: float, noise: float) -> float:
    """The bias to expect from a ridge or a kernel, in standard errors.

    Taken as a prior, it gives the value's error the variance `total`: the target's visits times their weights. The
    scores show only the part `noise`, the sum of the squared weights. The rest comes from borrowing.
    """
    return float(np.sqrt(max(total / noise - 1, 0))) if noise > 0 else 0.0


def extrapolation(cells: Cells, *weights: Array) -> float:
    """The bias to expect from what a fit cannot represent, in standard errors, from any of its `weights` on the steps.

    True weights are never negative, so the negative part measures what the fitted ones lack. It meets what the fitted
    values lack, which validation leaves at the level of the noise.
    """
    negative = max(-float(each.clip(max=0) @ sampling_weights(cells.steps)) for each in weights)
    return _EXTRAPOLATION * float(np.sqrt(abs(negative) / cells.starts.sum()))


def warnings(found: Diagnostics, steps: int, sparse: bool, leverage: float) -> tuple[Caveat, ...]:
    """
    Args:
        steps: How many have weights.
        sparse: Whether the estimator used tables which the log cannot fill.
        leverage: The bias, in standard errors, for each unit of a confounder's share of outcomes and actions.
    """
    unsupported = caveats.SPARSE_TABLES if sparse else caveats.UNSUPPORTED_ACTIONS
    if found.smoothing is not None:
        unsupported = replace(unsupported, limit=_SMOOTH_TOLERANCE * unsupported.limit)
    by_step, by_past, by_belief = (x or 0.0 for x in (found.step_shift, found.history_shift, found.belief_shift))
    return (
        *caveats.LOW_EFFECTIVE_SAMPLE.check(found.effective_sample_size),
        *caveats.EXTREME_WEIGHT.check(found.max_weight / steps),
        *unsupported.check(found.unsupported_share, steps=MIN_STEPS),
        *(caveat for name, rule in BIASES.items() for caveat in rule.check(getattr(found, name))),
        *(caveats.WEAK_PROXIES.check(found.weak_share) or caveats.UNRESOLVED_CONFOUNDING.check(found.unresolved_share)),
        *caveats.FORMS_DISAGREE.check(found.form_gap),
        *caveats.STEPS_DIFFER.check(leverage * by_step**2, shift=by_step),
        *caveats.HIDDEN_STATE.check(leverage * by_past**2 / _PAST_SHOWS, shift=by_past),
        *caveats.ROUGH_BELIEF.check(leverage * by_belief**2),
        *caveats.NONLINEAR_VALUES.check(leverage * (found.curve_shift or 0.0) * _WEIGHTS_LACK, shift=found.curve_shift),
    )
