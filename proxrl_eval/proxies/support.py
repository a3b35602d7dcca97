"""Where the log shows each action often enough."""

import numpy as np

from proxrl_envs._util.arrays import Array, group_sums
from proxrl_eval._util import kernel
from proxrl_eval.proxies.cells import Cells

MIN_STEPS, _MIN_PROPENSITY = 5, 0.004  # what it takes for the log to support an action in a region
_LEVELS, _PROBES = 32, 5000  # a column with more values than the first, in that many rows, is a measurement
_FEW_CELLS = 16  # too few for a kernel to learn which are alike
_WELL_LOGGED, _NEARLY_ALL = 20, 0.99  # steps that pin down a cell's mean, and the share of the log that must have them
_REGION_STEPS, _MAX_REGIONS = 100, 64  # for each action, so that a rare one can be told from a missing one


def is_discrete(columns: Array) -> bool:
    """Whether no column of `(rows, columns)` takes many values."""
    return bool((np.diff(np.sort(columns[:_PROBES], axis=0), axis=0) != 0).sum(0).max(initial=0) < _LEVELS)


def fills_a_table(cells: Cells, sample_size: int) -> bool:
    """Whether there are few cells, or nearly all of `sample_size` steps lie where each action is well logged."""
    logged = cells.logged[:, cells.logged.any(0)] * sample_size / cells.logged.sum()
    filled = np.average((logged >= _WELL_LOGGED).mean(1), weights=logged.sum(1))
    return cells.size <= _FEW_CELLS or bool(filled >= _NEARLY_ALL)


def regions(cells: Cells, points: Array, rng: np.random.Generator) -> Array:
    """`(cells,)`, the neighbourhood of each among `points` `(cells, columns)`."""
    size = min(len(cells.cell) // (_REGION_STEPS * cells.steps.n_actions), _MAX_REGIONS)
    return kernel.clusters(points, cells.counts.sum(1), size, rng)


def supported(counts: Array, region: Array) -> Array:
    """Whether each action is logged often enough around each row of `counts` `(rows, actions)`."""
    counts = group_sums(region, counts)
    enough = np.maximum(MIN_STEPS, _MIN_PROPENSITY * counts.sum(1, keepdims=True))
    return np.asarray(counts >= enough)[region]
