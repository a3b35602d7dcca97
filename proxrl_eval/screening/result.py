"""The checks together, and what they found in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.caveats import Caveat
from proxrl_eval.display.page import Page, as_png
from proxrl_eval.display.text import figure, listed, printable
from proxrl_eval.roles.assumptions import breaches, leaks
from proxrl_eval.roles.assumptions.given_away import is_paid_once
from proxrl_eval.roles.columns import Selection
from proxrl_eval.roles.doses import binned
from proxrl_eval.roles.reductions import default_reduction
from proxrl_eval.screening.balance import BALANCED, RARE, Differences, differences, of_logged, propensities
from proxrl_eval.screening.proxies import ProxyCandidate, ProxyFindings, candidates, proxy_findings
from proxrl_eval.screening.rows import MOST_COLUMNS, Screened, choices, effective_size
from proxrl_eval.screening.timing import late_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_NAMED = 8, 4  # of a table, and in a sentence; the JSON has all


class ActionOverlap(NamedTuple):
    """An action's share of the steps, the share at which its chance is `RARE`, and its steps' worth once weighted."""

    action: str
    share: float
    rare: float
    effective_steps: float


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen` found. `print` it, or see `lines`, `blocks`, `undecided` and `plot`."""

    warnings: tuple[Caveat, ...]
    before: Differences
    after: Differences
    overlap: list[ActionOverlap]
    late: list[tuple[str, str]]
    proxies: ProxyFindings | None
    candidates: list[ProxyCandidate]
    _sample: Screened
    _chosen: Screened  # of the steps at which the action could have been another
    _chances: Array
    _notes: list[str]

    def __repr__(self) -> str:
        return "\n".join(map(printable, self.lines))

    @property
    def lines(self) -> list[str]:
        """The findings, the gravest first."""
        late = [f"Ask whether {name!r} was measured after the action: {sign}." for name, sign in self.late]
        found = [*map(str, self.warnings), *late[:_MOST_NAMED], *self._on_weighting(), *self._on_proxies()]
        return found or ["The checks of balance, overlap, timing and proxies found nothing amiss."]

    def _on_weighting(self) -> Iterator[str]:
        if len(self.overlap) < 2:
            yield "Only one action was logged, so there is nothing to compare."
        if thin := [each for each in self.overlap if caveats.UNSUPPORTED_ACTIONS.exceeded(each.rare)]:
            where = listed([f"{each.action!r} at {each.rare:.0%} of the steps" for each in thin], _MOST_NAMED)
            yield f"Overlap is poor, so some outcomes would be guessed. The chance is under {RARE:.0%} for {where}."
        if left := [i for i in np.argsort(-self.after.sizes) if self.after.is_real[i]]:
            names = listed([f"{self._chosen.names[i]!r} ({self.after.sizes[i]:.2f})" for i in left], _MOST_NAMED)
            yield f"Weighting leaves standardised differences above {BALANCED:g}, and beyond noise, in {names}."

    def _on_proxies(self) -> Iterator[str]:
        found, sample = self.proxies, self._sample
        names = [repr(sample.names[i]) for i in np.flatnonzero((sample.role == "proxy") & ~sample.is_marker)]
        if not names:
            yield "No column is a proxy, so an estimate would adjust for the recorded columns and for nothing hidden."
        elif "private" not in sample.role and not sample.step.any():
            yield (
                f"With one step and no private view, the proxies have no second view: "
                f"{listed(names, _MOST_NAMED)}. A column is a proxy unless it is given another role, so mark these as "
                "context, private or ignored."
            )
        elif found is None:
            yield "There are too few steps for so many columns, so the proxies were not judged."
        elif not found.dimensions:
            yield (
                f"The proxies are weak: the two views correlate by {found.strength:.2f}, and unrelated columns would "
                f"reach about {found.noise:.2f}. Confounding may remain."
            )
        elif idle := [repr(each.column) for each in found.links if each.other_view <= each.noise]:
            yield f"These proxies show nothing of the other view, beyond noise: {listed(idle, _MOST_NAMED)}."
        if found and (both := found.exchange) and both.matters:
            yield (
                f"The answer rests on which view the decision-maker could have read. The effect of {both.effect} is "
                f"{figure(*both.as_given)} with the roles as given, and {figure(*both.exchanged)} with the proxies and "
                "the private view exchanged."
            )

    def blocks(self) -> Iterator[tuple[str, list[str], list[list[str]]]]:
        """Short tables, each as its title, its header and its rows."""
        for title, header, rows in self._tables():
            if rows:
                part = f" (the first {_MOST_ROWS} of {len(rows):,})" * (len(rows) > _MOST_ROWS + 1)
                yield title + part, header, rows[:_MOST_ROWS] if part else rows

    def _tables(self) -> Iterator[tuple[str, list[str], list[list[str]]]]:
        rows = [[name, role, f"{before:.2f}", f"{after:.2f}"] for name, role, before, after in self._balance()]
        yield "Balance: standardised differences between actions", ["column", "role", "as logged", "weighted"], rows
        rows = [[each[0], f"{each.share:.1%}", f"{each.rare:.1%}", f"{each[3]:,.0f}"] for each in self.overlap]
        yield "Overlap", ["action", "logged at", f"chance under {RARE:.0%} at", "effective steps, once weighted"], rows
        yield "Columns that may have been measured after the action", ["column", "sign"], [*map(list, self.late)]
        if self.proxies:
            links = sorted(self.proxies.links, key=lambda each: -each.other_view)
            rows = [[*each[:2], *(f"{value:.2f}" for value in each[2:])] for each in links]
            other = "other view" if "private" in self._sample.role else "previous step"
            header = ["column", "role", f"with the {other}", "by chance, up to", "with the action", "with the outcome"]
            yield "Proxies: correlations given the context", header, rows
        if self.proxies and (both := self.proxies.exchange):
            effects = {"as given": both.as_given, "views exchanged": both.exchanged, "all context": both.ordinary}
            rows = [[name, figure(*each), figure(each[1], each[1])] for name, each in effects.items()]
            yield (
                f"The effect of {both.effect} at one step, by linear fits",
                ["roles", "effect", "standard error"],
                rows,
            )
        rows = [[*each[:2], f"{each.shared:.2f}", f"{each.outcome:.2f}"] for each in self.candidates]
        header = ["column", "partner", "correlation with it", "with the outcome"]
        yield "Context that could serve as a proxy, if it is a noisy reading and nobody acted on it", header, rows

    def _balance(self) -> list[tuple[str, str, float, float]]:
        sizes = self.before.sizes.tolist(), self.after.sizes.tolist()
        rows = zip(self._chosen.names, self._chosen.role.tolist(), *sizes, strict=True)
        return sorted(rows, key=lambda row: -max(row[2:]))

    @property
    def undecided(self) -> list[str]:
        """What the data cannot decide, and what the checks left out."""
        found = [
            "Balance on what is recorded says nothing of what is not. These weights use the recorded columns alone.",
            "A rule that a logistic regression cannot follow looks like chance, so overlap may be worse than it seems.",
            "A column that was measured after the action can look just like a confounder. Ask when each was recorded.",
        ]
        if "private" in self._sample.role:
            found.append(
                "Swapped views show only in a large log with several steps, or with more proxies than hidden "
                "dimensions. Otherwise both orders fit equally well, and you must know what the decision-maker read."
            )
        if self.candidates:
            found.append("An exact column that moves both a proxy and the outcome looks just like a further proxy.")
        found.append("No test shows that a proxy went unread, or that the proxies reflect all that was hidden.")
        return found + self._notes

    def plot(self) -> "Figure":
        """Balance before and after weighting, and the overlap of the cross-fitted propensities."""
        from proxrl_eval.screening.picture import plot_balance

        return plot_balance(self._chosen, self._chances, self.before.sizes, self.after.sizes)

    def as_json(self) -> dict[str, Any]:
        proxies = None
        if found := self.proxies:
            exchange = found.exchange and found.exchange._asdict()
            proxies = found._asdict() | {"links": [each._asdict() for each in found.links], "exchange": exchange}
        return {
            "findings": self.lines,
            "warnings": [{"code": each.code, "message": each.message} for each in self.warnings],
            "balance": [dict(zip(("column", "role", "before", "after"), row, strict=True)) for row in self._balance()],
            "overlap": [each._asdict() for each in self.overlap],
            "late": [{"column": name, "sign": sign} for name, sign in self.late],
            "proxies": proxies,
            "candidates": [each._asdict() for each in self.candidates],
            "undecided": self.undecided,
        }

    def add_to(self, page: Page) -> None:
        page.add("h2", "Checks of the log")
        for line in self.lines:
            page.add("p", line, "verdict")
        page.picture(as_png(self.plot()), "Balance before and after weighting, and overlap")
        for title, header, rows in self.blocks():
            page.add("h3", title)
            page.table(header, rows)
        page.add("h3", "What the data cannot decide")
        for line in self.undecided:
            page.add("p", line)


