"""Signs that a column was measured after the action. None is proof, since a strong confounder can show the same."""

from collections.abc import Iterator

import numpy as np

from proxrl_eval.numerics import linear, ridge
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.screening.balance import differences
from proxrl_eval.screening.rows import Screened

_NEARLY_ALL = 0.9  # of what the other columns and the action leave of the outcome
_HUGE, _STANDS_OUT, _CROWD = 1.0, 3.0, 10  # a standardised difference; times that of any other, of so many
_ALIKE = 0.5  # the correlation at which another column may be the same measurement


def late_columns(sample: Screened, paid_once: bool) -> Iterator[tuple[str, str]]:
    """Each suspect's name, and the sign that it shows."""
    if sample.propensities is not None:
        # The true propensities balance all that came before the action, whether or not it is recorded.
        sizes, is_real = differences(sample, 1 / sample.propensities)
        for i in np.flatnonzero(is_real):
            yield sample.names[i], f"the recorded propensities leave it unbalanced by {sizes[i]:.2f}"
    sizes, is_real = differences(sample)
    if is_real.any() and sizes[top := int(np.argmax(sizes * is_real))] > _HUGE:
        others = sizes[np.abs(sample.columns[:, top] @ sample.columns) < _ALIKE * len(sample.columns)]
        if len(others) >= _CROWD and sizes[top] > _STANDS_OUT * others.max():
            sign = f"it differs between actions by {sizes[top]:.1f} standard deviations"
            yield sample.names[top], f"{sign}, and no unrelated column by over {others.max():.1f}"
    first = sample.known & (sample.step == 0)
    if paid_once and sample.size(first) > 2 * (len(sample.names) + len(sample.action_names) + _CROWD):
        (left,) = sample.given(first, [sample.taken], np.hstack([z_scores(sample.outcome[:, None]), sample.columns]))
        precision = ridge.inverse(linear.gram(left), 1e-8)
        shares = precision[0, 1:] ** 2 / (precision[0, 0] * precision.diagonal()[1:])
        for i in np.flatnonzero((shares > _NEARLY_ALL) & differences(sample, rows=first).is_real):
            sign = f"it explains {shares[i]:.0%} of what the rest leaves of the outcome"
            yield sample.names[i], f"{sign}, and differs between the first step's actions"
