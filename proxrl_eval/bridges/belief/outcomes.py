"""Two outcomes that do not depend on the policy, on which features and ridges are chosen."""

from dataclasses import dataclass

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util.lessons import ONCE, Lessons
from proxrl_eval.bridges.belief.columns import Columns
from proxrl_eval.bridges.learner import Sample

_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Arrays are `(steps,)`.

    Attributes:
        rewards: As logged, less any level that was taken off.
        went_on: Whether the next row is of the same episode.
        follow: Each step's weight in what is learned about successors. Final observations have no logged action, and
            so no belief: they are not used.
        discount: One whose reach is the horizon's.
    """

    rewards: Array
    went_on: Array
    follow: Array
    discount: float

    @classmethod
    def of(cls, sample: Sample, columns: Columns) -> "Outcomes":
        discount = min(sample.gamma, 1 - 1 / sample.horizon)
        return cls(columns.steps.rewards, columns.went_on, sample.cells.follow_without_finals(), discount)

    def onward(self, features: Array, learned: Lessons = ONCE) -> Array:
        """The logging policy's value of what follows each step, by least-squares temporal differences."""
        slopes = learned(lambda: self._slopes(features))
        return np.asarray(np.roll(features @ slopes, -1) * self.went_on, np.float64)

    def _slopes(self, features: Array) -> Array:
        gram, moments = np.eye(features.shape[1]), np.zeros(features.shape[1])
        for start in range(0, len(features), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(features)))
            here, ahead = features[rows].astype(np.float64), features.take(rows + 1, axis=0, mode="clip")
            weighted = here.T * self.follow[rows]
            gram += weighted @ (here - (self.discount * self.went_on[rows, None]) * ahead)
            moments += weighted @ self.rewards[rows]
        slopes = np.linalg.solve(gram, moments)
        return np.asarray(slopes / (np.abs(slopes).max() or 1.0), np.float32)
