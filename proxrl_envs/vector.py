"""The native vector environment over any model."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector.utils import batch_space

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.doses import gym_space
from proxrl_envs.env import POMDPEnv, drawn
from proxrl_envs.models.scenario import ModelSource, Moment, Scenario, Step, check_render_mode

# Gymnasium 1.0 has no such enum; later releases require it.
_MODES = getattr(gym.vector, "AutoresetMode", None)


class POMDPVectorEnv(gym.vector.VectorEnv[Any, Any, Any]):
    """`num_envs` episodes at once. The step after one ends resets it, and ignores its action.

    `max_episode_steps` truncates an episode as Gymnasium's `TimeLimit` does.
    """

    metadata = POMDPEnv.metadata | ({"autoreset_mode": _MODES.NEXT_STEP} if _MODES else {})

    def __init__(
        self,
        model: ModelSource,
        num_envs: int = 1,
        horizon: int = 3,
        observation: str = "vector",
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **parameters: Any,
    ) -> None:
        unlimited = max_episode_steps in (None, -1)  # `gym.make` takes either
        self.max_episode_steps = None if unlimited else checks.whole_number("max_episode_steps", max_episode_steps)
        self.scenario = Scenario.build(model, horizon, observation, parameters)
        self.num_envs = checks.whole_number("num_envs", num_envs)
        self.render_mode = check_render_mode(render_mode)
        self.single_observation_space = self.scenario.simulator.observation_space
        self.single_action_space = gym_space(self.scenario.simulator.action_space)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._started = False
        self._states: Array

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("reset_mask must select every environment: each resets itself when its episode ends")
        super().reset(seed=None if seed is None else checks.whole_number("seed", seed, 0))
        if self._started:
            self.scenario.simulator.release(self._states)
            self._started = False
        states, prior = self.scenario.begin(self.num_envs, self.np_random)
        self._started = True
        self._steps: Array = np.zeros(self.num_envs, np.int64)  # taken so far in each episode
        self._ended: Array = np.zeros(self.num_envs, bool)
        return self._arrive(states, prior)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded("step was called before reset")
        actions = np.asarray(checks.unmasked("actions", actions))
        if doses := self.scenario.simulator.doses:
            actions = doses.checked("actions", actions, self.num_envs)
        elif actions.dtype.kind not in "iu" or not self.action_space.contains(actions.astype(np.int64)):
            raise ValueError(
                f"actions must be {self.num_envs} whole numbers in {self.single_action_space}, got {actions!r}"
            )
        fresh, states, rng = self._ended, self._states.copy(), self.np_random
        running = ~fresh if fresh.any() else slice(None)  # a slice spares the usual step its copies
        previous = Step(self._observations, actions.astype(float if doses else np.int64), np.zeros(self.num_envs))
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if not fresh.all():
            outcome = self.scenario.simulator.step(states[running], previous.actions[running], rng)
            states[running], previous.rewards[running] = outcome.states, outcome.rewards
            terminated[running], truncated[running] = outcome.endings(self._steps[running] + 1 == self.scenario.horizon)
            if self.max_episode_steps:
                truncated[running] |= self._steps[running] + 1 == self.max_episode_steps
        rewards = previous.rewards.copy()
        self._steps += 1
        if fresh.any():
            self.scenario.simulator.release(states[fresh])
            states[fresh], prior = self.scenario.begin(int(fresh.sum()), rng)
            self._steps[fresh] = 0
            if prior:
                for whole, part in zip(previous, prior, strict=True):
                    whole[fresh] = part
        self._ended = terminated | truncated
        observations, info = self._arrive(states, previous)
        return observations, rewards, terminated, truncated, info

    def close_extras(self, **kwargs: Any) -> None:
        self._started = False
        if hasattr(self, "scenario"):  # Gymnasium also closes one whose constructor raised
            self.scenario.simulator.close()

    def _arrive(self, states: Array, previous: Step | None) -> tuple[Array, dict[str, Any]]:
        simulator = self.scenario.simulator
        self._states = states
        self._observations: Array = simulator.observe(states, self.np_random)
        self._previous = previous
        info = simulator.info(states, self.np_random)
        if simulator.prior_step and previous:
            keys = ("previous_observation", "previous_action", "previous_reward")
            info |= {key: value.copy() for key, value in zip(keys, previous, strict=True)}
        # Gymnasium's vector infos mark which environments each key holds a value for.
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return self._observations.copy(), _batched(simulator.inner_infos(states)) | info

    def render(self) -> Any:
        """The current step of each episode."""
        if self.render_mode is None:
            return None
        if not self._started:
            raise ResetNeeded("render was called before reset")
        frames = []
        for i, step in enumerate(self._steps):
            last = (self._previous.actions[i], self._previous.rewards[i]) if step and self._previous else ()
            moment = Moment(step, self._states[i], self._observations[i], *last)
            frames.append(drawn(self.scenario, self.render_mode, f"Episode {i}", [moment]))
        return tuple(frames)


def _batched(infos: list[dict[str, Any]]) -> dict[str, Any]:
    """In Gymnasium's layout. Its own `_add_info` takes a key's type from the first value, which may round the rest."""
    batch: dict[str, Any] = {}
    for key in dict.fromkeys(key for info in infos for key in info):
        mask, values = np.array([key in info for info in infos]), [info[key] for info in infos if key in info]
        is_numeric = all(isinstance(each, int | float | np.number | np.bool_ | np.ndarray) for each in values)
        if all(isinstance(each, dict) for each in values):
            batch[key] = _batched([info.get(key, {}) for info in infos])
        elif is_numeric and len(set(map(np.shape, values))) == 1:
            batch[key] = np.zeros((len(infos), *(stacked := np.array(values)).shape[1:]), stacked.dtype)
            batch[key][mask] = stacked
        else:
            batch[key] = np.fromiter((info.get(key) for info in infos), object, len(infos))
        batch[f"_{key}"] = mask
    return batch
