"""Two-stage least squares, from moments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.direct import Rows
from proxrl_eval.numerics import linear
from proxrl_eval.results.diagnostics import REAL

_UNRELATED, _RELATED = 1e-8, 0.5  # a canonical correlation below the first is rounding error; above the second, kept


class Grams(NamedTuple):
    """For each action: of the `d` value columns and the `e` weight columns, and the size of the weights."""

    value: Array  # (actions, d, d)
    weight: Array  # (actions, e, e)
    cross: Array  # (actions, e, d)
    mass: Array  # (actions,), the sum of the weights' sizes
    squares: Array  # (actions,), of their squares; a merged row counts as so many steps of weight 1

    @classmethod
    def of(cls, rows: Rows, counts: Array) -> "Grams":
        found = []
        for action in range(rows.n_actions):
            taken = np.flatnonzero((rows.action == action) & (counts != 0))
            value, weight = rows.value_columns[rows.cell[taken]], rows.weight_columns[taken]
            size = np.abs(counts[taken])
            grams = linear.gram(value, size), linear.gram(weight, size), (counts[taken] * weight.T) @ value
            found.append((*grams, size.sum(), size.sum() if rows.merged else size @ size))
        return cls(*map(np.array, zip(*found, strict=True)))


@dataclass(frozen=True, eq=False)
class TwoStage:
    """The map from each action's moments of Y, `(actions, e)`, to its coefficients, `(actions, d)`."""

    inverse: Array  # (actions, d, e); or one matrix over the shared coefficients
    ties: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, grams: Grams, noise: float, additive: bool) -> "TwoStage":
        if not additive:
            return cls(np.array([_inverse(Grams(*each), noise) for each in zip(*grams, strict=True)]))
        left, right = (_ties(*each.shape[:2]) for each in grams[:2])
        sides = ((left, left), (right, right), (right, left))
        value, weight, cross = ((a.mT @ each @ b).sum(0) for (a, b), each in zip(sides, grams[:3], strict=True))
        return cls(_inverse(Grams(value, weight, cross, grams.mass.sum(), grams.squares.sum()), noise), (left, right))

    def __call__(self, moments: Array) -> Array:
        if self.ties is None:
            return np.asarray((self.inverse @ moments[..., None])[..., 0])
        return np.asarray(self.ties[0] @ (self.inverse @ np.einsum("aij,ai->j", self.ties[1], moments)))

    @property
    def transposed(self) -> "TwoStage":
        return TwoStage(self.inverse.mT, self.ties and self.ties[::-1])


def _ties(n_actions: int, width: int) -> Array:
    """`(actions, width, shared)`: each action's coefficients from an intercept of its own and the shared slopes."""
    ties = np.zeros((n_actions, width, n_actions + width - 1))
    ties[:, 0, :n_actions] = np.eye(n_actions)
    ties[:, 1:, n_actions:] = np.eye(width - 1)
    return ties


def _inverse(grams: Grams, noise: float) -> Array:
    value, weight = linear.whitener(grams.value), linear.whitener(grams.weight)
    # The canonical correlation below which a direction is left out: inverting noise compounds over the steps.
    effective = max(float(grams.mass**2 / (grams.squares or 1.0)), 1)
    floor = np.clip(REAL * noise / np.sqrt(effective), _UNRELATED, _RELATED)
    return np.asarray(value @ np.linalg.pinv(weight.T @ grams.cross @ value, rtol=floor) @ weight.T)
