"""`--twin`: a second opinion on each policy, from a simulator that is fitted to the log."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.sampling import draw_actions
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_eval import Estimate, Twin, TwinCheck, caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.cli.sources import Source
from proxrl_eval.cli.verdict import Verdict
from proxrl_eval.display.text import compact
from proxrl_eval.numerics.scalers import Standardiser
from proxrl_eval.roles.stages import probabilities

_MOST_ROWS = 50_000  # from which a column's rule is learned
_CLOSE = 0.1  # standard deviations of the logged doses, within which a rule matches a column's


@dataclass(frozen=True, eq=False)
class SecondOpinion:
    estimates: dict[str, Estimate]
    check: TwinCheck

    @classmethod
    def of(cls, twin: Twin, source: Source, policies: Mapping[str, Policy]) -> "SecondOpinion":
        fitted, estimates = twin.fit(source.log), {}
        for name, policy in policies.items():
            rule, missed = _imitation(policy, source) if name in dict(source.proposed) else (policy, None)
            if missed is not None:
                source.notes.append(f"The twin runs a rule learned from {name}, which it matches at {1 - missed:.1%}.")
            found = fitted.estimate(rule)
            estimates[name] = replace(found, warnings=found.warnings + caveats.POOR_IMITATION.check(missed))
        return cls(estimates, fitted.check())

    def judged(self, estimates: dict[str, Estimate], lower_is_better: bool) -> dict[str, Estimate]:
        """With a first warning wherever the twin disagrees: on a value, or else on the verdict's margin."""
        found = {name: _disagreement(name, own, self.estimates[name]) for name, own in estimates.items()}
        verdict = Verdict.of(estimates, lower_is_better)
        if verdict.margin and (theirs := verdict.margin_in(self.estimates)):
            found[verdict.policy] = found[verdict.policy] or _disagreement(verdict.contest, verdict.margin, theirs)
        return {name: replace(own, warnings=found[name] + own.warnings) for name, own in estimates.items()}


def _disagreement(name: str, own: Estimate, twin: Estimate) -> tuple[Caveat, ...]:
    """The two errors are taken to be independent, though one log is behind both. That errs towards silence."""
    gap = abs(own.value - twin.value) / (math.hypot(own.stderr, twin.stderr) or 1.0)
    return caveats.TWIN_DISAGREES.check(gap, name=name, own=compact(own), twin=compact(twin))


def _imitation(column: Policy, source: Source) -> tuple[Policy, float]:
    """A rule for a column, which has answers for logged rows alone; and the share of held-out rows that it misses."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.multioutput import MultiOutputRegressor

    steps, rng = source.data.steps, np.random.default_rng(0)
    wanted = probabilities(Target.of(column, steps.action_space).within(steps), steps)
    held, fitted = np.split(rows := rng.permutation(len(wanted))[:_MOST_ROWS], [len(rows) // 5])
    scaler, is_certain = Standardiser.fit(as_columns(steps.observations)), bool((wanted.max(1) == 1).all())
    inputs = scaler.transform(as_columns(steps.observations[fitted]))
    if space := steps.doses:
        doses, close = as_columns(space.decoded(wanted)), _CLOSE * steps.actions.std(0)

        def dosing(model: Any) -> tuple[Policy, float]:
            def given(seen: Array) -> Array:
                return space.clipped(fit.predict(scaler.transform(as_columns(seen))))

            fit = MultiOutputRegressor(model).fit(inputs, doses[fitted])
            gaps = np.abs(as_columns(given(steps.observations[held])) - doses[held])
            return given, float((gaps > close).any(1).mean())

        models = LinearRegression(), HistGradientBoostingRegressor(max_depth=5, early_stopping=False, random_state=0)
        return min(map(dosing, models), key=lambda pair: pair[1])
    drawn = draw_actions(wanted[fitted], rng)
    if not np.ptp(drawn):
        return lambda seen: np.full(len(seen), drawn[0]), float(1 - wanted[held, drawn[0]].mean())

    def rule(model: Any) -> tuple[Policy, float]:
        def chances(seen: Array) -> Array:
            table = np.zeros((len(seen), steps.n_actions))
            table[:, model.classes_] = model.predict_proba(scaler.transform(as_columns(seen)))
            return np.eye(steps.n_actions)[table.argmax(1)] if is_certain else table

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # how well it converged is measured on the held-out rows
            model.fit(inputs, drawn)
        return chances, float(np.abs(chances(steps.observations[held]) - wanted[held]).sum(1).mean() / 2)

    trees = HistGradientBoostingClassifier(max_iter=40, max_depth=5, early_stopping=False, random_state=0)
    return min(map(rule, (LogisticRegression(C=1e4), trees)), key=lambda pair: pair[1])
