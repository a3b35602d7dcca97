"""The classes over which VMM minimises. Each sees only a quadratic in a bridge's values at given inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics import ridge

_REWEIGHTINGS, _TOLERANCE = 50, 1e-6  # a handful suffice unless the penalty all but removes the bridge
_LEAST_NORM = 1e-12  # a plain norm can shrink a bridge to exactly 0


class Quadratic(NamedTuple):
    """The objective `|matrix @ f - target|^2 + penalty @ f^2`, where `f` holds the values at `inputs`.

    If `rooted`, the second term is under a square root.
    """

    inputs: Array
    matrix: Array
    target: Array
    penalty: Array
    rooted: bool = False

    def minimised_by(self, solve: Callable[[float], Array]) -> Array:
        """`solve(k)` minimises with `k` times the penalty, unrooted. A root is the least of its tangents."""
        values, norm = solve(1.0), 0.5
        for _ in range(_REWEIGHTINGS * self.rooted):
            before, norm = norm, max(float(np.sqrt(self.penalty @ values[self.inputs] ** 2)), _LEAST_NORM)
            if abs(norm - before) <= _TOLERANCE * norm:
                break
            values = solve(0.5 / norm)
        return values


class Hypotheses(Protocol):
    def minimise(self, objective: Quadratic) -> Array:
        """The best function's value at every input, seen or not."""


@dataclass(frozen=True)
class Tables:
    size: int

    def minimise(self, objective: Quadratic) -> Array:
        # The dual form is as large as the critics, however many cells there are. Unseen cells stay at 0.
        scaled = objective.matrix / objective.penalty
        gram = scaled @ objective.matrix.T

        def solve(strength: float) -> Array:
            values = np.zeros(self.size)
            values[objective.inputs] = ridge.solve(gram, strength, objective.target) @ scaled
            return values

        return objective.minimised_by(solve)


@dataclass(frozen=True, eq=False)
class Expansions:
    """Linear combinations of kernel features, with `ridge` on their RKHS norm."""

    features: Array
    ridge: float

    def minimise(self, objective: Quadratic) -> Array:
        seen = self.features[objective.inputs]
        design = objective.matrix @ seen
        seen *= np.sqrt(objective.penalty)[:, None]
        gram, penalty, slope = design.T @ design, seen.T @ seen, objective.target @ design
        return objective.minimised_by(lambda k: self.features @ ridge.solve(gram + k * penalty, self.ridge, slope))
