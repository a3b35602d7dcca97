"""The log-likelihood of each step given its episode's past, with the hidden state integrated out.

For classes this is the forward algorithm (Rabiner, 1989). For a vector it is an assumed-density filter (Minka, 2001):
a Kalman update by the proxies, a few weighted points for all else that the step shows, and then matched moments.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardswish, logsigmoid

from proxrl_eval.twin import model
from proxrl_eval.twin.coding import INPUT_LIMIT
from proxrl_eval.twin.intervals import Intervals, Sites
from proxrl_eval.twin.model import LOGIT_SCALE, WARP_KNOTS, Move, Parameters, Prepared, Reward
from proxrl_eval.twin.schema import Schema

Belief = tuple[Tensor, ...]  # for each episode: the classes' chances; or a mean and a covariance
_KNOTS = torch.from_numpy(WARP_KNOTS)
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
_NODES = 5
_SWEEPS = 2  # of expectation propagation


class _KnownTerms(NamedTuple):
    """All that can be worked out before the hidden state is known. Each array leads with the steps and the episodes."""

    logging: Prepared
    reward: Prepared
    move: Prepared
    chosen: Tensor
    code: Tensor
    paid: Tensor
    paid_seen: Tensor
    endings: Tensor
    moved: Tensor  # the next context's scores, less what its earlier cells predict
    moved_precision: Tensor
    moved_intervals: Intervals
    pushed: Tensor
    view_intervals: Intervals


class Likelihood:
    """For one value of the parameters."""

    def __init__(self, schema: Schema, p: Parameters, classes: bool) -> None:
        self._p, self._classes, self._size = p, classes, len(p["views.loadings"])
        views = schema.shown_coder, schema.private_coder
        self._asked = torch.from_numpy(np.concatenate([coder.is_question for coder in views]))
        self._coarse = torch.from_numpy(np.concatenate([coder.is_interval for coder in views]))
        self._coarse_moves = torch.from_numpy(schema.moving_coder.is_interval)
        self._any_coarse, self._any_coarse_moves = bool(self._coarse.any()), bool(self._coarse_moves.any())
        self._is_measured = any(variable.is_measured for variable in schema.reward_coder.variables)
        self._ends, self._choices = torch.tensor(schema.endings), schema.choices

    def __call__(self, batch: Any, belief: Belief | None) -> tuple[Tensor, Belief]:
        """`(steps, episodes)` and the belief that follows, from `CodedSteps` whose tensors lead with those two axes.

        `belief` is that before the first step; `None` if nothing is known of an episode that is under way.
        """
        measured, intervals, constant = self._views(batch.views, batch.known)
        step = self._prepared(batch, intervals)
        start = model.finish(self._p, "start", model.prepare(self._p, "start", batch.known), hardswish)
        fits, belief = (self._forward if self._classes else self._filter)(step, measured, start, batch.opens, belief)
        constant = constant - (step.moved_precision > 0).to(fits.dtype) @ (self._p["move.noise"] + _HALF_LOG_TAU)
        return constant + fits, tuple(part.detach() for part in belief)

    def _prepared(self, batch: Any, view_intervals: Intervals) -> _KnownTerms:
        p, known, code, moves, coarse = self._p, batch.known, batch.code, batch.moves, self._coarse_moves
        # Each cell of the next context is predicted from those before it, which gives their noise a covariance.
        earlier, variance = moves.score @ p["move.coupling"].triu(1), (2 * p["move.noise"]).exp().expand_as(moves.score)
        parts = moves.low - earlier, moves.high - earlier, variance, moves.seen
        return _KnownTerms(
            model.prepare_logging(p, known, code),
            model.prepare_reward(p, known, code),
            model.prepare(p, "move", known, code, batch.rewards.score.clamp(-INPUT_LIMIT, INPUT_LIMIT)),
            (batch.actions[..., None] == torch.arange(len(p["logging.bias"]))).any(-2).float(),
            code,
            batch.rewards.score,
            batch.rewards.seen,
            batch.endings.score * self._ends,
            moves.score - earlier,
            (moves.seen & ~coarse) / variance,
            Intervals(*(part[..., coarse] for part in parts)),
            model.push(p, known, code, moves.score),
            view_intervals,
        )

    def _views(self, cells: Any, known: Tensor) -> tuple[Sites, Intervals, Tensor]:
        """The proxies that are measured, those that are intervals, and the log-likelihood's term without a state."""
        p, coarse, log_sd = self._p, self._coarse, self._p["views.noise"].clamp(*model.VIEW_NOISE)
        log_slopes, variance = p["views.warp"] * ~self._asked[:, None], (2 * log_sd).exp().expand_as(cells.score)
        offset = model.finish(p, "views", model.prepare(p, "views", known), hardswish)
        low, high = (_warped(end[..., coarse], log_slopes[coarse]) - offset[..., coarse] for end in cells[1:3])
        left, exact = _warped(cells.score, log_slopes) - offset, cells.seen & ~coarse
        piece = (cells.score[..., None] >= _KNOTS[:-1]) & (cells.score[..., None] < _KNOTS[1:])
        density = (piece * log_slopes).sum(-1) - log_sd - _HALF_LOG_TAU - 0.5 * left**2 / variance
        intervals = Intervals(low, high, variance[..., coarse], cells.seen[..., coarse])
        return Sites(exact / variance, exact * left / variance), intervals, (density * exact).sum(-1)

    def _local(self, u: Tensor, step: _KnownTerms) -> tuple[Tensor, Tensor, Tensor]:
        """At states `u` `(points, ..., size)`: the log-likelihood of all but the proxies, and the next state."""
        p, by = self._p, model.by_action(self._p, u, step.code)
        logits = model.logits(p, "logging", model.finish(p, "logging", step.logging, hardswish, u))
        fit = (logits * step.chosen).sum(-1)
        for own in self._choices:
            fit = fit - logits[..., own].logsumexp(-1) * step.chosen[..., own].sum(-1)
        if step.paid.shape[-1]:
            reward = Reward.of(p, model.finish(p, "reward", step.reward, hardswish, u, by), self._is_measured)
            if asked := reward.logits.shape[-1]:
                fit = fit + _answers(reward.logits, step.paid[..., :asked])
            if self._is_measured:
                gaps = (step.paid[..., -1:] - reward.means) * (-reward.log_sds).exp()
                mixed = (reward.shares - 0.5 * gaps**2 - reward.log_sds).logsumexp(-1) - reward.shares.logsumexp(-1)
                fit = fit + (mixed - _HALF_LOG_TAU) * step.paid_seen[..., -1]
        move = Move.of(p, model.finish(p, "move", step.move, hardswish, u, by))
        fit = fit + _answers(move.endings, step.endings)
        if move.context.shape[-1]:
            fit = fit - 0.5 * ((step.moved - move.context) ** 2 * step.moved_precision).sum(-1)
        if self._any_coarse_moves:
            fit = fit + step.moved_intervals.log_chance(move.context[..., self._coarse_moves])
        return fit, model.next_state(p, move, u, step.pushed), move.log_sds

    def _forward(
        self, step: _KnownTerms, measured: Sites, start: Tensor, opens: Tensor, belief: Belief | None
    ) -> tuple[Tensor, Belief]:
        u = torch.eye(self._size, dtype=start.dtype)[:, None, None]
        fit, logits, _ = self._local(u, step)
        signal = u @ self._p["views.loadings"]
        fit = fit + (signal * (measured.pull - 0.5 * measured.precision * signal)).sum(-1)
        fit = fit + step.view_intervals.log_chance(signal[..., self._coarse])
        first = (LOGIT_SCALE * start[..., : self._size]).softmax(-1).movedim(-1, 1)
        chances, totals = first[0] if belief is None else belief[0], []
        rows = first, opens, fit.transpose(0, 1), logits.softmax(-1).permute(1, 0, 3, 2)
        for fresh, opening, own, transition in zip(*(part.unbind() for part in rows), strict=True):
            joint = (torch.where(opening, fresh, chances) + 1e-12).log() + own
            totals.append(joint.logsumexp(0))
            chances = ((joint - totals[-1]).exp()[:, None] * transition).sum(0)
        return torch.stack(totals), (chances,)

    def _filter(
        self, step: _KnownTerms, measured: Sites, start: Tensor, opens: Tensor, belief: Belief | None
    ) -> tuple[Tensor, Belief]:
        p, size, loadings = self._p, self._size, self._p["views.loadings"]
        eye, (points, log_weights) = torch.eye(size).float(), (part.float() for part in _rule(size))
        evidence = _evidence(measured, loadings)
        first = (
            start[..., :size],
            _covariance((2 * start[..., size:].clamp(*model.STATE_NOISE)).exp(), p["start.mixing"]),
        )
        mean, covariance = (0 * first[0][0], eye + 0 * first[1][0]) if belief is None else belief
        totals = []
        for own, opening, centre, spread, gram, pull in _by_step((step, opens[..., None], *first, *evidence)):
            mean, covariance = torch.where(opening, centre, mean), torch.where(opening[..., None], spread, covariance)
            covariance, constant = covariance + 1e-5 * eye, torch.zeros(())
            if self._any_coarse:
                more, missing = self._propagated(own.view_intervals, mean, covariance, gram, pull)
                gram, pull, constant = gram + more[0], pull + more[1], constant + missing
            root, log_det = _updated_root(covariance, gram)
            left = pull - (gram * mean[:, None]).sum(-1)
            shift = (root * left[..., None]).sum(-2)
            u = mean + (root * (shift + points[:, None])[..., None, :]).sum(-1)
            fit, after, log_sds = self._local(u, own)
            fit = fit + log_weights[:, None]
            total = fit.logsumexp(0)
            totals.append(total + 0.5 * (shift**2 + mean * (pull + left)).sum(-1) - log_det + constant)
            share, after = (fit - total).exp()[..., None], after.clamp(-model.STATE_LIMIT, model.STATE_LIMIT)
            mean = (share * after).sum(0)
            noise = (share * (2 * log_sds).exp()).sum(0) * p["fixed.spread"] ** 2
            apart = after - mean
            covariance = ((share * apart)[..., None] * apart[..., None, :]).sum(0) + _covariance(
                noise, p["move.mixing"]
            )
        return torch.stack(totals), (mean, covariance)

    def _propagated(
        self, intervals: Intervals, mean: Tensor, covariance: Tensor, gram: Tensor, pull: Tensor
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The evidence of the proxies that are intervals, beside that of the measured ones; and its constant."""
        loadings = self._p["views.loadings"][:, self._coarse]
        with torch.no_grad():
            sites = intervals.rough_sites()
            for sweep in range(_SWEEPS):
                more, extra = _evidence(sites, loadings)
                root = _updated_root(covariance, gram + more)[0]
                spread = root.mT @ loadings
                shift = (root * (pull + extra - ((gram + more) * mean[:, None]).sum(-1))[..., None]).sum(-2)
                signal, variance = mean @ loadings + (shift[..., None] * spread).sum(1), (spread**2).sum(1)
                kept = (1 - sites.precision * variance).clamp(min=1e-3)
                without = (signal - sites.pull * variance) / kept, variance / kept
                sites = intervals.sites(*without)[0] if sweep < _SWEEPS - 1 else sites
        sites, constant = intervals.sites(*without)
        return _evidence(sites, loadings), constant


def _evidence(sites: Sites, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """The same factor in the hidden state: what it adds to a belief's precision, and to that times its mean."""
    pairs = (loadings[:, None] * loadings).flatten(0, 1).T
    return torch.unflatten(sites.precision @ pairs, -1, (len(loadings),) * 2), sites.pull @ loadings.T


def _by_step(tree: Any) -> Iterator[Any]:
    """Nested tuples of tensors, a step at a time. Indexing would give each step a gradient as large as the whole."""
    if isinstance(tree, Tensor):
        return iter(tree.unbind())
    return map(getattr(tree, "_make", tuple), zip(*map(_by_step, tree), strict=True))


def _answers(logits: Tensor, answers: Tensor) -> Tensor:
    """Of yes-or-no cells: 1 for yes, -1 for no, and 0 for one that was not seen."""
    return (logsigmoid(logits * answers) * answers.abs()).sum(-1)


def _warped(scores: Tensor, log_slopes: Tensor) -> Tensor:
    """Each cell's increasing, piecewise linear map, which keeps 0 in place (Snelson and others, 2003)."""
    pieces = scores[..., None].clamp(_KNOTS[:-1], _KNOTS[1:]) - torch.zeros_like(_KNOTS[1:]).clamp(
        _KNOTS[:-1], _KNOTS[1:]
    )
    return (pieces * log_slopes.exp()).sum(-1)


def _covariance(variances: Tensor, mixing: Tensor) -> Tensor:
    """Of independent noises that are then multiplied by the identity plus the part of `mixing` above its diagonal."""
    rows = torch.eye(len(mixing), dtype=mixing.dtype) + mixing.triu(1)
    return torch.unflatten(variances @ (rows[..., None] * rows[:, None]).flatten(1), -1, rows.shape)


def _updated_root(covariance: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """A root of the covariance once `gram` is added to its inverse, and the logarithm of how far the root shrank."""
    if covariance.shape[-1] == 1:
        gain = 1 + covariance * gram
        return (covariance / gain).sqrt(), 0.5 * gain.log()[:, 0, 0]
    prior = torch.linalg.cholesky_ex(covariance).L
    inner = torch.linalg.cholesky_ex(torch.eye(gram.shape[-1], dtype=gram.dtype) + prior.mT @ gram @ prior).L
    return torch.linalg.solve_triangular(inner, prior.mT, upper=False).mT, inner.diagonal(0, 1, 2).log().sum(1)


@cache
def _rule(size: int) -> tuple[Tensor, Tensor]:
    """Points `(points, size)` and the logarithms of their weights, for a mean over a standard normal.

    For one dimension it is the Gauss-Hermite rule. For more it is the centre and opposite points near a sphere, whose
    radius makes the fourth moment right too: with lighter tails the filter would take too little from a surprise.
    """
    if size == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        return torch.tensor(nodes[:, None]), torch.tensor(weights / weights.sum()).log()
    half = np.random.default_rng(0).normal(size=(min(size * (size + 1) // 2, 2 * size), size))
    for _ in range(200):  # unit vectors repel each other until they are evenly spread
        half /= np.linalg.norm(half, axis=1, keepdims=True)
        half -= 0.1 * (half @ half.T) ** 3 @ half
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T * np.sqrt(1 + 2 / size)
    weights = np.append(2, np.full(2 * len(half), size / (2 * len(half)))) / (size + 2)
    return torch.tensor(np.vstack([np.zeros(size), half, -half])), torch.tensor(weights).log()
