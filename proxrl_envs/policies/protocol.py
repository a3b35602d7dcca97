"""What a target policy is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.policies.models import ModelPolicy, is_model
from proxrl_envs.policies.shift import Shift


@dataclass(frozen=True)
class Reads:
    """What a policy reads. It is shown nothing else.

    Args:
        window: How many of the latest observations; `None` for every observation, action and reward so far.
        step: Whether it reads the number of the step. A policy that reads the whole history always can.
    """

    window: int | None = 1
    step: bool = False

    def __post_init__(self) -> None:
        if self.window is not None:
            checks.whole_number("window", self.window)

    def __str__(self) -> str:
        if self.window is None:
            return "the whole history"
        return "the current observation" if self.window == 1 else f"the last {self.window} observations"


@dataclass(frozen=True)
class History:
    """A batch of `m` episodes at the same step, as far as a policy reads them.

    Attributes:
        observations: `(m, window, ...)`, oldest first and zero-padded; `(m, step + 1, ...)` for a whole history.
        actions: `(m, step)` for a whole history, else `(m, 0)`.
        rewards: As `actions`.
        step: The number of steps already taken, or `None` for a policy that does not read it.
    """

    observations: Array
    actions: Array
    rewards: Array
    step: int | None

    @classmethod
    def of_windows(cls, observations: Array, step: int | None = None) -> "History":
        """Histories of these observations `(m, frames, ...)` alone, with no actions or rewards."""
        nothing = np.zeros((len(observations), 0))
        return cls(observations, nothing.astype(np.int64), nothing, step)


@runtime_checkable
class HistoryPolicy(Protocol):
    """A policy that reads the step or the past."""

    @property
    def reads(self) -> Reads:
        """What `act` is to be shown."""

    def act(self, history: History) -> ArrayLike:
        """Actions `(m,)` or probabilities `(m, n_actions)`."""


class Algorithm(Protocol):
    """A d3rlpy algorithm, as far as it can be described without importing d3rlpy."""

    def get_action_type(self) -> Any: ...


def never_draws(policy: object) -> bool:
    """Whether it is one of ours that always gives the same answer, and so needs no test for random draws."""
    return getattr(policy, "_never_draws", False) is True


def by_name(policy: Any, columns: Sequence[str], actions: Sequence[str], doses: DoseSpace | None = None) -> Any:
    """A policy that may know its columns and actions by name, made to find them among these."""
    is_foreign = callable(policy) and not type(policy).__module__.startswith("proxrl_") and not never_draws(policy)
    if (is_foreign or is_model(policy)) and not isinstance(policy, HistoryPolicy | type):
        policy = ModelPolicy(policy)
    return policy._by_name(columns, actions, doses) if hasattr(type(policy), "_by_name") else policy


PolicyFunction = Callable[[Array], ArrayLike]  # observations (m, ...) -> actions (m,) or probabilities (m, n_actions)
Policy = PolicyFunction | HistoryPolicy | Algorithm | Shift
