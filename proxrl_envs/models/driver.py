"""A simulator as the environments and the logger run it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.sampling import draw_actions
from proxrl_envs.data.doses import ActionSpace, DoseSpace
from proxrl_envs.models import chart
from proxrl_envs.models.simulator import Simulator

BATCH = 1 << 14  # episodes simulated at a time, so that the work stays in cache
_BATCH_STEPS = 1 << 19  # and no more steps than this, so that long episodes fit in memory
Choice = Callable[[Array, int], Array]  # a policy's probabilities, from observations `(n, columns)` and the step


class Driver(Simulator):
    """A `Simulator` whose answers can be trusted, with all that follows from its methods.

    A model that knows a quicker way to one of these, as a finite table does, overrides it.
    """

    prior_step = False  # whether one logging step is taken, and logged, before the episode starts
    action_features: Array | None = None  # (n_actions, k)
    doses: DoseSpace | None = None  # with continuous actions, which `act` draws and `logging` knows nothing of
    action_feature_names: tuple[str, ...] = ()
    action_labels: tuple[str, ...] = ()  # for its logs, whose actions are otherwise only numbered
    truth_episodes = 250_000  # a standard error of 1/500 of the standard deviation of one return

    @abstractmethod
    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        """The private view, `(n, private columns)`."""

    @property
    def n_actions(self) -> int:
        return 1 if self.doses else len(self.action_names)

    @property
    def action_space(self) -> ActionSpace:
        return self.doses or self.n_actions

    @property
    def observation_space(self) -> spaces.Space[Any]:
        largest = np.finfo(np.float32).max  # Gymnasium warns about infinite bounds
        return spaces.Box(-largest, largest, (len(self.columns.observation),), np.float32)

    def batch_size(self, horizon: int) -> int:
        """How many episodes to simulate at a time. A seed's log depends on it."""
        return min(BATCH, max(_BATCH_STEPS // horizon, 1))

    def act(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The logging policy's actions `(n,)`, and their probabilities `(n,)`, which for doses are 1."""
        probabilities = self.logging(states)
        actions = draw_actions(probabilities, rng)
        return actions, probabilities[np.arange(len(actions)), actions]

    def integrate(self, choice: Choice | None, horizon: int, gamma: float) -> float | None:
        """The value of a policy without memory, or of the logging policy, if the model can find it without sampling."""
        return None

    def readings(self, state: Any, observation: Any) -> Sequence[chart.Reading]:
        """The rows of the chart for one state and what was seen of it."""
        hidden = np.ravel(state)
        labels = [f"Hidden state {i}" for i in range(len(hidden))] if np.ndim(state) else ["Hidden state"]
        return [
            *chart.numbers(self.columns.observation, observation, "plain", "More columns"),
            *chart.numbers(labels, hidden, "hidden", "More hidden"),
        ]

    # For a model that cannot put all of an episode in an array, and so keeps a handle to the rest in each state.

    def hidden(self, states: Array) -> Array:
        """States, or one state, as `info` and the oracle hold them."""
        return states

    def inner_infos(self, states: Array) -> list[dict[str, Any]]:
        """The `info` of the environment that runs each state's episode, if any does."""
        return []

    def release(self, states: Any) -> None:
        """Called once for each episode, with its latest state, when it will be stepped no more."""

    def fresh(self) -> "Driver":
        """The same model, sharing no episodes with this one."""
        return self

    def close(self) -> None:
        """Free all that its episodes hold."""

    # For a single episode, with no batch axis.

    def start_one(self, rng: np.random.Generator) -> Any:
        return self.start(1, rng)[0]

    def step_one(self, state: Any, action: Any, rng: np.random.Generator) -> tuple[Any, float, bool, bool]:
        states, rewards, *flags = self.step(state[None], np.array([action]), rng)
        terminated, truncated = (flag is not None and bool(flag[0]) for flag in flags)
        return states[0], float(rewards[0]), terminated, truncated

    def observe_one(self, state: Any, rng: np.random.Generator) -> Any:
        return self.observe(state[None], rng)[0]

    def act_one(self, state: Any, rng: np.random.Generator) -> Any:
        action = self.act(state[None], rng)[0][0]
        return action if self.doses else int(action)

    def info_one(self, state: Any, rng: np.random.Generator) -> dict[str, Any]:
        """What `info` says of a state."""
        ours = {key: each[0] for key, each in self.info(state[None], rng).items()}
        return inner[0] | ours if (inner := self.inner_infos(state[None])) else ours

    def info(self, states: Array, rng: np.random.Generator) -> dict[str, Any]:
        """The same of a batch."""
        info = {"state": self.hidden(states).copy()}
        if self.doses:
            info["logging_action"] = self.act(states, rng)[0].reshape(len(states), -1).astype(np.float32)
        else:
            info["logging_probabilities"] = self.logging(states)
        if self.columns.private:
            info["private"] = self.observe_private(states, rng)
        return info
