"""Cross-fitted regressions for what a linear fit leaves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics.folds import CrossFitted, Predictor, cross_fit
from proxrl_eval.numerics.network import Network, Schedule, trained
from proxrl_eval.numerics.scalers import Standardiser

WIDTHS = 64, 32  # of a network's hidden layers
_LEAST_ROWS = 200  # fewer show no curve that a network could find
_LEAST_GAIN = 0.005  # the share of the variance that it must explain, for its noise to be worth having

# From inputs, targets `(rows, k)`, weights and folds: a fit, unless it finds nothing.
Flexible = Callable[[Array, Array, Array, Array], CrossFitted | None]


def by_network(seed: int, inputs: Array, targets: Array, weights: Array, fold: Array) -> CrossFitted | None:
    """A network for each half of the folds, trained on the other half; if both predict better than 0 does."""
    if np.bincount(fold % 2, weights, 2).min() < _LEAST_ROWS:
        return None
    rng, scaler, scale = np.random.default_rng(seed), Standardiser.fit(inputs), targets.std(0) + 1e-12
    shown, scaled = scaler.transform(inputs).astype(np.float32), (targets / scale).astype(np.float32)
    root = np.sqrt(weights[:, None], dtype=np.float32)

    def fit(training: Array) -> Predictor | None:
        members, held = np.flatnonzero(training), np.arange(training.sum()) < training.sum() // 5

        def loss(outputs: Sequence[Array], rows: Array) -> tuple[float, list[Array]]:
            errors = (outputs[0] - scaled[members[rows]]) * (roots := root[members[rows]])
            return float(np.vdot(errors, errors)), [errors * roots]

        network = Network.new([shown.shape[1], *WIDTHS, len(scale)], rng)
        (network,) = trained([network], [shown[members]], loss, held, Schedule(), rng)
        left, before = (root[~training] * (scaled[~training] - x) for x in (network(shown[~training]), 0))
        useful = np.vdot(left, left) <= (1 - _LEAST_GAIN) * np.vdot(before, before)
        return partial(_by_network, scaler, network, scale) if useful else None

    return cross_fit(fit, fold, 2)


def _by_network(scaler: Standardiser, network: Network, scale: Array, inputs: Array) -> Array:
    return np.asarray(network(scaler.transform(inputs).astype(np.float32)) * scale)


def by_regressor(base: Any, seed: int, inputs: Array, y: Array, weights: Array, fold: Array) -> CrossFitted | None:
    """Clones of a scikit-learn regressor, one for each fold and target.

    Not every regressor takes weights, so unequal ones decide how often each row is repeated.
    """
    from sklearn.base import clone

    # An unseeded one would draw from the global generator, and so change a training run.
    unseeded = [key for key, value in base.get_params().items() if key.endswith("random_state") and value is None]
    repeats = np.diff(np.append(0, (weights.cumsum() / weights.mean()).round())).astype(int)

    def fit(training: Array) -> Predictor:
        rows, models = np.repeat(np.arange(len(fold)), repeats * training), []
        for target in y.T:
            models.append(clone(base).set_params(**dict.fromkeys(unseeded, seed)) if unseeded else clone(base))
            models[-1].fit(inputs[rows], target[rows])
        return partial(_predictions, models)

    return cross_fit(fit, fold, fold.max() + 1) if np.ptp(fold[repeats > 0]) else None


def _predictions(models: Sequence[Any], inputs: Array) -> Array:
    predictions = np.column_stack([np.ravel(model.predict(inputs)) for model in models])
    if not np.isfinite(predictions).all():
        raise ValueError(f"the regressor {type(models[0]).__name__} predicts NaN or infinity")
    return predictions
