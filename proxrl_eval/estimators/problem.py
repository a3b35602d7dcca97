"""The door for an estimator: a log with the options resolved against it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs import Shards, Trajectories
from proxrl_envs._util.arrays import Array, read_only
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_envs.shards.survey import Survey
from proxrl_eval import caveats
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.bridges.stream import Stream
from proxrl_eval.caveats import Caveat
from proxrl_eval.estimators.base import MAX_HORIZON, Options
from proxrl_eval.estimators.subgroups import Subgroup, Where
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
        data: The log, without hidden states or propensities; of a log in many files, a sample.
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
    survey: Survey | None = field(default=None, repr=False)

    @classmethod
    def of(cls, options: object, data: Trajectories, reduction: Reduction | None = None) -> "Problem":
        """`options` is the estimator, with the defaults unless it is an `Options`. `reduction` overrides its own."""
        if isinstance(data, Shards):
            raise cannot_stream(type(options).__name__, "use MarginalProximalDR")
        return cls.of_any(options, data, reduction)

    @classmethod
    def of_any(cls, options: object, data: Trajectories | Shards, reduction: Reduction | None = None) -> "Problem":
        """As `of`, for an estimator that can stream a log in many files."""
        name, options = type(options).__name__, options if isinstance(options, Options) else Options()
        survey = None
        if isinstance(data, Shards):
            survey = data._survey(options.gamma, options.horizon)
            data = survey.sample
        if not isinstance(data, Trajectories):
            raise TypeError(
                f"data must be a Trajectories, got {type(data).__name__}; see its from_table and from_d3rlpy"
            )
        if len(data) < 2:
            raise ValueError("one episode gives no standard error; at least 2 are needed")
        if (clusters := (survey or data.steps).clusters) is not None and np.ptp(clusters) == 0:
            raise ValueError("one cluster gives no standard error; at least 2 are needed")
        horizon = options.horizon or data.steps.longest
        if horizon > MAX_HORIZON:
            raise ValueError(
                f"the longest episode has {horizon:,} steps, above the limit of {MAX_HORIZON:,}; set horizon="
            )
        data = data.without_oracle()
        reduction = reduction or options.reduction or default_reduction(data)
        returns = survey.returns if survey else data.steps.returns(options.gamma, horizon)
        logged = Logged.of(data.steps, returns, options.gamma, horizon)
        return cls(name, data, options.gamma, horizon, reduction, options.seed, logged, survey=survey)

    @property
    def n_episodes(self) -> int:
        return len(self.logged.returns)

    @property
    def clusters(self) -> Array | None:
        return (self.survey or self.data.steps).clusters

    def subgroup(self, where: Where | None) -> Subgroup | None:
        return None if where is None else Subgroup.of(where, self.data.steps, self.survey)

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
        logged = self.logged.within(subgroup.members if subgroup else None)
        if isinstance(scores, Scores):
            scores = replace(scores, forms={name: logged.per_member(each) for name, each in scores.forms.items()})
            values, found = self._reported(scores, form)
        elif np.shape(scores) == (self.n_episodes,):
            found, values, scores = None, logged.per_member(np.asarray(scores)), Scores({}, np.zeros(0))
        else:
            raise ValueError(f"scores must have an entry for each of the {self.n_episodes:,} episodes")
        exposure = self._exposure(scores)
        if exposure and subgroup:
            exposure = exposure.divided(float(subgroup.members.mean()))
        method = (self.name, self.reduction, self.gamma, self.horizon)
        result = Estimate(values, (), *method, scores.settings, found, logged, self.clusters, exposure)
        return replace(result, warnings=self._warnings(result, scores, logged))

    def _exposure(self, scores: Scores) -> Exposure | None:
        if scores.spreads is None:
            return None
        if scores.digest:
            return Exposure.of_squares(scores.spreads, scores.digest.squares, self._columns)
        steps = self.data.steps
        return Exposure.of(scores.spreads, scores.weights, steps.first if steps.longest > 1 else None, self._columns)

    def _reported(self, scores: Scores, form: str) -> tuple[Array, Diagnostics]:
        """The scores of one form and the diagnostics, with the rewards' level put back."""
        # Only the doubly robust score has the variance of the whole procedure, so the other forms borrow its
        # spread: the regression form's own scores would ignore all error in the bridge.
        robust, found = scores.forms.get("dr", scores.forms[form]), scores.diagnose(form)
        level = self.offset * float(np.sum(self.gamma ** np.arange(self.horizon)))
        found = replace(found, forms={name: mean + level for name, mean in found.forms.items()})
        shift = float(scores.forms[form].mean()) - float(robust.mean()) + level
        return read_only(np.add(robust, shift, dtype=np.float64)), found

    def _warnings(self, result: Estimate, scores: Scores, logged: Logged) -> tuple[Caveat, ...]:
        warnings = (*self.proxies.warnings, *scores.warnings, *logged.doubts, *logged.judge(result.scores))
        if (clusters := result.clusters) is not None:
            warnings += caveats.FEW_CLUSTERS.check(len(np.unique(clusters[logged.counted])))
        if result.diagnostics is None:
            return warnings
        # Where the weights' spread is unknown, that of a plain mean stands in for it.
        leverage = result.exposure.size / (result.stderr or 1.0) if result.exposure else scores.totals.steps**0.5
        # A dimension that weak proxies barely show looks like an error that was read.
        breached = () if caveats.WEAK_PROXIES.exceeded(result.diagnostics.weak_share) else self._breaches
        return (
            breached + warnings + diagnostics.warnings(result.diagnostics, scores.totals.steps, scores.sparse, leverage)
        )

    @cached_property
    def _breaches(self) -> tuple[Caveat, ...]:
        return breaches(self.data, self.proxies)

    @cached_property
    def _columns(self) -> dict[str, Shares]:
        return column_shares(self.data.steps, self.proxies.context, self.data.labels.observations)

    def centred(self) -> "Problem":
        # Weights add noise in proportion to the rewards' level, whose sum is known unless episodes terminate.
        outline = self.data.steps.outline
        return self if outline.terminates else replace(self, offset=outline.mean_reward)

    def sample(self, fold: Array, window: int, stationary: bool | None) -> Sample:
        """`fold` has an entry for each episode of the whole log."""
        lay_out = _LayOut(self.reduction, self.offset, window, self.gamma, self.horizon, stationary, self.seed)
        if self.survey is None:
            return lay_out(self.data, fold, self.proxies)
        _check_by_episode(self.reduction, self.data, self.proxies)
        sample = lay_out(self.data, fold[self.survey.sampled], self.proxies)
        if len(np.unique(sample.fold)) <= fold.max():
            raise ValueError("the clusters are so uneven that a sample of the log misses a whole fold; lower folds=")
        stream = Stream(self.survey, fold.astype(np.int8), replace(lay_out, levels=sample.cells.levels))
        return replace(sample, stream=stream)


