"""The default estimator, for policies that read a bounded window."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from proxrl_envs import Reads, Shards, Shift, Trajectories
from proxrl_envs.data.steps import is_constant
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.bridges.automatic import Automatic
from proxrl_eval.bridges.belief.learner import Belief
from proxrl_eval.bridges.canonical.learners import Tabular
from proxrl_eval.bridges.learner import Fit, MarginalBridges
from proxrl_eval.estimators.base import ProximalOptions
from proxrl_eval.estimators.problem import Problem, cannot_stream
from proxrl_eval.estimators.second_opinions import over_imputations, with_propensities
from proxrl_eval.estimators.subgroups import Subgroup, Where, action_number
from proxrl_eval.results.comparisons import compare
from proxrl_eval.results.dose_response import DoseResponse
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.doses import stopped_share
from proxrl_eval.roles.levels import Levels
from proxrl_eval.roles.previous_action import Kept, is_chosen_once, remembering, without_previous_action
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
        encoder: A function from a batch of observations to a few numbers each, which the estimator uses in their
            place while the policy still sees them. Default: for images, their leading principal components.
        stationary: `True` pools the steps, and `False` fits each apart. Default: pooled, unless the default learner
            or `Belief` finds that they differ, or the log was read as the time to an event.
    """

    stationary: bool | None = None

    @property
    def takes_doses(self) -> bool:
        """Whether its learner takes continuous actions."""
        return isinstance(self.learner, Automatic | Belief)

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
    _fits: dict[tuple[int, int | None, bool], MarginalBridges] = field(default_factory=dict, repr=False)

    def bridges(self, window: int, among: int | None = None, remembers: bool = False) -> MarginalBridges:
        """The fit for a window, which a reduction that allows any learns only from the policy; see `Encoder`."""
        if (key := (window, among, remembers)) not in self._fits:
            self._fits[key] = _fit(self.options, self.problem, *key)
        return self._fits[key]

    def estimate(self, policy: Policy, where: Where | None = None, among: object = None) -> Estimate:
        """The policy's value.

        Args:
            where: A function of a batch of first observations. The value is for the episodes that it accepts.
            among: An action's label. The value is for the episodes whose first logged action it was: the treated, say.

        Returns:
            An `Estimate`, with a doubly robust score for each episode.
        """
        if not isinstance(policy, Shift):
            return self._estimate(policy, where, among)
        result = _from_the_log(*(self._estimate(each, where, among) for each in (policy, Shift(0))))
        if result.logged and (share := stopped_share(policy, self.problem.data.steps)):
            notes = *result.logged.notes, f"{policy!r} stops at a bound of the dose at {share:.1%} of the steps."
            result = replace(result, logged=replace(result.logged, notes=notes))
        return result

    def _estimate(self, policy: Policy, where: Where | None, among: object) -> Estimate:
        with single_threaded():
            ((problem, scores, subgroup),), is_kept = self._scores(policy, where, among, None)
            result = problem.conclude(scores, self.options.score, subgroup)
            if isinstance(next(iter(self._fits.values())), Fit):
                result = replace(result, _by_horizon=partial(self._by_horizon, policy, where, among))
            if among is not None or is_kept:  # which the chance of the logged action alone does not identify
                return result
            return with_propensities(problem, result, policy, where, self.options.bridges is None)

    def dose_response(self, doses: Sequence[float] | None = None, dimension: int = 0) -> DoseResponse:
        """The value of each of some constant doses; by default, of 11 across the log's. It has `plot()`.

        With several dimensions, the others are held at their logged medians.
        """
        return DoseResponse.of(self.estimate, self.problem.data, doses, dimension)

    @single_threaded()
    def _by_horizon(
        self, policy: Policy, where: Where | None, among: object, horizons: Sequence[int]
    ) -> list[Estimate]:
        found, _ = self._paid_as_logged._scores(policy, where, among, horizons)
        return [problem.conclude(scores, self.options.score, subgroup) for problem, scores, subgroup in found]

    @cached_property
    def _paid_as_logged(self) -> "FittedMarginal":
        """A payment at the end is the same for every policy only once every episode has ended."""
        first, last, _ = self.problem._levels
        return (
            FittedMarginal(self.options, self.problem._with(_levels=Levels(first, 0, first)).centred())
            if last
            else self
        )

    def _scores(
        self, policy: Policy, where: Where | None, among: object, horizons: Sequence[int] | None
    ) -> tuple[list[tuple[Problem, Scores, Subgroup | None]], bool]:
        """What `conclude` takes, for the whole horizon or for each of some; and whether the first action is kept."""
        problem, steps, where = self.problem, self.problem.data.steps, self.problem._where(where)
        target, remembers = self._target(policy)
        first, is_kept = None if among is None else action_number(among, problem.data), isinstance(target, Kept)
        subgroup = None if where is None and first is None else Subgroup.of(where, steps, problem.survey, first)
        bridges = self.bridges(problem.reduction.allows.window or target.reads.window or 1, first, remembers)
        if first is not None and not isinstance(bridges, Fit):
            raise ValueError(f"among needs one of ProxRL's own learners, and not {self.options.bridges!r}")
        is_own = subgroup and steps.longest == 1 and subgroup.reads_only(problem.proxies.context, steps)
        if subgroup and where and not is_own:
            plain = partial(without_previous_action, steps.observations.shape[1:])
            is_wider = remembers or target.reads_dose
            target = replace(subgroup, where=(lambda seen: where(plain(seen))) if is_wider else where).restrict(target)
        found = cast(Fit, bridges).by_horizon(target, horizons) if horizons else [bridges.scores(target)]
        if where and is_own:
            found = list(map(Subgroup.of(where, steps, problem.survey).own, found))
        elif where and subgroup and found[0].settings.get("bridges", "tabular") != "tabular":
            shared = caveats.SHARED_FIT.check(1 - subgroup.members.mean())
            found = [replace(scores, warnings=scores.warnings + shared) for scores in found]
        problems = problem._until(horizons) if horizons else [problem]
        return [(*pair, subgroup) for pair in zip(problems, found, strict=True)], is_kept

    def _target(self, policy: Policy) -> tuple[Target, bool]:
        """The policy, and whether it is to be shown the previous action as a part of the observation."""
        problem, data, steps = self.problem, self.problem.data, self.problem.data.steps
        remembers = (own := remembering(policy, data)) is not None
        if (target := own or problem.target(policy)).reads.window is None:
            raise ValueError(
                "MarginalProximalDR cannot evaluate a policy that reads the whole history; use "
                "ProximalDR(reduction=TwoViews()), on a log with a private view"
            )
        check_allowed(problem.reduction, target.reads)
        if not remembers and is_chosen_once(data):
            table = problem.probabilities(policy)
            if not (is_constant(table, steps.offsets) and (table.max(1) == 1).all()):
                if steps.doses:
                    raise ValueError("the dose is given once here, so a policy's must stay the same within an episode")
                return Kept(Reads(), target.act, data.n_actions, target, steps.observations.shape[1:]), True
        return target, remembers


