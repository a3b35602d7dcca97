"""The Gymnasium environment over any model."""

import copy
import warnings
from collections import deque
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from proxrl_envs.data.doses import gym_space
from proxrl_envs.models import chart
from proxrl_envs.models.scenario import RENDER_MODES, ModelSource, Moment, Scenario, check_render_mode


class POMDPEnv(gym.Env[Any, Any]):
    """One episode at a time of a model. It ends with `terminated=True`, when the model says or after `horizon` steps.

    Only a model that cuts an episode off before its horizon gives `truncated=True`.

    `info` holds the hidden `state` and the `logging_probabilities` in it, or with continuous actions a drawn
    `logging_action`; `previous_observation`,
    `previous_action` and `previous_reward` when the model has a prior step; and the `private` view when
    it has one.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 1}  # noqa: RUF012 - Gymnasium's own attribute

    def __init__(
        self,
        model: ModelSource,
        horizon: int = 3,
        observation: str = "vector",
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.scenario = Scenario.build(model, horizon, observation, parameters)
        self.render_mode = check_render_mode(render_mode)
        self.observation_space = self.scenario.simulator.observation_space
        self._n_actions, self._doses = self.scenario.simulator.n_actions, self.scenario.simulator.doses
        self.action_space = gym_space(self.scenario.simulator.action_space)
        # The fields of each `Moment`: a plain tuple is quicker to make, and only `render` needs the names.
        self._moments: deque[tuple[int, Any, Any, Any, float]] = deque(maxlen=chart.COLUMNS)
        self._ended = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            super().reset(seed=seed)
        simulator, rng = self.scenario.simulator, self.np_random
        if self._moments:
            simulator.release(self._moments[-1][1])
            self._moments.clear()
        state = simulator.start_one(rng)
        seen, action, reward = None, None, 0.0
        if simulator.prior_step:
            seen = copy.copy(simulator.observe_one(state, rng))
            action = simulator.act_one(state, rng)
            state, reward, *_ = simulator.step_one(state, action, rng)
        observation = simulator.observe_one(state, rng)
        self._moments.append((0, state, observation, None, 0.0))
        self._ended = False
        info = simulator.info_one(state, rng)
        if simulator.prior_step:
            info.update(previous_observation=seen, previous_action=action, previous_reward=reward)
        return observation if self.scenario.index else observation.copy(), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        scenario, simulator, rng = self.scenario, self.scenario.simulator, self.np_random
        if not self._moments:
            raise ResetNeeded("step was called before reset")
        step, state, seen, _, _ = self._moments[-1]
        if self._ended:
            raise ResetNeeded(f"the episode ended after {step} steps; call reset before step")
        if self._doses:
            (action,) = self._doses.checked("action", np.reshape(action, (1, -1)), 1)
        elif not (type(action) is int and 0 <= action < self._n_actions):
            action = self._checked(action)
        state, reward, terminated, truncated = simulator.step_one(state, action, rng)
        observation = simulator.observe_one(state, rng)
        self._moments.append((step + 1, state, observation, action, reward))
        terminated = terminated or step + 1 == scenario.horizon
        self._ended = terminated or truncated
        info = simulator.info_one(state, rng)
        if simulator.prior_step:
            seen = seen if scenario.index else seen.copy()
            info.update(previous_observation=seen, previous_action=action, previous_reward=reward)
        return (
            observation if scenario.index else observation.copy(),
            reward,
            terminated,
            truncated and not terminated,
            info,
        )

    @property
    def latest(self) -> tuple[Any, Any]:
        """The current state, and its observation before any wrapper."""
        return self._moments[-1][1:3]

    def twin(self) -> "POMDPEnv":
        """An environment that has not started, and shares this one's model but none of its episodes."""
        twin = copy.copy(self)
        twin.scenario = replace(self.scenario, simulator=self.scenario.simulator.fresh())
        twin.action_space, twin._np_random = gym_space(self.scenario.simulator.action_space), None
        twin._moments = deque(maxlen=chart.COLUMNS)
        return twin

    def close(self) -> None:
        self._moments.clear()
        self.scenario.simulator.close()

    def _checked(self, action: Any) -> int:
        value = action[()] if isinstance(action, np.ndarray) else action
        if not isinstance(value, np.integer) or not 0 <= value < self._n_actions:
            raise ValueError(f"action must be a whole number in {self.action_space}, got {action!r}")
        return int(value)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn(f"render needs a render_mode in gym.make: one of {RENDER_MODES}")
            return None
        if not self._moments:
            raise ResetNeeded("render was called before reset")
        moments = [Moment(*fields) for fields in self._moments]
        return drawn(self.scenario, self.render_mode, self.spec.id if self.spec else "POMDP", moments)


def drawn(scenario: Scenario, mode: str, title: str, moments: list[Moment]) -> Any:
    with warnings.catch_warnings():  # a letter that no installed font has is drawn as a box, which says enough
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        return scenario.render(mode, title, moments)
