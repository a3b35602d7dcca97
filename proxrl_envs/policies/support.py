"""A policy as the actions that it may take at each row, and their chances."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.by_step import ByStep
from proxrl_envs.policies.target import Target


@dataclass(frozen=True, eq=False)
class Support:
    """Both arrays are `(rows, m)`, so work grows with `m`, which is 1 for a greedy policy, and not with the actions.

    An action may stand several times in a row, as the points of a quadrature or repeated draws would.
    A policy of doses has the one action, and their mean `codes` `(rows, k)`.
    """

    actions: Array
    chances: Array
    codes: Array | None = None

    @classmethod
    def of(cls, probabilities: Array) -> "Support":
        """The narrowest that holds a table `(rows, n_actions)`."""
        width = max(int(np.count_nonzero(probabilities, axis=1).max()), 1)
        if width == probabilities.shape[1]:
            return cls(np.broadcast_to(np.arange(width), probabilities.shape), probabilities)
        order = probabilities.argmax(1)[:, None] if width == 1 else np.argsort(probabilities == 0, kind="stable")
        return cls(order[:, :width], np.take_along_axis(probabilities, order[:, :width], 1))

    @classmethod
    def of_doses(cls, codes: Array) -> "Support":
        """A row of zeros has no chance."""
        return cls(np.zeros((len(codes), 1), int), codes[:, :1], codes)

    def take(self, rows: Array) -> "Support":
        codes = None if self.codes is None else self.codes.take(rows, axis=0)
        return Support(self.actions.take(rows, axis=0), self.chances.take(rows, axis=0), codes)

    def chance_of(self, actions: Array) -> Array:
        """`(rows,)`, the chance of one given action at each row."""
        return np.asarray(np.einsum("rm,rm->r", self.chances, self.actions == actions[:, None]))

    def mean(self, table: Array) -> Array:
        """`(rows,)`, the mean under the policy of a `table` `(rows, n_actions)`."""
        return np.asarray(np.einsum("rm,rm->r", self.chances, np.take_along_axis(table, self.actions, 1)))

    def table(self, n_actions: int) -> Array:
        """`(rows, n_actions)`, the probabilities."""
        index = self.actions + n_actions * np.arange(len(self.actions))[:, None]
        return np.bincount(index.ravel(), self.chances.ravel(), len(index) * n_actions).reshape(-1, n_actions)

    def by_action(self, weights: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each action that has any weight: the rows that take it, and its chance there times the rows' `weights`."""
        for actions, chances in zip(self.actions.T, self.chances.T * weights, strict=True):
            rows = np.flatnonzero(chances)
            for action in np.flatnonzero(np.bincount(taken := actions[rows])).tolist():
                yield action, (own := rows[taken == action]), chances[own]


def supports(target: Target, windows: Array, horizon: int) -> ByStep[Support]:
    """What the target does at some `windows`, at each step. Steps share a support for as long as it stays the same."""
    table_at, changes = target.by_step(windows), np.zeros(horizon, int)
    if target.reads.step:
        changes[1:] = [not np.array_equal(table_at(step - 1), table_at(step)) for step in range(1, horizon)]
    return ByStep.of(lambda step: (Support.of_doses if target.doses else Support.of)(table_at(step)), changes.cumsum())
