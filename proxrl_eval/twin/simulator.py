"""Fitted models as a simulator, in NumPy alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.special import softmax

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_envs._util.sampling import draw_actions
from proxrl_envs.data.log import Labels
from proxrl_envs.models import chart
from proxrl_envs.models.driver import Driver
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.twin import model
from proxrl_eval.twin.coding import Coder
from proxrl_eval.twin.model import LOGIT_SCALE, STATE_LIMIT, WARP_KNOTS, Model, Move, Parameters, Reward
from proxrl_eval.twin.schema import Schema


class State(NamedTuple):
    """The parts of some states. In the array they stand side by side, in this order."""

    member: Array  # which of the models the episode follows
    step: Array  # -1 at a prior step
    hidden: Array
    context: Array


@dataclass(frozen=True, eq=False)
class Starts:
    """The contexts that episodes start in, which are rows of the log.

    Attributes:
        contexts: `(rows, context columns)`.
        weights: `(models, rows)`, the weight of each in the fit of each model.
    """

    contexts: Array
    weights: Array

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.weights / self.weights.sum(1, keepdims=True, dtype=float))

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A model and a context for each of `n` episodes. Every model is as likely as another."""
        places = np.searchsorted(self._cumulative, rng.random(n) * self._cumulative[-1], "right")
        member, row = np.divmod(places, len(self.contexts))
        return member, self.contexts[row]


