"""One view of RandomLog's hidden state."""

import numpy as np
from scipy.special import expit

from proxrl_envs._util.arrays import Array
from proxrl_envs.models.random_kind import LastingDraws, TaskKind

SIGNS = 6  # yes-or-no readings of each dimension, which tell seven grades of it apart


class RandomReadings:
    """Several readings of each hidden dimension, independent given the state. The contexts move them too."""

    def __init__(self, kind: TaskKind, dimensions: int, draws: LastingDraws) -> None:
        self._form, signs = kind.proxies, kind.proxies == "yes-or-no"
        each = SIGNS if signs else draws.choice(2, 3)
        self.size = each * dimensions
        own = np.tile(np.eye(dimensions), each)
        # Other dimensions weigh less in all than a reading's own, so the loadings have full rank.
        others = (1 - own) * draws.uniform(-0.2, 0.2, *own.shape) * (not signs)
        self._on_hidden = own * draws.uniform(0.7, 1.3, self.size) + others
        self._on_context = draws.uniform(-0.5, 0.5, kind.n_context, self.size) / np.sqrt(kind.n_context)
        self._level, self._noise = draws.uniform(-0.8, 0.8, self.size), draws.uniform(0.4, 1.0, self.size)

    def read(self, context: Array, hidden: Array, rng: np.random.Generator) -> Array:
        signal = hidden @ self._on_hidden + context @ self._on_context + self._level
        if self._form == "yes-or-no":
            return np.asarray(rng.random(signal.shape) < expit(1.8 * signal), float)
        if self._form == "counts":
            return np.asarray(rng.poisson(3 * np.exp(0.6 * signal)), float)
        noisy = signal + self._noise * rng.normal(size=signal.shape)
        return np.asarray(np.exp(0.6 * noisy) if self._form == "skewed" else noisy)

    def straightened(self, readings: Array) -> Array:
        """The readings on roughly the scale of the hidden state."""
        if self._form == "yes-or-no":
            return np.asarray(3.6 * (readings - expit(1.1 * self._level)))
        if self._form in ("counts", "skewed"):
            positive = (readings + 0.5) / 3 if self._form == "counts" else readings
            readings = np.log(np.maximum(positive, 1e-3)) / 0.6
        return np.asarray(readings - self._level)

    def guess(self, readings: Array) -> Array:
        """The hidden state by ridge regression, from all readings but the last, which a benchmark may then blank."""
        loadings = self._on_hidden[:, :-1]
        weights = np.linalg.solve(loadings @ loadings.T + 0.5 * np.eye(len(loadings)), loadings)
        return np.asarray(self.straightened(readings)[:, :-1] @ weights.T)
