"""Whether the decision-maker read the outcome proxy and not the private view, so that the two should change places.

One step cannot tell: its covariances fit either order. The step before is a third view, and says how far the hidden
state moves the action. A view that was read predicts the action by more than that.
"""

import numpy as np

from proxrl_envs.data.steps import Steps
from proxrl_eval.roles.assumptions.breach import Breach, standard_errors
from proxrl_eval.roles.assumptions.covariances import Covariances
from proxrl_eval.roles.assumptions.excerpt import ROWS_PER_VARIABLE, Excerpt, indicators, variables
from proxrl_eval.roles.reductions import Proxies

_LEAST_SIZE = 0.03  # a correlation; a smaller one comes of any slight misfit
_CLEARLY_REAL, _STRONG = 1.5, 3.0  # times the correlation that chance gives
_FAINT = 0.1  # of the first dimension's correlation, below which a second does no harm


def roles_swapped(steps: Steps, proxies: Proxies) -> Breach | None:
    """For a private action proxy. `None` if the log cannot tell: that takes several steps, and one hidden dimension."""
    if steps.longest == 1 or (sample := Excerpt.of(steps, proxies, first_step=False)) is None:
        return None
    before, z = sample.rows - 1, proxies.action_proxy
    seen = variables(steps.observations.take(before, axis=0))[sample.columns]
    blocks = {"w": sample.outcome_proxy, "z": sample.take(z), "a": indicators(steps.actions[sample.rows])}
    blocks["earlier"], habit = np.vstack([seen, variables(z[before])]), indicators(steps.actions[before])
    found = _lean(Covariances(np.vstack([sample.context, habit]), **blocks), sample)
    if not (found and found.evidence):
        return found
    # A curve in the context would look the same. Ruling that out is slower, and seldom needed.
    curved = sample.curved_context(len(before) // (2 * ROWS_PER_VARIABLE))
    return _lean(Covariances(np.vstack([curved, habit]), **blocks), sample)


def _lean(moments: Covariances, sample: Excerpt) -> Breach | None:
    """How far W's excess correlation with the action is beyond the size of Z's."""
    w, z, actions, earlier = (moments.basis(moments[name]) for name in ("w", "z", "a", "earlier"))
    if min(each.shape[1] for each in (w, z, actions, earlier)) < 1 or moments.freedom < ROWS_PER_VARIABLE:
        return None
    # A second dimension, or an error that lasts, would show in what the two steps share.
    both = moments.basis(np.hstack([w, z]))
    shared = np.linalg.svd(moments.covariance(both, earlier), compute_uv=False)
    chance = (np.sqrt(both.shape[1]) + np.sqrt(earlier.shape[1])) / np.sqrt(moments.freedom)
    if shared[1:].max(initial=0) > max(_CLEARLY_REAL * chance, _FAINT * shared[0]):
        return None
    left, strengths, right = np.linalg.svd(moments.covariance(w, z))
    w, z = w @ left[:, 0], z @ right[0]
    past, action = moments.within(w + z, earlier), moments.within(w + z, actions)
    past, action = (each / (np.sqrt(moments.covariance(each, each)) or 1) for each in (past, action))
    if min(strengths[0], *(float(moments.covariance(past, view)) for view in (w, z))) < _STRONG * chance:
        return None
    scores = []
    for view, other in ((w, z), (z, w)):
        # With the past as instrument, the other view takes the hidden state out of both the action and this view.
        slopes = np.array([moments.covariance(action, past), strengths[0]]) / moments.covariance(other, past)
        scores.append(moments.values(action - slopes[0] * other) * moments.values(view - slopes[1] * past))
    gaps = scores[0] - scores[1], scores[0] + scores[1]
    evidence = min(standard_errors(gap.mean() - _LEAST_SIZE, gap, sample.groups) for gap in gaps)
    likeliest = np.argsort(-np.abs(moments.covariance(moments["w"], w)), kind="stable")
    return Breach(evidence, abs(float(scores[0].mean())), tuple(sample.columns[likeliest].tolist()))
