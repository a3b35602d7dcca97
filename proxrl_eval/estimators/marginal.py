"""The default estimator, for policies that read a bounded window."""

from dataclasses import dataclass, field, replace
from typing import cast

from proxrl_envs import Shards, Trajectories
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.bridges.learner import MarginalBridges
from proxrl_eval.estimators.base import ProximalOptions
from proxrl_eval.estimators.problem import Problem, cannot_stream
from proxrl_eval.estimators.second_opinions import over_imputations, with_propensities
from proxrl_eval.estimators.subgroups import Subgroup, Where
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.reductions import check_allowed


@dataclass(frozen=True, kw_only=True)
class MarginalProximalDR(ProximalOptions):
    """Proximal doubly robust estimation that reweights the current step instead of the whole past.

    It joins the bridges of Bennett and Kallus (2021) to the marginal weights of Kallus and Uehara (2022). An episode
    scores V_1(O_1) plus the sum over steps of w_t (pi Y - h_t), for value bridges h and weight bridges w.

    Every logged step counts whatever came before it, so the error grows slowly with the horizon, and no
    prior step is needed. It takes `gamma`, `horizon`, `reduction`, `seed`, `score` and `folds`, and:

    Args:
        bridges: A `Learner`, such as `Belief()`, `Linear()`, `Tabular()` or `Kernel()`. Default: chosen from the data.
        stationary: `True` pools the steps, and `False` fits each apart. Default: pooled, unless the default learner
            or `Belief` finds that they differ.
    """

    stationary: bool | None = None

    @single_threaded()
    def fit(self, data: Trajectories | Shards) -> "FittedMarginal":
        """Fit the bridges' regressions, which do not depend on the policy. The result has `estimate(policy)`."""
        if isinstance(data, Shards) and not getattr(self.learner, "streams", False):
            remedy = "leave bridges= unset, or use Tabular, Kernel, Linear or Belief"
            raise cannot_stream(f"bridges={type(self.learner).__name__}()", remedy)
        return cast(FittedMarginal, over_imputations(Problem.of_any(self, data), self._fit))

    def _fit(self, problem: Problem) -> "FittedMarginal":
        fitted = FittedMarginal(self, problem._levelled().centred())
        fitted.bridges(problem.reduction.allows.window or 1)
        return fitted


@dataclass(frozen=True, eq=False)
class FittedMarginal:
    options: MarginalProximalDR
    problem: Problem
    _by_window: dict[int, MarginalBridges] = field(default_factory=dict, repr=False)

    def bridges(self, window: int) -> MarginalBridges:
        """The fit for a window. A reduction that allows any window learns it only from the policy."""
        if window not in self._by_window:
            self._by_window[window] = _fit(self.options, self.problem, window)
        return self._by_window[window]

    def estimate(self, policy: Policy, where: Where | None = None) -> Estimate:
        """The policy's value; with `where`, among the episodes whose first observation that function accepts.

        Returns:
            An `Estimate`, with a doubly robust score for each episode.
        """
        problem = self.problem
        target = problem.target(policy)
        if target.reads.window is None:
            raise ValueError(
                "MarginalProximalDR cannot evaluate a policy that reads the whole history; use "
                "ProximalDR(reduction=TwoViews()), on a log with a private view"
            )
        check_allowed(problem.reduction, target.reads)
        bridges = self.bridges(problem.reduction.allows.window or target.reads.window)
        subgroup = problem.subgroup(where)
        with single_threaded():
            scores = self._within(subgroup, bridges, target) if subgroup else bridges.scores(target)
            result = problem.conclude(scores, self.options.score, subgroup)
            return with_propensities(problem, result, policy, where, self.options.bridges is None)

    def _within(self, subgroup: Subgroup, bridges: MarginalBridges, target: Target) -> Scores:
        steps = self.problem.data.steps
        if steps.longest == 1 and subgroup.reads_only(self.problem.proxies.context, steps):
            return subgroup.own(bridges.scores(target))
        scores = bridges.scores(subgroup.restrict(target))
        if scores.settings.get("bridges", "tabular") == "tabular":
            return scores
        return replace(scores, warnings=scores.warnings + caveats.SHARED_FIT.check(1 - subgroup.members.mean()))


@single_threaded()
def _fit(options: MarginalProximalDR, problem: Problem, window: int) -> MarginalBridges:
    sample = problem.sample(options.assign_folds(problem.n_episodes, problem.clusters), window, options.stationary)
    cells = sample.cells
    if not problem.proxies.past_is_context:
        raise ValueError(
            f"MarginalProximalDR needs a policy's window as context, which {problem.reduction!r} is not; use ProximalDR"
        )
    if problem.horizon > 1 and not cells.censoring.any():
        raise ValueError(
            f"horizon={problem.horizon} needs to know what follows a step, and no episode here shows it; use horizon=1"
        )
    return options.learner.marginal(sample)
