"""A ProxRL environment under wrappers that change it, as a model that really steps them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.spaces import column_names
from proxrl_envs.models import wrappers
from proxrl_envs.models.driver import Driver
from proxrl_envs.models.pool import Env, Pool, Pooled, affordable_episodes
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.policies.protocol import Policy

_TRIAL_EPISODES, _TRIAL_STEPS = 32, 4


class Wrapped(Pooled):
    """Observations, rewards and endings are the wrappers'. The logging policy and the private view are the model's.

    A state is a record: the `inner` model's state, what was `seen` of it, the `steps` taken, and the `handle` of the
    copy that runs the episode. No prior step is logged, since it does not pass through the wrappers.
    """

    def __init__(self, env: Env, inner: Driver, horizon: int) -> None:
        self._cause = wrappers.named(wrappers.changing(env))
        if env.action_space != env.unwrapped.action_space:
            raise ValueError(
                f"under {self._cause} the actions are {env.action_space}, but the model's logging policy chooses among "
                f"{env.unwrapped.action_space}. Use confound(env, logging_policy) to log this task"
            )
        self._inner, self._horizon, self._space = inner, horizon, env.observation_space
        self._flattens = not isinstance(self._space, spaces.Box | spaces.Discrete)
        self.action_features, self.action_feature_names = inner.action_features, inner.action_feature_names
        self.doses, self.action_labels = inner.doses, inner.action_labels if inner.doses else ()
        self.truth_episodes = min(inner.truth_episodes, affordable_episodes(horizon))
        try:
            self._pool = Pool(partial(_copy, _copy(env)), are_copies=True)
        except Exception as error:
            raise ValueError(f"episodes run on copies, and {self._cause} cannot be copied ({error})") from error
        with closing(self._pool):
            self._columns = self._tried_columns()

    @property
    def columns(self) -> Columns:
        return self._columns

    @property
    def action_names(self) -> Sequence[str]:
        return self._inner.action_names

    @property
    def policies(self) -> Mapping[str, Policy]:
        return self._inner.policies

    @property
    def observation_space(self) -> spaces.Space[Any]:
        return self._space

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self._states(*self._pool.reset(n, rng), 0)

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        handles = self.handles(states)
        observations, rewards, terminated, truncated = self._pool.step(
            handles, list(as_columns(actions)) if self.doses else actions.tolist()
        )
        reached = self._states(handles, observations, states["steps"] + 1)
        if ((reached["steps"] == self._horizon) & ~terminated & ~truncated).any():
            raise ValueError(
                f"under {self._cause} an episode outlasts the horizon of {self._horizon} steps. "
                "Use confound(env, logging_policy, horizon=...) to log this task"
            )
        return Outcome(reached, rewards, terminated, truncated)

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        return np.array(states["seen"])

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        return self._inner.observe_private(np.array(states["inner"]), rng)

    def act(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._inner.act(np.array(states["inner"]), rng) if self.doses else super().act(states, rng)

    def logging(self, states: Array) -> Array:
        return self._inner.logging(np.array(states["inner"]))

    def hidden(self, states: Array) -> Array:
        return self._inner.hidden(np.array(states["inner"]))

    def handles(self, states: Array) -> list[int]:
        return list(states["handle"])

    def _latest(self, handles: list[int]) -> list[Array]:
        """The inner states, and the model's own observations of them."""
        bases: list[Any] = [self._pool[handle].unwrapped for handle in handles]
        return [np.array(part) for part in zip(*(base.latest for base in bases), strict=True)]

    def _states(self, handles: list[int], observations: Sequence[Any], steps: Array | int) -> Array:
        if self._flattens:
            observations = [spaces.flatten(self._space, observation) for observation in observations]
        inner, seen = self._latest(handles)[0], np.array(observations)
        if not np.isfinite(seen).all():
            raise ValueError(f"the observations under {self._cause} must be finite, got NaN or infinity")
        seen = seen if seen.ndim == 1 and seen.dtype.kind in "iu" else seen.astype(np.float32)
        parts = {"inner": inner, "seen": seen, "steps": np.zeros(len(seen), int) + steps, "handle": np.array(handles)}
        states = np.empty(len(seen), [(name, part.dtype, part.shape[1:]) for name, part in parts.items()])
        for name, part in parts.items():
            states[name] = part
        return states

    def _tried_columns(self) -> Columns:
        """The model's, if they keep their shape. Context stays context where trial episodes show it unchanged."""
        own, rng = self._inner.columns, np.random.default_rng(0)
        states = self.start(_TRIAL_EPISODES, rng)
        shape = states["seen"].shape[1:]
        if self._flattens:
            names = column_names(self._space, "" if isinstance(self._space, spaces.Dict) else "observation")
            return Columns(observation=names, private=own.private)
        if shape != self._inner.observation_space.shape:  # the shape seen, since a wrapper may keep a stale space
            return Columns(observation=[f"observation[{i}]" for i in range(math.prod(shape))], private=own.private)
        same = np.ones(len(own.observation), bool)
        for _ in range(_TRIAL_STEPS):
            same &= as_columns(states["seen"] == self._latest(self.handles(states))[1]).all(0)
            outcome = self.step(states, self.act(states, rng)[0], rng)
            if not len(states := outcome.states[~np.logical_or(*outcome.endings(last=False))]):
                break
        context = [column for column in own.context if same[column]]
        return Columns(observation=own.observation, context=context, private=own.private)


def _copy(env: Env) -> Env:
    """The same wrappers around an environment that has not started. The model's tables are shared."""
    base: Any = env.unwrapped
    made: Env = wrappers.around(base.twin(), env)
    return made
