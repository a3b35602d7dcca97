"""Policy values from the model: exact where it is finite, and otherwise by Monte Carlo."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, distinct_rows, distinct_tuples
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_envs.simulation.actors import actor_of
from proxrl_envs.simulation.episodes import batches

MAX_BRANCHES = 5_000_000
_QUADRATURE_POINTS = 1 << 16
TRUTH_SEED = 1 << 62  # far from any log's seed, so that a log shares no episodes with its truth


class NotEnumerableError(ValueError):
    """The histories that a policy reads cannot be listed, so there is no exact answer."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"no exact value: this policy has memory, and {cause}. "
            "monte_carlo_value(env, policy) gives an estimate with its standard error"
        )


class MonteCarloValue(NamedTuple):
    value: float
    stderr: float


def policy_value(env: Any, policy: Policy | None = None, gamma: float = 1.0, *, n_episodes: int | None = None) -> float:
    """The expected discounted sum of rewards over the environment's horizon. `policy=None` is the logging policy.

    A finite model's is found by dynamic programming, with continuous observations integrated by quasi-Monte Carlo.
    A `Simulator`'s is the mean return of 250,000 episodes, the same ones on every call: its standard error is 1/500
    of the standard deviation of one return. A slow model states a smaller number, its `truth_episodes`, and
    `n_episodes` overrides either. Drift's is integrated on a grid, unless the policy has memory.

    Wrappers apply. A time limit keeps an exact value exact, as does a fixed function of a finite model's rewards.
    Any other change is simulated: over at most 20,000 episodes, if the wrappers have to be stepped.

    Returns:
        The expected return of one episode.

    Raises:
        NotEnumerableError: The model is finite, the policy has memory, and its histories are continuous or too many.
    """
    scenario = Scenario.of(env)
    gamma, simulator = checks.probability("gamma", gamma), scenario.simulator
    n_episodes = simulator.truth_episodes if n_episodes is None else checks.whole_number("n_episodes", n_episodes, 2)
    if simulator.doses:
        return _simulated(scenario, policy, gamma, n_episodes, TRUTH_SEED).value
    target = None if policy is None else scenario.target(policy)
    if not scenario.is_finite:
        value = None if scenario.beyond_model else _integrated(scenario, target, gamma)
        return _simulated(scenario, policy, gamma, n_episodes, TRUTH_SEED).value if value is None else value
    visits = occupancies(scenario, target)
    return float(sum(gamma**step * np.vdot(visit, scenario.model.mean_reward) for step, visit in enumerate(visits)))


def _integrated(scenario: Scenario, target: Target | None, gamma: float) -> float | None:
    if target is None:
        return scenario.simulator.integrate(None, scenario.horizon, gamma)
    if target.reads.window != 1:
        return None
    return scenario.simulator.integrate(
        lambda observations, step: target.probabilities(observations[:, None], step), scenario.horizon, gamma
    )


def monte_carlo_value(
    env: Any, policy: Policy | None = None, gamma: float = 1.0, n_episodes: int = 100_000, seed: int = 0
) -> MonteCarloValue:
    """The mean return of simulated episodes and its standard error, for any policy.

    They are the episodes of `collect(env, n_episodes, seed, policy)`, of which only the returns are kept.

    Returns:
        A named tuple of the mean, `value`, and its standard error, `stderr`.
    """
    gamma, n = checks.probability("gamma", gamma), checks.whole_number("n_episodes", n_episodes, 2)
    return _simulated(Scenario.of(env), policy, gamma, n, checks.whole_number("seed", seed, 0))


def _simulated(scenario: Scenario, policy: Policy | None, gamma: float, n: int, seed: int) -> MonteCarloValue:
    parts = batches(scenario, actor_of(scenario, policy, most_draws=1), n, seed)
    returns = np.concatenate([discounted_returns(batch["rewards"], batch["lengths"], gamma) for batch in parts])
    return MonteCarloValue(float(returns.mean()), float(returns.std(ddof=1) / np.sqrt(n)))


