"""The extension point for a model that is not a finite table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import checked_features
from proxrl_envs.policies.protocol import Policy


def as_names(name: str, value: Any, least: int = 1) -> tuple[str, ...]:
    """A checked list of names. A lone string would otherwise be read as its letters."""
    if isinstance(value, str) or not isinstance(value, Iterable) or len(names := tuple(map(str, value))) < least:
        raise ValueError(f"{name} must be a list of names{', with at least one' * least}; got {value!r}")
    return names


def as_features(owner: str, table: Any, names: Any, n_actions: int) -> tuple[Array | None, tuple[str, ...]]:
    """A model's action features and their names, checked. `owner` leads their names in an error."""
    features = checked_features(f"{owner}action_features", table, n_actions)
    named = as_names(f"{owner}action_feature_names", () if names is None else names, least=0)
    if len(named) not in (0, width := 0 if features is None else features.shape[1]):
        raise ValueError(f"{owner}action_feature_names must name the {width} columns of action_features, got {named}")
    return features, named


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What a simulator shows.

    Args:
        observation: A name for each column of the observation.
        context: The numbers of those columns that are seen without error.
        private: A name for each column of the private view, if there is one.
    """

    observation: Sequence[str]
    context: Sequence[int] = ()
    private: Sequence[str] = ()

    def __post_init__(self) -> None:
        names = as_names("observation", self.observation)
        context = tuple(checks.whole_number("context", column, 0, len(names) - 1) for column in self.context)
        object.__setattr__(self, "observation", names)
        object.__setattr__(self, "context", context)
        object.__setattr__(self, "private", as_names("private", self.private, least=0))


class Outcome(NamedTuple):
    """One step of `n` episodes: the states reached `(n, ...)`, the rewards `(n,)`, and which of them ended.

    An episode that is `truncated` could have gone on, and is logged as cut off unless it also terminated or reached
    the horizon.
    """

    states: Array
    rewards: Array
    terminated: Array | None = None
    truncated: Array | None = None

    def endings(self, last: Array | bool) -> tuple[Array, Array]:
        """Which episodes terminate and which are cut off, `(n,)` each. `last` marks those at the horizon."""
        none = np.zeros(len(self.rewards), bool)
        terminated = (none if self.terminated is None else self.terminated) | last
        return terminated, none if self.truncated is None else self.truncated & ~terminated


@runtime_checkable
class Simulator(Protocol):
    """A model with a hidden state, stepped in batches. States are an array with a row for each episode.

    Every method is a function of its arguments, and draws only from `rng`: a batch shrinks as its episodes end, and
    may mix steps. Whatever must last, such as a clock, goes in the state.

    A simulator that names private columns also has `observe_private(states, rng)`, which returns them as
    `(n, private columns)`. It is a draw of its own, so the two views are independent given the state.

    One whose actions have parts in common may state `action_features`, `(n_actions, k)`, which its logs then carry,
    and `action_feature_names`.

    One with continuous actions states `action_bounds`, `(low, high)`, and its `action_names` name their dimensions.
    `step` then gets doses `(n,)`, or `(n, dimensions)`, and `logging(states, rng)` draws such doses.

    A class with `takes_horizon = True` is built with the environment's `horizon`, which may be `None`, and states
    the one to use in its own `horizon`.

    A slow one may state `truth_episodes`, the number of episodes that `policy_value` averages.
    One whose class defines `integrate_value(choice, horizon, gamma)` is asked instead, for policies without memory.
    """

    @property
    def columns(self) -> Columns:
        """The names and roles of what is shown."""

    @property
    def action_names(self) -> Sequence[str]:
        """A name for each action."""

    @property
    def policies(self) -> Mapping[str, Policy]:
        """Target policies by name."""

    def start(self, n: int, rng: np.random.Generator) -> Array:
        """`n` first states."""

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        """What follows `actions` `(n,)`."""

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        """What policies see, `(n, columns)`."""

    def logging(self, states: Array) -> Array:
        """The logging policy's probabilities, `(n, n_actions)`."""
