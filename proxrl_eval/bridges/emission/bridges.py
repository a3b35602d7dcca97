"""Fitted Q on (context, class), which each step informs through its posterior, and the adjoint that gives weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from proxrl_envs._util.arrays import Array, table_sums
from proxrl_envs._util.sampling import draw_actions
from proxrl_envs.policies.target import Target
from proxrl_eval._util import kernel
from proxrl_eval.bridges.canonical.learners import Kernel
from proxrl_eval.bridges.canonical.regression import Regression, Smoother, kernel_regression
from proxrl_eval.bridges.emission.calibration import Calibrated
from proxrl_eval.bridges.emission.readings import Readings
from proxrl_eval.bridges.learner import Sample
from proxrl_eval.bridges.recursion import NEGLIGIBLE
from proxrl_eval.proxies.cells import Cells
from proxrl_eval.proxies.support import regions, supported
from proxrl_eval.results.diagnostics import share, smoothing
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import MAX_VALUE, MAX_WEIGHT, Scores


class Fold(NamedTuple):
    """A state is a (context, class), and a sighting a (cell, class). Sums are over the other folds."""

    paying: Smoother
    continuing: Smoother
    reward: Array  # (states, actions)
    moves: Any  # sparse (states * actions, sightings)
    starts: Array  # (sightings,)
    rows: Array  # this fold's own steps


@dataclass(frozen=True, eq=False)
class ClassBridges:
    """
    Attributes:
        pair: `(steps, k)`, each step's places in a flat table of (state, action), one for each class.
        sighting: `(steps, k)`, likewise among the sightings.
        state: `(sightings,)`, the state of each.
        follow: `(steps,)`, each one's weight in what is learned about successors.
        supported: `(states, actions)`.
    """

    sample: Sample
    folds: Sequence[Fold]
    posterior: Calibrated
    pair: Array
    sighting: Array
    state: Array
    follow: Array
    supported: Array
    settings: dict[str, Any]

    @classmethod
    def of(cls, sample: Sample, readings: Readings, posterior: Calibrated) -> "ClassBridges":
        cells, steps, classes = sample.cells, sample.cells.steps, posterior.classes
        size, n_actions, rng = classes.shape[1], steps.n_actions, np.random.default_rng(sample.seed)
        context, each = readings.context.codes, np.arange(size)
        guessed = _guessed(cells, readings, posterior, rng)
        points = kernel.standardise(guessed.values)
        regression, settings = kernel_regression(guessed, points, Kernel(), rng)
        pair = (context[cells.cell, None] * size + each) * n_actions + steps.actions[:, None]
        sighting = cells.cell[:, None] * size + each
        taken, seen = _rows(classes, pair, guessed.size * n_actions), _rows(classes, sighting, cells.size * size)
        went_on, follow = np.roll(steps.step, -1) > 0, cells.follow_without_finals()
        ahead = sparse.diags_array(1.0 * went_on) @ seen[np.roll(np.arange(len(follow)), -1)]
        fold, folds = np.repeat(sample.fold, steps.lengths), []
        smoother = partial(_smoother, regression, classes, context[cells.cell] * n_actions + steps.actions)
        for k in range(sample.n_folds):
            training = 1.0 * (fold != k)
            paying = smoother(training)
            reward = paying((taken.T @ (training * steps.rewards)).reshape(-1, n_actions))
            moves = sparse.csr_array(taken.T @ (sparse.diags_array(training * follow) @ ahead))
            starts = seen.T @ (training * (steps.step == 0))
            folds.append(Fold(paying, smoother(training * follow), reward, moves, starts, np.flatnonzero(fold == k)))
        region = regions(guessed, points / np.array(settings["bandwidth"]), rng)
        state = (context[:, None] * size + each).ravel()
        return cls(sample, folds, posterior, pair, sighting, state, follow, supported(guessed.counts, region), settings)

    def residuals(self) -> Array:
        """`(steps,)`, of the rewards, each from the fit that did not see it."""
        fitted = np.empty(len(self.follow))
        for fold in self.folds:
            fitted[fold.rows] = _mean(self.posterior.classes[fold.rows], fold.reward.take(self.pair[fold.rows]))
        return np.asarray(self.sample.cells.steps.rewards - fitted)

    def scores(self, target: Target) -> Scores:
        cells, steps, classes = self.sample.cells, self.sample.cells.steps, self.posterior.classes
        table_at = target.by_step(cells.windows)

        def policy_at(step: int) -> Array:
            return table_at(step).repeat(classes.shape[1], 0)

        # The scores are linear in the posterior, so `slopes` is both their gradient in it and a way to sum them.
        (slopes, opening), weights = np.zeros((2, *classes.shape)), np.zeros(len(classes))
        usage, squares = np.zeros(self.supported.shape), np.zeros((2, self.sample.horizon))
        unpaid, total = self.residuals(), 0.0
        for fold in self.folds:
            onward, used = self._forward(fold, policy_at)
            own, pair, values = classes[fold.rows], self.pair[fold.rows], np.zeros(len(self.state))
            went_on = ~np.isin(fold.rows, steps.last)
            following = fold.rows[went_on] + 1
            paid = fold.paying(used)
            weights[fold.rows], total = _mean(own, paid.take(pair)), total + float(np.vdot(used, paid))
            here, ahead = weights[fold.rows, None] * fold.reward.take(pair), np.zeros(self.pair[following].shape)
            follow, arrived = self.follow[fold.rows], classes[following]
            followed = follow / (follow.mean() or 1.0)  # the steps whose successor is known stand for all
            for step in reversed(range(len(onward))):
                later = fold.continuing(self.sample.gamma * (fold.moves @ values).reshape(used.shape))
                carried, expected = _mean(own, onward[step].take(pair)), later.take(pair)
                weight, reached = (follow * carried)[:, None], self.sample.gamma * values.take(self.sighting[following])
                here += weight * expected
                ahead += weight[went_on] * reached
                residuals = unpaid[fold.rows] - _mean(own, expected)
                residuals[went_on] += _mean(arrived, reached)
                squares[:, step] += followed @ residuals**2, follow.mean() * (follow @ carried**2)
                values = (policy_at(step) * (fold.reward + later)[self.state]).sum(1).clip(-MAX_VALUE, MAX_VALUE)
            slopes[fold.rows] -= here
            slopes[following] += ahead
            opening[fold.rows] = values.take(self.sighting[fold.rows])
            usage += used.clip(0)
        corrections, starts = _mean(classes, slopes), _mean(classes, opening)[steps.first]
        slopes[steps.first] += opening[steps.first]
        corrections += self.posterior.influence(slopes)
        rest, weighted = (np.add.reduceat(each, steps.first) for each in (corrections, weights * steps.rewards))
        forms = {"dr": starts + weighted + rest, "is": weighted, "reg": starts}
        noise = (len(self.folds) - 1) * float(weights @ weights)  # each step is fitted on in all folds but its own
        figures = {"unsupported_share": share(usage, ~self.supported), "smoothing": smoothing(total, noise)}
        return Scores(forms, weights, figures=figures, spreads=Spreads(unpaid, *squares)).widened()

    def _forward(self, fold: Fold, policy_at: Callable[[int], Array]) -> tuple[list[Array], Array]:
        """The weights on what follows at each step, and the target's visits over all; each `(states, actions)`."""
        visits, total, used, onward = fold.starts, fold.starts.sum(), np.zeros(self.supported.shape), []
        for step in range(self.sample.horizon):
            wanted = self._by_state(visits[:, None] * policy_at(step))
            used += wanted
            onward.append(fold.continuing(wanted))
            visits = (self.sample.gamma * (onward[-1].ravel() @ fold.moves)).clip(
                -MAX_WEIGHT * total, MAX_WEIGHT * total
            )
            if np.abs(visits).sum() < NEGLIGIBLE * total:
                break
        return onward, used

    def _by_state(self, table: Array) -> Array:
        return np.column_stack([np.bincount(self.state, column, len(self.supported)) for column in table.T])


