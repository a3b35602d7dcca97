"""Where the log shows each action often enough."""

import numpy as np

from proxrl_envs._util.arrays import Array, group_sums
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import kmeans
from proxrl_eval.roles.cells import Cells

MIN_STEPS, _MIN_PROPENSITY = 5, 0.004  # what it takes for the log to support an action in a region
LEVELS, _PROBES = 31, 5000  # a column with more values than the first, in that many rows, is a measurement
_FEW_CELLS = 16  # too few for a kernel to learn which are alike
_WELL_LOGGED, _THIN = 20, 0.01  # steps that pin down a cell's mean, and the share of the log that may lack them
_REGION_STEPS, _MAX_REGIONS = 100, 64  # for each action, so that a rare one can be told from a missing one


def most_levels(columns: Array) -> int:
    """The number of values that the most varied of some `columns` `(rows, d)` takes, in the first rows."""
    return 1 + int((np.diff(np.sort(columns[:_PROBES], axis=0), axis=0) != 0).sum(0).max(initial=0))


def fills_a_table(cells: Cells, sample_size: float, record: Record | None = None) -> bool:
    """Whether there are few cells, or nearly all of `sample_size` steps lie where each action is well logged."""
    record, choices = Record() if record is None else record, ("a table may be too sparse", "a table is filled")
    if not record.exceeds("distinct observations", cells.size, _FEW_CELLS, *choices):
        return True
    logged = cells.logged[:, cells.logged.any(0)] * sample_size / cells.logged.sum()
    thin = np.average((logged < _WELL_LOGGED).mean(1), weights=logged.sum(1))
    return not record.exceeds("share of steps in thin cells", thin, _THIN, "a kernel smooths them", choices[1])


def regions(counts: Array, points: Array, rng: np.random.Generator, most: int = _MAX_REGIONS) -> Array:
    """`(rows,)`, the neighbourhood of each of some `points`, at which each action has `counts` `(rows, actions)`."""
    size = min(int(counts.sum()) // (_REGION_STEPS * counts.shape[1]), most)
    return kmeans.groups(points, counts.sum(1), size, rng)


def supported(counts: Array, region: Array) -> Array:
    """Whether each action is logged often enough around each row of `counts` `(rows, actions)`."""
    counts = group_sums(region, counts)
    enough = np.maximum(MIN_STEPS, _MIN_PROPENSITY * counts.sum(1, keepdims=True))
    return np.asarray(counts >= enough)[region]
