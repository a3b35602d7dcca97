"""The recursion's operator for linear bridges, on moments that add up over a log's batches.

With value columns f and weight columns z, Q = f.b and h = pi Q + f.c. So V is linear in psi, which is f times each
action's probability, and then f itself. A step's moments with the next step's psi are all that the recursion needs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.by_step import ByStep
from proxrl_envs.policies.support import Support, supports
from proxrl_envs.policies.target import Target
from proxrl_eval.bridges.direct import RowMap, Rows
from proxrl_eval.bridges.linear.solve import Grams, TwoStage
from proxrl_eval.bridges.recursion import REWARD, Backup, Sum, backward, forward
from proxrl_eval.bridges.tally import Ledger, Placed, StepsBack, Tally, Term
from proxrl_eval.bridges.transitions import Pairs
from proxrl_eval.numerics.folds import others
from proxrl_eval.results.batches import gathered
from proxrl_eval.results.diagnostics import share
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.batches import Batches
from proxrl_eval.roles.sample import Sample


class StepMoments(NamedTuple):
    """One step's under a policy, by fold and action. An axis of 2 is plain, and then weighted by pi."""

    chosen: Array  # (folds, actions, parts, e, d), the cross moments weighted by pi; z and f begin with 1
    outcomes: Array  # (folds, actions, 2, e, outcomes)
    onward: Array  # (folds, actions, 2, e, psi)


class LinearOperator(NamedTuple):
    """One fold's. A step has two parts: the fit of the outcome, and that of what follows.

    Attributes:
        solves: For each stage and part, the solve and the cross moments `(actions, e, d)` that it was made from.
    """

    solves: Sequence[Sequence[tuple[TwoStage, Array]]]
    moments: ByStep[StepMoments]
    fold: int

    def _parts(self, step: int) -> Iterator[tuple[TwoStage, Array, Array]]:
        """Each one's solve, each action's mean pi `(actions, 1)`, and the cross moments weighted by pi less that."""
        parts = self.solves[min(step, len(self.solves) - 1)][: 1 if step + 1 == len(self.moments.index) else None]
        for (solve, cross), chosen in zip(parts, self.moments[step].chosen[self.fold].swapaxes(0, 1), strict=False):
            mean = chosen[:, :1, 0] / cross[:, :1, 0].clip(1e-300)
            yield solve, mean, chosen - mean[..., None] * cross

    def weights(self, step: int, visits: Array) -> Pairs:
        """The coefficients on z of the weight bridge and the fallback, from the visits' sums of psi."""
        found = []
        for solve, mean, centred in self._parts(step):
            proximal = solve.transposed(np.broadcast_to(visits[-1], visits[:-1].shape))
            rest = solve.transposed(visits[:-1] - (proximal[:, None] @ centred)[:, 0])
            found.append((proximal, rest - mean * proximal))
        return found

    def push(self, step: int, weights: Pairs) -> Array:
        onward = self.moments[step].onward[self.fold]
        return np.asarray(np.einsum("wae,awep->p", weights[-1][::-1], onward).reshape(len(onward) + 1, -1))

    def backup(self, step: int, following: Array, outcome: int) -> Pairs:
        """The coefficients b and c."""
        (_, outcomes, onward), found = (each[self.fold] for each in self.moments[step]), []
        sums = outcomes[..., outcome], onward @ following.ravel()
        for (solve, mean, centred), (plain, chosen) in zip(self._parts(step), np.swapaxes(sums, 1, 2), strict=False):
            regression = solve(plain)
            found.append((regression, solve(chosen - mean * plain - (centred @ regression[..., None])[..., 0])))
        return found

    def values(self, step: int, q: Pairs) -> Array:
        regression, correction = np.sum(q, 0)
        return np.vstack([regression, correction.sum(0)])


class Coefficients(NamedTuple):
    """One fold's solution, which is all that scoring takes."""

    sums: Sequence[Sum]
    weights: list[Pairs]  # by step
    backups: list[list[Backup[Pairs]]]  # for each sum, the last step first


