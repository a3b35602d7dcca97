"""A finite table as a simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from proxrl_envs._util.arrays import Array
from proxrl_envs.models.chart import Reading
from proxrl_envs.models.driver import BATCH, Driver
from proxrl_envs.models.pomdp import POMDP
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.models.view import View


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """A policy given by a row of probabilities for each symbol of a view."""

    name: str
    view: View = field(repr=False)
    table: Array = field(repr=False)  # (n_symbols, n_actions)
    _never_draws = True

    def __call__(self, observations: ArrayLike) -> Array:
        """Actions when the table is deterministic, else probabilities."""
        rows = self.table.argmax(1) if (self.table.max(1) == 1).all() else self.table
        return np.asarray(rows[self.view.read(observations)])


class Finite(Driver):
    """A `POMDP`, whose states are row numbers. With `index`, observations are symbols instead of vectors."""

    def __init__(self, model: POMDP, index: bool) -> None:
        self.model, self.index, self.prior_step = model, index, model.prior_step
        self.action_features, self.action_feature_names = model.action_features, model.action_feature_names

    @cached_property
    def columns(self) -> Columns:
        view, private = self.model.observation, self.model.private.names if self.model.private else ()
        if self.index:
            exact = len(view.context) == len(view.names)
            return Columns(observation=["observation"], context=[0] if exact else [], private=private)
        return Columns(observation=view.names, context=view.context, private=private)

    @property
    def action_names(self) -> Sequence[str]:
        return self.model.action_names

    @property
    def policies(self) -> Mapping[str, TablePolicy]:
        return {name: TablePolicy(name, self.model.observation, table) for name, table in self.model.policies.items()}

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self.model.start_sampler.draw(np.zeros(n, np.intp), rng)

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        return Outcome(*self.model.step(states, actions, rng))

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        return self.model.observation.draw(states, rng, self.index)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        assert self.model.private
        return self.model.private.draw(states, rng)

    def logging(self, states: Array) -> Array:
        return np.asarray(self.model.logging[states])

    @property
    def observation_space(self) -> spaces.Space[Any]:
        view = self.model.observation
        if self.index:
            return spaces.Discrete(view.n_symbols)
        # Gymnasium warns about infinite bounds; float32 normal draws stay far inside these.
        margin = np.float32(20 * view.sigma)
        low, high = np.minimum(view.features.min(0), 0), np.maximum(view.features.max(0), 1)
        return spaces.Box(low - margin, high + margin, dtype=np.float32)

    def batch_size(self, horizon: int) -> int:
        return BATCH

    def readings(self, state: Any, observation: Any) -> Sequence[Reading]:
        view = self.model.observation
        seen = view.features[observation] if self.index else observation
        if self.model.describe:
            return self.model.describe(state, seen)
        return [Reading("Hidden state", str(state), "hidden")] + [
            Reading(name, f"{value:.3g}", "active" if value > 0.5 else "plain")
            for name, value in zip(view.names, seen, strict=True)
        ]

    # A table's samplers are several times as quick as a dense draw, or a batch of one.

    def act(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.model.logging_sampler.draw_with_chance(self.model.logging, states, rng)

    def start_one(self, rng: np.random.Generator) -> int:
        return self.model.start_sampler.draw_one(0, rng)

    def step_one(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float, bool, bool]:
        reached, reward = self.model.step_one(state, action, rng)
        return reached, reward, False, False

    def observe_one(self, state: int, rng: np.random.Generator) -> Any:
        return self.model.observation.draw_one(state, rng, self.index)

    def act_one(self, state: int, rng: np.random.Generator) -> int:
        return self.model.logging_sampler.draw_one(state, rng)

    @cached_property
    def _logging(self) -> list[Array]:
        return list(self.model.logging)

    def info_one(self, state: int, rng: np.random.Generator) -> dict[str, Any]:
        model = self.model
        info = {"state": state, "logging_probabilities": self._logging[state].copy()}
        if model.private:
            info["private"] = model.private.draw_one(state, rng).copy()
        return info
