"""Each estimator's score with its bridges at their limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_rows
from proxrl_envs.policies.target import Target
from proxrl_eval.auditing.graph import Graph
from proxrl_eval.auditing.moments import Coding, ExactBridges, Summand
from proxrl_eval.bridges import equations
from proxrl_eval.roles.reductions import Proxies


@dataclass(frozen=True, eq=False)
class Case:
    """A policy in a model, under a reduction that keeps `window` observations."""

    graph: Graph
    coding: Callable[..., Coding]
    target: Target
    policies: Sequence[Array]  # (nodes, actions), for each layer
    proxies: Proxies
    window: int
    gamma: float

    @property
    def reads(self) -> int | None:
        return self.target.reads.window

    @cached_property
    def stepwise(self) -> bool:
        """Whether each step can be fitted apart."""
        return self.proxies.first_step or not self.coding(self.window).outcome_proxy.any()

    def sequential(self, coding: Coding, window: int) -> list[Summand]:
        markov = self.reads is not None and self.reads <= window
        return sequential_terms(self.graph, coding.by_layer(self.graph), self.policies, self.gamma, markov)

    def marginal(self, coding: Coding, pooled: bool, final: bool) -> list[Summand]:
        seen = np.concatenate([self.graph.windows(layer, self.reads or 1) for layer in range(len(self.graph.layers))])
        codes, first = distinct_rows(seen)
        policy_at = cache(lambda step: self.target.probabilities(seen[first], step)[codes])
        return marginal_terms(self.graph, coding, policy_at, self.gamma, pooled, final)


def _paper(case: Case) -> list[Summand]:
    return case.sequential(case.coding(case.window), case.window) if case.stepwise else []


def _pooled(case: Case) -> list[Summand]:
    if not case.reads or not case.proxies.past_is_context or not (case.stepwise or case.window == 1):
        return []
    return case.marginal(case.coding(max(case.window, case.reads)), pooled=True, final=True)


def _step_by_step(case: Case) -> list[Summand]:
    accepted = case.reads == 1 and case.stepwise
    return case.marginal(case.coding(1, last_step=False), pooled=False, final=True) if accepted else []


def _counted(case: Case) -> list[Summand]:
    return case.marginal(case.coding(1, use_proxies=False), pooled=True, final=False) if case.reads == 1 else []


# Each estimator's score, step by step; empty where it would refuse the log or the policy.
SCORES: dict[str, Callable[[Case], list[Summand]]] = {
    "ProximalDR": _paper,
    "MarginalProximalDR": _pooled,
    "TimeIndependentSampling": _step_by_step,
    "TabularMDP": _counted,
    "OrdinaryDR": lambda case: case.sequential(case.coding(1, use_proxies=False), 1),
    "MeanReward": lambda case: logged_terms(case.graph, case.gamma),
}


def logged_terms(graph: Graph, gamma: float) -> list[Summand]:
    ones = [np.ones_like(graph.logging(step)) for step in range(graph.scenario.horizon)]
    return [Summand(one, 0 * one, gamma * one) for one in ones]


def sequential_terms(
    graph: Graph, codings: Sequence[Coding], policies: Sequence[Array], gamma: float, markov: bool
) -> list[Summand]:
    """`ProximalDR`. With `markov`, the policy reads only the cell, and h is fitted without the weights."""
    visits, solves = graph.layers[0].mass, []
    for step, policy in enumerate(policies):
        moments = ExactBridges(codings[step], visits[:, None] * graph.logging(step))
        proximal, left = moments.weights(visits, policy)
        if codings[step].outcome_proxy.any():
            q = proximal * equations.mean_one_scale(visits.sum(), (moments.mass * policy * proximal).sum())
        else:
            q = proximal + moments.cell_mean(left, np.abs(moments.mass) * policy)
        solves.append((moments, q))
        visits = graph.moves[step].push(moments.mass * policy * q)
    terms: list[Summand] = []
    smooth = robust = np.zeros(len(graph.layers[-1].state))
    for step, (policy, (weighted, q)) in reversed(list(enumerate(zip(policies, solves, strict=True)))):
        plain = ExactBridges(codings[step], graph.layers[step].mass[:, None] * graph.logging(step))
        smooth, robust = (
            graph.mean_reward(step) + gamma * graph.moves[step].expect(later).reshape(q.shape)
            for later in (smooth, robust)
        )
        regression, h = plain.values(smooth, policy)
        if not codings[step].outcome_proxy.any():
            h = policy * regression
        elif not markov:
            h = h + weighted.correct(policy * robust - h)
        smooth = h.sum(1)
        weight, rest = equations.sequential_term(q, policy, h, smooth[:, None])
        terms.insert(0, Summand(weight, rest, gamma * weight))
        robust = (graph.logging(step) * (weight * robust + rest)).sum(1)
    return terms


def marginal_terms(
    graph: Graph, coding: Coding, policy_at: Callable[[int], Array], gamma: float, pooled: bool, final: bool
) -> list[Summand]:
    """The marginal recursion. `coding` and the policy cover the nodes of all layers, end to end.

    Args:
        final: Whether the final observation is used.
    """
    horizon, sizes = graph.scenario.horizon, [len(layer.state) for layer in graph.layers]
    nodes = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]
    layer = np.repeat(np.arange(horizon + 1), sizes)[:, None]
    mass = np.concatenate([each.mass[:, None] * graph.logging(step) for step, each in enumerate(graph.layers)])
    reward = np.concatenate([graph.mean_reward(step) for step in range(horizon + 1)])
    if pooled:
        solves = [tuple(ExactBridges(coding, mass * (layer < end)) for end in (horizon, horizon - 1 + final))] * horizon
    else:
        solves = [(ExactBridges(coding, mass * (layer == step)),) * 2 for step in range(horizon)]

    values: list[Array] = [np.zeros(len(mass))]
    bridges: list[list[tuple[Array, Array]]] = []
    for step in reversed(range(horizon)):
        ahead = np.zeros_like(mass)
        for j, moves in enumerate(graph.moves):
            ahead[nodes[j]] = gamma * moves.expect(values[0][nodes[j + 1]]).reshape(sizes[j], -1)
        parts = [moments.values(y, policy_at(step)) for moments, y in zip(solves[step], (reward, ahead), strict=True)]
        bridges.insert(0, parts)
        values.insert(0, np.sum([h for _, h in parts], axis=(0, 2)))

    visits = np.concatenate([graph.layers[0].mass, np.zeros(len(mass) - sizes[0])])
    on_reward, offset, onward = np.zeros_like(mass), (layer == 0) * values[0][:, None] * np.ones_like(mass), []
    for step in range(horizon):
        policy, totals = policy_at(step), []
        for moments, (regression, h) in zip(solves[step], bridges[step], strict=True):
            proximal, left = moments.weights(visits, policy)
            proximal, fallback = np.array([proximal, moments.cell_mean(left, moments.mass)]) * (moments.mass > 0)
            total, rest = equations.marginal_term(proximal, fallback, policy, h, regression)
            offset += rest
            totals.append(total)
        on_reward += totals[0]
        onward.append(gamma * totals[1])
        flow = mass * onward[-1]
        arrivals = (moves.push(flow[nodes[j]]) for j, moves in enumerate(graph.moves))
        visits = np.concatenate([np.zeros(sizes[0]), *arrivals])
    weights, later = np.stack(onward, axis=-1), np.stack(values[1:], axis=-1)
    return [
        Summand(
            on_reward[here], offset[here], np.ones_like(mass[here]), weights[here].reshape(-1, horizon), later[after]
        )
        for here, after in pairwise(nodes)
    ]
