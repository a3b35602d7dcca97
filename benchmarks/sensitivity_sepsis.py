"""Whether the bounds at the true shares hold the truth on sepsis, where censored diabetes is a hidden confounder.

Run as `python benchmarks/sensitivity_sepsis.py`. Each log trains its own DiscreteCQL, whose interval is narrow since
it keeps to the logged actions. The shares come from the model's exact law, and not from any log.
"""

import argparse
import contextlib
import io

import d3rlpy
import gymnasium as gym
import numpy as np
import pandas as pd

from proxrl_envs import POMDP, Trajectories, collect, policy_value
from proxrl_envs._util.arrays import Array
from proxrl_envs.models.sepsis import sepsis
from proxrl_eval import MarginalProximalDR


def logged_visits(model: POMDP, horizon: int) -> Array:
    """`(states, actions)`, the law of a step drawn from the log."""
    logged, states = np.zeros(model.logging.shape), model.first_state
    for _ in range(horizon):
        logged += states[:, None] * model.logging / horizon
        states = model.advance(states[:, None] * model.logging)
    return logged


def true_shares(model: POMDP, choices: Array, horizon: int) -> tuple[float, float]:
    """The hidden state's `(outcome, action)` shares, for an action at each symbol: each the mean over the steps."""
    emission, shape = model.observation.emission, model.logging.shape
    policy, logged = emission @ np.eye(model.n_actions)[choices], logged_visits(model, horizon)

    def given_observation(table):
        return emission @ (emission.T @ (logged * table) / np.maximum(emission.T @ logged, 1e-300))

    outcome, action, values, states = [], [], np.zeros(model.n_states), model.first_state
    for _ in range(horizon):  # values go backward and visits forward, which the means do not mind
        mean, square = ((model.transition @ (model.reward + values) ** power).reshape(shape) for power in (1, 2))
        fitted = given_observation(mean)
        outcome.append(np.vdot(logged, (mean - fitted) ** 2) / np.vdot(logged, square - fitted**2))
        weights = states[:, None] * policy / np.maximum(logged, 1e-300)
        action.append(1 - np.vdot(logged, given_observation(weights) ** 2) / np.vdot(logged * weights, weights))
        values, states = (policy * fitted).sum(1), model.advance(states[:, None] * policy)
    return float(np.mean(outcome)), float(np.mean(action))


def trained(data: Trajectories, seed: int, steps: int) -> d3rlpy.algos.DiscreteCQL:
    d3rlpy.seed(seed)
    algo, quiet = d3rlpy.algos.DiscreteCQLConfig().create(), d3rlpy.logging.NoopAdapterFactory()
    with contextlib.redirect_stdout(io.StringIO()):
        algo.fit(data.to_d3rlpy(), steps, steps, logger_adapter=quiet, show_progress=False)
    return algo


def study(seed: int, episodes: int, steps: int) -> dict[str, float]:
    env, model = gym.make("ProxRL/Sepsis-v0"), sepsis()
    train, test = collect(env, episodes * 6 // 5, seed).split(1 / 6)
    algo, horizon = trained(train, seed, steps), test.steps.longest
    result, truth = MarginalProximalDR().fit(test).estimate(algo), policy_value(env, algo)
    outcome, action = true_shares(model, algo.predict(model.observation.features.astype(np.float32)), horizon)
    bounds = result.sensitivity(outcome=outcome, action=action)
    row = {"outcome share": outcome, "action share": action, "error per step": (result.value - truth) / horizon}
    ranges = {"interval": result.interval(), "bounds": (bounds.low, bounds.high), "their interval": bounds.interval()}
    for label, (low, high) in ranges.items():
        row |= {f"{label}: half-width per step": (high - low) / 2 / horizon, f"{label}: holds": low <= truth <= high}
    return row | {"warned": bool(result.warnings)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10_000)
    parser.add_argument("--steps", type=int, default=2000, help="of training")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    rows = [study(options.seed + run, options.episodes, options.steps) for run in range(options.runs)]
    print(pd.DataFrame(rows).mean().round(3).to_string())


if __name__ == "__main__":
    main()
