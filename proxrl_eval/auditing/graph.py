"""The law of a log, as a layered graph with a layer for each step.

A node is a hidden state with all that the policy and the proxies read. A row is a node and an action. Rows lead
to junctions, a next state with what is remembered; and junctions lead to the next layer's nodes, by what is
then observed. Keeping the two moves apart keeps the graph small.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from proxrl_envs._util.arrays import Array, as_columns, distinct_rows, distinct_tuples
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.target import Target
from proxrl_envs.simulation.truth import NotEnumerableError, branch, occupancies, symbols_as_seen
from proxrl_eval.roles.reductions import reward_edges


class Memory(NamedTuple):
    """How much of the past a node holds."""

    observations: int
    steps: int  # actions and rewards
    private: bool


@dataclass(frozen=True, eq=False)
class Layer:
    """Arrays have a row for each node. Histories run oldest first, and include any prior step."""

    state: Array
    symbols: Array
    actions: Array
    rewards: Array
    private: Array
    mass: Array  # under the logging policy


class Moves(NamedTuple):
    """Sparse matrices from one layer to the next."""

    chance: Any  # rows by junctions
    reward: Any  # the same, times the mean reward of that move
    square: Any  # and times its mean square
    emit: Any  # junctions by nodes

    def expect(self, values: Array) -> Array:
        """For each row, the mean of a function of the next node."""
        return np.asarray(self.chance @ (self.emit @ values))

    def push(self, mass: Array) -> Array:
        return np.asarray(mass.ravel() @ self.chance @ self.emit)


@dataclass(frozen=True, eq=False)
class Graph:
    scenario: Scenario
    layers: list[Layer]  # one more than the horizon, for the final observation
    moves: list[Moves]

    @classmethod
    def of(cls, scenario: Scenario, emission: Any, memory: Memory, exact_rewards: bool) -> "Graph":
        """Rewards are remembered as they are when `exact_rewards`, and otherwise by the bin that Z uses."""
        model = scenario.model
        if exact_rewards and model.reward_noise:
            raise NotEnumerableError("what it remembers is continuous")
        edges = None if exact_rewards or not memory.steps else _population_edges(scenario)
        start, nothing = np.flatnonzero(model.start), np.zeros((np.count_nonzero(model.start), 0), np.int64)
        junctions = Layer(start, nothing, nothing, nothing, start, model.start[start])
        layers, moves = [_observe(scenario, emission, junctions, memory)[0]], []
        for _ in range(scenario.horizon + model.prior_step):
            junctions, matrices = _act(scenario, layers[-1], memory, edges)
            layer, emit = _observe(scenario, emission, junctions, memory)
            layers.append(layer)
            moves.append(Moves(*matrices, emit))
        return cls(scenario, layers[model.prior_step :], moves[model.prior_step :])

    def logging(self, step: int) -> Array:
        return np.asarray(self.scenario.model.logging[self.layers[step].state])

    def mean_reward(self, step: int) -> Array:
        return np.asarray(self.scenario.model.mean_reward[self.layers[step].state])

    def windows(self, step: int, window: int) -> Array:
        """Each node's latest observations as a policy sees them: zero-padded, without the prior step."""
        seen = symbols_as_seen(self.scenario)[self.layers[step].symbols[:, -min(window, step + 1) :]]
        return np.pad(seen, [(0, 0), (window - seen.shape[1], 0)] + [(0, 0)] * (seen.ndim - 2))

    def policy(self, target: Target, step: int) -> Array:
        layer, window = self.layers[step], target.reads.window
        seen, past = self.windows(step, window or step + 1), slice(layer.actions.shape[1] - step * (not window), None)
        actions, rewards = layer.actions[:, past], layer.rewards[:, past]
        codes, first = distinct_rows(np.hstack([as_columns(seen), actions, rewards]))
        return np.asarray(target.probabilities(seen[first], step, actions[first], rewards[first])[codes])


