"""Simulating episodes, a batch at a time."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.simulation.actors import Actor, Past


def batches(scenario: Scenario, actor: Actor, n: int, seed: int) -> Iterator[dict[str, Array]]:
    """The arrays of `Steps` and `Oracle` by name, and the episodes' `lengths`, for `n` episodes in all."""
    rng, size = np.random.default_rng(seed), scenario.simulator.batch_size(scenario.horizon)
    # A model of its own, so that a seed's episodes depend on nothing that ran before them.
    with closing(scenario.simulator.fresh()) as simulator:
        scenario = replace(scenario, simulator=simulator)
        for start in range(0, n, size):
            batch = _simulate(scenario, actor, min(size, n - start), rng)
            if start == 0 and actor.samples:
                # Its generator may well have our seed, and then its actions follow the draws of the hidden state.
                rng = rng.spawn(1)[0]
                batch = _simulate(scenario, actor, min(size, n), rng)
            yield batch


def _simulate(scenario: Scenario, actor: Actor, n: int, rng: np.random.Generator) -> dict[str, Array]:
    simulator = scenario.simulator
    states, prior = scenario.begin(n, rng)
    final_states, lengths = np.empty_like(states), np.full(n, scenario.horizon)
    terminated = np.ones(n, bool)
    running = np.arange(n)  # the episode of each row of `states`
    logged: dict[str, list[Array]] = defaultdict(list)  # an array for each step, of the episodes then running
    episodes: list[Array] = []
    past: Past = {}
    for step in range(scenario.horizon):
        episodes.append(running)
        logged["states"].append(states)
        shown = states
        if actor.observes:
            shown = simulator.observe(states, rng)
            logged["observations"].append(shown)
        actions, propensities = actor.act(shown, step, past, rng)
        outcome = simulator.step(states, actions, rng)
        states, rewards = outcome.states, scenario.paid(outcome.rewards)
        actor.remember(past, actions, rewards)
        logged["actions"].append(actions)
        logged["propensities"].append(propensities)
        logged["rewards"].append(rewards)
        stopped, cut_off = outcome.endings(last=False)
        if step + 1 < scenario.horizon and (ended := stopped | cut_off).any():
            final_states[running[ended]], lengths[running[ended]] = states[ended], step + 1
            terminated[running[cut_off]] = False
            running, states = running[~ended], states[~ended]
            past = {name: [array[~ended] for array in arrays] for name, arrays in past.items()}
            if not len(running):
                break
    final_states[running if len(running) < n else slice(None)] = states
    simulator.release(final_states)
    arrays = _by_episode(logged, episodes, lengths)
    if not actor.observes:  # nobody read them, so they can be drawn at once and in order
        arrays["observations"] = simulator.observe(arrays["states"], rng)
    arrays["final_observations"] = simulator.observe(final_states, rng)
    if simulator.columns.private:
        arrays["private"] = simulator.observe_private(arrays["states"], rng)
        arrays["final_private"] = simulator.observe_private(final_states, rng)
    if prior:
        arrays |= {f"prior_{name}": array for name, array in prior._asdict().items()}
    hidden = {"states": simulator.hidden(arrays["states"]), "final_states": simulator.hidden(final_states)}
    return arrays | hidden | {"lengths": lengths, "terminated": terminated}


def _by_episode(logged: dict[str, list[Array]], episodes: list[Array], lengths: Array) -> dict[str, Array]:
    """From an array for each step to one with a row for each step, an episode after another."""
    if len(episodes[-1]) == len(lengths):  # equal lengths need no index
        return {name: np.stack(steps, axis=1).reshape(-1, *steps[0].shape[1:]) for name, steps in logged.items()}
    offsets = offsets_of(lengths)
    order = np.empty(offsets[-1], np.intp)
    order[np.concatenate([offsets[running] + step for step, running in enumerate(episodes)])] = np.arange(len(order))
    return {name: np.concatenate(steps).take(order, axis=0) for name, steps in logged.items()}
