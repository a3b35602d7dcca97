"""The usual baselines, which take the observation for the state and so remove no confounding."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array, group_sums
from proxrl_envs.policies.protocol import Policy
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.bridges.canonical.learners import TablesOrKernels
from proxrl_eval.decisions import Record
from proxrl_eval.estimators.base import Fitted, Options
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.numerics import kernels, linear, ridge
from proxrl_eval.numerics.scalers import soft_clipped
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.overlap import LEVELS, most_levels
from proxrl_eval.roles.reductions import NoProxy
from proxrl_eval.roles.stages import on_stages, stages_of
from proxrl_eval.roles.weights import sampling_weights

_FEATURES, _LANDMARKS = 64, 256  # of the kernel; a log with no more distinct observations than the first gets a table
_LEAST_PROPENSITY = 1e-3
_WEIGHTS_RIDGE = 10  # times the model's, since weights are noisy and each fit to them has the rows of only one step


@dataclass(frozen=True, kw_only=True)
class _Baseline(Options):
    def fit(self, data: Trajectories) -> Fitted:
        """Take the recorded propensities, or else estimate them. The result has `estimate(policy)`."""
        with single_threaded():
            return _ObservedLog(self, Problem.of(self, data, NoProxy())._levelled())


@dataclass(frozen=True, kw_only=True)
class PerDecisionIS(_Baseline):
    """Per-decision importance sampling (Precup, Sutton and Singh, 2000).

    It takes the recorded propensities, or else estimates them from the current observation.
    """


@dataclass(frozen=True, kw_only=True)
class WeightedIS(_Baseline):
    """Self-normalised per-decision importance sampling (Thomas and Brunskill, 2016).

    Each step's weights are divided by their mean, in which an episode that has terminated keeps its last weight.
    """


@dataclass(frozen=True, kw_only=True)
class WeightedDR(_Baseline):
    """Self-normalised doubly robust estimation (Thomas and Brunskill, 2016), with the values of `ModelBased`."""


@dataclass(frozen=True, kw_only=True)
class MarginalIS(_Baseline):
    """Marginalised importance sampling (Xie, Ma and Wang, 2019).

    At each step, the weight that an episode brings is replaced by its regression on the observation, so that weights
    do not compound. The interval has the width of the doubly robust estimate's with these weights.
    """


@dataclass(frozen=True, kw_only=True)
class ModelBased(_Baseline):
    """The policy's value in a linear model of the reward and of the next observation's features (Parr et al., 2008).

    The model pools the steps, and is a table where observations are few. The interval has the width of `MarginalIS`'s.
    """


class _ObservedLog:
    """A log by its distinct observations, with the parts that the baselines share."""

    def __init__(self, options: _Baseline, problem: Problem) -> None:
        self.options, self.problem = options, problem
        self.cells = problem.sample(np.zeros(problem.n_episodes, int), 1, stationary=False).cells
        self.cells.check_stepwise(problem.horizon)
        self.stages, recorded = stages_of(self.cells, problem.horizon), problem.data.steps.propensities
        is_discrete = most_levels(self.cells.columns) <= LEVELS
        self.propensity = recorded if recorded is not None else self._counted() if is_discrete else self._classified()

    @cached_property
    def features(self) -> tuple[Array, Array]:
        """`(cells, d)`: a constant, then indicators, or else the columns and a kernel's features; and their ridges."""
        cells, rng = self.cells, np.random.default_rng(self.problem.seed)
        if cells.size <= _FEATURES:
            return np.column_stack([np.ones(cells.size), np.eye(cells.size)]), np.r_[1e-9, [1e-6] * cells.size]
        columns = soft_clipped(cells.columns).astype(float)
        points, counts = columns / np.sqrt(columns.shape[1]), cells.counts.sum(1)
        curved = kernels.eigenfeatures(points, counts, _FEATURES, _LANDMARKS, rng, kernels.multiquadric)[0]
        features = np.column_stack([np.ones(cells.size), columns, curved])
        return features, np.r_[1e-9, np.ones(features.shape[1] - 1)]

    def _counted(self) -> Array:
        """Propensities from a cell's own frequencies, with one imaginary step from those of its neighbourhood."""
        cells, rng = self.cells, np.random.default_rng(self.problem.seed)
        region = TablesOrKernels().basis(cells, cells.counts.sum(), rng, Record()).region
        nearby = group_sums(region, cells.counts)[region] + 1e-9
        counts = cells.counts + nearby / nearby.sum(1, keepdims=True)
        return np.asarray((counts / counts.sum(1, keepdims=True)).take(cells.pair))

    def _classified(self) -> Array:
        """Propensities from a logistic regression, or from boosted trees if they are likelier on held-out episodes."""
        from sklearn.ensemble import HistGradientBoostingClassifier
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression

        steps, counts = self.cells.steps, sampling_weights(self.cells.steps)
        inputs = np.column_stack([self.features[0][self.cells.cell, 1:], steps.step / steps.longest])

        def chances(model: Any, columns: Array, among: Array) -> Array:
            table, among = np.ones((len(columns), steps.n_actions)), among & (counts > 0)
            if len(seen := np.unique(steps.actions[among])) > 1:
                with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                    model.fit(columns[among], steps.actions[among], counts[among] if np.ptp(counts) else None)
                table[:] = 0
                table[:, seen] = model.predict_proba(columns)
            return np.asarray(np.maximum(table[np.arange(len(table)), steps.actions], _LEAST_PROPENSITY))

        odd, logistic = steps.episode % 2 == 1, LogisticRegression()
        trees = HistGradientBoostingClassifier(
            learning_rate=0.25, max_iter=25, max_leaf_nodes=8, l2_regularization=3, early_stopping=False, random_state=0
        )
        smooth, rough = (
            np.where(odd, chances(model, columns, ~odd), chances(model, columns, odd))
            for model, columns in ((logistic, inputs), (trees, inputs[:, [*range(self.cells.columns.shape[1]), -1]]))
        )
        # Trees would remember their own rows. A regression's weights vary less when it is fitted to all.
        return rough if counts @ np.log(rough / smooth) > 0 else chances(logistic, inputs, counts > 0)

    @cached_property
    def _model(self) -> tuple[Array, Array, Array]:
        """The mean reward `(cells, actions)`; the steps' weights in a fit of what follows; and that fit's inverses."""
        cells, (features, penalty) = self.cells, self.features
        known = cells.weights * (cells.steps.step < cells.steps.longest - 1)
        paid, moved = (
            ridge.inverse(np.array([linear.gram(features[n > 0], n[n > 0]) for n in counts.T]), penalty)
            for counts in (cells.counts, cells.table(cells.pair, known))
        )
        return self._regressed(paid, cells.weights * cells.steps.rewards), known * cells.onward, moved

    def _regressed(self, inverses: Array, outcome: Array) -> Array:
        """`(cells, actions)`, each action's regression of a weighted `outcome` `(steps,)`."""
        moments = self.cells.table(self.cells.pair, outcome).T @ (features := self.features[0])
        return np.asarray(features @ np.einsum("aij,aj->ia", inverses, moments))

    def _values(self, policy: Policy) -> list[tuple[Array, Array]]:
        """For each stage, the model's value of its observations, and of those with the logged actions."""
        cells, target, gamma = self.cells, self.problem.target(policy), self.problem.gamma
        if target.reads.window != 1:
            raise ValueError(f"{self.problem.name} cannot evaluate a policy that reads {target.reads}; use WeightedIS")
        (rewards, known, inverses), choice = self._model, target.by_step(cells.windows)
        following, goes_on = np.roll(cells.cell, -1), np.roll(cells.steps.step, -1) > 0
        ends, limits = np.array([cells.steps.rewards.min(initial=0), cells.steps.rewards.max(initial=0)]), np.zeros(2)
        later, values = np.zeros(cells.size), []
        for stage in reversed(self.stages):
            limits = ends + gamma * limits  # what any return lies within, so that extrapolation cannot diverge
            q = (rewards + gamma * self._regressed(inverses, known * goes_on * later[following])).clip(*limits)
            later = np.einsum("ca,ca->c", q, choice(stage.step))
            values.append((later[stage.cell], q.take(stage.pair)))
        return values[::-1]

    def _marginal(self, weights: Array, cell: Array, counts: Array) -> Array:
        """The regression of some episodes' weights on their observations. Clipping it at 0 would unbalance them."""
        features, penalty = self.features[0][cell], _WEIGHTS_RIDGE * self.features[1]
        return np.asarray(features @ ridge.solve(linear.gram(features, counts), penalty, (counts * weights) @ features))

    @single_threaded()
    def estimate(self, policy: Policy) -> Estimate:
        problem, cells, kind = self.problem, self.cells, self.options
        is_plain, is_marginal = isinstance(kind, PerDecisionIS), isinstance(kind, MarginalIS | ModelBased)
        values = self._values(policy) if is_marginal or isinstance(kind, WeightedDR) else None
        # A policy reads rewards as they were logged.
        tables = on_stages(problem.target(policy), replace(cells, steps=problem.data.steps), self.stages)
        counts, ratio = sampling_weights(cells.steps)[cells.steps.first], np.ones(problem.n_episodes)
        (sampled, robust), weights = np.zeros((2, len(ratio))), np.zeros(len(cells.cell))

        def mean(episodes: Array, outcome: Array) -> Array:
            """Scores for the mean of an outcome under `ratio`. Those of a ratio of means hold its linearisation."""
            terms = ratio * np.bincount(episodes, outcome, len(ratio))
            return terms if is_plain else terms + (1 - ratio) * np.average(terms, weights=counts)

        def normalised(ratio: Array) -> Array:
            return ratio if is_plain else ratio / (np.average(ratio, weights=counts) or 1.0)

        for stage, table in zip(self.stages, tables, strict=True):
            alive, discount = stage.episode, problem.gamma**stage.step
            if values:
                robust += discount * mean(alive, values[stage.step][0])
            if is_marginal and stage.step:
                ratio[alive] = self._marginal(ratio[alive], stage.cell, counts[alive])
            ratio[alive] *= table[np.arange(len(table)), stage.action] * stage.shown / self.propensity[stage.rows]
            ratio = normalised(ratio)
            weights[stage.rows] = discount * ratio[alive]
            sampled += discount * mean(alive, stage.reward)
            if values:
                robust += discount * mean(alive, stage.reward - values[stage.step][1])
            ratio[alive] *= cells.onward[stage.rows]
            ratio = normalised(ratio)
        if values and is_marginal:  # whose own scores would ignore all error in the fit
            own = values[0][0] if isinstance(kind, ModelBased) else sampled
            robust += np.average(own - robust, weights=counts)
        form, scores = ("dr", robust) if values else ("is", sampled)
        return problem.conclude(Scores({form: scores}, weights), form)
