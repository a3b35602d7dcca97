"""Fitted Q on (context, class), which each step informs through its posterior, and the adjoint that gives weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from proxrl_envs._util.arrays import Array, table_sums
from proxrl_envs._util.sampling import draw_actions
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.canonical.learners import Kernel
from proxrl_eval.bridges.canonical.regression import Regression, Smoother, kernel_regression
from proxrl_eval.bridges.emission.calibration import Calibrated
from proxrl_eval.bridges.emission.readings import Symbols
from proxrl_eval.bridges.recursion import REWARD, Sum, backward, forward
from proxrl_eval.bridges.transitions import PolicyAt
from proxrl_eval.numerics import folds, ridge
from proxrl_eval.numerics.linear import sparse_rows
from proxrl_eval.numerics.scalers import rank_scores
from proxrl_eval.results.diagnostics import extrapolation, share, smoothing
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import Scores, episode_scores
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.overlap import regions, supported
from proxrl_eval.roles.sample import Sample


class ClassFold(NamedTuple):
    """A state is a (context, class), and a sighting a (cell, class). Sums are over the other folds."""

    reward: Smoother
    continuation: Smoother
    outcomes: Array  # (outcomes, states, actions), the fitted mean of each
    moves: Any  # sparse (states * actions, sightings)
    starts: Array  # (sightings,)
    rows: Array  # this fold's own steps


class ClassOperator(NamedTuple):
    """One fold's, under a policy. Visits and values are by sighting; `state` has the state of each."""

    fold: ClassFold
    state: Array
    policy_at: PolicyAt

    def weights(self, step: int, visits: Array) -> tuple[Array, Array]:
        """The visits by state and action, and the weights on what follows."""
        size = self.fold.outcomes.shape[1]
        wanted = np.column_stack([np.bincount(self.state, visits * column, size) for column in self.policy_at(step).T])
        return wanted, self.fold.continuation(wanted)

    def push(self, step: int, weights: tuple[Array, Array]) -> Array:
        return np.asarray(weights[1].ravel() @ self.fold.moves)

    def backup(self, step: int, following: Array, outcome: int) -> Array:
        mean = self.fold.outcomes[outcome]
        return np.asarray(mean + self.fold.continuation((self.fold.moves @ following).reshape(mean.shape)))

    def values(self, step: int, q: Array) -> Array:
        return np.asarray((self.policy_at(step) * q[self.state]).sum(1))


