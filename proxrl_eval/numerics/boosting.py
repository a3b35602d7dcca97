"""Cross-fitted boosted trees (Friedman, 2001), for what a smooth fit leaves. scikit-learn loads only if needed."""

from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import neighbours
from proxrl_eval.numerics.folds import CrossFitted, Predictor, cross_fit

_MOST_ROWS, _MOST_COLUMNS = 20_000, 8  # that one fit is shown
_HINT = 2.0  # standard errors of evidence; a column with less would only give the trees noise to follow
_SETTINGS = {"max_iter": 12, "learning_rate": 0.3, "max_leaf_nodes": 12, "early_stopping": False, "random_state": 0}
_RANGE = 0.01, 0.99  # quantiles of the fit, beyond which a leaf of a few rows is not believed
_SPLIT = 12.0  # times the noise's variance, that a split of the first tree must remove


def boosted(
    inputs: Array, target: Array, residuals: Array, weights: Array, fold: Array, name: str, record: Record
) -> CrossFitted | None:
    """Trees for each half of the folds, fitted to the `target` `(rows,)` of the other half; if they find anything.

    Args:
        residuals: What a smooth fit leaves of the target. A quick test on them spares trees that would find nothing.
        name: What the residuals are of, for the `record`.
    """
    evidence = neighbours.evidence(inputs, residuals * weights, fold % 2 == 1).max(0)
    choices = "trees are tried", "no trees are needed"
    if not record.exceeds(f"evidence of steps in {name}", evidence.max(), neighbours.CLEAR_PATTERN, *choices):
        return None
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.tree import DecisionTreeRegressor

    columns, scale = np.argsort(-evidence, kind="stable")[: min(_MOST_COLUMNS, np.sum(evidence > _HINT))], target.std()

    def fit(training: Array) -> Predictor | None:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(training & (weights > 0)))[:_MOST_ROWS]
        if len(rows) < 2:
            return None
        shown, wanted, counts = inputs[rows][:, columns], target[rows] / scale, weights[rows]
        # Boosting cuts a column at 255 places, and would misplace each edge. The first tree cuts between any two rows.
        least = _SPLIT * residuals.var() / scale**2 / len(rows)
        first = DecisionTreeRegressor(
            max_leaf_nodes=64, min_samples_leaf=3, min_impurity_decrease=least, random_state=0
        )
        left = wanted - first.fit(shown, wanted, counts).predict(shown)
        with threadpool_limits(1, "openmp"):  # the trees are small, and threads only contend
            rest = HistGradientBoostingRegressor(**_SETTINGS).fit(shown, left, counts if np.ptp(counts) else None)
        return partial(_predictions, (first, rest), columns, np.quantile(wanted - left + rest.predict(shown), _RANGE))

    return cross_fit(fit, fold, 2)


def _predictions(models: tuple[Any, ...], columns: Array, ends: Array, inputs: Array) -> Array:
    with threadpool_limits(1, "openmp"):
        return np.asarray(sum(model.predict(inputs[:, columns])[:, None] for model in models)).clip(*ends)
