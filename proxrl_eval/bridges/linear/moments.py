"""The marginal recursion of linear bridges on summed moments, for a log in many files.

It is `direct._Solver` in coefficients. With value columns f and weight columns z, Q = f.b and h = pi Q + f.c, so V is
linear in psi: f times each action's probability, and f itself. A step's moments with the next step's psi are then all
that the recursion needs. They grow with the square of the actions, so a log in memory is solved on its rows instead.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.target import Target
from proxrl_eval._util.lessons import Lessons
from proxrl_eval.bridges.direct import Columns, Rows
from proxrl_eval.bridges.learner import MarginalBridges, Sample
from proxrl_eval.bridges.linear.solve import Grams, TwoStage
from proxrl_eval.bridges.recursion import NEGLIGIBLE
from proxrl_eval.bridges.stream import Pieces
from proxrl_eval.bridges.tally import Fit, Placed, Tally, summed_terms
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.scores import MAX_VALUE, MAX_WEIGHT, Scores

_MOST_MOMENTS = 20_000_000  # numbers in one step's moments


class _Moves(NamedTuple):
    """One step's moments under a policy, by fold and action. An axis of 2 is plain, and then weighted by pi."""

    chosen: Array  # (folds, actions, parts, e, d), the cross moments weighted by pi; z and f begin with 1
    rewards: Array  # (folds, actions, 2, e)
    onward: Array  # (folds, actions, 2, e, psi), discounted


class _Summed(NamedTuple):
    starts: Array  # (folds, psi)
    moves: list[_Moves]  # for each step of the horizon


