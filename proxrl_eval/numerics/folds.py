"""Cross-fitting (Chernozhukov and others, 2018): each fold is scored by a fit to the others.

A single fold is both fitted and scored. A fit that needs only sums takes `others`; any other takes `cross_fit`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array

Predictor = Callable[[Array], Array]  # from inputs `(rows, d)` to predictions `(rows, k)`


def training(fold: Array, k: int, n_folds: int) -> Array:
    """Whether each row, of the given `fold`, is among those that fold `k` is fitted on."""
    return np.asarray((fold != k) | (n_folds == 1))


def others(by_fold: Array, out: Array | None = None) -> Array:
    """For each fold, along the first axis, the sum over those that it is fitted on."""
    return np.asarray(np.subtract(by_fold.sum(0), by_fold, out=out)) if len(by_fold) > 1 else by_fold


class CrossFitted(NamedTuple):
    """A predictor for each fold, which did not see that fold. With fewer of them than folds, the folds take turns."""

    predictors: Sequence[Predictor]

    def transform(self, inputs: Array, fold: Array) -> Array:
        """`(rows, k)`. A row that no predictor has seen may be given any fold."""
        turn = fold % len(self.predictors)
        parts = [self.predictors[k](inputs[turn == k]) for k in np.unique(turn)]
        predictions = np.empty((len(inputs), parts[0].shape[1]))
        predictions[np.argsort(turn, kind="stable")] = np.concatenate(parts)
        return predictions


def cross_fit(fit: Callable[[Array], Predictor | None], fold: Array, size: int) -> CrossFitted | None:
    """`size` predictors, each from `fit` of a mask of its training rows; or `None` as soon as one fit gives that."""
    predictors = []
    for k in range(size):
        if (predictor := fit(training(fold % size, k, size))) is None:
            return None
        predictors.append(predictor)
    return CrossFitted(predictors)