@dataclass(frozen=True, eq=False)
class ClassBridges:
    """
    Attributes:
        pair: `(steps, k)`, each step's places in a flat table of (state, action), one for each class.
        sighting: `(steps, k)`, likewise among the sightings.
        state: `(sightings,)`, the state of each.
        censoring: `(steps,)`, each one's censoring weight.
        supported: `(states, actions)`.
    """

    sample: Sample
    folds: Sequence[ClassFold]
    posterior: Calibrated
    pair: Array
    sighting: Array
    state: Array
    censoring: Array
    supported: Array
    settings: dict[str, Any]

    @classmethod
    def of(cls, sample: Sample, readings: Symbols, posterior: Calibrated) -> "ClassBridges":
        cells, steps, classes = sample.cells, sample.cells.steps, posterior.classes
        size, n_actions, rng = classes.shape[1], steps.n_actions, np.random.default_rng(sample.seed)
        context, each = readings.context.codes, np.arange(size)
        guessed = _guessed(cells, readings, posterior, rng)
        points = rank_scores(guessed.values)
        regression, settings = kernel_regression(guessed, points, Kernel(), rng)
        pair = (context[cells.cell, None] * size + each) * n_actions + steps.actions[:, None]
        sighting = cells.cell[:, None] * size + each
        taken = sparse_rows(classes, pair, guessed.size * n_actions)
        seen = sparse_rows(classes, sighting, cells.size * size)
        went_on, censoring = np.roll(steps.step, -1) > 0, cells.onward
        ahead = sparse.diags_array(1.0 * went_on) @ seen[np.roll(np.arange(len(went_on)), -1)]
        fold, fits = np.repeat(sample.fold, steps.lengths), []
        smoother = partial(_smoother, regression, classes, context[cells.cell] * n_actions + steps.actions)
        for k in range(sample.n_folds):
            counts = cells.weights * (training := folds.training(fold, k, sample.n_folds))
            reward, continuation = smoother(counts), smoother(counts * censoring)
            outcomes = np.array([reward((taken.T @ (counts * y)).reshape(-1, n_actions)) for y in sample.outcomes.T])
            moves = sparse.csr_array(taken.T @ (sparse.diags_array(counts * censoring) @ ahead))
            starts = seen[steps.first].T @ (cells.starts * sample.members * training[steps.first])
            fits.append(ClassFold(reward, continuation, outcomes, moves, starts, np.flatnonzero(fold == k)))
        region = regions(guessed.counts, points / np.array(settings["bandwidth"]), rng)
        state = (context[:, None] * size + each).ravel()
        logged = supported(guessed.counts, region)
        return cls(sample, fits, posterior, pair, sighting, state, censoring, logged, settings)

    def residuals(self, outcome: int = 0) -> Array:
        """`(steps,)`, each from the fit that did not see it."""
        left, classes = self.sample.outcomes[:, outcome].copy(), self.posterior.classes
        for fold in self.folds:
            left[fold.rows] -= _mean(classes[fold.rows], fold.outcomes[outcome].take(self.pair[fold.rows]))
        return np.asarray(left * (self.sample.cells.shown > 0))

    def evaluate(self, target: Target, sums: Sequence[Sum] = REWARD) -> list[Scores]:
        sample, size, table_at = self.sample, self.posterior.classes.shape[1], target.by_step(self.sample.cells.windows)
        operators = [ClassOperator(fold, self.state, lambda t: table_at(t).repeat(size, 0)) for fold in self.folds]
        held = (2 * len(operators) + 1) * self.folds[0].outcomes[0].nbytes  # two tables a fold, and one fold's stacked
        passes = (forward(each, each.fold.starts, sample.gamma, sample.horizon, held) for each in operators)
        found = [[w for _, w in each] for each in passes]
        return [self._evaluate(operators, [each[:steps] for each in found], outcome) for outcome, steps in sums]

    def _evaluate(self, operators: Sequence[ClassOperator], found: Sequence[Sequence[Any]], outcome: int) -> Scores:
        """From each fold's operator and forward pass."""
        sample, classes, passes = self.sample, self.posterior.classes, []
        usage, weights, total = 0.0, np.zeros(len(classes)), 0.0
        for operator, fold, by_step in zip(operators, self.folds, found, strict=True):
            wanted, onward = zip(*by_step, strict=True)
            paid = fold.reward(used := np.sum(wanted, 0))
            weights[fold.rows] = _mean(classes[fold.rows], paid.take(self.pair[fold.rows]))
            usage, total = usage + used.clip(0), total + float(np.vdot(used, paid))
            passes.append((operator, onward))
        noise = (len(self.folds) - 1) * float(sample.cells.weights @ weights**2)  # a step is in all fits but one
        figures = {"unsupported_share": share(np.asarray(usage), ~self.supported), "smoothing": smoothing(total, noise)}
        figures["extrapolation"] = extrapolation(sample.cells, weights)
        return replace(self._scores(passes, weights, outcome), figures=figures).widened()

    def _scores(self, passes: Sequence[tuple[ClassOperator, Sequence[Array]]], weights: Array, outcome: int) -> Scores:
        """From each fold's operator with its weights on what follows, and each step's `weights` on its outcome."""
        sample, steps, classes = self.sample, self.sample.cells.steps, self.posterior.classes
        # The scores are linear in the posterior, so `slopes` is both their gradient in it and a way to sum them.
        (slopes, opening), squares = np.zeros((2, *classes.shape)), np.zeros((2, sample.horizon))
        unpaid, weights = self.residuals(outcome), weights * (shown := sample.cells.shown)
        for operator, onward in passes:
            rows, mean = operator.fold.rows, operator.fold.outcomes[outcome]
            own, pair, censoring = classes[rows], self.pair[rows], self.censoring[rows]
            after, counts = rows[went_on := ~np.isin(rows, steps.last)] + 1, sample.cells.weights[rows] * censoring
            followed = counts.sum() / (sample.cells.weights[rows].sum() or 1.0) or 1.0  # these steps stand for all
            slopes[rows] -= weights[rows, None] * mean.take(pair)
            for step, following, q, values in backward(operator, self.state, sample.gamma, len(onward), outcome):
                carried, expected = _mean(own, onward[step].take(pair)), (q - mean).take(pair)
                weight, reached = (shown[rows] * censoring * carried)[:, None], following.take(self.sighting[after])
                slopes[rows] -= weight * expected
                slopes[after] += weight[went_on] * reached
                residuals = unpaid[rows] - _mean(own, expected)
                residuals[went_on] += _mean(classes[after], reached)
                squares[:, step] += counts @ residuals**2 / followed, followed * (counts @ carried**2)
                if not step:
                    opening[rows] = values.take(self.sighting[rows])
        opening[steps.first] *= sample.members[:, None]
        rest, starts = _mean(classes, slopes), _mean(classes, opening)[steps.first]
        slopes[steps.first] += opening[steps.first]
        rest += self.posterior.influence(slopes / np.maximum(shown, 1)[:, None]) * shown
        forms = episode_scores(steps.first, starts, weights, sample.outcomes[:, outcome], rest)
        return Scores(forms, weights, spreads=Spreads(unpaid, *squares))


