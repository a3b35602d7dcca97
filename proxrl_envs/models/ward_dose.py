"""The ward, with a dose anywhere from none to a full one."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from proxrl_envs._util.arrays import Array
from proxrl_envs.models.simulator import Outcome
from proxrl_envs.models.ward import WardPatients
from proxrl_envs.policies.protocol import Policy


class WardDose(WardPatients):
    """`ProxRL/WardDose-v0`: Ward with its arguments, and a dose from 0 to 1 whose cost rises more steeply.

    Policies: `low` and `high` give 0.25 and 0.75; `by-context` gives more to those whom it suits, and `by-lab` to those
        with higher laboratory values.
    """

    action_names = ("dose",)
    action_bounds = (0.0, 1.0)

    @property
    def policies(self) -> Mapping[str, Policy]:
        return {"low": self._low, "high": self._high, "by-context": self._by_context, "by-lab": self._by_lab}

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        pushed = np.column_stack([1 - actions, actions]) @ self._vitals_by_action[[0, -1]]
        return self._dosed(states, actions, 0.8, pushed, rng)

    def logging(self, states: Array, rng: np.random.Generator) -> Array:
        return np.asarray(expit(0.8 * self._urge(states) + rng.normal(size=len(states))))

    def _low(self, observations: Array) -> Array:
        return np.full(len(observations), 0.25)

    def _high(self, observations: Array) -> Array:
        return np.full(len(observations), 0.75)

    def _by_context(self, observations: Array) -> Array:
        return np.asarray(expit(1.5 * observations[:, : self._n_context] @ self._benefit))

    def _by_lab(self, observations: Array) -> Array:
        return np.asarray(expit(1.5 * observations[:, self._n_context :].mean(1)))
