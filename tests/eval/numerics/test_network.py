"""Backpropagation, against finite differences."""

import numpy as np
import pytest

from proxrl_eval.numerics.network import Network


@pytest.fixture
def case():
    """In double precision, with an output layer that is not 0."""
    rng = np.random.default_rng(0)
    network = Network([rng.standard_normal((m + 1, n)) for m, n in ((3, 6), (6, 5), (5, 2))])
    return network, rng.standard_normal((20, 3)), rng.standard_normal((20, 2))


def differences(loss, array):
    found = np.zeros(array.shape)
    for index in np.ndindex(array.shape):
        for sign in (1, -1):
            array[index] += sign * 1e-6
            found[index] += sign * loss() / 2e-6
            array[index] -= sign * 1e-6
    return found


def test_the_gradient_in_each_layer(case):
    network, inputs, slope = case
    for layer, gradient in zip(network.layers, network.gradients(network.activations(inputs), slope), strict=True):
        np.testing.assert_allclose(gradient, differences(lambda: np.vdot(network(inputs), slope), layer), atol=1e-5)


def test_the_gradient_in_the_inputs(case):
    network, inputs, slope = case
    found = network.backward(network.activations(inputs), slope)[0] @ network.layers[0][:-1].T
    np.testing.assert_allclose(found, differences(lambda: np.vdot(network(inputs), slope), inputs), atol=1e-5)
