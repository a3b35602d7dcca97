"""Comparing policies that were estimated on the same log."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.results.estimate import Estimate, normal_quantile, standard_error


def compare(first: Estimate, second: Estimate) -> Estimate:
    """The first value minus the second, paired by episode, so that noise they share cancels.

    Returns:
        An `Estimate` of the difference, with the warnings of both. Its `ratio` is the first value over the second.
    """
    if (first.gamma, first.horizon) != (second.gamma, second.horizon):
        raise ValueError(
            f"these estimates measure different things: gamma {first.gamma} and horizon {first.horizon}, "
            f"against gamma {second.gamma} and horizon {second.horizon}"
        )
    other_returns = first.logged and second.logged and not np.array_equal(first.logged.returns, second.logged.returns)
    if len(first.scores) != len(second.scores) or other_returns:
        raise ValueError("these estimates come from different logs; a paired comparison needs the same episodes")
    if first.logged and second.logged and not np.array_equal(first.logged.weights, second.logged.weights):  # type: ignore[arg-type]
        raise ValueError("these estimates weight the episodes differently, so they are for different populations")
    warnings = tuple(dict.fromkeys(first.warnings + second.warnings))
    method = ("Difference", first.reduction, first.gamma, first.horizon)
    exposure = first.exposure and second.exposure and first.exposure.minus(second.exposure)
    clusters = _shared_clusters(first, second)
    scores, allowance = first.scores - second.scores, _allowance(first, second)
    found = Estimate(scores, warnings, *method, clusters=clusters, exposure=exposure, allowance=allowance)
    ours, theirs = first._by_horizon, second._by_horizon
    by_horizon = (lambda each: list(map(compare, ours(each), theirs(each)))) if ours and theirs else None
    return replace(found, _sides=(first, second), _by_horizon=by_horizon)


def _allowance(first: Estimate, second: Estimate) -> float:
    """Of the difference. The biases are taken to be as correlated as the scores, so equal policies need none."""
    ours, theirs = first.allowance, second.allowance
    if not (ours and theirs):
        return ours + theirs
    one, other, gap = (standard_error(x, None) for x in (first.scores, second.scores, first.scores - second.scores))
    unlike = max(gap**2 - (one - other) ** 2, 0) / ((one * other) or 1.0)  # twice one minus the correlation
    return float(np.sqrt((ours - theirs) ** 2 + ours * theirs * unlike))


def _shared_clusters(first: Estimate, second: Estimate) -> Array | None:
    if first.clusters is None or second.clusters is None:
        return second.clusters if first.clusters is None else first.clusters
    if not np.array_equal(first.clusters, second.clusters):
        raise ValueError("these estimates group the episodes into different clusters; give both the same")
    return first.clusters


class Place(NamedTuple):
    """One policy in a ranking.

    Attributes:
        behind: Its paired difference from the first.
        contender: Whether it could still be the best, allowing for the number of comparisons.
    """

    name: str
    estimate: Estimate
    behind: Estimate
    contender: bool


@dataclass(frozen=True)
class Ranking:
    """Policies from the best down. The first one's value is optimistic, for it won a contest."""

    places: tuple[Place, ...]

    @property
    def best(self) -> str:
        """The name of the policy with the best estimate."""
        return self.places[0].name

    def __str__(self) -> str:
        from proxrl_eval.display.text import standings

        return standings(self)


def rank(estimates: Mapping[str, Estimate], level: float = 0.95, *, lower_is_better: bool = False) -> Ranking:
    """Order named estimates from one log. `level` holds for all comparisons with the first together (Bonferroni).

    Returns:
        A `Ranking`, which prints as a table.
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise ValueError("rank takes a dict from names to estimates, with at least one entry")
    sign = -1 if lower_is_better else 1
    ordered = sorted(estimates.items(), key=lambda item: -sign * item[1].value)
    normal_quantile(level)  # refuses a bad level before it is adjusted
    each = 1 - (1 - level) / max(len(ordered) - 1, 1)
    gaps = [compare(estimate, ordered[0][1]) for _, estimate in ordered]
    reaches = [max(sign * end for end in gap.interval(each)) >= 0 for gap in gaps]
    return Ranking(tuple(Place(*item, gap, near) for item, gap, near in zip(ordered, gaps, reaches, strict=True)))