@dataclass(frozen=True, eq=False)
class Learned(Driver):
    """Each episode follows one of the `members`, which are models of one form that were fitted to parts of a log.

    Attributes:
        labels: The log's names, with every column and action named.
        drop_out: Whether episodes are cut off as the log's were. The task itself has no drop-out.
    """

    schema: Schema
    members: tuple[Model, ...]
    starts: Starts
    labels: Labels
    action_features: Array | None = None
    drop_out: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "prior_step", bool(self.schema.prior))
        object.__setattr__(self, "doses", self.schema.dosing and self.schema.dosing.space)
        object.__setattr__(self, "action_labels", self.labels.actions)
        object.__setattr__(self, "action_feature_names", self.labels.action_features)

    def __deepcopy__(self, memo: Any) -> "Learned":
        return self  # nothing in it changes, and Gymnasium copies an environment's arguments freely

    @cached_property
    def columns(self) -> Columns:
        names = self.labels
        return Columns(observation=names.observations, context=self.schema.context.tolist(), private=names.private)

    @property
    def action_names(self) -> Sequence[str]:
        return self.labels.actions

    @property
    def policies(self) -> Mapping[str, Policy]:
        return dict(vars(self).get("named", {}))

    def naming(self, policies: Mapping[str, Policy]) -> "Learned":
        """A copy with named policies. They are code, so they are no field and are never saved."""
        named = replace(self)
        vars(named)["named"] = dict(policies)
        return named

    @property
    def observation_space(self) -> spaces.Space[Any]:
        kind = np.dtype(self.schema.dtype)
        if kind.kind != "f" and not self.schema.shape:
            coder = self.schema.shown_coder if len(self.schema.shown) else self.schema.context_coder
            if all(len(each.values) or not each.is_measured for each in coder.variables):
                values = np.concatenate([coder.constants, *(np.append(v.levels, v.values) for v in coder.variables)])
                return spaces.Discrete(int(np.ptp(values)) + 1, start=int(values.min()))
        limits: Any = np.finfo(np.float32) if kind.kind == "f" else np.iinfo(kind)
        return spaces.Box(kind.type(limits.min), kind.type(limits.max), self.schema.shape, kind.type)

    def readings(self, state: Any, observation: Any) -> Sequence[chart.Reading]:
        return super().readings(self.split(state[None]).hidden[0], np.ravel(observation))

    def split(self, states: Array) -> State:
        end = 2 + self.members[0].size
        member, step = states[:, :2].astype(np.int64).T
        return State(member, step, states[:, 2:end].astype(np.float32), states[:, end:])

    def _each(self, member: Array, work: Callable[..., Array], *arrays: Array) -> Array:
        """`work(parameters, *rows)` on the rows of each member, put back in order."""
        if len(member) == 1 or len(self.members) == 1:
            return work(self.members[member[0]].parameters, *arrays)
        order = np.argsort(member.astype(np.int8), kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(member, minlength=len(self.members)))[:-1])
        pairs = zip(self.members, groups, strict=True)
        done = np.concatenate(
            [work(own.parameters, *(x.take(rows, 0) for x in arrays)) for own, rows in pairs if len(rows)]
        )
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return done.take(places, 0)

    def _drawn_state(self, mean: Array, sds: Array, mixing: Array, rng: np.random.Generator) -> Array:
        if self.members[0].classes:
            return one_hot(draw_actions(softmax(mean, axis=1), rng), mean.shape[1])
        noise = sds * rng.standard_normal(mean.shape, np.float32)
        return np.asarray((mean + noise + noise @ np.triu(mixing, 1)).clip(-STATE_LIMIT, STATE_LIMIT))

    def start(self, n: int, rng: np.random.Generator) -> Array:
        def first(p: Parameters, known: Array) -> Array:
            mean, log_sds = np.hsplit(model.finish(p, "start", model.prepare(p, "start", known), _hardswish), 2)
            scale = LOGIT_SCALE if self.members[0].classes else 1
            return self._drawn_state(scale * mean, np.exp(log_sds.clip(*model.STATE_NOISE)), p["start.mixing"], rng)

        (member, context), step = self.starts.draw(n, rng), np.full(n, -int(self.prior_step))
        return np.column_stack([member, step, self._each(member, first, self.schema.known(context, step)), context])

    def logging(self, states: Array) -> Array:
        return self.chances(states, np.zeros(len(states), int))[0]

    def chances(self, states: Array, actions: Array) -> list[Array]:
        """The logging policy's, for each of the schema's `choices`, when those before it were as in `actions`."""

        def logits(p: Parameters, known: Array, code: Array, u: Array) -> Array:
            out = model.finish(p, "logging", model.prepare_logging(p, known, code), _hardswish, u)
            return np.asarray(model.logits(p, "logging", out))

        state, code = self.split(states), self.schema.code(actions, np.ones(len(states), bool))
        found = self._each(state.member, logits, self.schema.known(state.context, state.step), code, state.hidden)
        return [softmax(found[:, own].astype(np.float64), axis=1) for own in self.schema.choices]

    def act(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if not (dosing := self.schema.dosing):
            return super().act(states, rng)
        doses = np.zeros((len(states), dosing.space.size))
        for each in range(dosing.space.size):
            doses[:, each] = dosing.draw(each, draw_actions(self.chances(states, doses)[each], rng), rng)
        return dosing.space.shaped(doses), np.ones(len(states))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        schema, state = self.schema, self.split(states)
        has_action, has_reward = ((state.step >= 0) | logged for logged in schema.prior or (True, True))
        known, code = schema.known(state.context, state.step), schema.code(actions, has_action)
        scores = self._each(state.member, partial(self._reward, rng), known, code, state.hidden)
        rewards = schema.reward_coder.decode(scores)
        paid = schema.reward_coder.inputs(rewards) * has_reward[:, None]
        drawn = self._each(state.member, partial(self._move, rng), known, code, paid, state.hidden)
        end, reached = 2 + state.hidden.shape[1], states.copy()
        reached[:, 1], reached[:, 2:end] = state.step + 1, drawn[:, 2:end]
        moving = end + schema.moving
        reached[:, moving] = schema.moving_coder.decode(drawn[:, end:], states[:, moving])
        ended, left = ((drawn[:, :2] > 0) & schema.endings).T
        return Outcome(reached, rewards[:, 0], ended, left & self.drop_out)

    def _reward(self, rng: np.random.Generator, p: Parameters, known: Array, code: Array, u: Array) -> Array:
        """The scores of the reward's cells."""
        measured = not self.schema.reward_coder.is_question.all()
        out = model.finish(
            p, "reward", model.prepare_reward(p, known, code), _hardswish, u, model.by_action(p, u, code)
        )
        reward = Reward.of(p, out, measured)
        answers = reward.logits + rng.logistic(size=reward.logits.shape)
        if not measured:
            return np.asarray(answers)
        chosen = np.arange(len(u)), draw_actions(softmax(reward.shares, axis=1), rng)
        return np.column_stack([answers, rng.normal(reward.means[chosen], np.exp(reward.log_sds[chosen]))])

    def _move(self, rng: np.random.Generator, p: Parameters, known: Array, code: Array, paid: Array, u: Array) -> Array:
        """Side by side: the scores of the two endings, the next hidden state, and the scores of the next context."""
        schema, coder = self.schema, self.schema.moving_coder
        out = model.finish(
            p, "move", model.prepare(p, "move", known, code, paid), _hardswish, u, model.by_action(p, u, code)
        )
        move, expected = Move.of(p, out), schema.drift_inputs(known, code) @ schema.drift
        moved = move.context + np.exp(p["move.noise"]) * rng.standard_normal(move.context.shape, np.float32)
        scores, moved = _in_turn(coder, moved, p["move.coupling"], expected, schema.spread)
        mean = model.next_state(p, move, u, model.push(p, known, code, moved))
        reached = self._drawn_state(mean, p["fixed.spread"] * np.exp(move.log_sds), p["move.mixing"], rng)
        return np.hstack([move.endings + rng.logistic(size=move.endings.shape), reached, scores], dtype=np.float32)

    def _view(self, state: State, coder: Coder, first: int, rng: np.random.Generator) -> Array:
        """The columns of one view, whose cells start at `first`."""
        cells = slice(first, first + len(coder.owners))

        def scores(p: Parameters, known: Array, u: Array) -> Array:
            mean = model.finish(p, "views", model.prepare(p, "views", known), _hardswish) + u @ p["views.loadings"]
            noise = np.exp(p["views.noise"][cells].clip(*model.VIEW_NOISE))
            drawn = mean[:, cells] + noise * rng.standard_normal((len(u), len(noise)), np.float32)
            ends = np.cumsum(np.diff(WARP_KNOTS) * np.exp(p["views.warp"][cells], dtype=float), axis=1)
            warped = np.column_stack([np.zeros(len(ends)), ends]) - ends[:, len(WARP_KNOTS) // 2 - 1, None]
            for cell in np.flatnonzero(~coder.is_question):
                drawn[:, cell] = np.interp(drawn[:, cell], warped[cell], WARP_KNOTS)
            return np.asarray(drawn)

        return coder.decode(
            self._each(state.member, scores, self.schema.known(state.context, state.step), state.hidden)
        )

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        schema, state = self.schema, self.split(states)
        table = np.empty((len(states), len(self.labels.observations)))
        table[:, schema.context] = state.context
        table[:, schema.shown] = schema.shown_blanks.draw(self._view(state, schema.shown_coder, 0, rng), rng)
        return self._observation(table)

    def _observation(self, table: Array) -> Array:
        """In the log's own shape and type, which are what its policies expect."""
        kind = np.dtype(self.schema.dtype)
        if kind.kind != "f":
            table = table.round().clip(np.iinfo(kind).min, np.iinfo(kind).max)
        return table.astype(kind).reshape(len(table), *self.schema.shape)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        schema = self.schema
        table = self._view(self.split(states), schema.private_coder, len(schema.shown_coder.owners), rng)
        return schema.private_blanks.draw(table, rng).astype(np.float32)


def _hardswish(x: Array) -> Array:
    gate = x / 6
    gate += 0.5
    np.minimum(np.maximum(gate, 0, out=gate), 1, out=gate)
    gate *= x
    return gate


def _in_turn(coder: Coder, moved: Array, coupling: Array, expected: Array, spread: Array) -> tuple[Array, Array]:
    """The next context's scores, and its surprises as the likelihood sees them, when each cell moves the later ones."""
    if not coder.is_interval.any():
        moved = moved @ np.linalg.inv(np.eye(len(coupling), dtype=np.float32) - np.triu(coupling, 1))
        return (expected + spread * moved).clip(-STATE_LIMIT, STATE_LIMIT), moved
    scores, shown, asked = np.empty_like(moved), np.zeros_like(moved), np.ones(len(moved), bool)
    for cell, owner in enumerate(coder.owners):
        own = expected[:, cell] + spread[cell] * (moved[:, cell] + shown[:, :cell] @ coupling[:cell, cell])
        scores[:, cell] = own = own.clip(-STATE_LIMIT, STATE_LIMIT)
        variable, asked = coder.variables[owner], asked | (cell == 0 or owner != coder.owners[cell - 1])
        if coder.is_question[cell]:
            own = np.sign(own)
        elif coder.is_interval[cell]:
            own = variable.scores(variable.values)[np.searchsorted(variable.edges[1:-1], own)]
        shown[:, cell], asked = (own - expected[:, cell]) / spread[cell] * asked, asked & (own <= 0)
    return scores, shown
