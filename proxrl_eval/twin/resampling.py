"""Balanced half-samples (McCarthy, 1969), and an interval from the models that were fitted to them."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri, stdtrit

from proxrl_envs._util.arrays import Array
from proxrl_eval.results.estimate import standard_error

MEMBERS = 8
# Every way to be in half of the samples. The k-th from the end is the opposite of the k-th.
HALVES = np.array([np.isin(range(MEMBERS), chosen) for chosen in combinations(range(MEMBERS), MEMBERS // 2)])
_STUDENT = stdtrit(MEMBERS - 1, 0.975) / ndtri(0.975)  # so few samples show their own spread only roughly


def assign(units: Array, rng: np.random.Generator) -> Array:
    """A row of `HALVES` for each episode. Episodes of one unit share theirs, and units come in opposite pairs."""
    order = rng.permutation(units.max() + 1)
    drawn = rng.integers(len(HALVES), size=len(order) // 2 + 1, dtype=np.uint8)[order // 2]
    return np.asarray(np.where(order % 2, len(HALVES) - 1 - drawn, drawn)[units])


def scores(returns: Array, member: Array, halves: Array, clusters: Array | None) -> Array:
    """A score for each logged episode, from simulated `returns` and the `member` that each came from.

    Their mean is that of the members' values. A half-sample strays from the whole log's answer as far as that does from
    the truth, so their standard error is the members' spread, less the simulation's noise, up to half. Each
    episode takes the deviations of the members that it is in, so two policies' scores differ as their values do.
    """
    counts = np.bincount(member, minlength=MEMBERS)
    values = np.bincount(member, returns, MEMBERS) / counts
    noise = float(np.var(returns - values[member]) * np.mean(1 / counts))
    spread = float(values.var(ddof=1))
    error = np.sqrt(_STUDENT**2 * max(spread - noise, spread / 2) + noise / MEMBERS)
    own = (HALVES @ (values - values.mean()))[halves]
    own -= own.mean()
    return np.asarray(values.mean() + own * (error / (standard_error(own, clusters) or 1.0)))
