"""Decision trees for one variable's next level, which find the few things that it depends on."""

import numpy as np
from scipy.special import gammaln

from proxrl_envs._util.arrays import Array

_PRIOR = 0.5  # imaginary steps in a leaf: at each level when a split is judged, and in all when the leaf is fitted
# A pair's n steps weigh n ** power in the choice of splits: from each step counting, to each pair counting once.
_POWERS = (1.0, 0.5, 0.0)


def forest(answers: Array, counts: Array) -> Array:
    """The mean of a fine, a middling and a coarse `tree`.

    In the leaves each logged pair counts once. Otherwise the logging policy's favourite actions, with whatever
    made it choose them, would drown the rest.
    """
    steps = np.maximum(counts.sum(1, keepdims=True), 1)
    shares = counts / steps
    return np.asarray(np.mean([tree(answers, shares * steps**power, shares) for power in _POWERS], axis=0))


def tree(answers: Array, evidence: Array, counts: Array) -> Array:
    """`(pairs, levels)`, the chances in each pair's leaf. A split must raise the marginal likelihood by its price.

    Args:
        answers: `(pairs, questions)`, true or false.
        evidence: `(pairs, levels)`, the steps that led from each pair to each level, as weighed to choose splits.
        counts: The same steps, as weighed to fill the leaves.
    """
    price, chances = np.log(answers.shape[1]), np.empty_like(counts)
    uniform = np.full(counts.shape[1], 1 / counts.shape[1])
    logged = np.flatnonzero(counts.any(1))
    pending = [(np.arange(len(answers)), logged, answers[logged].T @ evidence[logged], uniform)]
    while pending:
        pairs, logged, yes, inherited = pending.pop()
        total, both = counts[logged].sum(0), evidence[logged].sum(0)
        fitted = (total + _PRIOR * inherited) / (total.sum() + _PRIOR)
        gains = _likelihood(np.array([yes, both - yes])).sum(0) - _likelihood(both)
        if gains.max() <= price:
            chances[pairs] = fitted
            continue
        asked = answers[:, gains.argmax()]
        asked = asked ^ (2 * asked[logged].sum() > len(logged))  # only the smaller side's sums need be worked out
        few, many = logged[asked[logged]], logged[~asked[logged]]
        part = answers[few].T @ evidence[few]
        pending += [(pairs[asked[pairs]], few, part, fitted), (pairs[~asked[pairs]], many, yes - part, fitted)]
    return chances


def _likelihood(counts: Array) -> Array:
    """The log probability of steps with these counts `(..., levels)`, under a Dirichlet prior."""
    mass = _PRIOR * counts.shape[-1]
    by_level = (gammaln(counts + _PRIOR) - gammaln(_PRIOR)).sum(-1)
    return np.asarray(by_level + gammaln(mass) - gammaln(counts.sum(-1) + mass))
