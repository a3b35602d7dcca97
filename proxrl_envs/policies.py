"""What a target policy is, and the one form in which the rest of ProxRL calls it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs import checks
from proxrl_envs.arrays import Array, as_columns, one_hot

# A d3rlpy algorithm, a `HistoryPolicy`, or a callable from a batch of observations to actions or probabilities.
Policy = Any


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


@dataclass(frozen=True)
class FrameStackPolicy:
    """Adapts a policy that takes the last `k` observations as one flat vector, as d3rlpy stacks them."""

    policy: Policy
    k: int

    def __post_init__(self) -> None:
        checks.whole_number("k", self.k)

    @property
    def reads(self) -> Reads:
        return Reads(window=self.k)

    def act(self, history: History) -> ArrayLike:
        return as_function(self.policy)(as_columns(history.observations))


def as_function(policy: Policy) -> Callable[[Array], ArrayLike]:
    """A policy without memory as a function of a batch of observations."""
    from proxrl_envs import algorithms

    if algorithms.is_algorithm(policy):
        return algorithms.AlgorithmPolicy(policy)
    if not callable(policy):
        raise TypeError(
            "policy must be a d3rlpy algorithm, a function of a batch of observations, or a HistoryPolicy; "
            f"got {policy!r}" + (". For a named policy use target_policy(env, name)" * isinstance(policy, str))
        )
    function: Callable[[Array], ArrayLike] = policy
    return function


@dataclass(frozen=True)
class Target:
    """Any policy as checked probabilities. It is handed only what it says it reads."""

    reads: Reads
    act: Callable[[History], ArrayLike]
    n_actions: int

    @classmethod
    def of(cls, policy: Policy, n_actions: int) -> "Target":
        if isinstance(policy, HistoryPolicy):
            if not isinstance(policy.reads, Reads):
                raise TypeError(f"a policy's `reads` must be a proxrl_envs.Reads, got {policy.reads!r}")
            return cls(policy.reads, policy.act, n_actions)
        function = as_function(policy)
        return cls(Reads(), lambda history: function(history.observations[:, 0]), n_actions)

    def probabilities(
        self, observations: Array, step: int, actions: Array | None = None, rewards: Array | None = None
    ) -> Array:
        """`(m, n_actions)`, from observations `(m, frames, ...)` that end with the current one."""
        window = self.reads.window
        # The policy gets copies, for it may well scale its input in place.
        if window is None:
            assert actions is not None
            assert rewards is not None
            history = History(observations.copy(), actions.copy(), rewards.copy(), step)
        else:
            frames = np.zeros((len(observations), window, *observations.shape[2:]), observations.dtype)
            frames[:, -observations.shape[1] :] = observations[:, -window:]
            history = History.of_windows(frames, step if self.reads.step else None)
        return as_probabilities(self.act(history), len(observations), self.n_actions)


def as_probabilities(output: ArrayLike, m: int, n_actions: int) -> Array:
    answer = checks.numeric_array("the policy's output", output)
    if answer.shape == (m, n_actions):
        return checks.distributions("the policy's probabilities", answer)
    if answer.shape != (m,):
        raise ValueError(
            f"given {m} observations, the policy must return actions of shape ({m},) or probabilities of "
            f"shape ({m}, {n_actions}); got shape {answer.shape}"
        )
    valid = (answer >= 0) & (answer < n_actions) & (answer == np.floor(answer.astype(float)))
    if not valid.all():
        raise ValueError(
            f"the policy's actions must be whole numbers from 0 to {n_actions - 1}, got {answer[~valid][0]}. "
            "A number is a place among the actions, not a label. If the log lacks an action that exists, give its "
            "n_actions, or for a table its actions"
        )
    return one_hot(answer, n_actions)