def _from_the_log(shifted: Estimate, unshifted: Estimate) -> Estimate:
    """The log's own value, plus what the shift changes. The errors that the two fits share then cancel."""
    gain, ours, theirs = compare(shifted, unshifted), shifted._by_horizon, unshifted._by_horizon
    by_horizon = (lambda each: list(map(_from_the_log, ours(each), theirs(each)))) if ours and theirs else None
    scores = shifted._of_the_log().scores + gain.scores
    return replace(shifted, scores=scores, allowance=gain.allowance, _by_horizon=by_horizon)


@single_threaded()
def _fit(
    options: MarginalProximalDR, problem: Problem, window: int, among: int | None, remembers: bool
) -> MarginalBridges:
    steps, stationary, learner = problem.data.steps, options.stationary, options.learner
    fold = options.assign_folds(problem.n_episodes, problem.clusters)
    is_study = problem.data.labels.events or (problem.logged.is_risk and is_constant(steps.actions, steps.offsets))
    if is_study and options.bridges is None and steps.longest >= problem.horizon:
        stationary = stationary or (False if steps.longest > 1 else None)  # a hazard's drift is too faint to test for
        if not (problem.survey or remembers or steps.doses or np.ptp(steps.observations, axis=0).any()):
            fold, learner = 0 * fold, Tabular()  # plain means need no cross-fitting: the Aalen-Johansen estimator
    sample = problem.sample(fold, window, stationary, None, among, remembers)
    cells = sample.cells
    if not problem.proxies.past_is_context:
        raise ValueError(
            f"MarginalProximalDR needs a policy's window as context, which {problem.reduction!r} is not; use ProximalDR"
        )
    if problem.horizon > 1 and not cells.censoring.any():
        raise ValueError(
            f"horizon={problem.horizon} needs to know what follows a step, and no episode here shows it; use horizon=1"
        )
    return learner.marginal(sample)
