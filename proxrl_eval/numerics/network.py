"""A small neural network in NumPy, for finding what a linear fit leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array

# From each network's outputs on a batch, and the rows that it holds: the summed loss, and its gradient in each.
Loss = Callable[[Sequence[Array], Array], tuple[float, Sequence[Array]]]

_DECAYS = 0.9, 0.99  # Adam's


class Schedule(NamedTuple):
    steps: int = 1500  # at most
    batch: int = 256
    rate: float = 6e-3
    sparsity: float = 0.05  # pulls each input's weights to 0 together, for most columns of a wide log are idle
    check: int = 50  # steps between looks at the held-out loss
    patience: int = 6  # looks that may pass without a gain
    gain: float = 1e-3  # the share of that loss that counts as one
    held: int = 4000  # the most rows that it is measured on


@dataclass(frozen=True, eq=False)
class Network:
    """Rectified layers, each `(inputs + 1, outputs)` with its bias last. The output layer starts at 0."""

    layers: Sequence[Array]

    @classmethod
    def new(cls, sizes: Sequence[int], rng: np.random.Generator) -> "Network":
        layers = [rng.standard_normal((m + 1, n), np.float32) / np.float32(np.sqrt(m + 1)) for m, n in pairwise(sizes)]
        layers[0][-1] = rng.standard_normal(sizes[1])  # spreads the bends over the inputs' range
        layers[-1][:] = 0
        return cls(layers)

    def activations(self, inputs: Array) -> list[Array]:
        """The inputs `(rows, d)`, each hidden layer's values, and the outputs."""
        values = [inputs]
        for layer in self.layers:
            values.append(values[-1] @ layer[:-1] + layer[-1])
            if layer is not self.layers[-1]:
                np.maximum(values[-1], 0, out=values[-1])
        return values

    def __call__(self, inputs: Array) -> Array:
        return self.activations(inputs)[-1]

    def backward(self, values: Sequence[Array], slope: Array) -> list[Array]:
        """Backpropagation: the gradient in each layer's outputs, from `activations` and that in the last one's."""
        slopes = [slope]
        for layer, below in zip(self.layers[:0:-1], values[-2:0:-1], strict=True):
            slopes.insert(0, (slopes[0] @ layer[:-1].T) * (below > 0))
        return slopes

    def gradients(self, values: Sequence[Array], slope: Array) -> list[Array]:
        """The gradient in each layer's parameters, from the same arguments."""
        pairs, ones = zip(values, self.backward(values, slope), strict=False), np.ones((1, len(slope)), slope.dtype)
        return [np.concatenate([below.T @ each, ones @ each]) for below, each in pairs]

    def copy(self) -> "Network":
        return Network([layer.copy() for layer in self.layers])


Networks = Sequence[Network]


def trained(
    networks: Networks,
    inputs: Sequence[Array],
    loss: Loss,
    is_held: Array,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Networks:
    """Adam (Kingma and Ba, 2015) on networks that share a loss, each with its `inputs`.

    Returns:
        The networks as they were when they did best on the rows that are held out.
    """
    training, held = np.flatnonzero(~is_held), rng.permutation(np.flatnonzero(is_held))[: schedule.held]

    def measure(those: Networks) -> float:
        return loss([network(shown[held]) for network, shown in zip(those, inputs, strict=True)], held)[0]

    current, best, lowest, idle = [network.copy() for network in networks], networks, measure(networks), 0
    moments = [[np.zeros((2, *layer.shape), np.float32) for layer in network.layers] for network in networks]
    for step in range(1, schedule.steps + 1):
        rows = training[rng.integers(len(training), size=schedule.batch)]
        rate = schedule.rate * min(1, 2 * (1 - step / schedule.steps) + 0.02)
        values = [network.activations(shown[rows]) for network, shown in zip(current, inputs, strict=True)]
        slopes = loss([each[-1] for each in values], rows)[1]
        for network, below, slope, own in zip(current, values, slopes, moments, strict=True):
            _descend(network.layers, network.gradients(below, slope), own, step, rate)
            first = network.layers[0][:-1]
            first *= np.maximum(1 - rate * schedule.sparsity / (np.sqrt((first**2).mean(1, keepdims=True)) + 1e-12), 0)
        if step % schedule.check == 0:
            now = measure(current)
            idle = 0 if now < lowest - schedule.gain * abs(lowest) else idle + 1
            if now < lowest:
                lowest, best = now, [network.copy() for network in current]
            if idle == schedule.patience:
                break
    return best


def _descend(layers: Sequence[Array], gradients: list[Array], moments: list[Array], step: int, rate: float) -> None:
    rate *= (1 - _DECAYS[1] ** step) ** 0.5 / (1 - _DECAYS[0] ** step)
    for layer, gradient, (mean, square) in zip(layers, gradients, moments, strict=True):
        mean += (1 - _DECAYS[0]) * (gradient - mean)
        square += (1 - _DECAYS[1]) * (gradient**2 - square)
        layer -= rate * mean / (np.sqrt(square) + 1e-8)
