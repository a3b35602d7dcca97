"""Policy iteration in a simulator.

A critic reads the hidden state. Every action is tried once in each state that the policy visits, with the same noise,
which gives its advantage there. The policy is a regression of those advantages on what it may see, and it moves only
part of the way in each round, as in Kakade and Langford (2002).
"""

from typing import NamedTuple

import numpy as np

from proxrl_envs import Reads
from proxrl_envs._util.arrays import Array, as_columns, one_hot
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.simulation.actors import actor_of
from proxrl_envs.simulation.episodes import batches
from proxrl_eval.learning.menu import Menu
from proxrl_eval.learning.preferences import Preferences, Softened, windows_of

_ROUNDS, _STEPS, _LAST = 12, 20_000, 5  # the last round has this many times the steps and the updates of another
_UPDATES = 300
_MOST_TRIES = 8  # actions, beyond which a round has fewer steps
_TRACE = 0.8  # the lambda of the critic's returns (Sutton, 1988)
_MOVE = 0.6  # the share of the way that a round moves
_TEMPERATURES = 0.6, 0.1  # first and last, in units of the advantages' spread


class Goal(NamedTuple):
    """What is maximised: the discounted sum of each reward times `worth`, by a policy that reads a `window`.

    With continuous actions, it chooses from a `menu`.
    """

    gamma: float
    worth: float
    window: int
    menu: Menu | None = None


class Proposal(NamedTuple):
    """Some preferences, and the inputs `(rows, columns)` that their policy meets, with a weight for each."""

    preferences: Preferences
    visited: Array
    weights: Array


def improve(scenario: Scenario, start: Preferences, goal: Goal, effort: float, rng: np.random.Generator) -> Proposal:
    """Preferences whose best action does well in the `scenario`. The first round follows its logging policy."""
    simulator, horizon, preferences = scenario.simulator, scenario.horizon, start
    actions = goal.menu.doses if goal.menu else np.arange(simulator.n_actions)
    size = _STEPS * min(effort, 1) * min(_MOST_TRIES / len(actions), 1)
    policy, critic, length = None, None, float(horizon)

    def features(states: Array, step: Array) -> Array:
        known = one_hot(states, len(scenario.model.logging)) if scenario.is_finite else as_columns(states)
        return np.column_stack([known, step, step == horizon - 1])

    for number, temperature in enumerate(np.geomspace(*_TEMPERATURES, _ROUNDS), 1):
        more = _LAST if number == _ROUNDS else 1
        actor, seed = actor_of(scenario, policy, most_draws=1), int(rng.integers(1 << 62))
        run = next(batches(scenario, actor, max(int(more * size / length), 50), seed))
        states, lengths, updates = run["states"], run["lengths"], int(more * _UPDATES * min(effort, 1))
        step, length = np.arange(len(states)) - np.repeat(offsets_of(lengths)[:-1], lengths), lengths.mean()
        weights, inputs, reach = goal.gamma**step + 1e-6, features(states, step), _reach(goal.gamma, length)
        critic = critic or Preferences.new(inputs, 1, rng)
        values: Array | None = None if policy is None else reach * critic(inputs)[:, 0]
        returns = _returns(goal.worth * run["rewards"], values, lengths, goal.gamma)
        critic = critic.fitted(inputs, returns[:, None] / reach, np.ones(len(step)), updates, rng)
        q = np.empty((len(states), len(actions)))
        for action in range(len(actions)):
            outcome = simulator.step(states, actions[np.full(len(states), action)], np.random.default_rng(seed + 1))
            later = reach * critic(features(outcome.states, step + 1))[:, 0]
            q[:, action] = goal.worth * outcome.rewards + goal.gamma * later * ~outcome.endings(step + 1 == horizon)[0]
        seen, move = windows_of(run["observations"], step, goal.window), 1 if number in (1, _ROUNDS) else _MOVE
        targets = move * (q - q.mean(1, keepdims=True)) + (1 - move) * preferences(seen)
        preferences = preferences.fitted(seen, targets, weights, updates, rng)
        policy = Softened(preferences, temperature * preferences.spread(seen), Reads(goal.window), goal.menu)
    return Proposal(preferences, seen, weights)


def _reach(gamma: float, length: float) -> float:
    """About the spread of a return, in that of a reward: the critic's outputs are in these units."""
    return float(np.sqrt(np.sum(gamma ** np.arange(round(length)))))


def _returns(rewards: Array, values: Array | None, lengths: Array, gamma: float) -> Array:
    """`(steps,)`, the lambda-return from each; without `values`, the plain return."""
    first, returns = offsets_of(lengths)[:-1], rewards.astype(float)
    for step in reversed(range(lengths.max() - 1)):
        rows = first[lengths > step + 1] + step
        later = returns[rows + 1] if values is None else _TRACE * returns[rows + 1] + (1 - _TRACE) * values[rows + 1]
        returns[rows] += gamma * later
    return returns
