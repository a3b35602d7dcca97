"""Something for each step of a horizon, of which many steps share one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Generic, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array, distinct_tuples

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ByStep(Generic[T]):
    """Step `t` has `items[index[t]]`."""

    items: Sequence[T]
    index: Array

    @staticmethod
    def of(make: Callable[[int], T], *keys: Array) -> "ByStep[T]":
        """Steps that agree in all the `keys` `(horizon,)` share what `make` gives for the first of them."""
        index, first = distinct_tuples(*keys)
        return ByStep([make(step) for step in first.tolist()], index)

    def __getitem__(self, step: int) -> T:
        return self.items[int(self.index[step])]

    def following(self) -> "ByStep[T]":
        """What the next step has. The last step keeps its own."""
        return ByStep(self.items, np.append(self.index[1:], self.index[-1]))

    def runs(self, n_steps: int) -> Iterator[list[int]]:
        """Each stretch of the first `n_steps` that shares an item, from the last step back."""
        return (list(steps) for _, steps in groupby(reversed(range(n_steps)), self.index.__getitem__))
