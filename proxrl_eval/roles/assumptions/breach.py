"""What a check finds, and how its evidence is weighed."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array


class Breach(NamedTuple):
    """What a log shows against one assumption.

    Attributes:
        evidence: Standard errors beyond what is allowed; 0 when nothing is seen or nothing can be tested.
        size: The size of the effect, from 0 to 1.
        columns: The observation columns at fault, the likeliest first.
    """

    evidence: float = 0.0
    size: float = 0.0
    columns: tuple[int, ...] = ()


def standard_errors(excess: float, scores: Array, groups: Array) -> float:
    """`excess` in standard errors of the mean of `scores` `(rows,)`, which are dependent within `groups` `(rows,)`."""
    centred, freedom = scores - scores.mean(), np.count_nonzero(np.bincount(groups)) - 1
    if excess <= 0 or freedom < 1 or not centred.any():
        return 0.0
    sums = np.bincount(groups, centred)
    variance = max(sums @ sums * (freedom + 1) / freedom, centred @ centred) / len(scores) ** 2
    # Student's t on the normal scale, so that one limit also serves a log with few clusters.
    return float(np.sqrt(freedom * np.log1p(excess**2 / variance / freedom)))
