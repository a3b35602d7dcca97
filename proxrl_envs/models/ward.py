"""A log shaped like a hospital's: many contexts, a continuous hidden severity, and stays of unequal length."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.models import chart
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.policies.protocol import Policy

_FIRST_SEED = 500  # of instance 0; the documented values rest on it, and on the order of the draws
_CHARTED = 2  # traits, and vitals: a chart of them all would bury the laboratory values
_NONE, _FULL = 0, 2


class _Laboratory(NamedTuple):
    """Two tests of each hidden dimension, which the contexts also move."""

    on_severity: Array  # (n_hidden, tests)
    on_context: Array  # (n_context, tests)

    @classmethod
    def draw(cls, n_context: int, n_hidden: int, rng: np.random.Generator) -> "_Laboratory":
        on_severity = np.kron(np.eye(n_hidden), [1, 0.7]) + 0.2 * rng.normal(size=(n_hidden, 2 * n_hidden))
        return cls(on_severity, 0.4 * _unit(rng.normal(size=(2 * n_hidden, n_context))).T)


class WardPatients:
    """All of a ward but its doses. See `Ward`."""

    def __init__(
        self,
        instance: int = 0,
        n_context: int = 20,
        n_hidden: int = 1,
        noise: float = 0.7,
        confounding: float = 1.5,
        discharge: bool = True,
        private: bool = True,
    ) -> None:
        rng = np.random.default_rng(_FIRST_SEED + checks.whole_number("instance", instance, 0))
        self._n_context = n_context = checks.whole_number("n_context", n_context, 1, 1000)
        self._n_hidden = n_hidden = checks.whole_number("n_hidden", n_hidden, 1, 100)
        self._noise = checks.number("noise", noise, 0)
        self._confounding = checks.number("confounding", confounding, 0)
        self._discharge, private = checks.flag("discharge", discharge), checks.flag("private", private)
        n_vitals = n_context // 2
        self._n_traits = n_context - n_vitals
        # Each `(n_context,)`: what makes a patient ill, what the doctor goes by, and whom a dose suits.
        self._risk, self._habit, self._benefit = (_few_that_matter(n_context, rng) for _ in range(3))
        self._vitals_by_severity = 0.2 * rng.normal(size=n_vitals)
        self._vitals_by_action = 0.2 * rng.normal(size=(_FULL + 1, n_vitals))
        self._shown, self._private = (_Laboratory.draw(n_context, n_hidden, rng) for _ in range(2))
        self.columns = Columns(
            observation=_numbered("trait", self._n_traits)
            + _numbered("vital", n_vitals)
            + _numbered("lab", 2 * n_hidden),
            context=range(n_context),
            private=_numbered("private_lab", 2 * n_hidden) if private else (),
        )

    def start(self, n: int, rng: np.random.Generator) -> Array:
        context = rng.normal(size=(n, self._n_context))
        severity = 0.4 * (context @ self._risk)[:, None] + 0.9 * rng.normal(size=(n, self._n_hidden))
        return np.hstack([context, severity])

    def _dosed(self, states: Array, dose: Array, cost: float, pushed: Array, rng: np.random.Generator) -> Outcome:
        """A step. `cost` is that of a full dose, and `pushed` what the dose adds to the vitals."""
        (context, severity), n = self._split(states), len(states)
        illness, risk = _overall(severity), np.tanh(context @ self._risk)
        relief = 0.8 * np.tanh(illness) + 0.5 * context @ self._benefit
        rewards = -illness - 0.5 * risk + dose * relief - cost * dose**2 + 0.5 * rng.normal(size=n)
        discharged = rng.random(n) < expit(-2.5 - 0.7 * illness) if self._discharge else None
        severity = 0.8 * severity + (0.15 * risk - 0.4 * (dose - 0.5))[:, None]
        vitals = 0.8 * context[:, self._n_traits :] + np.outer(illness, self._vitals_by_severity)
        reached = np.hstack([context[:, : self._n_traits], vitals + pushed, severity])
        moving = reached[:, self._n_traits :]
        moving += 0.5 * rng.normal(size=moving.shape)
        return Outcome(reached, rewards, discharged)

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        return np.hstack([self._split(states)[0], self._test(self._shown, states, rng)], dtype=np.float32)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        return self._test(self._private, states, rng)

    def _urge(self, states: Array) -> Array:
        context, severity = self._split(states)
        return np.asarray(self._confounding * _overall(severity) + 0.5 * context @ self._habit)

    def chart_rows(self, state: Array, observation: Array) -> list[chart.Reading]:
        names, first_lab = self.columns.observation, self._n_context
        shown = [*range(self._n_traits)[:_CHARTED], *range(self._n_traits, first_lab)[:_CHARTED]]
        rows = chart.numbers([names[column] for column in shown], observation[shown], "plain")
        if others := first_lab - len(shown):
            rows.append(chart.Reading("More contexts", f"{others} not shown"))
        hidden = (
            ["Hidden severity"] if self._n_hidden == 1 else [f"Hidden severity {i + 1}" for i in range(self._n_hidden)]
        )
        return [
            *rows,
            *chart.numbers(names[first_lab:], observation[first_lab:], "active", "More labs"),
            *chart.numbers(hidden, state[first_lab:], "hidden", "More hidden"),
        ]

    def _split(self, states: Array) -> tuple[Array, Array]:
        """The contexts `(n, n_context)` and the severity `(n, n_hidden)`."""
        return states[:, : self._n_context], states[:, self._n_context :]

    def _test(self, laboratory: _Laboratory, states: Array, rng: np.random.Generator) -> Array:
        context, severity = self._split(states)
        exact = severity @ laboratory.on_severity + context @ laboratory.on_context
        return np.asarray(exact + self._noise * rng.normal(size=exact.shape))


class Ward(WardPatients):
    """`ProxRL/Ward-v0`: a doctor who sees how ill a patient is gives the sicker ones larger doses.

    State: the contexts, then the hidden severity.
    Observation: the contexts, of which half are fixed traits and half are vitals that move; then two noisy
        laboratory values for each hidden dimension.
    Private view: as many laboratory values again.
    Actions: no dose, half a dose or a full one. A dose lowers the next severity.
    Rewards: lower for the sicker. A dose helps the sick and those whose contexts suit it, and has a cost.
    Policies: `always` and `never` give the full dose or none; `by-context` gives it to those whom it suits;
        `by-lab` doses by the mean laboratory value.

    Args:
        instance: Which model of the family.
        noise: The standard deviation of the error in a laboratory value.
        confounding: How strongly the severity sways the doctor. At 0 only the contexts do.
        discharge: Whether a stay may end early, as it more often does for the less ill.
        private: Whether there is a private view.
    """

    action_names = ("no dose", "half dose", "full dose")
    action_features = ((0.0,), (0.5,), (1.0,))
    action_feature_names = ("dose",)

    @property
    def policies(self) -> Mapping[str, Policy]:
        return {"always": self._always, "never": self._never, "by-context": self._by_context, "by-lab": self._by_lab}

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        return self._dosed(states, actions / _FULL, 0.3, self._vitals_by_action[actions], rng)

    def logging(self, states: Array) -> Array:
        return np.asarray(softmax(np.outer(self._urge(states), [-0.8, 0, 0.8]), axis=1))

    def _always(self, observations: Array) -> Array:
        return np.full(len(observations), _FULL)

    def _never(self, observations: Array) -> Array:
        return np.full(len(observations), _NONE)

    def _by_context(self, observations: Array) -> Array:
        return np.where(observations[:, : self._n_context] @ self._benefit > 0, _FULL, _NONE)

    def _by_lab(self, observations: Array) -> Array:
        return np.asarray(np.digitize(observations[:, self._n_context :].mean(1), [-0.5, 0.5]))


def _overall(severity: Array) -> Array:
    """One number for each patient, `(n,)`, scaled so that more hidden dimensions do not swamp the noise."""
    return np.asarray(severity.sum(1) / np.sqrt(severity.shape[1]))


def _few_that_matter(size: int, rng: np.random.Generator) -> Array:
    """A direction whose weights fall off geometrically, in a random order."""
    return _unit(rng.normal(size=size) * 0.75 ** rng.permutation(size))


def _unit(rows: Array) -> Array:
    return np.asarray(rows / np.linalg.norm(rows, axis=-1, keepdims=True))


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}_{number + 1}" for number in range(count)]
