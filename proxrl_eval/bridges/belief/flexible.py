"""Cross-fitted regressions for what the first stage's linear fit leaves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_eval._util.lessons import Lessons
from proxrl_eval._util.linear import standardised
from proxrl_eval._util.network import Network, Schedule, trained

_WIDTHS = 64, 32
_LEAST_ROWS = 200  # fewer show no curve that a network could find
_LEAST_GAIN = 0.005  # the share of the variance that it must explain, for its noise to be worth having


# From inputs and each row's fold: predictions `(rows, k)` by fits that did not see that fold.
Predictor = Callable[[Array, Array], Array]
# From inputs, targets and folds: such a fit, unless it finds nothing.
Flexible = Callable[[Array, Array, Array], Predictor | None]


def by_network(inputs: Array, targets: Array, fold: Array, seed: int) -> Predictor | None:
    """A network for each half of the folds, trained on the other."""
    networks, halves, scaling = [], fold % 2, Lessons()
    if np.bincount(halves, minlength=2).min() < _LEAST_ROWS:
        return None
    rng, scale = np.random.default_rng(seed), targets.std(0) + 1e-12
    inputs, scaled = standardised(inputs, scaling).astype(np.float32), (targets / scale).astype(np.float32)

    def loss(outputs: Sequence[Array], rows: Array, targets: Array) -> tuple[float, list[Array]]:
        errors = outputs[0] - targets[rows]
        return float(np.vdot(errors, errors)), [errors]

    for half in range(2):
        own, network = halves == half, Network.new([inputs.shape[1], *_WIDTHS, targets.shape[1]], rng)
        held = np.arange(np.count_nonzero(~own)) < np.count_nonzero(~own) // 5
        (network,) = trained([network], [inputs[~own]], partial(loss, targets=scaled[~own]), held, Schedule(), rng)
        if ((scaled[own] - network(inputs[own])) ** 2).sum() > (1 - _LEAST_GAIN) * (scaled[own] ** 2).sum():
            return None
        networks.append(network)
    return partial(_by_halves, networks, scaling, scale)


def _by_halves(networks: Sequence[Network], scaling: Lessons, scale: Array, inputs: Array, fold: Array) -> Array:
    inputs, predictions = standardised(inputs, scaling.replay()).astype(np.float32), np.zeros((len(fold), len(scale)))
    for half, network in enumerate(networks):
        predictions[fold % 2 == half] = network(inputs[fold % 2 == half])
    return np.asarray(predictions * scale)


def by_regressor(regressor: Any, inputs: Array, targets: Array, fold: Array, seed: int) -> Predictor | None:
    """Clones of a scikit-learn regressor, one for each fold and target."""
    clone = checks.require("sklearn.base", "sklearn").clone
    # An unseeded one would draw from the global generator, and so change a training run.
    unseeded = [key for key, value in regressor.get_params().items() if key.endswith("random_state") and value is None]

    def fitted(rows: Array, target: Array) -> Any:
        model = clone(regressor).set_params(**dict.fromkeys(unseeded, seed)) if unseeded else clone(regressor)
        model.fit(inputs[rows], target[rows])
        return model

    if not np.ptp(fold):
        return None
    return partial(_by_folds, [[fitted(fold != k, target) for target in targets.T] for k in range(fold.max() + 1)])


def _by_folds(models: Sequence[Sequence[Any]], inputs: Array, fold: Array) -> Array:
    predictions = np.zeros((len(fold), len(models[0])))
    for k, each in enumerate(models):
        if (own := fold == k).any():
            predictions[own] = np.column_stack([np.ravel(model.predict(inputs[own])) for model in each])
    if not np.isfinite(predictions).all():
        raise ValueError(f"the regressor {type(models[0][0]).__name__} predicts NaN or infinity")
    return predictions
