"""`learn`: propose, choose, and judge."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from proxrl_envs import Reads, Shards, Trajectories
from proxrl_envs._util import checks
from proxrl_eval.caveats import FEW_CLUSTERS, FEW_EPISODES, OUT_OF_RANGE, UNSTABLE_VALUES, UNSUPPORTED_ACTIONS
from proxrl_eval.estimators.marginal import FittedMarginal, MarginalProximalDR
from proxrl_eval.learning.columns import KnownColumns
from proxrl_eval.learning.menu import Menu
from proxrl_eval.learning.policy import LearnedPolicy
from proxrl_eval.learning.proposals import Proposer
from proxrl_eval.learning.result import Learning, departures
from proxrl_eval.learning.simulated import Goal
from proxrl_eval.learning.tree import MOST_DEPTH, Tree
from proxrl_eval.results.comparisons import compare
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.roles.reductions import Reduction, check_allowed, default_reduction

_JUDGED = 0.25  # the share of the episodes that is set aside, unless so few would warn
_LEAST_EPISODES, _LEAST_CLUSTERS = 100, 20
# The warnings with which an estimate may be far too high, and its standard error no guide.
_UNSUPPORTED = {rule.code for rule in (UNSUPPORTED_ACTIONS, OUT_OF_RANGE, UNSTABLE_VALUES)}
_MOST_WINDOW = 100


def learn(
    data: Trajectories | Shards,
    *,
    tree_depth: int | None = None,
    window: int = 1,
    lower_is_better: bool = False,
    gamma: float = 1.0,
    horizon: int | None = None,
    reduction: Reduction | None = None,
    seed: int = 0,
    effort: float = 1.0,
    progress: bool = True,
) -> Learning:
    """Find a policy that confounding does not fool, and say whether it beats the log.

    A quarter of the episodes is set aside, whole clusters at a time. On the rest, policies are trained in a `Twin` and
    on the belief's Q-values, and the proximal estimate chooses one. It is then judged on the episodes set aside.
    Whoever made the log saw the hidden state, so often nothing beats it. With continuous actions, the policy chooses
    among a few round doses that span the logged ones.

    Args:
        data: The log. Of one in many files, a random sample is used.
        tree_depth: Find a tree of at most this depth, which prints as if-then rules. Default: a small network.
        window: How many of the latest observations the policy reads. It never reads the private view.
        lower_is_better: Rewards are costs.
        gamma: The discount.
        horizon: The number of steps that the value covers. Default: the longest episode.
        reduction: The choice of proxies. Default: the one that suits the log and the window.
        seed: For the split and every other random choice.
        effort: A multiple of the training. Less is quicker and rougher.
        progress: Show a bar on a terminal or in a notebook.

    Returns:
        The `policy`, its held-out `estimate`, and `beats_log`.
    """
    notes = []
    if isinstance(data, Shards):
        total, data = len(data), data.sample()
        notes += [f"A random sample of {len(data):,} of the {total:,} episodes was used."] * (len(data) < total)
    if not isinstance(data, Trajectories):
        raise TypeError(f"data must be a Trajectories, got {type(data).__name__}; see its from_table and from_d3rlpy")
    if tree_depth is not None:
        checks.whole_number("tree_depth", tree_depth, 1, MOST_DEPTH)
    reads, sign = (
        Reads(checks.whole_number("window", window, 1, _MOST_WINDOW)),
        1 - 2 * checks.flag("lower_is_better", lower_is_better),
    )
    estimator = MarginalProximalDR(gamma=gamma, horizon=horizon or data.steps.longest, reduction=reduction, seed=seed)
    estimator = replace(estimator, reduction=reduction or default_reduction(data, reads))
    assert estimator.reduction
    check_allowed(estimator.reduction, reads)
    held, rest = _split(data.without_oracle(), seed)
    menu = Menu.of(rest, seed)
    actions = menu.labels if menu else data.labels.actions or tuple(map(str, range(data.n_actions)))
    if len(actions) < 2:
        raise ValueError("this log has a single action, so there is no other policy to learn")
    goal = Goal(gamma, sign / (rest.steps.rewards.std() or 1.0), window, menu)
    # Both are fitted first, so that a log which cannot be judged is refused before any training.
    chooser, judge = estimator.fit(rest), estimator.fit(held)
    proposals = Proposer(
        rest, estimator, goal, checks.positive("effort", effort), checks.flag("progress", progress), notes
    )()
    blank = LearnedPolicy(KnownColumns.of(data), actions, window, menu=menu)
    policies = {name: replace(blank, network=each.preferences) for name, each in proposals.items()}
    chosen, candidates = _choose(policies, chooser, sign)
    estimate, gives_up = judge.estimate(policies[chosen]), None
    if tree_depth is not None:
        tables = {name: (seen, scores(seen) * weights[:, None]) for name, (scores, seen, weights) in proposals.items()}
        policies = {name: replace(blank, tree=Tree.fit(*table, tree_depth)) for name, table in tables.items()}
        chosen, candidates = _choose(policies, chooser, sign)
        network, estimate = estimate, judge.estimate(policies[chosen])
        gives_up = compare(*(network, estimate)[::sign])
    policy = policies[chosen]
    return Learning(
        policy, estimate, chosen, candidates, departures(policy, data.steps), gives_up, lower_is_better, tuple(notes)
    )


def _split(data: Trajectories, seed: int) -> tuple[Trajectories, Trajectories]:
    """The episodes that judge, and the rest."""
    clusters = None if data.clusters is None else len(np.unique(data.clusters))
    if len(data) < _LEAST_EPISODES or (clusters or _LEAST_CLUSTERS) < _LEAST_CLUSTERS:
        has, needs = (
            (f"{len(data)} episodes", _LEAST_EPISODES)
            if len(data) < _LEAST_EPISODES
            else (f"{clusters} clusters", _LEAST_CLUSTERS)
        )
        raise ValueError(
            f"this log is too small to split into a part to learn from and a part to judge on: it has {has}, and "
            f"needs {needs}. To be judged with no warning it needs {2 * FEW_EPISODES.limit:g} episodes, and "
            f"{2 * FEW_CLUSTERS.limit:g} clusters if it has any"
        )
    effective = len(data) / data.steps.outline.design_effect
    shares = _JUDGED, 1.1 * FEW_EPISODES.limit / effective, 1.1 * FEW_CLUSTERS.limit / (clusters or np.inf)
    return data.split(min(max(shares), 0.5), seed)


def _choose(
    policies: Mapping[str, LearnedPolicy], fitted: FittedMarginal, sign: int
) -> tuple[str, dict[str, Estimate]]:
    """The best lower bound, one standard error down, among those that the log supports; and every estimate."""
    estimates = {name: fitted.estimate(policy) for name, policy in policies.items()}
    merits = {
        name: (_UNSUPPORTED.isdisjoint(w.code for w in each.warnings), sign * each.value - each.stderr)
        for name, each in estimates.items()
    }
    return max(merits, key=merits.__getitem__), estimates
