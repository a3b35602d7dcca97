"""Results in words."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from proxrl_eval.results.comparisons import Ranking
from proxrl_eval.results.diagnostics import BIASES, Diagnostics
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.risks import Ratio

FORMS = {"is": "weighting", "reg": "regression", "dr": "doubly robust"}
_MOST_DIMENSIONS, _MOST_PROXIES = 4, 4  # in words; the plot and the diagnostics hold more


def printable(text: str) -> str:
    """Users' text with its control characters spelled out."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda match: ascii(match[0])[1:-1], text)


def figure(value: float, stderr: float) -> str:
    """As many decimals as show two digits of the standard error."""
    if stderr <= 1e-9 * abs(value) or not 1e-9 < stderr < 1e9:
        return f"{value:.6g}"
    return f"{value:.{max(1 - math.floor(math.log10(stderr)), 0)}f}"


def scale(estimate: Estimate) -> float:
    """The standard error; or what the interval implies, where no events leave that far too small."""
    low, high = estimate.interval()
    return estimate.stderr if high - low < 30 * estimate.stderr else (high - low) / 4


def span(estimate: Estimate) -> str:
    """The ends of the 95% interval."""
    return " to ".join(figure(end, scale(estimate)) for end in estimate.interval())


def with_interval(estimate: Estimate) -> str:
    return f"{figure(estimate.value, scale(estimate))}  (95% interval {span(estimate)})"


def with_ends(ratio: Ratio) -> str:
    value, low, high = (f"{each:.3g}".replace("inf", "infinity") for each in (ratio.value, *ratio.interval()))
    return f"{value} (95% interval {low} to {high})"


def compact(estimate: Estimate) -> str:
    """For a table whose title says that the intervals are 95%."""
    return f"{figure(estimate.value, scale(estimate))} ({span(estimate)})"


def rows(estimate: Estimate) -> Iterator[tuple[str, str]]:
    """The report as `(label, text)`, apart from the warnings."""
    yield "value", with_interval(estimate)
    if estimate.logged:
        yield "over the log", with_interval(estimate.improvement())
    horizon = f", horizon {estimate.horizon}, gamma {estimate.gamma:g}" if estimate.horizon else ""
    yield "data", f"{len(estimate.scores):,} episodes{horizon}"
    if estimate.reduction:
        yield "reduction", repr(estimate.reduction)
    yield from _setting_rows(estimate.settings)
    if estimate.diagnostics:
        yield from _diagnostic_rows(estimate.diagnostics, estimate.stderr)
    for note in estimate.logged.notes if estimate.logged else ():
        yield "note", note


def decision_rows(estimate: Estimate) -> list[list[str]]:
    """A row for each choice that was made from the log: what was measured, its figure, the threshold and the choice."""
    return [[each.name, f"{each.statistic:.4g}", f"{each.threshold:.4g}", each.chosen] for each in estimate.decisions]


def _setting_rows(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A switch is named when it is on. The reason and the hidden dimensions have rows of their own."""
    shown = [
        name.replace("_", " ") if value is True else f"{name} {_brief(value)}"
        for name, value in settings.items()
        if value is not False and name not in ("reason", "hidden_dimensions")
    ]
    if shown:
        yield "settings", ", ".join(shown)
    if "reason" in settings:
        yield "reason", str(settings["reason"])


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{min(value):.3g} to {max(value):.3g}" if len(value) > 2 else " by ".join(map(_brief, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _diagnostic_rows(found: Diagnostics, stderr: float) -> Iterator[tuple[str, str]]:
    if found.canonical_correlations:
        strongest = ", ".join(f"{value:.2f}" for value in found.canonical_correlations[:4])
        yield (
            "proxies",
            f"their canonical correlations are {strongest}; chance would give {found.noise_correlation:.2f}",
        )
    yield from _belief_rows(found)
    yield (
        "weights",
        f"worth {found.effective_sample_size:,.0f} equal steps; the largest is {found.max_weight:.1f} times the mean",
    )
    if found.unsupported_share is not None:
        yield "support", f"{found.unsupported_share:.1%} of the policy's actions are seldom logged in such states"
    if found.forms:
        yield "three ways", ", ".join(f"{FORMS[name]} {figure(value, stderr)}" for name, value in found.forms.items())
    if found.step_shift is not None:
        yield "pooling", f"the steps share one fit; their outcomes differ by {found.step_shift:.2f} standard deviations"
    if found.history_shift is not None:
        yield "the past", f"shifts outcomes by {found.history_shift:.2f} standard deviations"
    if expected := [f"{size:.1f} from {name}" for name in BIASES if (size := getattr(found, name) or 0) >= 0.05]:
        yield "expected bias", f"in standard errors, for which the interval was widened: {', '.join(expected)}"


def _belief_rows(found: Diagnostics) -> Iterator[tuple[str, str]]:
    if (size := found.hidden_dimensions) is None:
        return
    if not size:
        yield "hidden state", "no dimension found"
        return
    shares = listed([f"{share:.0%}" for share in found.explained], _MOST_DIMENSIONS)
    yield "hidden state", f"{size} dimension{'s' * (size > 1)}, of which the belief explains {shares}"
    for dimension in range(min(size, _MOST_DIMENSIONS)):
        strongest = sorted(found.loadings.items(), key=lambda item: -abs(item[1][dimension]))
        named = [f"{printable(name)} {loadings[dimension]:.2f}" for name, loadings in strongest]
        yield "loadings" + f" {dimension + 1}" * (size > 1), listed(named, _MOST_PROXIES)


def listed(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + f", and {len(items) - most:,} more" * (len(items) > most)


def describe(estimate: Estimate) -> str:
    warnings = [("warning", str(warning)) for warning in estimate.warnings] or [("warnings", "none")]
    lines = [
        textwrap.fill(text, 100, initial_indent=f"  {label:<14}", subsequent_indent=" " * 16)
        for label, text in [*rows(estimate), *warnings]
    ]
    return "\n".join([estimate.estimator, *lines])


def brief(estimate: Estimate) -> str:
    codes = [warning.code for warning in estimate.warnings]
    return f"Estimate(value={figure(estimate.value, estimate.stderr)}, stderr={estimate.stderr:.2g}, warnings={codes})"


def standings(ranking: Ranking) -> str:
    width = max(len(str(place.name)) for place in ranking.places)
    lines = []
    for number, (name, estimate, behind, contender) in enumerate(ranking.places, 1):
        verdict = "" if number == 1 else f"{abs(behind.value):.3g} behind, {'within noise' if contender else 'clearly'}"
        codes = "".join(f" [{warning.code}]" for warning in estimate.warnings)
        lines.append(f"{number:>2}. {name!s:<{width}}  {with_interval(estimate)}  {verdict}{codes}")
    return "\n".join(line.rstrip() for line in lines)
