"""Anyone's simulator, with its answers checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.doses import DoseSpace, checked_bounds
from proxrl_envs.models import chart
from proxrl_envs.models.driver import Choice, Driver
from proxrl_envs.models.simulator import Columns, Outcome, as_features, as_names
from proxrl_envs.policies.protocol import Policy

_MEMBERS = ("columns", "action_names", "policies", "start", "step", "observe", "logging")


class Checked(Driver):
    """A fault names the method that made it. Arrays are copied both ways, so a simulator may work in place."""

    def __init__(self, simulator: Any) -> None:
        self._simulator, self._name = simulator, type(simulator).__name__
        if missing := [name for name in _MEMBERS if not hasattr(simulator, name)]:
            raise TypeError(
                "a model must be a POMDP, a Simulator, or a function that returns one; "
                f"got {self._name}, which lacks {', '.join(missing)}"
            )
        self._columns, self._policies = simulator.columns, simulator.policies
        if not isinstance(self._columns, Columns):
            raise TypeError(f"{self._name}.columns must be a proxrl_envs.Columns, got {self._columns!r}")
        if self._columns.private and not hasattr(simulator, "observe_private"):
            raise TypeError(f"{self._name} names private columns, so it needs observe_private(states, rng)")
        if not isinstance(self._policies, Mapping):
            raise TypeError(f"{self._name}.policies must map names to policies, got {self._policies!r}")
        self._action_names = as_names(f"{self._name}.action_names", simulator.action_names)
        if (bounds := getattr(simulator, "action_bounds", None)) is not None:
            self.doses = DoseSpace(checked_bounds(f"{self._name}.action_bounds", bounds, len(self._action_names)))
            self.action_labels = self._action_names
        table, names = (getattr(simulator, name, None) for name in ("action_features", "action_feature_names"))
        self.action_features, self.action_feature_names = as_features(f"{self._name}.", table, names, self.n_actions)
        episodes = getattr(simulator, "truth_episodes", self.truth_episodes)
        self.truth_episodes = checks.whole_number(f"{self._name}.truth_episodes", episodes, 2)

    @property
    def columns(self) -> Columns:
        columns: Columns = self._columns
        return columns

    @property
    def action_names(self) -> Sequence[str]:
        return self._action_names

    @property
    def policies(self) -> Mapping[str, Policy]:
        return dict(self._policies)

    def integrate(self, choice: Choice | None, horizon: int, gamma: float) -> float | None:
        # A subclass may have changed the dynamics that its parent integrates.
        if "integrate_value" not in vars(type(self._simulator)):
            return None
        value = self._simulator.integrate_value(choice, horizon, gamma)
        return checks.number(f"the value from {self._name}.integrate_value", value)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        states = checks.numeric_array(f"the states from {self._name}.start", self._simulator.start(n, rng))
        return self._array("states", "start", states, (n, *states.shape[1:]))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        outcome = self._simulator.step(states.copy(), actions.copy(), rng)
        if not isinstance(outcome, tuple) or len(outcome) not in (2, 3, 4):
            raise TypeError(
                f"{self._name}.step must return Outcome(states, rewards, terminated), got {type(outcome).__name__}"
            )
        reached, rewards, terminated, truncated = Outcome(*outcome)
        reached = self._array("states", "step", reached, states.shape)
        if not np.can_cast(reached.dtype, states.dtype):
            raise ValueError(
                f"the states from {self._name}.step are {reached.dtype}, but those from start are {states.dtype}; "
                "give both one type"
            )
        flags = self._flags("terminated", terminated, len(states)), self._flags("truncated", truncated, len(states))
        rewards = self._array("rewards", "step", rewards, (len(actions),), np.float64)
        return Outcome(reached.astype(states.dtype, copy=False), rewards, *flags)

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        seen, shape = self._simulator.observe(states.copy(), rng), (len(states), len(self.columns.observation))
        return self._array("observations", "observe", seen, shape, np.float32)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        seen, shape = self._simulator.observe_private(states.copy(), rng), (len(states), len(self.columns.private))
        return self._array("private view", "observe_private", seen, shape, np.float32)

    def act(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if not self.doses:
            return super().act(states, rng)
        drawn = self._simulator.logging(states.copy(), rng)
        return self.doses.checked(f"the doses from {self._name}.logging", drawn, len(states)), np.ones(len(states))

    def logging(self, states: Array) -> Array:
        rows = self._simulator.logging(states.copy())
        rows = self._array("probabilities", "logging", rows, (len(states), self.n_actions))
        return checks.distributions(f"the probabilities from {self._name}.logging", rows)

    def readings(self, state: Any, observation: Any) -> Sequence[chart.Reading]:
        # Our own simulators choose and name their rows.
        own = getattr(type(self._simulator), "chart_rows", None)
        return super().readings(state, observation) if own is None else own(self._simulator, state, observation)

    def _flags(self, what: str, value: Any, n: int) -> Array | None:
        if value is None:
            return None
        flags = self._array(f"{what} flags", "step", value, (n,))
        if flags.dtype != bool:
            raise ValueError(f"the {what} flags from {self._name}.step must be bool, got {flags.dtype}")
        return flags

    def _array(
        self, what: str, method: str, value: Any, shape: tuple[int, ...], dtype: DTypeLike | None = None
    ) -> Array:
        name = f"the {what} from {self._name}.{method}"
        with np.errstate(over="ignore"):  # too large for float32 is reported below, as infinity
            array: Array = np.array(checks.numeric_array(name, value), dtype)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, got NaN or infinity")
        return array
