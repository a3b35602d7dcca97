"""The extension point for an estimator: a log with the options resolved against it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs import Shards, Trajectories
from proxrl_envs._util.arrays import Array, read_only
from proxrl_envs.data.fields import IMPUTED, MARKED
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.policies.target import Target
from proxrl_envs.shards.survey import Survey
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Decision, Record
from proxrl_eval.estimators.base import MAX_HORIZON, Options, ProximalOptions
from proxrl_eval.estimators.reweighting import RewardModel, Reweighted
from proxrl_eval.estimators.subgroups import Subgroup, Where
from proxrl_eval.results import diagnostics
from proxrl_eval.results.covariates import column_shares
from proxrl_eval.results.diagnostics import Diagnostics, Totals
from proxrl_eval.results.estimate import BY_PROPENSITIES, Estimate, standard_error
from proxrl_eval.results.exposure import Exposure, OneStep, Shares, episode_squares
from proxrl_eval.results.logged import Logged
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.assumptions import breaches, leaks
from proxrl_eval.roles.batches import Stream, by_episode
from proxrl_eval.roles.blanks import ContextDraws, blank_share, flagged
from proxrl_eval.roles.columns import Selection
from proxrl_eval.roles.encoding import Encoding
from proxrl_eval.roles.follow_up import FollowUp
from proxrl_eval.roles.levels import Levels
from proxrl_eval.roles.previous_action import target_on, with_previous_action
from proxrl_eval.roles.reductions import NoProxy, Proxies, Reduction, default_reduction
from proxrl_eval.roles.sample import Encoder, Outcomes, Sample
from proxrl_eval.roles.stages import probabilities
from proxrl_eval.roles.weights import sampling_weights

_IMPUTATIONS = 5


@dataclass(frozen=True, eq=False)
class Problem:
    """A log with an estimator's options resolved against it. An estimator's `fit` starts with `Problem.of(self, data)`.

    Attributes:
        name: The estimator's.
        data: The log, without its oracle; of a log in many files, a sample.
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
    decisions: tuple[Decision, ...] = ()
    _follow_up: FollowUp = field(default=FollowUp(), repr=False)
    _levels: Levels = field(default=Levels(), repr=False)  # as `offset`, for the first and last steps
    _draws: ContextDraws | None = field(default=None, repr=False)
    _encoding: Encoding | None = field(default=None, repr=False)  # where `data` holds images' codes in their place

    @classmethod
    def of(cls, options: object, data: Trajectories, reduction: Reduction | None = None) -> "Problem":
        """`options` is the estimator, with the defaults unless it is an `Options`. `reduction` overrides its own.

        A log with continuous actions is refused, unless the estimator has `takes_doses = True`.
        """
        if isinstance(data, Shards):
            raise cannot_stream(type(options).__name__, "use MarginalProximalDR")
        return cls.of_any(options, data, reduction)

    @classmethod
    def of_any(cls, options: object, data: Trajectories | Shards, reduction: Reduction | None = None) -> "Problem":
        """As `of`, for an estimator that can stream a log in many files."""
        name, takes_doses = type(options).__name__, getattr(options, "takes_doses", False)
        options = options if isinstance(options, Options) else Options()
        survey = None
        if isinstance(data, Shards):
            survey = data._survey(options.gamma, options.horizon)
            data = survey.sample
        if not isinstance(data, Trajectories):
            raise TypeError(
                f"data must be a Trajectories, got {type(data).__name__}; see its from_table and from_d3rlpy"
            )
        if data.steps.doses and not takes_doses:
            bridges = getattr(options, "bridges", None)
            raise ValueError(
                f"{f'bridges={type(bridges).__name__}()' if bridges else name} needs discrete actions, and these are "
                "continuous. MarginalProximalDR takes them, with its default learner or Belief; so do Twin and FQE"
            )
        if len(data) < 2:
            raise ValueError("one episode gives no standard error; at least 2 are needed")
        if (clusters := (survey or data.steps).clusters) is not None and np.ptp(clusters) == 0:
            raise ValueError("one cluster gives no standard error; at least 2 are needed")
        if (weights := (survey or data.steps).weights) is not None and np.count_nonzero(weights) < 2:
            raise ValueError("fewer than 2 episodes have a weight above 0, which gives no standard error")
        horizon = options.horizon or data.steps.longest
        if horizon > MAX_HORIZON:
            raise ValueError(
                f"the longest episode has {horizon:,} steps, above the limit of {MAX_HORIZON:,}; set horizon="
            )
        data, record = data.without_oracle(), Record()
        data, encoding = _encoded(options, data, survey, record)
        reduction = reduction or options.reduction or default_reduction(data, record=record)
        returns, lost = survey.returns if survey else data.steps.returns(options.gamma, horizon), 0.0
        if (follow_up := FollowUp.fit(data.steps, record, bool(data.labels.events))).inputs:
            model = RewardModel.fit(data.steps, follow_up)
            (returns,), lost = _own_returns(model, data.steps, survey, options.gamma, [horizon])
        weights = None if weights is None else weights / data.steps.outline.mean_weight
        logged, method = Logged.of(data, returns, weights, options.gamma, horizon, lost), (options.gamma, horizon)
        return cls(
            name,
            data,
            *method,
            reduction,
            options.seed,
            logged,
            0.0,
            survey,
            tuple(record),
            follow_up,
            _encoding=encoding,
        )

    @property
    def n_episodes(self) -> int:
        """Of the whole log, also when `data` is a sample."""
        return len(self.logged.returns)

    @property
    def clusters(self) -> Array | None:
        """Each episode's cluster, if the log has any."""
        return (self.survey or self.data.steps).clusters

    def subgroup(self, where: Where | None) -> Subgroup | None:
        """The episodes whose first observation `where` accepts, for `conclude`."""
        return None if where is None else Subgroup.of(self._where(where), self.data.steps, self.survey)

    def _where(self, where: Where | None) -> Where | None:
        return self._encoding.subgroup(where) if self._encoding and callable(where) else where

    @cached_property
    def proxies(self) -> Proxies:
        """What the reduction makes of the log."""
        return self.reduction.proxies(self.data)

    @cached_property
    def _selection(self) -> Selection:
        return Selection.fit(self.data.steps, self.proxies, self.reduction.allows.window or 1)

    def target(self, policy: Policy) -> Target:
        """Any policy as checked probabilities."""
        target = target_on(policy, self.data)
        return self._encoding.on_codes(target) if self._encoding else target

    def probabilities(self, policy: Policy) -> Array:
        """`(steps, n_actions)`: what any policy would do at each logged step, given the logged past."""
        return probabilities(self.target(policy), self.data.steps)

    def _until(self, horizons: Sequence[int]) -> list["Problem"]:
        """The same problem at shorter horizons, to conclude with. It must have no payment at the end taken out."""
        model = self._reward_model if self._follow_up.inputs else None
        returns, lost = _own_returns(model, self.data.steps, self.survey, self.gamma, horizons)
        logged = (
            Logged.of(self.data, x, self.logged.weights, self.gamma, h, lost)
            for x, h in zip(returns, horizons, strict=True)
        )
        return [self._with(horizon=h, logged=each) for h, each in zip(horizons, logged, strict=True)]

    def _importance_sampling(self, policy: Policy, where: Where | None) -> tuple[Estimate, float]:
        """The estimate by the recorded propensities, and the share of the policy's steps that they cannot reach."""
        steps, target, subgroup = self.data.steps, self.target(policy), self.subgroup(where)
        table = probabilities(target.within(steps), steps)
        own = Reweighted.fit(self._reward_model, steps, table, self.gamma, self.horizon)
        returns, weights = own.transform(steps, table, end := [self.horizon])
        if self.survey:
            returns = _over_log(
                self.survey, steps, lambda s: own.transform(s, probabilities(target.within(s), s), end)[0]
            )
        plain = replace(self, offset=0.0, _levels=Levels(), reduction=NoProxy(), _draws=None)
        found = plain.conclude(returns[:, 0] * (subgroup.members if subgroup else 1), subgroup=subgroup)
        figures = Diagnostics.of_weights(weights * sampling_weights(steps))
        found = replace(found, settings=dict(BY_PROPENSITIES), diagnostics=figures)

        def by_horizon(horizons: Sequence[int]) -> list[Estimate]:
            return [each._importance_sampling(policy, where)[0] for each in self._until(horizons)]

        return replace(found, _by_horizon=by_horizon), own.unreached

    @cached_property
    def _reward_model(self) -> RewardModel:
        return RewardModel.fit(self.data.steps, self._follow_up)

    def _imputations(self) -> Iterator["Problem"]:
        """The problem itself; or if it has context to draw, a problem for each imputation."""
        steps, columns = self.data.steps, flagged(self.data.steps, self.proxies.context, IMPUTED)
        if not len(columns):
            yield self
            return
        for number in range(_IMPUTATIONS):
            draws = ContextDraws.fit(steps, columns, _IMPUTATIONS * self.seed + number)
            yield replace(self, data=Trajectories.from_steps(draws.transform(steps), self.data.labels), _draws=draws)

    def conclude(self, scores: ArrayLike | Scores, form: str = "dr", subgroup: Subgroup | None = None) -> Estimate:
        """The result, with its warnings, from a score for each episode; or from `Scores`, reporting one `form`.

        If the log has sampling weights, they are applied here: give scores whose weighted mean is the value.
        """
        logged, steps = self.logged.within(subgroup.members if subgroup else None), self.data.steps
        if isinstance(scores, Scores):
            exposure = self._exposure(scores)
            scores = replace(scores, forms={name: logged.per_member(each) for name, each in scores.forms.items()})
            if logged.weights is not None:
                scores = scores.under(logged.weights if steps.longest == 1 else sampling_weights(steps))
            values, found = self._reported(scores, form)
        elif np.shape(scores) == (self.n_episodes,):
            exposure, found, values, scores = None, None, logged.per_member(np.asarray(scores)), Scores({}, np.zeros(0))
        else:
            raise ValueError(f"scores must have an entry for each of the {self.n_episodes:,} episodes")
        if exposure and subgroup:
            exposure = exposure.divided(logged.share)
        method = (self.name, self.reduction, self.gamma, self.horizon, scores.settings)
        decisions = self.decisions + scores.decisions
        result = Estimate(values, (), *method, found, logged, self.clusters, exposure, decisions)
        if scores.allowance:
            noise = standard_error(scores.forms["dr"] - scores.forms["reg"], result.clusters)
            result = replace(result, allowance=scores.allowance * noise)
        result = _as_risk(result, scores.totals, logged) if logged.is_risk else result
        return replace(result, warnings=self._warnings(result, scores, logged))

    def _exposure(self, scores: Scores) -> Exposure | None:
        if scores.spreads is None:
            return None
        steps, weights = self.data.steps, self.logged.weights
        rows = OneStep(steps.first if steps.longest > 1 else None, scores.weights, scores.spreads.residuals, weights)
        if self.horizon == 1 and not scores.digest:
            return Exposure.of_one_step(rows, self._covariates)
        squares = scores.digest.squares if scores.digest else episode_squares(*rows[:3])
        return Exposure.of(scores.spreads, squares, weights, self._covariates)

    def _reported(self, scores: Scores, form: str) -> tuple[Array, Diagnostics]:
        """The scores of one form and the diagnostics, with the rewards' level put back."""
        # Only the doubly robust score has the variance of the whole procedure, so the other forms borrow its
        # spread: the regression form's own scores would ignore all error in the bridge.
        robust, found = scores.forms.get("dr", scores.forms[form]), scores.diagnose(form)
        level = self.offset * float(np.sum(self.gamma ** np.arange(self.horizon))) + self._levels.total
        found = replace(found, forms={name: mean + level for name, mean in found.forms.items()})
        shift = float(scores.forms[form].mean()) - float(robust.mean()) + level
        return read_only(np.add(robust, shift, dtype=np.float64)), found

    def _warnings(self, result: Estimate, scores: Scores, logged: Logged) -> tuple[Caveat, ...]:
        warnings = (*self.proxies.warnings, *scores.warnings, *logged.doubts, *logged.judge(result.scores))
        if (clusters := result.clusters) is not None:
            warnings += caveats.FEW_CLUSTERS.check(len(np.unique(clusters[logged.counted])))
        if result.diagnostics is None:
            return self._leaks + warnings
        in_context, in_proxies = self._blanks
        warnings += caveats.MISSING_CONTEXT.check(in_context)
        warnings += () if scores.settings.get("blank_proxies") else caveats.MISSING_PROXIES.check(in_proxies)
        # Where the weights' spread is unknown, that of a plain mean is used.
        leverage = result.exposure.size / (result.stderr or 1.0) if result.exposure else scores.totals.steps**0.5
        # A dimension that weak proxies barely show looks like an error that was read.
        breached = self._leaks if caveats.WEAK_PROXIES.exceeded(result.diagnostics.weak_share) else self._breaches
        found = diagnostics.warnings(result.diagnostics, scores.totals.steps, scores.sparse, leverage)
        return breached + warnings + found

    @cached_property
    def _blanks(self) -> tuple[float, float]:
        return blank_share(self.data.steps, self.proxies.context, (MARKED,) if self._draws else (MARKED, IMPUTED))

    @cached_property
    def _leaks(self) -> tuple[Caveat, ...]:
        return leaks(self.data)

    @cached_property
    def _breaches(self) -> tuple[Caveat, ...]:
        return breaches(self.data, self.proxies, self._selection)

    @cached_property
    def _covariates(self) -> dict[str, Shares]:
        used, names = self._selection.observations, self.data.labels.observations
        return column_shares(self.data.steps, used, self.proxies.context, names)

    def centred(self) -> "Problem":
        """The same problem with the mean reward as its `offset`, where that is safe."""
        # Weights add noise in proportion to the rewards' level, whose sum is known unless episodes terminate.
        outline, levels = self.data.steps.outline, self._levels
        paid = (levels.first * outline.n_episodes + levels.last * outline.reached[-1]) / outline.n_steps
        return self if outline.terminates else self._with(offset=outline.mean_reward - paid)

    def _levelled(self) -> "Problem":
        """The same problem without any constant that each episode is paid once."""
        record, shown = Record(), self._selection.transform(self.data.steps, self.proxies)
        levels = Levels.fit(*shown, self.gamma, self.horizon, record)
        return self._with(_levels=levels, decisions=(*self.decisions, *record))

    def _with(self, **changes: Any) -> "Problem":
        """For changes that leave the data and the reduction, and so keep what was worked out from them."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def sample(
        self,
        fold: Array,
        window: int,
        stationary: bool | None,
        _outcomes: Outcomes | None = None,
        _among: int | None = None,
        _remembers: bool = False,
    ) -> Sample:
        """The log as a learner is shown it. `fold` has an entry for each episode of the whole log."""
        options = int(fold.max()) + 1, self.gamma, self.horizon, stationary, self.seed, _outcomes, _among, _remembers
        seen = replace(self, data=with_previous_action(self.data)) if _remembers else self
        maps = seen._selection, self._follow_up
        encoder = Encoder(self.reduction, maps, self._draws, self._levels, self.offset, window, *options)
        if self.survey is None:
            return encoder.transform(self.data, fold, seen.proxies)
        _check_by_episode(self.reduction, self.data, self.proxies)
        sample = encoder.transform(self.data, fold[self.survey.sampled], seen.proxies)
        if len(np.unique(sample.fold[sample.cells.weights[self.data.steps.first] > 0])) <= fold.max():
            raise ValueError("the clusters or weights are so uneven that a sample misses a whole fold; lower folds=")
        return replace(sample, stream=Stream(self.survey, fold.astype(np.int8), encoder.transform))


def _encoded(
    options: Options, data: Trajectories, survey: Survey | None, record: Record
) -> tuple[Trajectories, Encoding | None]:
    """Images are reduced unless the user has said how to read them, by a learner or a reduction of their own."""
    if not isinstance(options, ProximalOptions):
        return data, None
    if survey and options.encoder:
        raise cannot_stream("an estimator with an encoder", "encode the files beforehand")
    is_ours = options.reduction is None or type(options.reduction).__module__ == NoProxy.__module__
    if options.encoder or (is_ours and options.bridges is None and not survey):
        return Encoding.of(data, options.encoder, options.seed, record)
    return data, None


def _own_returns(
    model: RewardModel | None, steps: Steps, survey: Survey | None, gamma: float, horizons: Sequence[int]
) -> tuple[Array, float]:
    """The log's returns `(horizons, episodes)`, and the share of its steps that drop-out hides from a `model`."""
    if model is None:
        return _over_log(survey, steps, lambda s: np.column_stack([s.returns(gamma, h) for h in horizons])).T, 0.0
    own = Reweighted.fit(model, steps, None, gamma, max(horizons))
    return _over_log(survey, steps, lambda s: own.transform(s, None, horizons)[0]).T, own.unreached


def _as_risk(result: Estimate, weights: Totals, logged: Logged) -> Estimate:
    """With the number of trials that its weights amount to. A value that noise took beyond 0 or 1 is brought back."""
    trials = logged.effective_episodes
    if weights.squares:
        trials = max(len(logged.returns) * logged.share * weights.total / weights.squares, 1.0)
    excess = result.value - float(np.clip(result.value, 0, 1))
    is_noise = 0 < abs(excess) < 2 * result.stderr + 1 / trials
    return replace(result, scores=result.scores - excess * (1 + 1e-9) if is_noise else result.scores, _trials=trials)


def _over_log(survey: Survey | None, steps: Steps, work: Callable[[Steps], Array]) -> Array:
    return by_episode(survey, work, "Reweighting") if survey else work(steps)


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
