"""Whether the outcome proxy's error carries over between steps, as a miscalibrated sensor's does.

A private view allows that, so long as earlier outcome proxies are not taken as instruments. What they add to the
forecast is then their own error, which predicts the reward and the next private view less than the rest of it does.
"""

from dataclasses import replace

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.features.belief import Directions, first_stage
from proxrl_eval.features.columns import StepColumns
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.blocks import FoldRidge

_LEAST_ADDED = 0.01  # of the signal's variance; less could do no harm
_MOST_RATIO, _LEAST_EVIDENCE = 0.7, 4.0  # of the added part's slope to the rest's; and standard errors between them


def carries_over(columns: StepColumns, record: Record) -> bool:
    """Whether the log shows that, beyond noise and by enough to matter."""
    private = columns.steps.private
    if private is None or (private == private[0]).all() or columns.steps.longest == 1 or not columns.has_proxies:
        return False
    columns = replace(columns, proxied=columns.steps.step > 0)
    rows, known = columns.proxied, np.hstack([columns.actions, columns.context], dtype=np.float64)
    safe, rich = (_predicted(each, known) for each in (replace(columns, carries_over=True), columns))
    if not (leading := Directions.of(columns, safe, known).axes[:, :1]).size:
        return False
    both, evidence = np.hstack([rich @ leading, (rich - safe) @ leading]), 0.0
    for among, future in ((rows, columns.rewards), (rows & columns.went_on, np.roll(columns.action_proxy, -1, 0))):
        if (weights := columns.weights * among).sum() <= 2 * (known.shape[1] + 2):
            continue
        inputs, future = np.hsplit(linear.residuals(np.hstack([both, future]), known, weights), [2])
        slope, added = slopes = linear.slopes(future, inputs, weights)
        spread, noise = (linear.covariance(each, weights) for each in (inputs, future - inputs @ slopes))
        shortfall = -added * np.sign(slope)
        errors = shortfall / np.sqrt(np.linalg.pinv(spread)[1, 1] * noise.diagonal() / weights.sum() + 1e-300)
        matters = (shortfall > (1 - _MOST_RATIO) * np.abs(slope)) & (spread[1, 1] > _LEAST_ADDED)
        evidence = max(evidence, errors[matters].max(initial=0))
    name = "evidence that the outcome proxy's error lasts, in standard errors"
    return record.exceeds(name, evidence, _LEAST_EVIDENCE, "its past is no instrument", "its past is an instrument")


def _predicted(columns: StepColumns, known: Array) -> Array:
    design = first_stage(columns, known, instruments := columns.instruments(), columns.unrepeated(instruments))
    ridge = FoldRidge.fit(design, columns.weights, columns.outcome_proxy, known.shape[1])
    return design.predict(ridge.slopes(columns.outcome_proxy))
