"""What continuous actions need beside their features: bins for the checks, a shift as a target, and support."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs import Shift, Trajectories
from proxrl_envs._util.arrays import Array, as_columns, one_hot
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies.protocol import History, Reads
from proxrl_envs.policies.target import Target

_BINS, _BINNED_DIMENSIONS = 4, 3


def binned(data: Trajectories) -> Trajectories:
    """A log of doses with their quantile bins as its actions, for checks that compare actions. Any other as it is."""
    if not (doses := (steps := data.steps).doses):
        return data
    size, names = min(doses.size, _BINNED_DIMENSIONS), data.labels.actions or [f"dose {i}" for i in range(doses.size)]
    shares = np.linspace(0, 1, 1 + (_BINS if size == 1 else 2))[1:-1]
    edges = [np.unique(np.quantile(each, shares)) for each in as_columns(steps.actions).T[:size]]
    shape = [len(each) + 1 for each in edges]

    def numbered(given: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(map(np.searchsorted, edges, as_columns(given).T)), shape))

    words = [
        [f"{name} up to {edge:.3g}" for edge in own] + [f"{name} above {own[-1]:.3g}"]
        for name, own in zip(names, edges, strict=False)
    ]
    labels = tuple(", ".join(map(list.__getitem__, words, place)) for place in np.ndindex(*shape))
    arrays: dict[str, Any] = {name: numbered(x) for name, x in steps.arrays.items() if name.endswith("actions")}
    steps = replace(steps, n_actions=len(labels), action_bounds=None, **arrays)
    return Trajectories.from_steps(steps, replace(data.labels, actions=labels))


def shifted(shift: Shift, steps: Steps) -> Target:
    """A shift as a target that finds the logged dose at the end of the observation."""
    doses = shift._space(steps.action_space)
    return Target(Reads(), partial(_shifted, shift, doses), 1, doses=doses, reads_dose=True).trusted()


def _shifted(shift: Shift, doses: DoseSpace, history: History) -> Array:
    return doses.clipped(shift._moved(history.observations[:, -1, -doses.size :]))


def with_dose(steps: Steps) -> Array:
    """`(steps, 1, columns)`, what such a target is shown."""
    return np.hstack([as_columns(steps.observations), as_columns(steps.actions)])[:, None]


def stopped_share(shift: Shift, steps: Steps) -> float:
    """The share of the logged steps at which a shift meets a bound."""
    return float(shift._space(steps.action_space).outside(shift._moved(steps.actions)).mean())


class DoseRanges(NamedTuple):
    """For each dimension: bins of equal width over the logged doses, and bands of the dose that a state calls for.

    Attributes:
        edges: `(dimensions, bins + 1)`.
        band: `(dimensions, steps)`.
    """

    edges: Array
    band: Array

    @classmethod
    def fit(cls, doses: Array, expected: Array, size: int) -> "DoseRanges":
        """With `size` bins and bands. `doses` and their `expected` values are `(steps, dimensions)`."""
        band = np.argsort(np.argsort(expected, axis=0), axis=0).T * size // len(doses)
        return cls(np.linspace(doses.min(0), doses.max(0), size + 1).T, band)

    def bins(self, doses: Array) -> list[Array]:
        """One-hot `(steps, bins)` for each dimension. A dose beyond the logged ones, by half a bin, has none."""
        places = (doses - self.edges[:, 0]) / (self.edges[:, 1] - self.edges[:, 0])
        size = self.edges.shape[1] - 1
        inside = np.abs(places - size / 2) <= size / 2 + 0.5
        return [
            one_hot(x.clip(0, size - 1).astype(int), size) * y[:, None] for x, y in zip(places.T, inside.T, strict=True)
        ]
