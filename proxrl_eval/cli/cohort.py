"""Who is in the log, and what its values stand for."""

from collections.abc import Iterator

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.fields import IMPUTED, MARKED
from proxrl_eval.cli.sources import Source
from proxrl_eval.display.text import listed
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.roles.doses import binned

_MOST_ACTIONS, _MOST_COLUMNS, _MOST_NAMES = 6, 40, 4


def estimand(source: Source, estimate: Estimate, among: str | None) -> list[str]:
    """A sentence on what the values are, where that is more than the mean return of everyone."""
    labels, logged, end = source.data.labels, estimate.logged, estimate.horizon or source.data.steps.longest
    whom = ""
    if among is not None and logged and logged.members is not None:
        whom = f" among the {logged.members.sum():,} whose first logged action was {among}"
    if not labels.events:
        return [f"Values are means{whom}."] * bool(whom)
    when = f" by time {labels.times[end - 1]}" if len(labels.times) >= end else f" within {end} steps" * (end > 1)
    risk = "discounted risks" if estimate.gamma < 1 else "risks"
    competing = f" {labels.events[1]} is a competing event, which rules it out." if labels.events[1:] else ""
    return [f"Values are {risk} of {labels.events[0]}{when}{whom}, had nobody dropped out.{competing}"]


def unnamed_proxies(source: Source) -> list[str]:
    """What became of the columns that --context passed over."""
    proxies = [name for name, role in source.roles.items() if role.partition(",")[0] == "observation"]
    if not (source.names_context and proxies):
        return []
    return [
        f"The columns that --context does not name became proxies: {listed(proxies, _MOST_NAMES)}. Use --ignore for "
        "any that was measured after the action."
    ]


def cohort(source: Source) -> tuple[str, list[str], list[list[str]]]:
    """The episodes by their first action: how they ended, and how they began. Sampling weights play no part."""
    data = binned(source.data)
    first = data.steps.actions[data.steps.first]
    actions = np.sort(np.argsort(-np.bincount(first), kind="stable")[: min(_MOST_ACTIONS, len(np.unique(first)))])
    groups, labels = [first >= 0, *(first == each for each in actions)], data.labels.actions
    rows = [["episodes", *(f"{own.sum():,}" for own in groups)]]
    for name, values in _described(source):
        is_flag = bool(np.isin(values[~np.isnan(values)], (0, 1)).all())
        rows.append([name, *(_summary(values[own & ~np.isnan(values)], is_flag) for own in groups)])
    title = "The cohort" + ", in a sample of its files" * (source.survey is not None)
    names = [f"first action {labels[each] if labels else each}" for each in actions]
    return f"{title}: count (share), or mean (standard deviation)", ["", "all", *names], rows


def _described(source: Source) -> Iterator[tuple[str, Array]]:
    steps, events, returns = source.data.steps, source.data.labels.events, source.data.steps.returns()
    blank = np.zeros(len(returns), bool) if steps.outcome_missing is None else steps.outcome_missing
    if steps.longest > 1:
        yield "steps followed", 1.0 * steps.lengths
    yield (events[0], returns) if events else ("return", np.where(blank, np.nan, returns))
    if events[1:] and steps.terminated is not None:
        yield events[1], 1.0 * (steps.terminated & (returns == 0))
    if (lost := blank | ((steps.lengths < steps.longest) & ~steps.ended_early)).any():
        yield "dropped out", 1.0 * lost
    opening = as_columns(steps.observations[steps.first])[:, :_MOST_COLUMNS].astype(float)
    if steps.missing is not None:
        opening[np.isin(steps.missing[steps.first, :_MOST_COLUMNS], (MARKED, IMPUTED))] = np.nan
    at = " at the first step" * (steps.longest > 1)
    yield from (
        (name + at, x) for name, x in zip(source.observations, opening.T, strict=False) if np.nan_to_num(x).any()
    )


def _summary(values: Array, is_flag: bool) -> str:
    if not len(values):
        return "-"
    return f"{values.sum():,.0f} ({values.mean():.1%})" if is_flag else f"{values.mean():.4g} ({values.std():.3g})"
