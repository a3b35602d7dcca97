"""The few lines that open the output of `proxrl evaluate`: who is ahead, and how far to believe it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from proxrl_eval.display.text import figure, scale, span, with_ends
from proxrl_eval.results.comparisons import compare, rank
from proxrl_eval.results.estimate import Estimate, is_by_propensities
from proxrl_eval.results.risks import Ratio

_ROUNDING = 1e-9  # a difference below this share of the scores' size is arithmetic, not evidence


def beyond_noise(difference: Estimate) -> bool:
    low, high = difference.interval()
    return low > 0 or high < 0


def risk_ratio(difference: Estimate) -> Ratio | None:
    return difference.ratio if difference._sides and all(side._trials for side in difference._sides) else None


def same(first: Estimate, second: Estimate) -> bool:
    return bool(abs(first.scores - second.scores).max() <= _ROUNDING * abs(first.scores).max())


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best policy against the next best, or a single policy against the log.

    Attributes:
        rival: The next best policy; `None` for the log.
        margin: The policy's value minus its rival's; `None` when the estimator does not give the log's returns.
        contenders: The other policies that could still be the best, allowing for the number of comparisons.
        lower_is_better: Whether values are costs. They keep their sign, so the leader's margin is then negative.
        remarks: What else a reader must know before believing it.
        is_questioned: Whether a doubt about the table follows the verdict.
    """

    estimates: Mapping[str, Estimate]
    policy: str
    rival: str | None
    margin: Estimate | None
    contenders: tuple[str, ...]
    lower_is_better: bool = False
    remarks: Sequence[str] = ()
    is_questioned: bool = False

    @classmethod
    def of(cls, estimates: Mapping[str, Estimate], lower_is_better: bool = False) -> "Verdict":
        best, *others = rank(estimates, lower_is_better=lower_is_better).places
        rival = others[0].name if others else None
        contenders = tuple(place.name for place in others if place.contender)
        return cls(estimates, best.name, rival, _margin(estimates, best.name, rival), contenders, lower_is_better)

    def margin_in(self, estimates: Mapping[str, Estimate]) -> Estimate | None:
        """The same contest, by another estimator or in a subgroup."""
        return _margin(estimates, self.policy, self.rival)

    @property
    def contest(self) -> str:
        return f"{self.policy} minus {self.rival or 'the log'}"

    @property
    def clear(self) -> bool:
        """Whether the margin is beyond noise."""
        return self.margin is not None and beyond_noise(self.margin) and self.rival not in self.contenders

    @property
    def subject(self) -> Estimate:
        """The figure that the verdict quotes."""
        return self.margin or self.estimates[self.policy]

    @cached_property
    def robustness(self) -> float | None:
        """The share of hidden confounding that would erase the margin, if the estimator can tell."""
        try:
            return self.margin.robustness if self.margin else None
        except ValueError:
            return None

    @property
    def lines(self) -> list[str]:
        lead = self._lead() + " Lower is better." * (self.lower_is_better and not self._of_events)
        if self._of_events and self.rival and not self.lower_is_better:
            lead += " The highest risk is ranked first; if the event is bad, say --lower-is-better."
        ratio = self.margin and not self._level and risk_ratio(self.margin)
        ratios = (
            [f"The risk ratio, {self.policy} over {self.rival or 'the log'}, is {with_ends(ratio)}."] if ratio else []
        )
        return [lead, *ratios, *self.remarks, *self._robustness(), self._warning()]

    @property
    def _of_events(self) -> bool:
        logged = self.estimates[self.policy].logged
        return bool(logged and logged.events)

    def _robustness(self) -> list[str]:
        if self.margin is None or self._level:
            return []
        if all(is_by_propensities(self.estimates[name]) for name in (self.policy, self.rival) if name):
            return ["The recorded propensities leave no room for hidden confounding, if they are right."]
        if self.robustness is None:
            return ["This estimator cannot say how robust that is to hidden confounding."]
        share = f"{100 * self.robustness:.2g}%" if self.robustness < 0.1 else f"{self.robustness:.0%}"
        return [
            f"To erase the difference, a hidden confounder would have to explain {share} of the variation that is "
            "left in both the outcomes and the actions."
        ]

    @property
    def _level(self) -> bool:
        return self.rival is not None and same(self.estimates[self.policy], self.estimates[self.rival])

    def _lead(self) -> str:
        found = self.subject
        interval = f"(95% interval {span(found)})"
        if self.margin is None:
            return f"{self.policy} is worth {figure(found.value, scale(found))} {interval}."
        if self._level:
            return f"{self.policy} and {self.rival} are level: the log cannot tell them apart."
        if found.value < 0:
            low, high = (figure(-end, scale(found)) for end in reversed(found.interval()))
            interval = f"(95% interval {low} to {high})"
        is_behind = found.value > 0 if self.lower_is_better else found.value < 0
        side, noise = "behind" if is_behind else "ahead of", "beyond" if self.clear else "within"
        side = f"has a {'lower' if found.value < 0 else 'higher'} risk than" if self._of_events else f"is {side}"
        lead = (
            f"{self.policy} {side} {self.rival or 'the log'} by {figure(abs(found.value), scale(found))} "
            f"{interval}: {noise} noise"
        )
        if not self.clear and beyond_noise(found):
            return f"{lead}, allowing for {len(self.estimates) - 1} comparisons."
        return lead + (f", but {self.contenders[0]} could be the best." if self.clear and self.contenders else ".")

    def _warning(self) -> str:
        if warnings := self.subject.warnings:
            count = len({warning.code for warning in warnings})
            return f"Warning{f' 1 of {count}' * (count > 1)}: {warnings[0]}"
        # A policy that lost may have lost because its estimate is wrong.
        for name, estimate in self.estimates.items():
            if estimate.warnings:
                return f"Warning for {name}: {estimate.warnings[0]}"
        return "The fit gave no warning, but the table raised a doubt." if self.is_questioned else "No warnings."


def _margin(estimates: Mapping[str, Estimate], policy: str, rival: str | None) -> Estimate | None:
    if rival is not None:
        return compare(estimates[policy], estimates[rival])
    return estimates[policy].improvement() if estimates[policy].logged else None
