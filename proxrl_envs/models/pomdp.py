"""A confounded POMDP as arrays."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, one_hot, read_only
from proxrl_envs._util.sampling import RowSampler
from proxrl_envs.models.chart import Reading
from proxrl_envs.models.simulator import as_features
from proxrl_envs.models.view import View, stochastic_matrix


class POMDP:
    """A model with hidden states, and a logging policy that sees them. `register` makes it an environment.

    Args:
        start: The distribution of the first state, shape `(n_states,)`.
        transition: P(next state | state, action), shape `(n_states, n_actions, n_states)`, or a sparse
            matrix with a row for each `state * n_actions + action`.
        reward: The mean reward, shape `(n_states, n_actions)`; or `(n_states,)`, paid for the state reached.
        observation: What policies see: a `View`, or its emission matrix.
        logging: P(action | state), shape `(n_states, n_actions)`.
        private: A second view, independent of the first given the state, for estimators only.
        policies: Named target policies: for each symbol of the observation, an action or its probabilities.
        reward_noise: Standard deviation of Gaussian noise added to each reward.
        prior_step: Whether one logging step is taken, and logged, before the episode starts.
        action_names: A name for each action, for rendering.
        action_features: What each action is made of, shape `(n_actions, k)`. Logs carry it.
        action_feature_names: A name for each of its columns.
        describe: The rows of the rendered chart for a state and an observation vector.
    """

    def __init__(
        self,
        *,
        start: ArrayLike,
        transition: Any,
        reward: ArrayLike,
        observation: View | ArrayLike,
        logging: ArrayLike,
        private: View | ArrayLike | None = None,
        policies: Mapping[str, ArrayLike] | None = None,
        reward_noise: float = 0.0,
        prior_step: bool = False,
        action_names: Sequence[str] | None = None,
        action_features: ArrayLike | None = None,
        action_feature_names: Sequence[str] | None = None,
        describe: Callable[[int, Array], Sequence[Reading]] | None = None,
    ) -> None:
        logging = checks.numeric_array("logging", logging)
        if logging.ndim != 2:
            raise ValueError(f"logging must have shape (n_states, n_actions), got {logging.shape}")
        self.n_states: int = logging.shape[0]
        self.n_actions: int = logging.shape[1]
        self.logging = read_only(checks.distributions("logging", logging))
        self.start = read_only(checks.distributions("start", _shaped("start", start, (self.n_states,))))
        if np.ndim(transition) == 3:
            _shaped("transition", transition, (*logging.shape, self.n_states))
        self.transition = stochastic_matrix("transition", transition)
        if self.transition.shape != (logging.size, self.n_states):
            raise ValueError(f"transition must have shape {(*logging.shape, self.n_states)}")
        self.reward = read_only(_shaped("reward", reward, logging.shape, (self.n_states,)).astype(np.float64))
        self.observation = self._view("observation", observation)
        self.private = None if private is None else self._view("private", private)
        self.policies = {name: self._policy(name, table) for name, table in (policies or {}).items()}
        self.reward_noise = checks.number("reward_noise", reward_noise, 0)
        self.prior_step = bool(prior_step)
        self.action_names = tuple(action_names or map(str, range(self.n_actions)))
        if len(self.action_names) != self.n_actions:
            raise ValueError(f"action_names must have {self.n_actions} entries")
        self.action_features, self.action_feature_names = as_features(
            "", action_features, action_feature_names, self.n_actions
        )
        self.describe = describe

    def _view(self, name: str, value: View | ArrayLike) -> View:
        view = value if isinstance(value, View) else View(value)
        if view.emission.shape[0] != self.n_states:
            raise ValueError(f"{name} must have a row for each of the {self.n_states} states")
        return view

    def _policy(self, name: str, value: ArrayLike) -> Array:
        size = self.observation.n_symbols
        table = _shaped(f"policy {name!r}", value, (size,), (size, self.n_actions))
        if table.ndim == 1:
            if not np.isin(table, range(self.n_actions)).all():
                raise ValueError(f"policy {name!r} must hold actions from 0 to {self.n_actions - 1}")
            table = one_hot(table, self.n_actions)
        return read_only(checks.distributions(f"policy {name!r}", table))

    def paying(self, reward: Array) -> "POMDP":
        """The same model with another table of rewards, of the same shape."""
        model = copy.copy(self)
        model.reward = read_only(_shaped("reward", reward, self.reward.shape).astype(np.float64))
        vars(model).pop("mean_reward", None)
        return model

    @cached_property
    def mean_reward(self) -> Array:
        """E[reward | state, action]."""
        if self.reward.ndim == 2:
            return self.reward
        return np.asarray(self.transition @ self.reward).reshape(self.logging.shape)

    @cached_property
    def first_state(self) -> Array:
        """The distribution of the state in which the episode starts, after any prior step."""
        return self.advance(self.start[:, None] * self.logging) if self.prior_step else self.start

    def advance(self, occupancy: Array) -> Array:
        """The distribution of the next state, from that of `(state, action)`."""
        return np.asarray(occupancy.ravel() @ self.transition)

    def rewards(self, states: Any, actions: Any, reached: Any) -> Any:
        """The reward of transitions, before noise."""
        return self.reward[reached] if self.reward.ndim == 1 else self.reward[states, actions]

    @cached_property
    def start_sampler(self) -> RowSampler:
        return RowSampler(self.start[None])

    @cached_property
    def logging_sampler(self) -> RowSampler:
        return RowSampler(self.logging)

    @cached_property
    def _transition_sampler(self) -> RowSampler:
        return RowSampler(self.transition)

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the next states and the rewards, `(n,)` each."""
        reached = self._transition_sampler.draw(states * self.n_actions + actions, rng)
        rewards = self.rewards(states, actions, reached)
        if self.reward_noise:
            rewards += self.reward_noise * rng.standard_normal(len(states))
        return reached, rewards

    def step_one(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float]:
        """Draw the next state and the reward of one episode."""
        reached = self._transition_sampler.draw_one(state * self.n_actions + action, rng)
        noise = self.reward_noise * rng.standard_normal() if self.reward_noise else 0.0
        return reached, float(self.rewards(state, action, reached)) + noise


def _shaped(name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    array = checks.numeric_array(name, value)
    if array.shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array