def _mean(classes: Array, values: Array) -> Array:
    return np.asarray(np.einsum("rk,rk->r", classes, values))


def _guessed(cells: Cells, readings: Symbols, posterior: Calibrated, rng: np.random.Generator) -> Cells:
    """The log with a drawn class at each step, to choose the kernel on. A state is described as it usually looks."""
    size, context, symbols = posterior.classes.shape[1], readings.context, posterior.tables[0].shape[1]
    looks = np.zeros((context.size, symbols), int)
    looks[:] = [np.bincount(cells.cell[readings.outcome == symbol]).argmax() for symbol in range(symbols)]
    looks[context.codes[cells.cell], readings.outcome] = cells.cell
    usual = cells.outcome_proxy[looks[:, posterior.tables[0].argmax(1)].ravel()]
    contexts = cells.context[context.first].repeat(size, 0)
    values = np.hstack([contexts, usual, np.tile(np.eye(size), (context.size, 1))])
    state = context.codes[cells.cell] * size + draw_actions(posterior.classes, rng)
    successor = np.roll(state, -1)
    successor[cells.steps.last] = len(values)
    everything = cells.selection._replace(observations=np.arange(values.shape[1]))
    described = {"windows": values[:, None], "is_context": np.ones(values.shape[1], bool), "selection": everything}
    return replace(cells, cell=state, successor=successor, **described)  # type: ignore[arg-type]


def _smoother(regression: Regression, classes: Array, pair: Array, weights: Array) -> Smoother:
    """The kernel regression, where a step sees a mixture of its context's states. Its counts become small matrices."""
    size, n_actions = classes.shape[1], len(regression.actions)
    features = regression.features.reshape(-1, size, regression.features.shape[1])
    index = (pair[:, None] * size**2 + np.arange(size**2)).ravel()
    products = (weights[:, None, None] * classes[:, :, None] * classes[:, None]).ravel()
    counts = table_sums(index, products, (len(features), n_actions, size, size))
    shrink = ridge.inverse(regression.nugget * counts, 1)
    mixed = ((each @ features).reshape(regression.features.shape) for each in np.moveaxis(shrink @ counts, 1, 0))
    smooth_part = regression.smooth_part(np.array([regression.features.T @ each for each in mixed]))
    return partial(_smooth, smooth_part, shrink, regression.nugget)


def _smooth(smooth_part: Smoother, shrink: Array, nugget: float, sums: Array) -> Array:
    def shrunk(table: Array) -> Array:
        by_context = table.reshape(len(shrink), -1, table.shape[1])
        return np.asarray(np.einsum("xauv,xva->xua", shrink, by_context).reshape(table.shape))

    return shrunk(smooth_part(shrunk(sums)) + nugget * sums)
