"""Whether the outcome proxy's error carries over from the previous step, when that step is the action proxy.

The earlier reading, action and reward all forecast the state, and one value bridge must serve them all. A carried error
lets the earlier reading forecast W but not the reward, so it asks for a flatter bridge than the other two do. An error
that some combination of the columns is free of, like a further hidden dimension, leaves a bridge and does no harm.
"""

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.steps import Steps
from proxrl_eval.roles.assumptions.breach import Breach, standard_errors
from proxrl_eval.roles.assumptions.covariances import Covariances
from proxrl_eval.roles.assumptions.excerpt import ROWS_PER_VARIABLE, Excerpt, clipped, indicators, products, variables
from proxrl_eval.roles.reductions import Proxies

_LEAST_SIZE, _FEW_LEVELS = 0.05, 16
_MOST_STEPS = 8  # that are taken apart; later ones stay together
_SURVIVES = 0.5  # the share of a pooled misfit that a real one keeps when they are


def error_carries_over(steps: Steps, proxies: Proxies) -> Breach:
    """The evidence that W's error is correlated with its last one.

    The size is the share of the reward's forecast, in standard deviations, that no value bridge reproduces.
    """
    if not _is_previous_step(steps, proxies):
        return Breach()
    sample = Excerpt.of(steps, proxies, steps.prior_actions is not None and steps.prior_rewards is not None)
    if sample is None:
        return Breach()
    actions = indicators(_earlier(sample, steps.actions, steps.prior_actions))
    rewards = clipped(variables(_earlier(sample, steps.rewards, steps.prior_rewards)))
    blocks = {
        "w": _with_levels(sample.outcome_proxy),
        "earlier": _with_levels(variables(proxies.action_proxy.take(sample.rows, axis=0)[:, sample.columns])),
        "clean": np.vstack([actions, rewards, products(actions, rewards)]),
        "reward": sample.take(steps.rewards),
    }
    taken = steps.actions[sample.rows]
    pooled = _misfit(sample, blocks, taken) or Breach()
    if not pooled.evidence:
        return pooled
    # Steps that differ would look the same, so they are taken apart where the log is large enough.
    apart = _misfit(sample, blocks, taken + steps.n_actions * np.minimum(sample.step, _MOST_STEPS))
    return pooled if apart is None or apart.size > _SURVIVES * pooled.size else apart


def _with_levels(block: Array) -> Array:
    """A variable with a few values may be a category's code, so it also gets an indicator for each but two."""
    few = (each for each in block if 2 < len(np.unique(each[:1000])) <= _FEW_LEVELS)
    return np.vstack([block, *(indicators(np.unique(each, return_inverse=True)[1])[1:] for each in few)])


def _is_previous_step(steps: Steps, proxies: Proxies) -> bool:
    later = steps.first[steps.lengths > 1][:100] + 1
    if not len(later):
        prior = steps.prior_observations
        return prior is not None and np.array_equal(proxies.action_proxy, as_columns(prior))
    return np.array_equal(proxies.action_proxy[later], as_columns(steps.observations[later - 1]))


def _earlier(sample: Excerpt, values: Array, prior: Array | None) -> Array:
    earlier = values[sample.rows - 1]
    return earlier if prior is None else np.where(sample.step > 0, earlier, prior[sample.episode])


def _misfit(sample: Excerpt, blocks: dict[str, Array], group: Array) -> Breach | None:
    """With a bridge for each group of rows. `None` when most rows are in groups too small to test."""
    known, n, sizes = _with_levels(sample.context), len(sample.rows), np.bincount(group)
    least_rows = ROWS_PER_VARIABLE * (len(known) + sum(map(len, blocks.values())))
    if 2 * sizes[sizes >= least_rows].sum() < n:
        return None
    scores, forecast, chance = np.zeros(n), 0.0, 0.0
    for each in np.flatnonzero(sizes >= least_rows):
        rows = np.flatnonzero(group == each)
        moments = Covariances(known.take(rows, 1), **{name: block.take(rows, 1) for name, block in blocks.items()})
        w, reward = moments.basis(moments["w"]), moments["reward"][:, 0]
        z = moments.basis(np.hstack([moments["earlier"], moments["clean"]]))
        if z.shape[1] <= w.shape[1]:
            continue
        wanted = moments.covariance(z, reward)
        rest = reward - w @ np.linalg.lstsq(moments.covariance(z, w), wanted, rcond=None)[0]
        miss = moments.within(rest, z)
        scores[rows] = moments.values(rest) * moments.values(miss)
        forecast += len(rows) / n * float(wanted @ wanted)
        chance += (z.shape[1] - w.shape[1]) * float(moments.covariance(rest, rest)) / n
    missed = float(scores.mean())
    if missed <= max(chance, 1e-10):
        return Breach()
    size = np.sqrt((missed - chance) / forecast)
    excess = np.sqrt(missed - chance) - _LEAST_SIZE * np.sqrt(forecast)
    evidence = standard_errors(excess * np.sqrt(missed), scores, sample.groups)
    return Breach(evidence, float(size), tuple(sample.columns.tolist()))