class _Coefficients(NamedTuple):
    """Of one part at one step, each `(actions, columns)`: the two weights on z, and Q and the correction on f."""

    proximal: Array
    fallback: Array
    regression: Array
    correction: Array


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some episodes, with a row for each entry of their tally. There are two parts: the reward's, and what follows."""

    placed: Placed
    tally: Tally
    rows: Rows
    n_folds: int

    @classmethod
    def of(cls, sample: Sample, learned: Lessons) -> "_Piece":
        tally, slot = Tally.of(sample)
        rows = Columns.of(sample, learned).rows(tally.entries.proxy, tally.entries.cell, tally.entries.action)
        return cls(Placed(sample, slot), tally, replace(rows, merged=True), learned(lambda: sample.n_folds))

    def _rows(self, kept: Array) -> Rows:
        rows = self.rows
        return replace(rows, weight_columns=rows.weight_columns[kept], cell=rows.cell[kept], action=rows.action[kept])

    def _stage(self, step: int) -> int:
        return step if self.placed.sample.stationary is False else 0

    def grams(self) -> list[list[list[Grams]]]:
        """By stage, part and fold."""
        entries, stages = self.tally.entries, range(self._stage(self.placed.sample.horizon - 1) + 1)
        groups = [
            [np.flatnonzero((entries.stage == s) & (entries.fold == k)) for k in range(self.n_folds)] for s in stages
        ]
        return [
            [[Grams.of(self._rows(own), counts[own]) for own in folds] for counts in self.tally.sums[:, 0]]
            for folds in groups
        ]

    def _psi(self, cell: Array, policy: Array) -> Array:
        """`(rows, psi)`; 0 after a termination."""
        values, chances = (each.take(cell, axis=0, mode="clip") for each in (self.rows.value_columns, policy))
        chances = np.column_stack([chances, np.ones(len(cell))]) * (cell < len(policy))[:, None]
        return np.asarray(
            (chances[:, :, None] * values[:, None]).reshape(len(cell), chances.shape[1] * values.shape[1])
        )

    def moments(self, target: Target) -> _Summed:
        sample, entries, starts = self.placed.sample, self.tally.entries, self.tally.starts
        policies = list(map(target.within(sample.cells.steps).by_step(sample.cells.windows), range(sample.horizon)))
        opening = (np.flatnonzero((entries.fold == k) & (starts > 0)) for k in range(self.n_folds))
        found: dict[tuple[int, int, int], _Moves] = {}
        moves = []
        for step, now in enumerate(policies):
            later = policies[min(step + 1, sample.horizon - 1)]  # the last step's moments with the next go unused
            if (key := (self._stage(step), id(now), id(later))) not in found:
                found[key] = self._moves(key[0], now, later)
            moves.append(found[key])
        return _Summed(np.array([starts[own] @ self._psi(entries.cell[own], policies[0]) for own in opening]), moves)

    def _moves(self, stage: int, now: Array, later: Array) -> _Moves:
        entries, (plain, followed), n_actions, found = self.tally.entries, self.tally.sums, self.rows.n_actions, []
        block = np.where(entries.stage == stage, entries.fold * n_actions + entries.action, -1)
        for own in (np.flatnonzero(block == each) for each in range(self.n_folds * n_actions)):
            weight, value = self.rows.weight_columns[own].T, self.rows.value_columns[entries.cell[own]]
            both = np.array([weight, weight * now[entries.cell[own], entries.action[own]]])
            chosen = np.array([(both[1] * counts[own]) @ value for counts in (plain[0], followed[0])])
            ahead = own[: None if self.placed.sample.horizon > 1 else 0]
            carried = both[..., : len(ahead)] * (self.placed.sample.gamma * followed[0, ahead])
            found.append((chosen, both @ plain[1, own], carried @ self._psi(entries.successor[ahead], later)))
        return _Moves(
            *(np.reshape(each, (self.n_folds, n_actions, *each[0].shape)) for each in zip(*found, strict=True))
        )

    def scores(self, target: Target, solved: Sequence[Sequence[Sequence[_Coefficients]]]) -> Scores:
        """`solved` is by fold, step and part."""
        sample, entries, cells = self.placed.sample, self.tally.entries, self.placed.sample.cells
        policy_at, terms, squares = (
            target.within(cells.steps).by_step(cells.windows),
            np.empty((5, len(entries.cell))),
            np.zeros((2, sample.horizon)),
        )
        starts = np.empty(len(sample.fold))

        def value(cell: Array, step: int, parts: Sequence[_Coefficients]) -> Array:
            values, chances = (
                each.take(cell, axis=0, mode="clip") for each in (self.rows.value_columns, policy_at(step))
            )
            regression, correction = sum(p.regression for p in parts), sum(p.correction for p in parts)
            total = np.einsum("ra,ra->r", chances, values @ np.transpose(regression)) + values @ np.sum(correction, 0)
            return np.asarray(total * (cell < cells.size))

        def fits(own: Array, steps: Sequence[Sequence[_Coefficients]]) -> Iterator[tuple[int, list[Fit]]]:
            cell, action, successor, stage, *_ = entries.at(own)
            weight, seen, each = self.rows.weight_columns[own], self.rows.value_columns[cell], np.arange(len(own))
            for step, parts in reversed(list(enumerate(steps))):
                here, chosen, found = stage == self._stage(step), policy_at(step)[cell, action], []
                ahead = (
                    sample.gamma * value(successor, step + 1, steps[step + 1]) if step + 1 < len(steps) else 0 * chosen
                )
                for number, part in enumerate(parts):
                    sides = zip((weight, weight, seen, seen), part, strict=True)
                    proximal, fallback, regression, correction = ((x @ c.T)[each, action] for x, c in sides)
                    bridge = chosen * regression + correction
                    found.append(
                        Fit(proximal * here, fallback * here, chosen, bridge, regression, ahead * number, not number)
                    )
                yield step, found

        for k, steps in enumerate(solved):
            own, members = np.flatnonzero(entries.fold == k), sample.fold == k
            stage = entries.stage[own] if sample.stationary is False else None
            terms[:, own] = summed_terms(fits(own, steps), self.tally.sums[..., own], stage, squares)
            starts[members] = value(cells.cell[cells.steps.first[members]], 0, steps[0])
        scores = self.placed.scores(terms, starts)
        return replace(scores, fallback=None, spreads=scores.spreads and Spreads(scores.spreads.residuals, *squares))


