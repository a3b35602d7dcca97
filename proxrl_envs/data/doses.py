"""Continuous actions, which are called doses: their bounds, and the numbers that stand for one in a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns, read_only

MAX_DIMENSIONS = 32
_ROUNDING = 1e-6  # of a bound, by which single precision may overshoot it


def checked_bounds(name: str, given: Any, size: int | None = None) -> Array:
    """`(2, dimensions)`, from a `Box` or from `(low, high)`, each a number or one for each of `size` dimensions."""
    pair = (given.low, given.high) if isinstance(given, spaces.Box) else given
    try:
        low, high = (np.ravel(checks.numeric_array(name, each)) for each in pair)
        bounds = np.array([np.broadcast_to(each, size or max(len(low), len(high))) for each in (low, high)], float)
    except (TypeError, ValueError):
        each = f"each of the {size} dimensions" if size and size > 1 else "each dimension"
        raise ValueError(f"{name} must be (low, high), as numbers or with one for {each}; got {given!r}") from None
    if not ((np.abs(bounds) < 1e30).all() and (bounds[0] < bounds[1]).all()):
        raise ValueError(f"{name} must be finite, and each low below its high; got {bounds.T.squeeze().tolist()}")
    if not 1 <= bounds.shape[1] <= MAX_DIMENSIONS:
        raise ValueError(f"{name} must have from 1 to {MAX_DIMENSIONS} dimensions, got {bounds.shape[1]}")
    return read_only(bounds)


@dataclass(frozen=True, eq=False)
class DoseSpace:
    """Doses are `(m,)` with one dimension, and `(m, dimensions)` with more.

    A dose's code plays the part that a one-hot row does for a discrete action: a policy's answer is the mean code of
    its doses, as its probabilities are the mean one-hot row. A fit may extend the code by further columns.

    Attributes:
        bounds: `(2, dimensions)`, the lowest and the highest.
    """

    bounds: Array

    @property
    def size(self) -> int:
        return int(self.bounds.shape[1])

    @property
    def box(self) -> spaces.Box:
        return spaces.Box(self.bounds[0].astype(np.float32), self.bounds[1].astype(np.float32))

    def __str__(self) -> str:
        return ", ".join(f"{low:g} to {high:g}" for low, high in self.bounds.T)

    def shaped(self, doses: Array) -> Array:
        return doses.reshape(len(doses), *[self.size] * (self.size > 1))

    def clipped(self, doses: Array) -> Array:
        return self.shaped(as_columns(doses).astype(float).clip(*self.bounds))

    def outside(self, doses: Array) -> Array:
        """`(m,)`, whether each lies beyond the bounds by more than rounding. NaN does."""
        slack = _ROUNDING * np.abs(self.bounds).max(0)
        return np.asarray(
            ~((as_columns(doses) >= self.bounds[0] - slack) & (as_columns(doses) <= self.bounds[1] + slack)).all(1)
        )

    def checked(self, name: str, given: Any, m: int) -> Array:
        """`m` doses, or an error that says what is wrong with them."""
        doses, shape = checks.numeric_array(name, given), (m, self.size)[: 1 + (self.size > 1)]
        if doses.shape not in (shape, (m, self.size)):
            raise ValueError(f"the actions are continuous, so {name} must have shape {shape}; got {doses.shape}")
        if (outside := self.outside(doses.reshape(m, self.size))).any():
            raise ValueError(
                f"{name} must lie within the action bounds, {self}; got {doses[outside][0].squeeze().tolist()}. Clip "
                "them, or give the log wider action_bounds (--action-bounds)"
            )
        return self.clipped(doses.reshape(m, self.size))

    def code(self, doses: Array) -> Array:
        """`(m, 1 + dimensions)`: 1, and where each dimension lies between its bounds."""
        places = (doses.reshape(len(doses), self.size) - self.bounds[0]) / np.diff(self.bounds, axis=0)
        return np.column_stack([np.ones(len(doses)), places])

    def decoded(self, codes: Array) -> Array:
        """The doses with these codes; of a mean code, the mean dose."""
        return self.clipped(self.bounds[0] + codes[:, 1 : 1 + self.size] * np.diff(self.bounds, axis=0))


ActionSpace = int | DoseSpace  # a number of discrete actions, or doses


def gym_space(actions: ActionSpace) -> spaces.Space[Any]:
    return actions.box if isinstance(actions, DoseSpace) else spaces.Discrete(actions)