class LinearBatch(NamedTuple):
    """Some episodes, with a row for each entry of their tally."""

    placed: Placed
    tally: Tally
    rows: Rows

    @classmethod
    def of(cls, design: RowMap, sample: Sample) -> "LinearBatch":
        tally, slot = Tally.of(sample)
        rows = design.transform(sample.cells, slice(None), tally.entries.proxy, *tally.entries[:2])
        return cls(Placed(sample, slot), tally, replace(rows, merged=True))

    @property
    def stage_of(self) -> Array:
        return np.arange(self.placed.sample.horizon) * (self.placed.sample.stationary is False)

    def grams(self) -> list[list[list[Grams]]]:
        """By stage, part and fold."""
        stage, fold, folds = self.tally.entries.stage, self.tally.entries.fold, range(self.placed.sample.n_folds)
        stages = (self.tally.sums[:, 0] * (stage == each) for each in range(self.stage_of[-1] + 1))
        return [[[Grams.of(self.rows, counts * (fold == k)) for k in folds] for counts in parts] for parts in stages]

    def _policies(self, target: Target) -> ByStep[Support]:
        sample = self.placed.sample
        return supports(target.within(sample.cells.steps), sample.cells.windows, sample.horizon)

    def _at(self, cell: Array, policy: Support) -> tuple[Array, Support]:
        """The value columns and the policy at some cells. The columns are 0 after a termination."""
        last = len(self.rows.value_columns) - 1
        return self.rows.value_columns[cell.clip(max=last)] * (cell <= last)[:, None], policy.take(cell.clip(max=last))

    def _with_psi(self, left: Array, cell: Array, policy: Support) -> Array:
        """`(..., psi)`, the moments of `left` `(..., rows)` with psi at each row's `cell`."""
        values, policy = self._at(cell, policy)
        sums = np.zeros((*left.shape[:-1], self.rows.n_actions + 1, values.shape[1]))
        sums[..., -1, :] = left @ values
        for action, rows, chances in policy.by_action(np.ones(1)):
            sums[..., action, :] += left[..., rows] @ (values[rows] * chances[:, None])
        return sums.reshape(*left.shape[:-1], -1)

    def moments(self, target: Target) -> list[Any]:
        """The sums of psi at the first step, `(folds, psi)`; and the `StepMoments` by step."""
        entries, now, stages = self.tally.entries, self._policies(target), self.stage_of
        first, later = np.flatnonzero(self.tally.starts), now.following()
        starts = (entries.fold[first] == np.arange(self.placed.sample.n_folds)[:, None]) * self.tally.starts[first]
        by_step = ByStep.of(lambda t: self._step(stages[t], now[t], later[t]), stages, now.index, later.index)
        return [self._with_psi(starts, entries.cell[first], now[0]), by_step]

    def _step(self, stage: int, now: Support, later: Support) -> StepMoments:
        entries, (plain, followed), found = self.tally.entries, self.tally.sums, []
        shape = self.placed.sample.n_folds, self.rows.n_actions
        block = np.where(entries.stage == stage, entries.fold * shape[1] + entries.action, -1)
        for own in (np.flatnonzero(block == each) for each in range(shape[0] * shape[1])):
            weight, (value, policy) = self.rows.weight_columns[own].T, self._at(entries.cell[own], now)
            both = np.array([weight, weight * policy.chance_of(entries.action[own])])
            chosen = np.array([(both[1] * counts[own]) @ value for counts in (plain[0], followed[0])])
            onward = self._with_psi(both * followed[0, own], entries.successor[own], later)
            found.append((chosen, both @ plain[1::2, own].T, onward))
        return StepMoments(*(np.reshape(each, (*shape, *each[0].shape)) for each in zip(*found, strict=True)))

    def scores(self, target: Target, solved: Sequence[Coefficients], supported: Array | None = None) -> list[Scores]:
        """With `supported` `(cells, actions)`, they say how many of the target's actions are not."""
        sample, entries, policies = self.placed.sample, self.tally.entries, self._policies(target)
        ledgers = Ledger.blank(sample, self.tally, solved[0].sums)
        visits = np.zeros((len(policies.items), sample.cells.size + 1))
        opening, later = sample.cells.cell[sample.cells.steps.first], policies.following()
        visits[0] = np.bincount(entries.cell, self.tally.starts, visits.shape[1])

        def terms(own: Array, weights: list[Pairs], backups: list[Backup[Pairs]]) -> StepsBack:
            (cell, action, successor, stage, *_), each = entries.at(own), np.arange(len(own))
            sides = *[self.rows.weight_columns[own]] * 2, *[self.rows.value_columns[cell]] * 2
            ahead = ByStep.of(lambda step: self._at(successor, later[step]), later.index)
            for step, following, q, _ in backups:
                here, chosen, found = stage == self.stage_of[step], policies[step].take(cell).chance_of(action), []
                for weight, fit, reached in zip(weights[step], q, (0, _value(*ahead[step], following)), strict=False):
                    u, v, b, c = ((x @ y.T)[each, action] for x, y in zip(sides, (*weight, *fit), strict=True))
                    found.append(Term(u * here, v * here, chosen, chosen * b + c, b, reached + 0 * b))
                if supported is not None and step + 1 < len(backups):
                    flow = sample.gamma * self.tally.sums[1, 0, own] * here * (u * chosen + v)
                    visits[later.index[step]] += np.bincount(successor, flow, visits.shape[1])
                yield step, found

        for k, (_, weights, by_sum) in enumerate(solved):
            own, first = np.flatnonzero(entries.fold == k), opening[sample.fold == k]
            stage = entries.stage[own] if sample.stationary is False else None
            for ledger, backups in zip(ledgers, by_sum, strict=True):
                ledger.enter(own, self.tally.sums[..., own], stage, terms(own, weights, backups))
                ledger.values[k, first] = _value(*self._at(first, policies[0]), backups[-1].values)
        figures = {}
        if supported is not None:
            missing = np.array([each.mean(~supported) for each in policies.items])
            figures["unsupported_share"] = share(visits[:, :-1].clip(0), missing)
        # The second weight is proximal too, so nothing here falls back on assuming no confounding.
        return [replace(self.placed.scores(ledger), fallback=None, figures=figures) for ledger in ledgers]


