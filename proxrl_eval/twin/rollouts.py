"""Running a policy in the twin, and telling where it leaves what the log shows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.simulation.actors import actor_of
from proxrl_envs.simulation.episodes import batches
from proxrl_envs.simulation.truth import discounted_returns
from proxrl_eval.twin.simulator import Learned

_PROBES = 4000  # steps of each batch, on which the support is measured
_SEEN = 5  # logged steps that it takes to show a state or an action


def episodes(simulator: Learned, horizon: int, policy: Policy | None, n: int, seed: int) -> Iterator[dict[str, Array]]:
    scenario = Scenario(simulator, horizon, index=False)
    return batches(scenario, actor_of(scenario, policy, most_draws=1), n, seed)


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the log shows, as the twin's own logging policy visits it.

    Attributes:
        ends: `(2, columns)`, the range of each hidden dimension and context, beyond which the log has few steps.
        rare: The logging probability below which an action, or a dose's bin, is hardly ever logged in such a state.
    """

    ends: Array
    rare: float

    @classmethod
    def fit(cls, simulator: Learned, horizon: int, n_episodes: int, n_steps: int, seed: int) -> "Coverage":
        states = next(episodes(simulator, horizon, None, n_episodes, seed))["states"][:, 2:]
        tail = float(np.clip(_SEEN / n_steps, 2e-4, 0.01))
        return cls(np.quantile(states, [tail, 1 - tail], axis=0, method="nearest"), min(10 * tail, 0.01))

    def outside(self, simulator: Learned, states: Array, actions: Array) -> Array:
        """Whether each step is in a state, or takes an action, of which the log says next to nothing."""
        schema, size = simulator.schema, simulator.members[0].size
        moves = np.append(np.arange(size), size + schema.moving)
        beyond = ((states[:, 2:] < self.ends[0]) | (states[:, 2:] > self.ends[1]))[:, moves].any(1)
        if schema.dosing:  # a bin may span doses that were never given
            beyond |= schema.dosing.nearby(actions) < self.rare
        chances = np.take_along_axis(np.hstack(simulator.chances(states, actions)), schema.chosen(actions), 1)
        return np.asarray(beyond | (chances < self.rare).any(1))


class Rollouts(NamedTuple):
    """
    Attributes:
        returns: `(episodes,)`; `member` has the model that each followed.
        outside: The share of their steps that are outside the log's support.
    """

    returns: Array
    member: Array
    outside: float

    @classmethod
    def of(cls, simulator: Learned, support: Coverage, gamma: float, runs: Iterator[dict[str, Array]]) -> "Rollouts":
        returns, members, outside = [], [], []
        for run in runs:
            states, some = run["states"], np.random.default_rng(0).integers(len(run["states"]), size=_PROBES)
            returns.append(discounted_returns(run["rewards"], run["lengths"], gamma))
            members.append(simulator.split(states[offsets_of(run["lengths"])[:-1]]).member)
            outside.append(support.outside(simulator, states[some], run["actions"][some]).mean())
        share = np.average(outside, weights=[len(part) for part in returns])
        return cls(np.concatenate(returns), np.concatenate(members), float(share))
