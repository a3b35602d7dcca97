"""A network that scores each action from what a policy sees. Fitted to advantages, its best action improves on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, softmax

from proxrl_envs import History, Reads
from proxrl_envs._util.arrays import Array, as_columns, one_hot
from proxrl_eval.learning.menu import Menu
from proxrl_eval.numerics.network import Loss, Network, Schedule, trained
from proxrl_eval.numerics.scalers import Standardiser

_WIDTH = 64
_LIMIT = 6.0  # standard deviations, at which an input is held
_HELD = 0.15  # the share of the rows by which a fit is stopped
_SCHEDULE = Schedule(rate=4e-3, sparsity=0.003, check=100, patience=6, gain=0.0)


def windows_of(observations: Array, step: Array, window: int) -> Array:
    """`(steps, window * columns)`, each step's last observations, oldest first, padded with zeros."""
    flat = as_columns(observations)
    return np.hstack([np.roll(flat, lag, 0) * (step >= lag)[:, None] for lag in reversed(range(window))])


@dataclass(frozen=True, eq=False)
class Preferences:
    """One hidden layer on standardised inputs, so that a weighted sum of two with one scaler is another."""

    centre: Array
    scale: Array
    layers: tuple[Array, ...]

    @classmethod
    def new(cls, inputs: Array, outputs: int, rng: np.random.Generator) -> "Preferences":
        """With a scaler for these `inputs`, and no preference yet."""
        return cls(*Standardiser.fit(inputs), tuple(Network.new([inputs.shape[1], _WIDTH, outputs], rng).layers))

    def _scaled(self, inputs: Array) -> Array:
        return np.asarray(((inputs - self.centre) / self.scale).clip(-_LIMIT, _LIMIT), np.float32)

    def __call__(self, inputs: Array) -> Array:
        return Network(self.layers)(self._scaled(inputs))

    def _trained(self, inputs: Array, loss: Loss, steps: int, rng: np.random.Generator) -> "Preferences":
        is_held, schedule = (
            np.arange(len(inputs)) < _HELD * len(inputs),
            _SCHEDULE._replace(steps=100 * max(round(steps / 100), 1)),
        )
        (network,) = trained([Network(self.layers)], [self._scaled(inputs)], loss, is_held, schedule, rng)
        return replace(self, layers=tuple(network.layers))

    def fitted(
        self, inputs: Array, targets: Array, weights: Array, steps: int, rng: np.random.Generator
    ) -> "Preferences":
        """Trained on, by weighted least squares. The first rows judge when to stop."""
        targets, weights = targets.astype(np.float32), (weights / weights.mean()).astype(np.float32)[:, None]

        def loss(outputs: Sequence[Array], rows: Array) -> tuple[float, list[Array]]:
            slopes = (errors := outputs[0] - targets[rows]) * weights[rows]
            return float(np.vdot(slopes, errors)) / 2, [slopes]

        return self._trained(inputs, loss, steps, rng)

    def cloned(
        self, inputs: Array, actions: Array, weights: Array, steps: int, rng: np.random.Generator
    ) -> "Preferences":
        """Trained on, to the logits of the logged actions."""
        taken, weights = one_hot(actions, self.layers[-1].shape[1]), (weights / weights.mean())[:, None]

        def loss(outputs: Sequence[Array], rows: Array) -> tuple[float, list[Array]]:
            logs = log_softmax(outputs[0], axis=1)
            slopes = (np.exp(logs) - taken[rows]) * weights[rows]
            return -float(np.sum(logs * taken[rows] * weights[rows])), [slopes.astype(np.float32)]

        return self._trained(inputs, loss, steps, rng)

    def spread(self, inputs: Array) -> float:
        """The standard deviation of the scores between actions, on the same row."""
        return float(np.sqrt(self(inputs).var(1).mean())) or 1.0

    def plus(self, other: "Preferences", weight: float) -> "Preferences":
        (first, last), (other_first, other_last) = self.layers, other.layers
        outputs = np.vstack([last[:-1], weight * other_last[:-1], last[-1] + weight * other_last[-1]])
        return replace(self, layers=(np.hstack([first, other_first]), outputs.astype(np.float32)))


@dataclass(frozen=True, eq=False)
class Softened:
    """The policy that draws its actions by the softmax of some preferences, to explore near their best.

    Of a `menu` of doses, it gives the mean under that softmax.
    """

    preferences: Preferences
    temperature: float
    reads: Reads
    menu: Menu | None = None
    _never_draws = True

    def act(self, history: History) -> Array:
        scores = self.preferences(as_columns(history.observations)).astype(np.float64)
        chances = softmax(scores / self.temperature, axis=1)
        return np.asarray(chances @ self.menu.doses if self.menu else chances)
