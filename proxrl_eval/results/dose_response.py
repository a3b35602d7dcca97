"""The value of giving everyone the same dose, against that dose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _TAIL = 11, 0.02


def constant(dose: Array, observations: Array) -> Array:
    return np.tile(dose, (len(observations), 1))


@dataclass(frozen=True, eq=False, repr=False)
class DoseResponse:
    """From a fit's `dose_response`.

    Attributes:
        name: Of the dose.
        doses: Each is given to everyone, at every step.
        estimates: One for each.
        logged: The log's own doses.
    """

    name: str
    doses: Array
    estimates: Sequence[Estimate]
    logged: Array

    @classmethod
    def of(
        cls, estimate: Callable[[Policy], Estimate], data: Trajectories, doses: Sequence[float] | None, dimension: int
    ) -> "DoseResponse":
        if not (space := data.steps.doses):
            raise ValueError("a dose response needs continuous actions; use rank to compare discrete ones")
        logged, at = as_columns(data.steps.actions), checks.whole_number("dimension", dimension, 0, space.size - 1)
        low, high = np.quantile(logged[:, at], [_TAIL, 1 - _TAIL])
        tried = np.linspace(low, high, _POINTS) if doses is None else np.ravel(checks.numeric_array("doses", doses))
        rows = np.tile(np.median(logged, 0), (len(tried), 1))
        rows[:, at] = tried
        found = [estimate(partial(constant, row)) for row in rows]
        return cls(data.labels.actions[at] if data.labels.actions else "dose", tried, found, logged[:, at])

    def plot(self) -> "Figure":
        """Draw the values with their 95% intervals, over the logged doses."""
        from proxrl_eval.display.curves import plot_dose_response

        return plot_dose_response(self)

    def __repr__(self) -> str:
        return "\n".join(f"{dose:>10.4g}  {each!r}" for dose, each in zip(self.doses, self.estimates, strict=True))