class _Part(NamedTuple):
    """One fold's solve, with the cross moments `(actions, e, d)` that it was made from."""

    solve: TwoStage
    cross: Array

    def _centred(self, chosen: Array) -> tuple[Array, Array]:
        """Each action's mean pi `(actions, 1)`, and the cross moments weighted by pi less that."""
        mean = chosen[:, :1, 0] / self.cross[:, :1, 0].clip(1e-300)
        return mean, chosen - mean[..., None] * self.cross

    def values(self, chosen: Array, moments: Array) -> tuple[Array, Array]:
        """From the moments of Y, `(actions, 2, e)`."""
        (mean, centred), regression = self._centred(chosen), self.solve(moments[:, 0])
        return regression, self.solve(moments[:, 1] - mean * moments[:, 0] - (centred @ regression[..., None])[..., 0])

    def weights(self, chosen: Array, visits: Array) -> tuple[Array, Array]:
        """From the sums of psi over the target's visits, `(actions + 1, d)`."""
        (mean, centred), solve = self._centred(chosen), self.solve.transposed
        proximal = solve(np.broadcast_to(visits[-1], visits[:-1].shape))
        return proximal, solve(visits[:-1] - (proximal[:, None] @ centred)[:, 0]) - mean * proximal


@dataclass(frozen=True, eq=False)
class MomentBridges:
    """`parts` is by fold, stage and part. `alone` is the sample's own fit, which gives the diagnostics."""

    pieces: Pieces[_Piece]
    parts: Sequence[Sequence[Sequence[_Part]]]
    alone: MarginalBridges

    @classmethod
    def of(cls, sample: Sample, additive: bool, alone: MarginalBridges) -> "MomentBridges":
        pieces = sample.pieces.then(_Piece.of)
        rows = pieces.sample.rows
        size = 2 * sample.n_folds * rows.n_actions**2 * rows.value_columns.shape[1] * rows.weight_columns.shape[1]
        if size > _MOST_MOMENTS:
            raise ValueError(
                "Linear cannot stream a log with this many actions and columns; use bridges=Belief(), or fit it on "
                "shards.sample()"
            )

        def part(by_fold: Sequence[Grams], k: int) -> _Part:
            grams = Grams(*(_training(np.array(each), k) for each in zip(*by_fold, strict=True)))
            return _Part(TwoStage.of(grams, rows.noise, additive), grams.cross)

        grams = pieces.total(_Piece.grams)
        return cls(pieces, [[[part(g, k) for g in stage] for stage in grams] for k in range(sample.n_folds)], alone)

    def scores(self, target: Target) -> Scores:
        summed = self.pieces.total(lambda piece: piece.moments(target))
        solved = [self._solve(summed, k) for k in range(len(self.parts))]
        scores = self.pieces.scores(lambda piece, _: piece.scores(target, solved))
        alone = self.alone.scores(target.within(self.pieces.sample.placed.sample.cells.steps))
        return replace(scores, strengths=alone.strengths, figures=alone.figures, settings=alone.settings)

    def _solve(self, summed: _Summed, k: int) -> list[list[_Coefficients]]:
        """By step and part: the weights forward, and then the values backward."""
        stages = self.parts[k]
        shape = (-1, stages[0][0].cross.shape[-1])
        visits, weights = _training(summed.starts, k).reshape(shape), []
        total, trained = visits[-1, 0], {id(each): _Moves(*(_training(x, k) for x in each)) for each in summed.moves}
        for step, moves in enumerate(trained[id(each)] for each in summed.moves):
            parts = stages[min(step, len(stages) - 1)][: 1 if step + 1 == len(summed.moves) else None]
            solved = [part.weights(moves.chosen[:, i], visits) for i, part in enumerate(parts)]
            weights.append((moves, parts, solved))
            visits = np.einsum("wae,awep->p", solved[-1][::-1], moves.onward).reshape(shape)
            visits = visits.clip(-MAX_WEIGHT * total, MAX_WEIGHT * total)
            if np.abs(visits).sum() < NEGLIGIBLE * total:
                break
        value, steps = np.zeros(visits.size), list[list[_Coefficients]]()
        for moves, parts, solved in reversed(weights):
            outcomes = moves.rewards, moves.onward @ value
            fits = [part.values(moves.chosen[:, i], outcomes[i]) for i, part in enumerate(parts)]
            steps.append([_Coefficients(*weight, *fit) for weight, fit in zip(solved, fits, strict=True)])
            regression, correction = np.sum(fits, 0)
            value = np.append(regression, correction.sum(0)).clip(-MAX_VALUE, MAX_VALUE)
        return steps[::-1]


def _training(by_fold: Array, k: int) -> Array:
    """The sum over the other folds; a single fold is both fitted and scored."""
    return np.asarray(np.delete(by_fold, k, 0).sum(0) if len(by_fold) > 1 else by_fold[0])
