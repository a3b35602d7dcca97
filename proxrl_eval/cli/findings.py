"""What `proxrl evaluate` found, for a terminal, as JSON and as a page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from proxrl_envs._util.words import BINNED_PROPOSALS
from proxrl_eval.cli.cohort import cohort, estimand, unnamed_proxies
from proxrl_eval.cli.output import paragraph, print_table, say
from proxrl_eval.cli.sources import Source
from proxrl_eval.cli.subgroups import SubgroupRow
from proxrl_eval.cli.twins import SecondOpinion
from proxrl_eval.cli.verdict import Verdict, beyond_noise, risk_ratio, same
from proxrl_eval.display import text as report
from proxrl_eval.display.curves import curve_table, plot_curves
from proxrl_eval.display.page import Page, as_png
from proxrl_eval.results.comparisons import Ranking, compare, rank
from proxrl_eval.results.curves import Curve
from proxrl_eval.results.dose_response import DoseResponse
from proxrl_eval.results.estimate import Bounds, Estimate, is_by_propensities
from proxrl_eval.results.exposure import Shares
from proxrl_eval.roles.reductions import NoProxy, TwoViews
from proxrl_eval.screening import screen

Block = tuple[str, list[str], list[list[str]]]  # a title, a header and rows
_MAX_LISTED, _MOST_HORIZONS = 60, 10
_PLOTTED_SHARES = Shares(0.03, 0.03)  # only a mark on the contours, when the user names none


def brief(estimate: Estimate) -> dict[str, Any]:
    warnings = [asdict(warning) for warning in estimate.warnings]
    found = {"value": estimate.value, "stderr": estimate.stderr, "interval": estimate.interval(), "warnings": warnings}
    ratio = risk_ratio(estimate)
    return found | ({"ratio": {"value": ratio.value, "interval": ratio.interval()}} if ratio else {})


def _curve(curve: Curve) -> dict[str, Any]:
    low, high = curve.band()
    columns = {"horizon": curve.horizons, "time": curve.times, "value": curve.values, "low": low, "high": high}
    return {name: np.asarray(each).tolist() for name, each in (columns | {"logged": curve.logged}).items()}


def _gap(estimate: Estimate, ordinary: Estimate | None) -> Estimate | None:
    """The estimate minus the ordinary one, if they differ and can be paired."""
    if ordinary is None:
        return None
    try:
        gap = compare(estimate, ordinary)
    except ValueError:  # a user's estimator need not state its horizon, or score every episode
        return None
    return None if same(estimate, ordinary) else gap


def _against(estimate: Estimate, ordinary: Estimate | None) -> dict[str, Any] | None:
    if ordinary is None:
        return None
    gap = _gap(estimate, ordinary)
    return brief(ordinary) | {"gap": brief(gap) | {"beyond_noise": beyond_noise(gap)} if gap else None}


def _judged(gap: Estimate) -> str:
    return f"{report.compact(gap)}, {'beyond' if beyond_noise(gap) else 'within'} noise"


def _ordinary_rows(estimate: Estimate, ordinary: Estimate | None) -> Iterator[list[str]]:
    if ordinary:
        yield ["ordinary", report.with_interval(ordinary) + ", which ignores hidden confounding"]
    if gap := _gap(estimate, ordinary):
        yield ["minus ordinary", _judged(gap)]


def _bounds_row(name: str, bounds: Bounds) -> list[str]:
    pairs = (bounds.low, bounds.high), bounds.interval()
    return [name, *(" to ".join(report.figure(end, bounds.estimate.stderr) for end in pair) for pair in pairs)]


def codes(*estimates: Estimate) -> str:
    return ", ".join(dict.fromkeys(warning.code for estimate in estimates for warning in estimate.warnings))


def how_it_was_read(source: Source) -> Iterator[Block]:
    data, outline, (shortest, longest) = source.data, source.data.steps.outline, source.lengths
    rows = [
        ["episodes", f"{outline.n_episodes:,}, with {outline.n_steps:,} steps"],
        ["lengths", f"{shortest:,} to {longest:,}, mean {outline.n_steps / outline.n_episodes:.3g}"],
        ["actions", ", ".join(source.described_actions)],
    ]
    if source.clusters:
        rows.insert(1, ["clusters", f"{source.clusters:,}"])
    yield f"Read {source.name}", [], rows + [["note", note] for note in source.notes]
    by_role: dict[str, list[str]] = {}
    for name, role in source.roles.items():
        by_role.setdefault(role, []).append(name)
    rows = [[role, ", ".join(names)] for role, names in by_role.items()]
    if encoded := data.labels.observations:
        more = f", and {len(encoded) - _MAX_LISTED:,} more" * (len(encoded) > _MAX_LISTED)
        rows.append(["a policy sees", ", ".join(encoded[:_MAX_LISTED]) + more])
    yield "Columns", [], rows


@dataclass(frozen=True, eq=False)
class Findings:
    source: Source
    estimates: dict[str, Estimate]
    ordinary: dict[str, Estimate]
    subgroups: Sequence[SubgroupRow]
    shares: Shares | None
    lower_is_better: bool = False
    twin: SecondOpinion | None = None
    among: str | None = None
    curves: Mapping[str, Curve] = field(default_factory=dict)
    dose_response: DoseResponse | None = None

    @cached_property
    def verdict(self) -> Verdict:
        remarks = [*estimand(self.source, self.first, self.among), *unnamed_proxies(self.source)]
        remarks += [BINNED_PROPOSALS] * (BINNED_PROPOSALS in self.source.notes)
        verdict = Verdict.of(self.estimates, self.lower_is_better)
        return replace(verdict, remarks=remarks, is_questioned=bool(self.source.alerts))

    @cached_property
    def ranking(self) -> Ranking:
        return rank(self.estimates, lower_is_better=self.lower_is_better)

    @property
    def _ordinary_margin(self) -> Estimate | None:
        return self.verdict.margin_in(self.ordinary) if self.ordinary else None

    @property
    def first(self) -> Estimate:
        """For what all the estimates share."""
        return next(iter(self.estimates.values()))

    @property
    def notes(self) -> list[str]:
        own = (note for each in self.estimates.values() if each.logged for note in each.logged.notes)
        return [*self.source.notes, *dict.fromkeys(own)]

    @property
    def brief_assumption(self) -> str:
        if self.first.reduction is None or isinstance(self.first.reduction, NoProxy):
            return f"Assumption: {self.assumption}"
        return "Assumption: whoever chose the actions did not read the proxies. Mark what they read with --context."

    @property
    def assumption(self) -> str:
        reduction = self.first.reduction
        if reduction is None:
            return "This estimator does not state its assumptions."
        if is_by_propensities(self.first):
            return "The recorded propensities are the true chances of the logged actions, given all that chose them."
        if isinstance(reduction, NoProxy):
            return (
                "The values are adjusted for the recorded columns, and those hold everything that the logged actions "
                "were chosen on. Confounding by anything else would remain."
            )
        proxy = "the private columns" if isinstance(reduction, TwoViews) else "the earlier steps"
        return (
            "The observation columns that are not context are noisy readings of a hidden state, and whoever chose the "
            f"actions did not read them. Given that state and the context, {proxy} say nothing more about those "
            "readings, the reward or what follows; and both are rich enough to tell the hidden states apart. The data "
            "cannot test this. A column that the logged actions were chosen on must be marked with --context."
        )

    def _rows(self, name: str) -> list[list[str]]:
        rows = [list(row) for row in report.rows(self.estimates[name])]
        rows[2:2] = _ordinary_rows(self.estimates[name], self.ordinary.get(name))
        return rows

    def _warnings(self, name: str) -> list[str]:
        estimate = self.estimates[name]
        own = dict.fromkeys((estimate.improvement() if estimate.logged else estimate).warnings)
        twins = self.twin.estimates[name].warnings if self.twin else ()
        return [*map(str, own), *(f"For the twin: {warning}" for warning in twins if warning not in own)]

    def _differences(self) -> Iterator[tuple[str, str, Estimate, Estimate | None]]:
        """Each policy minus the last, by the chosen estimator and by the ordinary one."""
        *others, last = self.estimates
        for name in others:
            ordinary = compare(self.ordinary[name], self.ordinary[last]) if self.ordinary else None
            yield name, last, compare(self.estimates[name], self.estimates[last]), ordinary

    def values(self) -> Block:
        estimates = self.estimates
        columns = {"risk" if self.source.data.labels.events else "value": estimates}
        if all(estimate.logged for estimate in estimates.values()):
            columns["over the log"] = {name: estimate.improvement() for name, estimate in estimates.items()}
        if self.ordinary and self.ordinary is not estimates:
            columns["ordinary value"] = self.ordinary
        rows = [[name, *(report.compact(column[name]) for column in columns.values())] for name in estimates]
        return f"By {self.first.estimator}, with 95% intervals", ["policy", *columns], rows

    def _comparisons(self) -> Iterator[Block]:
        if len(self.estimates) > 1:
            rows = [
                [name, report.with_interval(estimate), report.with_interval(behind) if place else "best"]
                for place, (name, estimate, behind, _) in enumerate(self.ranking.places)
            ]
            title = f"Ranking{', lowest first' * self.lower_is_better} (the best one's value is optimistic)"
            yield title, ["policy", "value", "difference from the best"], rows
        for first, second, difference, ordinary in self._differences():
            rows = [["difference", report.with_interval(difference)], *_ordinary_rows(difference, ordinary)]
            if ratio := risk_ratio(difference):
                rows.insert(1, ["risk ratio", report.with_ends(ratio)])
            if difference.warnings:
                rows.append(["warnings", codes(difference)])
            yield f"Difference: {first} minus {second}", [], rows

    def remarks(self) -> list[str]:
        """What ignoring confounding would have made of the verdict, when that differs."""
        verdict, ordinary = self.verdict, self._ordinary_margin
        if not (verdict.margin and ordinary and (gap := _gap(verdict.margin, ordinary))):
            return []
        return [
            f"Ignoring hidden confounding, {verdict.contest} is {report.compact(ordinary)}.",
            f"The verdict's figure differs from that ordinary one by {_judged(gap)}.",
        ]

    def extras(self, full: bool = True) -> Iterator[Block]:
        """The tables that a flag asked for. Unless `full`, they keep to the verdict's figure."""
        verdict = self.verdict
        if self.curves:
            title = "At each horizon, with 95% bands that hold at all of them at once"
            yield title, *curve_table(self.curves, None if full else _MOST_HORIZONS)
        if self.twin:
            pairs = {name: (own, self.twin.estimates[name]) for name, own in self.estimates.items()}
            if verdict.margin and (margin := verdict.margin_in(self.twin.estimates)):
                pairs[verdict.contest] = verdict.margin, margin
            rows = [[name, *map(report.compact, pair), codes(pair[1]) or "none"] for name, pair in pairs.items()]
            header = ["", self.first.estimator, "twin", "the twin's warnings"]
            yield "Beside a twin of the log, with 95% intervals", header, rows
            if full:
                yield "The twin beside held-out episodes", ["", "held out", "twin"], self.twin.check.rows()
        if shares := self.shares:
            bounded = list(self.estimates.items()) if full or not verdict.margin else []
            bounded += [(verdict.contest, verdict.margin)] if verdict.margin else []
            title = f"With a hidden confounder that explains {100 * shares.outcome:g}% of outcomes and "
            rows = [_bounds_row(name, estimate.sensitivity(**shares._asdict())) for name, estimate in bounded]
            yield f"{title}{100 * shares.action:g}% of actions", ["", "bounds", "95% interval"], rows
        if self.subgroups:
            column, names = self.subgroups[0].column, list(self.estimates) if full or not verdict.margin else []
            figures = [*names, verdict.contest] if verdict.margin else names
            rows = [self._subgroup_row(group, names, len(figures)) for group in self.subgroups]
            yield f"By {column} at the first step, with 95% intervals", [column, "episodes", *figures, "warnings"], rows

    def _subgroup_row(self, group: SubgroupRow, names: list[str], n_figures: int) -> list[str]:
        row = [group.label, f"{group.episodes:,}"]
        if group.note:
            return [*row, *["-"] * n_figures, group.note]
        figures = [group.estimates[name] for name in names]
        if margin := self.verdict.margin_in(group.estimates):
            figures.append(margin)
        return [*row, *map(report.compact, figures), codes(*figures) or "none"]

    def show_verdict(self) -> None:
        for number, line in enumerate(self.verdict.lines):
            paragraph(line, "" if number else "bold")
        for alert in self.source.alerts:
            paragraph(alert, "yellow")
        say()

    def show(self) -> None:
        self.show_verdict()
        for block in how_it_was_read(self.source):
            print_table(*block)
        for name, estimate in self.estimates.items():
            warnings = [["warning", text] for text in self._warnings(name)] or [["warnings", "none"]]
            print_table(f"Policy {name}, by {estimate.estimator}", [], self._rows(name) + warnings)
            if rows := report.decision_rows(estimate):
                print_table(f"Decisions for {name}", ["measured", "figure", "threshold", "so"], rows)
        for block in (*self._comparisons(), *self.extras()):
            print_table(*block)
        say("Assumption", "bold")
        say(self.assumption)

    def save(self, path: str) -> None:
        page = Page(f"Policy evaluation on {self.source.name}")
        for line in self.verdict.lines:
            page.add("p", line, "verdict")
        for alert in self.source.alerts:
            page.add("p", alert, "warning")
        if remarks := self.remarks():
            page.add("p", " ".join(remarks))
        page.section(*cohort(self.source))
        page.section(*self.values())
        if self.curves:
            event = self.source.data.labels.events[:1]
            picture = plot_curves(self.curves, f"risk of {event[0]}" if event else "")
            page.picture(as_png(picture), "Each policy's curve, beside the log's")
        if self.dose_response:
            page.picture(as_png(self.dose_response.plot()), "The value of each constant dose")
        for block in (*self._comparisons(), *self.extras()):
            page.section(*block)
        for name in self.estimates:
            for text in self._warnings(name):
                page.add("p", f"For {name}: {text}", "warning")
        page.add("h2", "Assumption")
        page.add("p", self.assumption)
        if margin := self.verdict.margin if self.verdict.robustness is not None else None:
            shares = self.shares or _PLOTTED_SHARES
            page.add("h2", f"Sensitivity of {self.verdict.contest}")
            page.picture(as_png(margin.sensitivity(**shares._asdict()).plot()), "The bound under hidden confounding")
        screen(self.source.data).add_to(page)
        if self.twin:
            page.add("h2", "The twin's check")
            page.picture(as_png(self.twin.check.plot()), "Held-out episodes beside simulated ones")
        for block in how_it_was_read(self.source):
            page.section(*block)
        with page.folded("The estimator's settings and diagnostics"):
            for name, estimate in self.estimates.items():
                page.section(f"Policy {name}, by {estimate.estimator}", [], self._rows(name))
                page.picture(as_png(estimate.plot()), f"Diagnostics of {name}")
        page.save(path)

    def _bounded(self, estimate: Estimate) -> dict[str, Any]:
        """With its bounds, if they were asked for."""
        if self.shares is None:
            return brief(estimate)
        shares = self.shares._asdict()
        bounds = estimate.sensitivity(**shares)
        found = {"low": bounds.low, "high": bounds.high, "interval": bounds.interval()}
        return brief(estimate) | {"sensitivity": shares | found}

    def _policy(self, name: str) -> dict[str, Any]:
        estimate = self.estimates[name]
        found = estimate.diagnostics
        diagnostics = {key: item for key, item in vars(found).items() if key != "weights"} if found else None
        ordinary = _against(estimate, self.ordinary.get(name))
        return {
            "policy": name,
            **self._bounded(estimate),
            "improvement": self._bounded(estimate.improvement()) if estimate.logged else None,
            "ordinary": ordinary,
            "unconfounded": ordinary,  # the key's earlier name
            "diagnostics": diagnostics,
            "decisions": [asdict(each) for each in estimate.decisions],
            **({"twin": brief(self.twin.estimates[name])} if self.twin else {}),
            **({"curve": _curve(self.curves[name])} if self.curves else {}),
        }

    def _verdict(self) -> dict[str, Any]:
        verdict, ordinary = self.verdict, self._ordinary_margin
        return {
            "text": verdict.lines,
            "policy": verdict.policy,
            "minus": verdict.rival,
            "margin": self._bounded(verdict.margin) if verdict.margin else None,
            "beyond_noise": verdict.clear,
            "robustness": verdict.robustness,
            "contenders": verdict.contenders,
            "ordinary": _against(verdict.margin, ordinary) if verdict.margin else None,
        }

    def _subgroup(self, group: SubgroupRow) -> dict[str, Any]:
        margin = self.verdict.margin_in(group.estimates) if group.estimates else None
        return {
            "column": group.column,
            "label": group.label,
            "episodes": group.episodes,
            "policies": [{"policy": name, **brief(estimate)} for name, estimate in group.estimates.items()],
            "margin": brief(margin) if margin else None,
            "note": group.note,
        }

    def as_json(self) -> dict[str, Any]:
        data, first = self.source.data, self.first
        policies = [self._policy(name) for name in self.estimates]
        differences = [
            {"policy": name, "minus": last, **self._bounded(difference), "ordinary": _against(difference, ordinary)}
            for name, last, difference, ordinary in self._differences()
        ]
        several = {"policies": policies, "ranking": [p.name for p in self.ranking.places], "differences": differences}
        results = policies[0] if len(policies) == 1 else several
        log = {
            "episodes": data.steps.outline.n_episodes,
            "steps": data.steps.outline.n_steps,
            "lengths": self.source.lengths,
            "actions": data.labels.actions or list(range(data.n_actions)),
            "action_bounds": None if data.action_bounds is None else data.action_bounds.T.tolist(),
            "columns": self.source.roles,
            "encoding": data.labels.observations,
            "notes": [*self.source.alerts, *self.notes],
            "clusters": self.source.clusters,
        }
        method = {
            "estimator": first.estimator,
            "reduction": repr(first.reduction),
            "gamma": first.gamma,
            "horizon": first.horizon,
            "lower_is_better": self.lower_is_better,
            "estimand": " ".join(estimand(self.source, first, self.among)) or "Values are mean returns.",
        }
        if self.subgroups:
            results["subgroups"] = [self._subgroup(group) for group in self.subgroups]
        rest = {"settings": dict(first.settings), "assumption": self.assumption, "log": log}
        return {"verdict": self._verdict()} | results | method | rest