def _observe(scenario: Scenario, emission: Any, junctions: Layer, memory: Memory) -> tuple[Layer, Any]:
    parent, symbols, chance = branch(emission, junctions.state, np.ones(len(junctions.state)))
    private = np.zeros_like(symbols)
    if memory.private and scenario.model.private:
        again, private, chance = branch(scenario.model.private.emission, junctions.state[parent], chance)
        parent, symbols = parent[again], symbols[again]
    history = np.column_stack([junctions.symbols[parent], symbols])
    past = (junctions.actions[parent], junctions.rewards[parent])
    layer = Layer(junctions.state[parent], history, *past, private, junctions.mass[parent] * chance)
    return layer, sparse.csr_array((chance, (parent, np.arange(len(parent)))))


def _act(scenario: Scenario, layer: Layer, memory: Memory, edges: Array | None) -> tuple[Layer, tuple[Any, Any, Any]]:
    model = scenario.model
    pairs = (layer.state[:, None] * model.n_actions + np.arange(model.n_actions)).ravel()
    row, reached, chance = branch(model.transition, pairs, np.ones(len(pairs)))
    mean = model.rewards(pairs[row] // model.n_actions, row % model.n_actions, reached)
    move, remembered, chance, reward, square = _reward_outcomes(mean, chance, model.reward_noise, edges)
    row, reached = row[move], reached[move]
    node, action = np.divmod(row, model.n_actions)

    def latest(history: Array, size: int) -> Array:
        return history[:, max(history.shape[1] - size, 0) :]

    symbols = latest(layer.symbols, memory.observations)
    actions, rewards = (latest(past, max(memory.steps - 1, 0)) for past in (layer.actions, layer.rewards))
    keys = [reached, distinct_rows(np.hstack([symbols, actions, rewards])).codes[node]]
    junction, first = distinct_tuples(*keys, *([action, distinct_rows(remembered).codes] if memory.steps else []))
    actions, rewards = (
        latest(np.column_stack([past[node[first]], new[first]]), memory.steps)
        for past, new in ((actions, action), (rewards, remembered))
    )
    chances, paid, squares = (sparse.csr_array((x, (row, junction))) for x in (chance, reward, square))
    mass = (layer.mass[:, None] * model.logging[layer.state]).ravel() @ chances
    return Layer(reached[first], symbols[node[first]], actions, rewards, first, mass), (chances, paid, squares)


def _reward_outcomes(mean: Array, chance: Array, noise: float, edges: Array | None) -> tuple[Array, ...]:
    """Split moves by what is remembered of the reward: `(move, remembered, chance, E[R; .], E[R^2; .])`."""
    if edges is None or not noise:
        remembered = mean if edges is None else np.searchsorted(edges, mean)
        return np.arange(len(mean)), remembered, chance, chance * mean, chance * (mean**2 + noise**2)
    centre = mean[:, None]
    cuts = np.pad((edges - centre) / noise, ((0, 0), (1, 1)), constant_values=(-40, 40))
    density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    within, first = np.diff(special.ndtr(cuts)), -np.diff(density)
    second = within - np.diff(cuts * density)
    mean = centre * within + noise * first
    moments = within, mean, centre**2 * within + 2 * centre * noise * first + noise**2 * second
    move, remembered = np.indices(within.shape).reshape(2, -1)
    return move, remembered, *((chance[:, None] * moment).ravel() for moment in moments)


def _population_edges(scenario: Scenario) -> Array:
    """The bins that the estimators would give the reward, on a log without end."""
    model = scenario.model
    visits = np.sum(list(occupancies(scenario, None)), axis=0).ravel()
    pairs, reached, mass = branch(model.transition, np.arange(len(visits)), visits)
    rewards = model.rewards(pairs // model.n_actions, pairs % model.n_actions, reached)
    levels, level = np.unique(rewards[mass > 0], return_inverse=True)
    noise = model.reward_noise * special.ndtri((np.arange(200) + 0.5) / 200)
    return reward_edges((levels[:, None] + noise).ravel(), np.bincount(level, mass[mass > 0]).repeat(len(noise)))