def _value(columns: Array, policy: Support, coefficients: Array) -> Array:
    return np.asarray(policy.mean(table := columns @ coefficients.T) + table[:, -1])


class LinearBridges(NamedTuple):
    """`solves` is by fold, stage and part; `supported` is of the sample's cells and actions."""

    batches: Batches[LinearBatch]
    solves: Sequence[Sequence[Sequence[tuple[TwoStage, Array]]]]
    supported: Array

    @classmethod
    def of(cls, sample: Sample, design: RowMap, additive: bool, supported: Array) -> "LinearBridges":
        def solved(by_fold: Sequence[Grams], k: int) -> tuple[TwoStage, Array]:
            grams = Grams(*(others(np.array(each))[k] for each in zip(*by_fold, strict=True)))
            return TwoStage.of(grams, design.noise, additive), grams.cross

        stages = (batches := sample.batches.map(partial(LinearBatch.of, design))).total(LinearBatch.grams)
        solves = [[[solved(part, k) for part in stage] for stage in stages] for k in range(sample.n_folds)]
        return cls(batches, solves, supported)

    def evaluate(self, target: Target, sums: Sequence[Sum] = REWARD) -> list[Scores]:
        starts, moments = self.batches.total(lambda batch: batch.moments(target))
        sample = self.batches.sample.placed.sample
        moments, solved = ByStep([StepMoments(*map(others, each)) for each in moments.items], moments.index), []
        arrays = 4 + 6 * sum(h or sample.horizon for _, h in sums) / sample.horizon  # for each step of each fold
        for k, opening in enumerate(others(starts).reshape(len(starts), sample.cells.steps.n_actions + 1, -1)):
            operator = LinearOperator(self.solves[k], moments, k)
            held = len(starts) * arrays * (opening.nbytes + 250)  # so small an array is mostly Python's own overhead
            weights = [each for _, each in forward(operator, opening, sample.gamma, sample.horizon, held)]
            passes = [list(backward(operator, opening, sample.gamma, len(weights[:h]), y)) for y, h in sums]
            solved.append(Coefficients(sums, weights, passes))
        own = self.batches.sample.scores(target, solved, self.supported)
        return gathered(self.batches, lambda batch: batch.scores(target, solved), own)
