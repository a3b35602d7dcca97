"""Everything that `Belief` learns before any value: the belief, which steps to pool, and the features."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval._util import linear
from proxrl_eval._util.lessons import ONCE, Lessons
from proxrl_eval.bridges.belief import pooling
from proxrl_eval.bridges.belief.carry import carries_over
from proxrl_eval.bridges.belief.columns import Columns
from proxrl_eval.bridges.belief.features import Features
from proxrl_eval.bridges.belief.flexible import Flexible
from proxrl_eval.bridges.belief.hidden import STANDS_OUT, Directions, Hidden, believe, with_curves
from proxrl_eval.bridges.belief.outcomes import Outcomes
from proxrl_eval.bridges.belief.state import State
from proxrl_eval.bridges.belief.summary import summary
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.bridges.pooling import is_large
from proxrl_eval.caveats import Caveat
from proxrl_eval.results.diagnostics import CLEAR, Strength

_AGES = 3  # in a pooled fit the first steps, which have less past, still get forecasts of their own
_PAST_MATTERS = 0.03  # standard deviations of an outcome that is fitted apart; a pooled one must be large


@dataclass(frozen=True, eq=False)
class Model:
    """
    Attributes:
        stage_of: `(longest,)`, the stage in which each step is fitted.
        figures: Fields of `Diagnostics`.
        lessons: What was learned once the stages were chosen.
    """

    columns: Columns
    outcomes: Outcomes
    stage_of: Array
    hidden: Hidden | None
    directions: Directions
    state: State
    features: Features
    figures: dict[str, Any]
    settings: dict[str, Any]
    lessons: Lessons
    warnings: tuple[Caveat, ...] = ()

    @classmethod
    def of(cls, sample: Sample, flexible: Flexible, learned: Lessons = ONCE) -> "Model":
        columns, steps = Columns.of(sample, learned), sample.cells.steps
        width = max(columns.seen.shape[1] + columns.earlier.shape[1], columns.action_proxy.shape[1])
        episodes = learned(lambda: steps.n_episodes)
        crowded = caveats.TOO_MANY_COLUMNS.check(episodes / width, episodes=episodes, columns=width)
        columns = columns.ordinary() if crowded else with_curves(columns, flexible, learned)
        columns = replace(columns, carries_over=learned(lambda: carries_over(columns)))
        if not learned.is_first:
            stage_of, joins, lessons = learned.recall()
            return cls._build(sample, columns, stage_of, joins, flexible, lessons.replay())
        model = cls._choose(sample, columns, flexible)
        learned.keep((model.stage_of, model.settings["past_in_context"], model.lessons))
        return replace(model, warnings=crowded)

    @classmethod
    def _choose(cls, sample: Sample, columns: Columns, flexible: Flexible) -> "Model":
        """Pooled or apart, and with or without the past."""
        steps = columns.steps

        def build(stage_of: Array, joins: bool = False) -> Model:
            return cls._build(sample, columns, stage_of, joins, flexible, Lessons())

        pooled, apart = np.zeros(steps.longest, int), pooling.stages(steps)
        model = build(apart if sample.stationary is False else pooled)
        checked: dict[str, float] = {}
        if sample.stationary is not False:
            checked["step_shift"] = pooling.step_shift(columns, model.features)
            differ = is_large(checked["step_shift"])
            if differ and sample.stationary is None and sample.horizon <= steps.longest:
                model, checked = build(apart), {}
        staged = bool(model.stage_of.any())
        moved = pooling.past_shift(columns, model.features.values, model.stage_of[steps.step])
        joins = moved > _PAST_MATTERS if staged else is_large(moved)
        if not sample.cells.has_proxies:
            checked["history_shift"] = max(
                0.0 if staged else moved,
                pooling.hidden_shift(columns, model.features.values, model.stage_of[steps.step]),
            )
        if joins:
            model = build(model.stage_of, joins)
        settings = model.settings | {"steps": "apart" if staged else "pooled", "past_in_context": joins}
        return replace(model, figures=model.figures | checked, settings=settings)

    @classmethod
    def _build(
        cls, sample: Sample, columns: Columns, stage_of: Array, joins: bool, flexible: Flexible, learned: Lessons
    ) -> "Model":
        if joins:
            columns = replace(columns, earlier=np.hstack([columns.earlier, columns.past(learned)]))
        step, context = columns.steps.step, columns.context(learned)
        stage = stage_of[step]
        age = stage if stage_of.any() else np.minimum(step, _AGES - 1)
        hidden, directions = believe(columns, context, age, flexible, learned)
        if hidden is None and columns.outcome_proxy.size:
            columns = columns.ordinary()
            context = columns.context(learned)
        alone = learned(lambda: np.bincount(stage, columns.proxied) == 0)[stage]
        state, outcomes = State.of(columns, context, hidden, alone, learned), Outcomes.of(sample, columns)
        features = Features.of(columns, state, outcomes, stage, sample.seed, learned)
        if hidden:
            # As in two-stage least squares, the first stage must span the second, or what it misses becomes a bias.
            curves = linear.standardised(features.unread, learned).astype(np.float32)
            first_stage = hidden.first_stage.extended([curves * taken[:, None] for taken in columns.actions.T])
            hidden, features = replace(hidden, first_stage=first_stage), replace(features, unread=curves[:0].copy())
        figures = learned(lambda: summary(columns, context, hidden, sample.labels) if sample.cells.has_proxies else {})
        settings = {"bridges": "belief", "hidden_dimensions": state.sizes[0], "n_features": len(features.kinds)}
        settings |= (
            {"proxy_has_slopes": bool(state.sizes[1]), "error_carries_over": columns.carries_over} if hidden else {}
        )
        return cls(columns, outcomes, stage_of, hidden, directions, state, features, figures, settings, learned)

    def strengths(self, sample: Sample) -> list[Strength]:
        if not sample.cells.has_proxies or self.warnings:
            return []
        _, correlations, noise = self.directions
        # Weak: nothing stands out of the noise, or a direction nearly does, and had to be left out.
        weak = self.hidden is None or ((correlations > CLEAR * noise) & (correlations <= STANDS_OUT * noise)).any()
        return [Strength(correlations[None], np.array([noise]), np.array([weak]), np.ones(1))]