@dataclass(frozen=True)
class _LayOut:
    """Episodes as a learner is shown them. It holds none itself, so that it can be sent to workers."""

    reduction: Reduction
    offset: float
    window: int
    gamma: float
    horizon: int
    stationary: bool | None
    seed: int
    levels: Sequence[Array] | None = None

    def __call__(self, data: Trajectories, fold: Array, proxies: Proxies | None = None) -> Sample:
        steps = replace(data.steps, rewards=data.steps.rewards - self.offset) if self.offset else data.steps
        cells = Cells.of(steps, proxies or self.reduction.proxies(data), self.window, self.levels)
        return Sample(cells, data.labels, fold.astype(np.intp), self.gamma, self.horizon, self.stationary, self.seed)


def _check_by_episode(reduction: Reduction, data: Trajectories, proxies: Proxies) -> None:
    """A reduction that scales or bins by the log that it is shown would mean something else in each file."""
    half = reduction.proxies(data[: len(data) // 2])
    pairs = zip((half.action_proxy, *half.categories), (proxies.action_proxy, *proxies.categories), strict=True)
    if not all(np.array_equal(own, whole[: len(own)]) for own, whole in pairs):
        raise cannot_stream(f"{reduction!r}, whose proxies for an episode depend on the others,", "fix its constants")


def cannot_stream(what: str, remedy: str) -> TypeError:
    return TypeError(
        f"{what} cannot stream a log in many files; {remedy}, or give it shards.load() if that fits in memory, or "
        "else shards.sample()"
    )
