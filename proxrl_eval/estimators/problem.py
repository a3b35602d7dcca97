"""The door for an estimator: a log with the options resolved against it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_eval import caveats
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.caveats import Caveat
from proxrl_eval.estimators.base import MAX_HORIZON, Options
from proxrl_eval.estimators.subgroups import Subgroup
from proxrl_eval.proxies.assumptions import breaches
from proxrl_eval.proxies.cells import Cells
from proxrl_eval.proxies.reductions import NoProxy, Proxies, Reduction, default_reduction
from proxrl_eval.proxies.stages import on_stages, stages_of
from proxrl_eval.results import diagnostics
from proxrl_eval.results.diagnostics import Diagnostics
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.exposure import Exposure, Shares
from proxrl_eval.results.logged import Logged
from proxrl_eval.results.scores import Scores
from proxrl_eval.results.yardsticks import column_shares


@dataclass(frozen=True, eq=False)
class Problem:
    """A log with an estimator's options resolved against it. An estimator's `fit` starts with `Problem.of(self, data)`.

    Attributes:
        name: The estimator's.
        data: The log, without hidden states or propensities.
        gamma: The discount.
        horizon: The number of steps that the value covers.
        reduction: The choice of proxies.
        seed: For any random choice.
    """

    name: str
    data: Trajectories = field(repr=False)
    gamma: float
    horizon: int
    reduction: Reduction
    seed: int
    logged: Logged = field(repr=False)
    offset: float = 0.0  # taken from every reward while fitting, and put back by `conclude`

    @classmethod
    def of(cls, options: object, data: Trajectories, reduction: Reduction | None = None) -> "Problem":
        """`options` is the estimator, with the defaults unless it is an `Options`. `reduction` overrides its own."""
        name, options = type(options).__name__, options if isinstance(options, Options) else Options()
        if not isinstance(data, Trajectories):
            raise TypeError(
                f"data must be a Trajectories, got {type(data).__name__}; see its from_table and from_d3rlpy"
            )
        if len(data) < 2:
            raise ValueError("one episode gives no standard error; at least 2 are needed")
        if data.steps.clusters is not None and np.ptp(data.steps.clusters) == 0:
            raise ValueError("one cluster gives no standard error; at least 2 are needed")
        horizon = options.horizon or data.steps.longest
        if horizon > MAX_HORIZON:
            raise ValueError(
                f"the longest episode has {horizon:,} steps, above the limit of {MAX_HORIZON:,}; set horizon="
            )
        data = data.without_oracle()
        reduction = reduction or options.reduction or default_reduction(data)
        logged = Logged.of(data.steps, options.gamma, horizon)
        return cls(name, data, options.gamma, horizon, reduction, options.seed, logged)

    @cached_property
    def proxies(self) -> Proxies:
        """What the reduction makes of the log."""
        return self.reduction.proxies(self.data)

    def target(self, policy: Policy) -> Target:
        """Any policy as checked probabilities."""
        return Target.of(policy, self.data.n_actions)

    def probabilities(self, policy: Policy) -> Array:
        """`(steps, n_actions)`: what any policy would do at each logged step, given the logged past."""
        steps = self.data.steps
        cells = Cells.of(steps, NoProxy().proxies(self.data))
        stages, table = stages_of(cells, steps.longest), np.empty((len(steps.actions), steps.n_actions))
        for stage, rows in zip(stages, on_stages(self.target(policy), cells, stages), strict=True):
            table[stage.rows] = rows
        return table

    def conclude(self, scores: ArrayLike | Scores, form: str = "dr", subgroup: Subgroup | None = None) -> Estimate:
        """The result, with its warnings, from a score for each episode; or from `Scores`, reporting one `form`."""
        logged, steps = self.logged.within(subgroup.members if subgroup else None), self.data.steps
        if isinstance(scores, Scores):
            scores = replace(scores, forms={name: logged.per_member(each) for name, each in scores.forms.items()})
            values, found = self._reported(scores, form)
        elif np.shape(scores) == (len(self.data),):
            found, values, scores = None, logged.per_member(np.asarray(scores)), Scores({}, np.zeros(0))
        else:
            raise ValueError(f"scores must have an entry for each of the {len(self.data):,} episodes")
        exposure = scores.spreads and Exposure.of(scores.spreads, scores.weights, steps.first, self._columns)
        if exposure and subgroup:
            exposure = exposure.divided(float(subgroup.members.mean()))
        method = (self.name, self.reduction, self.gamma, self.horizon)
        result = Estimate(values, (), *method, scores.settings, found, logged, steps.clusters, exposure)
        return replace(result, warnings=self._warnings(result, scores, logged))

    def _reported(self, scores: Scores, form: str) -> tuple[Array, Diagnostics]:
        """The scores of one form and the diagnostics, with the rewards' level put back."""
        # Only the doubly robust score has the variance of the whole procedure, so the other forms borrow its
        # spread: the regression form's own scores would ignore all error in the bridge.
        robust, found = scores.forms.get("dr", scores.forms[form]), scores.diagnose(form)
        level = self.offset * float(np.sum(self.gamma ** np.arange(self.horizon)))
        found = replace(found, forms={name: mean + level for name, mean in found.forms.items()})
        return robust + (scores.forms[form].mean() - robust.mean() + level), found

    def _warnings(self, result: Estimate, scores: Scores, logged: Logged) -> tuple[Caveat, ...]:
        warnings = (*self.proxies.warnings, *scores.warnings, *logged.doubts, *logged.judge(result.scores))
        if (clusters := result.clusters) is not None:
            warnings += caveats.FEW_CLUSTERS.check(len(np.unique(clusters[logged.counted])))
        if result.diagnostics is None:
            return warnings
        # Where the weights' spread is unknown, that of a plain mean stands in for it.
        leverage = result.exposure.size / (result.stderr or 1.0) if result.exposure else len(scores.weights) ** 0.5
        # A dimension that weak proxies barely show looks like an error that was read.
        breached = () if caveats.WEAK_PROXIES.exceeded(result.diagnostics.weak_share) else self._breaches
        return breached + warnings + diagnostics.warnings(result.diagnostics, scores.sparse, leverage)

    @cached_property
    def _breaches(self) -> tuple[Caveat, ...]:
        return breaches(self.data, self.proxies)

    @cached_property
    def _columns(self) -> dict[str, Shares]:
        return column_shares(self.data.steps, self.proxies.context, self.data.labels.observations)

    def centred(self) -> "Problem":
        # Weights add noise in proportion to the rewards' level, whose sum is known unless episodes terminate.
        steps = self.data.steps
        return self if steps.ended_early.any() else replace(self, offset=float(steps.rewards.mean()))

    def sample(self, fold: Array, window: int, stationary: bool | None) -> Sample:
        steps = replace(self.data.steps, rewards=self.data.steps.rewards - self.offset)
        cells = Cells.of(steps, self.proxies, window)
        return Sample(cells, self.data.labels, fold, self.gamma, self.horizon, stationary, self.seed)
