"""Whether the bridges exist: at each step, under the distribution that the target policy reaches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.auditing.graph import Graph
from proxrl_eval.auditing.moments import Coding, ExactBridges

_TOLERANCE = 1e-7


class StepCheck(NamedTuple):
    """One step, numbered from 1. The ranks are those of the context and action that fall shortest.

    Attributes:
        hidden_states: The number of values that the confounder takes there.
        action_proxy_rank: The rank of P(Z | confounder).
        outcome_proxy_rank: The rank of P(W | confounder).
        action_bridge: Whether the weight bridge q exists, given the confounder.
        outcome_bridge: Whether the value bridge h does.
        action_solvable: Whether the observable equation for q, given W, has a solution.
        outcome_solvable: Whether that for h, given Z, has one.
    """

    step: int
    hidden_states: int
    action_proxy_rank: int
    outcome_proxy_rank: int
    action_bridge: bool
    outcome_bridge: bool
    action_solvable: bool
    outcome_solvable: bool


def check_steps(
    graph: Graph, codings: Sequence[Coding], confounders: Sequence[Array], policies: Sequence[Array], gamma: float
) -> tuple[StepCheck, ...]:
    outcomes: list[Array] = []
    later = np.zeros(len(graph.layers[-1].state))
    for step, policy in reversed(list(enumerate(policies))):
        ahead = graph.moves[step].expect(later).reshape(policy.shape)
        outcomes.insert(0, policy * (graph.mean_reward(step) + gamma * ahead))
        later = outcomes[0].sum(1)
    checks, visits = [], graph.layers[0].mass
    by_step = zip(codings, confounders, policies, outcomes, strict=False)
    for step, (coding, hidden, policy, outcome) in enumerate(by_step):
        mass = visits[:, None] * graph.logging(step)
        observable = ExactBridges(coding, mass)
        by_z, by_w = (ExactBridges(coding._replace(**{x: hidden}), mass) for x in ("outcome_proxy", "action_proxy"))
        needed = ExactBridges(Coding(hidden, hidden, coding.context), mass).ranks
        used = visits[:, None] * policy > 0
        worst = np.argmax(np.where(used, needed * (2 * needed - by_z.ranks - by_w.ranks + 1e-3), -1))
        size, z_rank, w_rank = (int(array.flat[worst]) for array in (needed, by_z.ranks, by_w.ranks))
        found = (_weights_exist(by_z, visits, policy), _values_exist(by_w, outcome))
        solvable = (_weights_exist(observable, visits, policy), _values_exist(observable, outcome))
        checks.append(StepCheck(step + 1, size, z_rank, w_rank, *found, *solvable))
        visits = graph.moves[step].push(visits[:, None] * policy)
    return tuple(checks)


def _weights_exist(moments: ExactBridges, visits: Array, policy: Array) -> bool:
    return bool(np.abs(moments.by_cell(moments.weights(visits, policy)[1])).max() < _TOLERANCE)


def _values_exist(moments: ExactBridges, outcome: Array) -> bool:
    given_z = ExactBridges(moments.coding._replace(outcome_proxy=moments.coding.action_proxy), moments.mass)
    residuals = given_z.by_cell(moments.mass * (outcome - moments.correct(outcome)))
    return bool(np.abs(residuals).max() <= _TOLERANCE * np.abs(outcome).max())