def discounted_returns(rewards: Array, lengths: Array, gamma: float) -> Array:
    """`(episodes,)`, from the rewards of all their steps."""
    first = offsets_of(lengths)[:-1]
    steps = np.arange(len(rewards)) - np.repeat(first, lengths)
    return np.asarray(np.add.reduceat(rewards * (gamma ** np.arange(lengths.max(), dtype=np.float64))[steps], first))


def occupancies(scenario: Scenario, target: Target | None) -> Iterator[Array]:
    """P(state, action) at each step."""
    if target and target.reads.window != 1:
        yield from _enumerated(scenario, target)
        return
    states, table = scenario.model.first_state, scenario.model.logging
    for step in range(scenario.horizon):
        if target and (step == 0 or target.reads.step):
            table = given_state(scenario, target, step)
        yield states[:, None] * table
        states = scenario.model.advance(states[:, None] * table)


def symbols_as_seen(scenario: Scenario) -> Array:
    view = scenario.model.observation
    return np.arange(view.n_symbols) if scenario.index else view.features


def given_state(scenario: Scenario, target: Target, step: int) -> Array:
    """P(action | state) of a policy without memory."""
    view = scenario.model.observation
    if not view.sigma:
        return np.asarray(view.emission @ target.probabilities(symbols_as_seen(scenario)[:, None], step))
    from scipy.stats import qmc

    noise = qmc.MultivariateNormalQMC(np.zeros(view.features.shape[1]), rng=0).random(_QUADRATURE_POINTS)
    noise = (view.sigma * noise).astype(np.float32)
    means = [target.probabilities((centre + noise)[:, None], step).mean(0) for centre in view.features]
    return np.asarray(view.emission @ np.array(means))


def branch(matrix: Any, rows: Array, mass: Array) -> tuple[Array, Array, Array]:
    """Split each path over a row of a sparse stochastic matrix: `(parent path, outcome, mass)`."""
    if np.diff(matrix.indptr)[rows].sum() > MAX_BRANCHES:
        raise NotEnumerableError(f"its histories branch more than {MAX_BRANCHES:,} ways")
    entries = matrix[rows].tocoo()
    return entries.row, entries.col.astype(np.int64), mass[entries.row] * entries.data


def _enumerated(scenario: Scenario, target: Target) -> Iterator[Array]:
    """Carry the joint distribution of the state and all that the policy remembers."""
    model, window = scenario.model, target.reads.window
    if model.observation.sigma or (model.reward_noise and window is None):
        raise NotEnumerableError("what it remembers is continuous")
    states = np.flatnonzero(model.first_state)
    mass, memory = model.first_state[states], np.zeros(len(states), np.int64)
    past = np.zeros((1, 0))  # a row for each memory: symbols, or (symbol, action, reward) for each step
    for step in range(scenario.horizon):
        parent, symbols, mass = branch(model.observation.emission, states, mass)
        states, memory = states[parent], memory[parent]
        known, first = distinct_tuples(memory, symbols)
        past = np.column_stack([past[memory[first]], symbols[first]])
        seen = symbols_as_seen(scenario)[past[:, :: 1 if window else 3].astype(np.int64)]
        table = target.probabilities(seen, step, past[:, 1::3].astype(np.int64), past[:, 2::3])
        parent, actions, mass = branch(sparse.csr_array(table), known, mass)
        known, pairs = known[parent], states[parent] * model.n_actions + actions
        yield np.bincount(pairs, mass, model.logging.size).reshape(model.logging.shape)
        if step + 1 == scenario.horizon:
            return
        parent, states, mass = branch(model.transition, pairs, mass)
        known, (before, actions) = known[parent], np.divmod(pairs[parent], model.n_actions)
        if window:
            past = past[:, 1 - window :]
            codes, first = distinct_rows(past)
            memory, past = codes[known], past[first]
        else:
            rewards = model.rewards(before, actions, states)
            memory, first = distinct_tuples(known, actions, distinct_rows(rewards).codes)
            past = np.column_stack([past[known[first]], actions[first], rewards[first]])
        paths, first = distinct_tuples(memory, states)
        states, memory, mass = states[first], memory[first], np.bincount(paths, mass)