@single_threaded()
def screen(data: Trajectories, seed: int = 0) -> Screening:
    """Check a log before any policy is judged: balance, overlap, columns that came late, and the proxies' roles.

    Steps are pooled, and a large log is sampled. Nothing here changes an estimate.
    """
    steps = (data := binned(data.without_oracle())).steps
    sample, is_choice = Screened.of(data, seed), choices(steps)
    chosen = sample if is_choice.all() else Screened.of(data, seed, is_choice)
    chances, proxies = propensities(chosen, seed), proxy_findings(sample)
    inverse, share = 1 / of_logged(chosen, chances), chosen.weights / chosen.weights.sum()
    overlap = [
        ActionOverlap(name, float(share @ own), float(share @ (chance < RARE)), effective_size(share * inverse * own))
        for name, own, chance in zip(chosen.action_names, chosen.taken.T, chances.T, strict=True)
    ]
    # As in an estimate, weak proxies are not accused: a dimension that they barely show looks like an error.
    roles = default_reduction(data).proxies(data)
    warnings = breaches(data, roles, Selection.fit(steps, roles)) if proxies and proxies.dimensions else leaks(data)
    notes = [f"The tables and plots are of {len(share):,} of the log's steps."] * (len(share) < len(steps.actions))
    if chosen is not sample:
        notes.append(
            "Balance and overlap leave out the steps after an action that the log never changes. The log cannot "
            "value a policy that would change it."
        )
    if steps.n_columns + (0 if steps.private is None else steps.private[0].size) > MOST_COLUMNS:
        notes.append(f"At most {MOST_COLUMNS} of the columns were checked, evenly spaced.")
    given_away = any(each.code == caveats.OUTCOME_GIVEN_AWAY.code for each in warnings)
    late = list(late_columns(chosen, is_paid_once(steps) and not given_away))
    balance = differences(chosen), differences(chosen, inverse)
    return Screening(warnings, *balance, overlap, late, proxies, candidates(sample), sample, chosen, chances, notes)
