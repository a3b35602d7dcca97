"""The audit of an environment, a policy and a reduction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from proxrl_envs import NotEnumerableError, collect, monte_carlo_value, policy_value
from proxrl_envs._util.arrays import as_columns, distinct_rows, distinct_tuples, one_hot
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_envs.simulation.truth import given_state
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.auditing import limits
from proxrl_eval.auditing.bridges import check_steps
from proxrl_eval.auditing.graph import Graph, Memory
from proxrl_eval.auditing.moments import Coding, mean_and_variance
from proxrl_eval.auditing.result import Audit
from proxrl_eval.estimators.base import Options
from proxrl_eval.roles import reductions
from proxrl_eval.roles.reductions import NoProxy, PreviousStep, PriorObservation, Proxies, Reduction, TwoViews


def audit(env: Any, policy: Policy, reduction: Reduction | None = None, gamma: float = 1.0) -> Audit:
    """Work out from the model, with no sampling, whether a policy's value is identified and how hard it is to get.

    Args:
        env: A finite ProxRL environment. A time limit applies, as does a fixed function of the rewards.
        policy: The target.
        reduction: Default: the one that the estimators would choose for a log of this environment.
        gamma: The discount.

    Returns:
        An `Audit`, which prints its verdict.
    """
    scenario = Scenario.of(env)
    scenario.finite("audit")
    sample = collect(env, 2)
    Options(gamma=gamma, reduction=reduction)
    target, reduction = scenario.target(policy), reduction or reductions.default_reduction(sample)
    proxies, notes = reduction.proxies(sample), []
    try:
        truth = policy_value(env, policy, gamma)
    except NotEnumerableError:
        truth, stderr = monte_carlo_value(env, policy, gamma)
        notes.append(f"The true value is simulated, with a standard error of {stderr:.2g}.")
    try:
        reductions.check_allowed(reduction, target.reads)
    except ValueError as refusal:
        found = Audit(truth, reduction, independent=False, identified=False, exact=not notes)
        return replace(found, notes=(*notes, f"The estimators refuse it: {refusal}."))
    unknown = Audit(truth, reduction, independent=True, identified=None, exact=False)
    if type(reduction) not in (NoProxy, PreviousStep, PriorObservation, TwoViews):
        return replace(
            unknown, notes=(*notes, "Only the built-in reductions can be audited; independence is taken on trust.")
        )
    if any(view and view.sigma for view in (scenario.model.observation, scenario.model.private)):
        notes.append(
            "Continuous observations were read as their nearest symbol, so limits and variances are approximate."
        )
    try:
        with single_threaded():
            found = _Auditor.of(scenario, target, reduction, proxies, gamma).run(truth)
    except NotEnumerableError:
        return replace(unknown, notes=(*notes, "What the policy and the proxies read takes too many values to list."))
    if target.samples:
        notes.append("The policy samples its actions, so its probabilities are averages of many draws.")
    return replace(found, exact=not notes, notes=(*notes, *found.notes))


@dataclass(frozen=True, eq=False)
class _Auditor:
    graph: Graph
    target: Target
    reduction: Reduction
    proxies: Proxies  # of a tiny log, for what they say about the reduction
    gamma: float

    @classmethod
    def of(cls, scenario: Scenario, target: Target, reduction: Reduction, proxies: Proxies, gamma: float) -> "_Auditor":
        window, view = target.reads.window, scenario.model.observation
        width = 1 if scenario.index else len(view.names)
        lag = (reduction.allows.window or 0) * (len(proxies.context) < width or reduction.allows.window != 1)
        has_last_step, has_private = bool(lag and proxies.categories), isinstance(reduction, TwoViews)
        memory = Memory(max(lag, (window or 1) - 1), int(has_last_step), has_private)
        if window is None:
            memory = memory._replace(observations=scenario.horizon, steps=scenario.horizon)
        emission = view.emission
        if view.sigma:
            nearest = Target.of(lambda seen: one_hot(view.read(seen), view.n_symbols), view.n_symbols)
            emission = sparse.csr_array(given_state(scenario, nearest, 0))
        graph = Graph.of(scenario, emission, memory, exact_rewards=window is None)
        return cls(graph, target, reduction, proxies, gamma)

    def coding(self, window: int, use_proxies: bool = True, last_step: bool = True) -> Coding:
        """Codes for the nodes of all layers, end to end."""
        graph, lag, parts = self.graph, self.reduction.allows.window, []
        for step, layer in enumerate(graph.layers):
            z = np.zeros((len(layer.state), 3))
            if lag is None:
                z[:, 0] = layer.private
            elif layer.symbols.shape[1] > 1 and (graph.scenario.model.prior_step or step >= lag):
                z[:, 0] = 1 + layer.symbols[:, 0]
            if lag and last_step and layer.actions.shape[1]:
                z[:, 1], z[:, 2] = 1 + layer.actions[:, -1], layer.rewards[:, -1]
            parts.append((z * use_proxies, as_columns(graph.windows(step, window))))
        z, seen = (np.concatenate(part) for part in zip(*parts, strict=True))
        width = seen.shape[1] // window
        is_context = np.ones(seen.shape[1], bool)
        is_context[-width:] = np.isin(np.arange(width), self.proxies.context) | (not use_proxies)
        roles = z * (not is_context.all()), seen[:, ~is_context], seen[:, is_context]
        return Coding(*(distinct_rows(part).codes for part in roles))

    def run(self, truth: float) -> Audit:
        graph, reads, in_context = self.graph, self.target.reads, self.proxies.past_is_context
        policies = [graph.policy(self.target, step) for step in range(graph.scenario.horizon)]
        window = (self.reduction.allows.window or 1) if in_context else 1
        # Past observations that the policy reads, and that are not context, confound as the state does.
        earlier = (graph.windows(t, 1 if in_context else reads.window or 1)[:, :-1] for t in range(len(graph.layers)))
        pairs = zip(graph.layers, earlier, strict=True)
        confounders = [distinct_tuples(layer.state, distinct_rows(past).codes).codes for layer, past in pairs]
        steps = check_steps(graph, self.coding(window).by_layer(graph), confounders, policies, self.gamma)
        by_action = all(s.action_bridge and s.outcome_solvable for s in steps)
        identified = by_action or all(s.outcome_bridge and s.action_solvable for s in steps)
        case = limits.Case(graph, self.coding, self.target, policies, self.proxies, window, self.gamma)
        found = {name: mean_and_variance(graph, terms) for name, of in limits.SCORES.items() if (terms := of(case))}
        notes = (
            () if identified else ("Without identification, a variance leaves out the noise of fitting the bridges.",)
        )
        limit, variance = ({name: pair[i] for name, pair in found.items()} for i in range(2))
        return Audit(truth, self.reduction, True, identified, steps, limit, variance, notes=notes)
