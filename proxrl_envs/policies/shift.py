"""A policy that changes the dose which would have been given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.doses import ActionSpace, DoseSpace


@dataclass(frozen=True, repr=False)
class Shift:
    """At every step, the dose that the logging policy would have given there, plus an amount. It stops at the bounds.

    It is the modified treatment policy of Diaz and van der Laan (2012). It stays near the log, so it can be judged
    where no fixed dose can.

    Args:
        amount: In the dose's own units: a number, or one for each dimension.
    """

    amount: float | Sequence[float]

    def __post_init__(self) -> None:
        amount = checks.numeric_array("a shift", self.amount).astype(float)
        if amount.ndim > 1 or not amount.size or not np.isfinite(amount).all():
            raise ValueError(f"a shift must be a finite number, or one for each dimension; got {self.amount!r}")
        object.__setattr__(self, "amount", tuple(amount.tolist()) if amount.ndim else float(amount))

    def __repr__(self) -> str:
        return f"Shift({self.amount:+g})" if isinstance(self.amount, float) else f"Shift({self.amount})"

    def _space(self, actions: ActionSpace) -> DoseSpace:
        if not isinstance(actions, DoseSpace):
            raise ValueError("a shift needs continuous actions; give the log action_bounds, or a table --continuous")
        if np.size(self.amount) not in (1, actions.size):
            raise ValueError(f"a shift must be one number, or one for each of the {actions.size} dimensions")
        return actions

    def _moved(self, doses: Array) -> Array:
        """Before they stop at the bounds, `(m, dimensions)`."""
        return np.asarray(as_columns(doses) + np.array(self.amount))
