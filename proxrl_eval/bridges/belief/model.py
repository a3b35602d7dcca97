"""Everything that `Belief` learns before any value: the belief, which steps to pool, and the features."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval.bridges.belief import pooling
from proxrl_eval.bridges.belief.summary import summary
from proxrl_eval.bridges.pooling import LARGE_SHIFT, steps_differ
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Record
from proxrl_eval.features.belief import STANDS_OUT, BeliefFilter, Beliefs, Directions
from proxrl_eval.features.carry import carries_over
from proxrl_eval.features.columns import ColumnMap, StepColumns
from proxrl_eval.features.expansion import Expansion, LoggingValue
from proxrl_eval.features.flexible import Flexible
from proxrl_eval.features.rules import Rules
from proxrl_eval.features.state import StateMap
from proxrl_eval.results.diagnostics import CLEAR, Strength
from proxrl_eval.roles.sample import Sample

_AGES = 3  # in a pooled fit the first steps, which have less past, still get forecasts of their own
_PAST_MATTERS = 0.03  # standard deviations of an outcome that is fitted apart; a pooled one must be large


class Encoded(NamedTuple):
    """Some episodes through a `BeliefModel`."""

    columns: StepColumns
    beliefs: Beliefs | None
    features: Array  # (steps, features)


class BeliefModel(NamedTuple):
    """The fitted map from a `Sample` to its features.

    Attributes:
        stage_of: `(longest,)`, the stage in which each step is fitted.
        filter: `None` when there is no belief, and every column is context.
        directions: What the proxies were found to share.
    """

    columns: ColumnMap
    stage_of: Array
    filter: BeliefFilter | None
    directions: Directions
    state: StateMap
    expansion: Expansion

    @classmethod
    def fit(
        cls, sample: Sample, scalers: ColumnMap, columns: StepColumns, stages: Array, flexible: Flexible, record: Record
    ) -> tuple["BeliefModel", Encoded]:
        """With the sample through it. `columns` are the sample through the `scalers`."""
        age_of = stages if stages.any() else np.minimum(np.arange(len(stages)), _AGES - 1)
        directions, own, beliefs = BeliefFilter.fit(columns, age_of, flexible, record)
        if own is None and columns.outcome_proxy.size:
            plain = scalers.ordinary()
            columns = (scalers := plain.with_past(plain.transform(sample)) if scalers.past else plain).transform(sample)
        if own and scalers.imputer:
            beliefs = own.transform(columns := scalers.transform(sample))
        layout = StateMap.fit(columns, _mean(columns, beliefs), stages, record)
        state = layout.transform(columns, _mean(columns, beliefs))
        expansion = Expansion.fit(columns, layout, state, stages[columns.steps.step], record)
        features = expansion.transform(state)
        return cls(scalers, stages, own, directions, layout, expansion), Encoded(columns, beliefs, features)

    def transform(self, sample: Sample) -> Encoded:
        columns = self.columns.transform(sample)
        beliefs = self.filter.transform(columns) if self.filter else None
        state = self.state.transform(columns, _mean(columns, beliefs))
        return Encoded(columns, beliefs, self.expansion.transform(state))


def _mean(columns: StepColumns, beliefs: Beliefs | None) -> Array:
    return beliefs.belief if beliefs else np.zeros((len(columns.fold), 0))


class Chosen(NamedTuple):
    """A model, the sample through it, and what every result is to report."""

    model: BeliefModel
    encoded: Encoded
    settings: dict[str, Any]
    figures: dict[str, Any]
    warnings: tuple[Caveat, ...]
    strengths: list[Strength]


def choose(sample: Sample, flexible: Flexible, record: Record) -> Chosen:
    """Fit the model: pooled or apart, and with or without the past."""
    steps, has_proxies, figures = sample.cells.steps, sample.cells.has_proxies, dict[str, Any]()
    scalers, columns, warnings = _columns(sample, flexible, record)

    def build(stage_of: Array, past: bool = False) -> tuple[BeliefModel, Encoded]:
        own = (longer := scalers.with_past(columns), longer.transform(sample, True)) if past else (scalers, columns)
        return BeliefModel.fit(sample, *own, stage_of, flexible, record)

    pooled, apart = np.zeros(steps.longest, int), pooling.stages(steps)
    model, encoded = build(apart if sample.stationary is False else pooled)
    if columns.n_own and (model.filter or not columns.has_proxies) and (rules := _rules(model, encoded, record)):
        scalers, columns = replace(scalers, rules=rules).drawn(sample)
        model, encoded = build(model.stage_of)
    if sample.stationary is not False:
        figures["step_shift"] = shift = pooling.step_shift(columns, encoded.features, model.expansion.indices)
        if sample.stationary is None and sample.horizon <= steps.longest and steps_differ(shift, record):
            (model, encoded), figures = build(apart), {}
    staged, stage = bool(model.stage_of.any()), model.stage_of[steps.step]
    moved = pooling.past_shift(columns, encoded.features, stage)
    if not has_proxies:
        figures["history_shift"] = max(0.0 if staged else moved, pooling.hidden_shift(columns, encoded.features, stage))
    name, limit = "shift in the reward with the past, in standard deviations", _PAST_MATTERS if staged else LARGE_SHIFT
    if joins := record.exceeds(name, moved, limit, "the past joins the context", "the past is left out"):
        model, encoded = build(model.stage_of, joins)

    sizes, (_, correlations, noise) = model.state.sizes, model.directions
    if sizes[0] and (bend := model.expansion.bend):  # where values are linear, the belief's errors average out
        figures["belief_shift"] = bend**0.5 * pooling.memory_shift(columns, encoded.features, sizes[0])
    settings = {"bridges": "belief", "hidden_dimensions": sizes[0], "n_features": len(model.expansion.kinds)}
    settings |= {"proxy_has_slopes": bool(sizes[1]), "error_carries_over": columns.carries_over} if sizes[0] else {}
    settings |= {"steps": "apart" if staged else "pooled", "past_in_context": joins}
    settings |= {"blank_proxies": True} if scalers.imputer else {}
    figures |= summary(sample, encoded.columns, model.filter, encoded.beliefs) if has_proxies else {}
    strengths = [Strength.of(correlations, noise, (CLEAR, STANDS_OUT))] if has_proxies and not warnings else []
    return Chosen(model, encoded, settings, figures, warnings, strengths)


def _rules(model: BeliefModel, encoded: Encoded, record: Record) -> Rules | None:
    (columns, _, features), straight = encoded, encoded.features[:, : len(model.expansion.indices)]
    outcomes = np.column_stack([columns.rewards, LoggingValue.fit(straight, columns).transform(straight, columns)])
    context = columns.context[:, : columns.n_own]
    return Rules.fit(
        context, features, columns.actions, outcomes, columns.weights, columns.fold, record, columns.steps.n_actions
    )


def _columns(sample: Sample, flexible: Flexible, record: Record) -> tuple[ColumnMap, StepColumns, tuple[Caveat, ...]]:
    """The map to columns, the sample through it, and a warning if they are too many for any belief."""
    columns, rule = (scalers := ColumnMap.fit(sample)).transform(sample), caveats.TOO_MANY_COLUMNS
    width = max(columns.context.shape[1] + columns.outcome_proxy.shape[1], columns.action_proxy.shape[1])
    episodes = round(sample.cells.starts.sum())
    if record.exceeds("columns", width, episodes / rule.limit, "all are context", "the episodes are enough for them"):
        scalers = scalers.ordinary()
        return scalers, scalers.transform(sample), rule.check(episodes / width, episodes=episodes, columns=width)
    if columns.has_proxies and (refined := scalers.straightened(columns, record)) is not scalers:
        scalers, columns = refined, refined.transform(sample)
    if columns.has_proxies and (refined := scalers.with_curves(columns, flexible)) is not scalers:
        scalers, columns = refined, refined.transform(sample)
    scalers, columns = scalers.drawn(sample, columns)
    lasts = carries_over(columns, record)
    return replace(scalers, carries_over=lasts), replace(columns, carries_over=lasts), ()
