"""How much each logged step counts.

A fit of the reward counts a step by its sampling weight times its censoring weight for the reward. A fit of what
follows has a further censoring weight. `Cells` holds all three, and every learner takes them from there. A learner's
scores carry the censoring weights; `Problem.conclude` applies the sampling weight to them.
"""

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.fields import IMPUTED, MARKED
from proxrl_envs.data.steps import Steps

_THINNED = 0.75  # the share of the population that is represented exactly


def sampling_weights(steps: Steps) -> Array:
    """`(steps,)`, the weight of each one's episode.

    They sum to the effective sample size of Kish (1965), so a weighted count says how much the log knows, as a
    plain count does, and no ridge or threshold needs to know of weights.
    """
    if steps.relative_weights is None:
        return np.broadcast_to(1.0, len(steps.actions))
    return np.repeat(steps.relative_weights / steps.outline.design_effect, steps.lengths)


def sampled_rows(steps: Steps, most: int = 100_000) -> Array:
    """The steps of random whole episodes, about `most` at most, for a test that takes no weights.

    With sampling weights, episodes are kept in proportion, so that they look like the population without them.
    """
    order = (rng := np.random.default_rng(0)).permutation(steps.n_episodes)
    if (weights := steps.relative_weights) is not None:
        # A few huge weights would leave almost no episodes, so those above most of the population's are all kept.
        cap = np.quantile(weights, _THINNED, method="inverted_cdf", weights=weights)
        order = order[cap * rng.random(len(order)) < weights[order]]
    return steps.rows_of(np.sort(order[: 1 + np.searchsorted(steps.lengths[order].cumsum(), most)]))


def blank_cells(steps: Steps) -> list[Array]:
    """`(steps, columns)` for the observation and for the private view: whether each cell was blank."""
    widths = steps.n_columns, 0 if steps.private is None else steps.private[0].size
    pairs = zip((steps.missing, steps.private_missing), widths, strict=True)
    return [np.zeros((len(steps.actions), n), bool) if x is None else (x == MARKED) | (x == IMPUTED) for x, n in pairs]
