"""Who chooses the actions of a simulated log."""

from typing import Any, Protocol

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.sampling import RowSampler, draw_actions
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.shift import Shift
from proxrl_envs.policies.target import Target

Past = dict[str, list[Array]]  # what an actor remembers of the `m` running episodes: an array `(m, ...)` for each step


class Actor(Protocol):
    observes: bool  # whether it is shown observations, and not the hidden state
    varied: bool  # whether an observation ever changed its choice
    samples: bool  # whether it has been seen to draw from a generator of its own

    def act(self, shown: Array, step: int, past: Past, rng: np.random.Generator) -> tuple[Array, Array]:
        """Actions `(m,)` and their probabilities `(m,)`."""

    def remember(self, past: Past, actions: Array, rewards: Array) -> None:
        """Add to `past` whatever it will read of this step."""


def actor_of(scenario: Scenario, policy: Policy | None, most_draws: int) -> Actor:
    """A policy that samples is averaged over `most_draws` for each step, which only its probabilities need."""
    if policy is None or isinstance(policy, np.ndarray | list | Shift):
        return _StateActor(scenario, policy)
    return _TargetActor(scenario.target(policy).averaging(1 if scenario.simulator.doses else most_draws))


class _StateActor:
    observes = varied = samples = False

    def __init__(self, scenario: Scenario, policy: Any) -> None:
        self._draw = scenario.simulator.act
        if isinstance(policy, Shift):
            doses, logged = policy._space(scenario.simulator.action_space), self._draw
            self._draw = lambda states, rng: (
                doses.clipped(policy._moved(logged(states, rng)[0])),
                np.ones(len(states)),
            )
        elif policy is not None:
            shape = scenario.finite("a policy given as an array").logging.shape
            table = checks.numeric_array("policy", policy)
            if table.shape != shape:
                raise ValueError(f"a policy given as an array must have shape {shape}, got {table.shape}")
            table = checks.distributions("policy", table)
            sampler = RowSampler(table)
            self._draw = lambda states, rng: sampler.draw_with_chance(table, states, rng)

    def act(self, shown: Array, step: int, past: Past, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._draw(shown, rng)

    def remember(self, past: Past, actions: Array, rewards: Array) -> None:
        """The state is all that it reads."""


class _TargetActor:
    observes = True

    def __init__(self, target: Target) -> None:
        self._target, self.varied, self.samples = target, False, False

    def act(self, shown: Array, step: int, past: Past, rng: np.random.Generator) -> tuple[Array, Array]:
        past["observations"] = [*past.get("observations", []), shown][-(self._target.reads.window or 0) :]
        taken, paid = (
            np.stack(past[name], axis=1) if past.get(name) else np.zeros((len(shown), 0), kind)
            for name, kind in (("actions", np.int64), ("rewards", np.float64))
        )
        probabilities = self._target.probabilities(np.stack(past["observations"], axis=1), step, taken, paid)
        self.varied |= bool((probabilities != probabilities[0]).any())
        self.samples = self._target.samples
        if doses := self._target.doses:
            return doses.decoded(probabilities), np.ones(len(shown))
        actions = draw_actions(probabilities, rng)
        return actions, probabilities[np.arange(len(actions)), actions]

    def remember(self, past: Past, actions: Array, rewards: Array) -> None:
        if self._target.reads.window is None:
            past.setdefault("actions", []).append(actions)
            past.setdefault("rewards", []).append(rewards)
