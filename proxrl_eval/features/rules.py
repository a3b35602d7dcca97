"""Sharp rules in the context, by boosted trees.

Smooth features share a blind spot: what they miss of the logging rule, they also miss of the values. Trees are of
another kind. Their fit of the logged action joins the context as a balancing score (Rosenbaum and Rubin, 1983), and so
informs the belief as well as the values. They do not read the belief, which holds the logged action itself.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.boosting import boosted
from proxrl_eval.numerics.folds import CrossFitted

_MOST_TREES = 3  # of the logged action
_MOVES_OUTCOMES = 3.5  # standard errors


class Rules(NamedTuple):
    """From the context to some scores. The trees read its columns, and the `indices` that best predict the action."""

    indices: Array
    trees: Sequence[CrossFitted]

    @classmethod
    def fit(
        cls,
        context: Array,
        smooth: Array,
        actions: Array,
        outcomes: Array,
        weights: Array,
        fold: Array,
        record: Record,
        n_groups: int | None = None,
    ) -> "Rules | None":
        """Of the ways in which the one-hot `actions` most depart from the `smooth` features, and then of the reward.

        `outcomes` are the reward and the value of what follows. A rule that moves neither confounds nothing, and
        balancing it would only add noise. With doses, `actions` are `StepColumns`'s, of which `n_groups` are one-hot.
        """
        straight, left = linear.with_constant(context), linear.residuals(actions, smooth, weights)
        axes = linear.principal(linear.covariance(left, weights), _MOST_TREES, 1e-6)[1]
        slopes = linear.slopes(actions @ axes, straight, weights)
        own = cls(slopes[1:].astype(np.float32), [])
        grow = partial(boosted, own._inputs(context), weights=weights, fold=fold, record=record)
        # The trees are fitted to what a line leaves, since steps would follow the smooth fit's ripples poorly.
        pairs = zip((actions @ axes - straight @ slopes).T, (left @ axes).T, strict=True)
        if not (own := own._replace(trees=[x for pair in pairs if (x := grow(*pair, name="the logged action"))])).trees:
            return None
        scores = own.transform(context, fold)
        groups, amounts = np.hsplit(actions, [n_groups or actions.shape[1]])
        inputs = np.hstack([smooth, amounts]) if amounts.size else smooth
        left = linear.residuals_by_group(np.hstack([outcomes, scores]), inputs, groups.argmax(1))
        products = np.einsum("rt,rs->rts", *np.hsplit(left, [outcomes.shape[1]])).reshape(len(left), -1)
        among = linear.with_constant(actions).T * weights
        moved = np.abs(among @ products) / np.sqrt(among**2 @ products**2 + 1e-12)
        name, choices = "evidence that outcomes move with those trees", ("they join the context", "they are dropped")
        if not record.exceeds(name, moved.max(), _MOVES_OUTCOMES, *choices):
            return None
        # The actions' own effects are taken off as they are given the scores, or they would take the steps with them.
        plain, rewards = np.hstack([actions, context]), outcomes[:, 0]
        whole = rewards - plain @ linear.slopes(rewards, np.hstack([plain, scores]), weights)[: plain.shape[1]]
        return own._replace(trees=[*own.trees, *filter(None, [grow(whole, left[:, 0], name="the reward")])])

    def transform(self, context: Array, fold: Array) -> Array:
        """`(steps, trees)`, each with a variance of 1 at most."""
        inputs = self._inputs(context)
        return np.hstack([each.transform(inputs, fold) for each in self.trees])

    def _inputs(self, context: Array) -> Array:
        return np.hstack([context, context @ self.indices]) if context.shape[1] > 1 else context
