"""The logger."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps, offsets_of
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.draws import LOGGED_DRAWS
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.simulation.actors import actor_of
from proxrl_envs.simulation.episodes import batches
from proxrl_envs.trajectories import Labels, Oracle, Trajectories


def collect(
    env: Any, n_episodes: int, seed: int = 0, policy: Policy | None = None, *, propensities: bool = False
) -> Trajectories:
    """Log episodes. The environment's own state and random generator are left alone.

    Args:
        env: A ProxRL environment. Its wrappers apply, and a time limit is a shorter horizon.
        n_episodes: How many episodes.
        seed: The same seed gives the same log.
        policy: Who acts. Default: the model's logging policy. For a finite model, an array
            `(n_states, n_actions)` is another policy that sees the hidden state. Anything else is a target
            policy, which sees observations; if its choices vary, every column is marked as context.
            A prior step always follows the model's own logging policy.
        propensities: Record the chance of each logged action in the log itself, where estimators may use it.

    Returns:
        The episodes, with their hidden states and true propensities in `oracle`.
    """
    scenario = Scenario.of(env)
    n, seed = checks.whole_number("n_episodes", n_episodes), checks.whole_number("seed", seed, 0)
    doses = scenario.simulator.doses
    if checks.flag("propensities", propensities) and doses:
        raise ValueError("propensities are the chances of discrete actions, and these are continuous")
    actor, columns = actor_of(scenario, policy, LOGGED_DRAWS), scenario.simulator.columns
    arrays: dict[str, Any] = _joined(batches(scenario, actor, n, seed), n)
    oracle = Oracle(arrays.pop("states"), arrays.pop("propensities"), arrays.pop("final_states"))
    steps = Steps(
        offsets_of(arrays.pop("lengths")),
        n_actions=scenario.simulator.n_actions,
        context=tuple(range(len(columns.observation)) if actor.varied else columns.context),
        action_bounds=doses.bounds if doses else None,
        action_features=scenario.simulator.action_features,
        propensities=np.minimum(oracle.propensities, 1) if propensities else None,  # a sum may round to above 1
        **arrays,
    )
    names = tuple(columns.observation), tuple(columns.private), scenario.simulator.action_labels
    labels = Labels(*names, action_features=scenario.simulator.action_feature_names)
    return Trajectories.from_steps(steps, labels, oracle)


def _joined(parts: Iterable[dict[str, Array]], n: int) -> dict[str, Array]:
    """Batches of `n` episodes in all, end to end. Each is copied as it comes, so the log is never held twice."""
    arrays: dict[str, Array] = {}
    filled: dict[str, int] = {}
    for batch in parts:
        if len(batch["lengths"]) == n:
            return batch
        for name, part in batch.items():
            if name not in arrays:  # room for episodes as long as the first batch's
                rows = len(part) * n // len(batch["lengths"])
                arrays[name], filled[name] = np.empty((rows, *part.shape[1:]), part.dtype), 0
            start, filled[name] = filled[name], filled[name] + len(part)
            if filled[name] > len(arrays[name]):
                arrays[name].resize((filled[name], *part.shape[1:]), refcheck=False)
            arrays[name][start : filled[name]] = part
    for name, array in arrays.items():
        array.resize((filled[name], *array.shape[1:]), refcheck=False)
    return arrays
