"""Whether residuals resemble their neighbours' along one column. That shows jumps and bands of any width, quickly.

Rows are sorted by the column and cut into runs. Each has a `side`, and is compared only with the other side's rows of
its run, so that neither its own noise nor its episode's counts as a pattern.
"""

import numpy as np

from proxrl_envs._util.arrays import Array

_RUN, _SCALES = 8, 3  # rows in the shortest run; each further scale joins as many runs
_MOST_ROWS = 16_384
CLEAR_PATTERN = 5.0  # standard errors, which chance does not reach among some hundred columns


def evidence(columns: Array, residuals: Array, side: Array) -> Array:
    """`(scales, d)`, in standard errors: how far the two sides' `residuals` `(rows,)` agree along each column."""
    rows, found = np.random.default_rng(0).permutation(len(side))[:_MOST_ROWS], []
    sums = (residuals[rows] * [side[rows], ~side[rows]])[:, np.argsort(columns[rows].T)]
    squares = sums**2
    for _ in range(_SCALES):
        sums, squares = (np.add.reduceat(x, np.arange(0, x.shape[2], _RUN), 2) for x in (sums, squares))
        noise = np.maximum(squares.prod(0).sum(1), squares.sum(2).prod(0) / squares.shape[2])
        found.append(sums.prod(0).sum(1) / np.sqrt(noise + 1e-300))
    return np.array(found)


def nearby(column: Array, residuals: Array, side: Array, found: Array) -> Array:
    """`(rows,)`: the mean of the other side's `residuals` in each row's run. `found` is the column's `evidence`.

    Longer runs have less noise, so they are the longest that keep most of the pattern.
    """
    kept = found / np.sqrt(_RUN) ** np.arange(_SCALES)  # in proportion to the variance that each scale holds
    scale = np.flatnonzero(kept >= min(0.8 * (kept[0] - 2), kept[0]))[-1]
    rows, run = np.random.default_rng(0).permutation(len(side)), np.empty(len(side), int)
    run[rows[np.argsort(column[rows])]] = np.arange(len(side)) // _RUN ** (1 + scale)
    sums, counts = (np.bincount(2 * run + side, x, 2 * run.max() + 2) for x in (residuals, None))
    return np.asarray((sums / counts.clip(1))[2 * run + ~side])