def _mean(classes: Array, values: Array) -> Array:
    return np.asarray(np.einsum("rk,rk->r", classes, values))


def _rows(values: Array, columns: Array, width: int) -> Any:
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), values.shape[1] * np.arange(len(values) + 1)), (len(values), width)
    )


def _guessed(cells: Cells, readings: Readings, posterior: Calibrated, rng: np.random.Generator) -> Cells:
    """The log with a drawn class at each step, to choose the kernel on. A state is described as it usually looks."""
    size, context, symbols = posterior.classes.shape[1], readings.context, posterior.tables[0].shape[1]
    looks = np.zeros((context.size, symbols), int)
    looks[:] = [np.bincount(cells.cell[readings.outcome == symbol]).argmax() for symbol in range(symbols)]
    looks[context.codes[cells.cell], readings.outcome] = cells.cell
    usual = cells.values[looks[:, posterior.tables[0].argmax(1)].ravel()][:, ~cells.is_context]
    contexts = cells.values[context.first][:, cells.is_context].repeat(size, 0)
    values = np.hstack([contexts, usual, np.tile(np.eye(size), (context.size, 1))])
    state = context.codes[cells.cell] * size + draw_actions(posterior.classes, rng)
    successor = np.roll(state, -1)
    successor[cells.steps.last] = len(values)
    return replace(
        cells, windows=values[:, None], is_context=np.ones(values.shape[1], bool), cell=state, successor=successor
    )


def _smoother(regression: Regression, classes: Array, pair: Array, weights: Array) -> Smoother:
    """The kernel regression, where a step sees a mixture of its context's states. Its counts become small matrices."""
    size, n_actions = classes.shape[1], len(regression.actions)
    features = regression.features.reshape(-1, size, regression.features.shape[1])
    index = (pair[:, None] * size**2 + np.arange(size**2)).ravel()
    products = (weights[:, None, None] * classes[:, :, None] * classes[:, None]).ravel()
    counts = table_sums(index, products, (len(features), n_actions, size, size))
    shrink = np.linalg.inv(np.eye(size) + regression.nugget * counts)
    mixed = ((each @ features).reshape(regression.features.shape) for each in np.moveaxis(shrink @ counts, 1, 0))
    smooth_part = regression.smooth_part(np.array([regression.features.T @ each for each in mixed]))
    return partial(_smooth, smooth_part, shrink, regression.nugget)


def _smooth(smooth_part: Smoother, shrink: Array, nugget: float, sums: Array) -> Array:
    def shrunk(table: Array) -> Array:
        by_context = table.reshape(len(shrink), -1, table.shape[1])
        return np.asarray(np.einsum("xauv,xva->xua", shrink, by_context).reshape(table.shape))

    return shrunk(smooth_part(shrunk(sums)) + nugget * sums)
