"""Whether the decision-maker read an outcome proxy.

The action proxy forecasts the part of W that is hidden state. What it cannot forecast is error, and an error predicts
the logged action only if someone saw it.
"""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps
from proxrl_eval.roles.assumptions.breach import Breach, standard_errors
from proxrl_eval.roles.assumptions.covariances import Covariances
from proxrl_eval.roles.assumptions.excerpt import ROWS_PER_VARIABLE, Excerpt, clipped, indicators, products, variables
from proxrl_eval.roles.reductions import Proxies

_LEAST_SIZE = 0.03  # a partial correlation; a smaller one comes of any slight misfit
_FAINT_STATE = 2.0  # how many times more plainly a hidden dimension may show in the action than in the action proxy
_ROUNDING = 1e-8  # of a column's variance
_CLEARLY_REAL = 1.5  # times the correlation that chance gives
_MOST_LEADING = 3  # forecasts of the hidden state whose products are taken
_AS_LIKELY = 0.8  # of the best column's share of the effect


class _Finding(NamedTuple):
    evidence: float
    size: float
    error: Array  # a basis of the part of W that the action proxy does not forecast
    action: Array  # the contrast of actions that this part predicts
    forecasts: Array  # of the other part, from the action proxy


def proxy_was_read(steps: Steps, proxies: Proxies) -> Breach:
    """The evidence that the error in an outcome proxy sways the logged action. Its size is a partial correlation."""
    sample = Excerpt.of(steps, proxies, proxies.first_step)
    if sample is None or len(sample.columns) < 2:
        return Breach()
    categories = [indicators(codes[sample.rows]) for codes in proxies.categories]
    blocks = {
        "w": sample.outcome_proxy,
        "z": np.vstack([sample.take(proxies.action_proxy), *categories]),
        "a": indicators(steps.actions[sample.rows]),
    }
    moments = Covariances(sample.context, **blocks)
    if (straight := _strongest(moments, moments.freedom, sample.groups)) is None:
        return Breach()
    # A curve in the context or in the state would look the same. Ruling that out is slower, and seldom needed.
    leading = clipped(moments.values(straight.forecasts[:, :_MOST_LEADING]))
    moments, freedom = _curved(sample, blocks, leading, categories[:1])
    if (found := _strongest(moments, freedom, sample.groups)) is None:
        return Breach()
    return Breach(found.evidence, found.size, tuple(sample.columns[_culprits(moments, found)].tolist()))


def _curved(sample: Excerpt, blocks: dict[str, Array], leading: Array, codes: list[Array]) -> tuple[Covariances, int]:
    """The moments, and their degrees of freedom, when W may be curved in the context and in the hidden state."""
    w, cells = blocks["w"], sample.cells
    # A column that is worked out from a reading and the context has a slope that varies with its usual level.
    if cells is None:
        plain = Covariances(sample.context, w=w)
        usual = w - plain.values(plain["w"])
    else:
        usual = _cell_means(w, cells)
    # Where the context explains nothing, what is left is rounding, which would hand W itself to the action proxy.
    usual = clipped(variables(usual[usual.var(1) > _ROUNDING][: 2 * _MOST_LEADING].T))
    factors = np.vstack([leading, usual, *codes])
    blocks = blocks | {"z": np.vstack([blocks["z"], np.tanh(2 * leading), products(leading, factors)])}
    if cells is None:
        moments = Covariances(sample.curved_context(len(sample.rows) // (2 * ROWS_PER_VARIABLE)), **blocks)
        return moments, moments.freedom
    moments = Covariances(w[:0], **{name: block - _cell_means(block, cells) for name, block in blocks.items()})
    return moments, moments.freedom - int(cells.max())


def _strongest(moments: Covariances, freedom: int, groups: Array) -> _Finding | None:
    """The most evidence under any number of hidden dimensions. Too small a number is harmless: see `_FAINT_STATE`."""
    w, z, a = (moments.basis(moments[name]) for name in "wza")
    if min(w.shape[1] - 1, z.shape[1], a.shape[1]) < 1 or freedom < ROWS_PER_VARIABLE * z.shape[1]:
        return None
    left, strengths, right = np.linalg.svd(moments.covariance(w, z))
    w, z, best = w @ left, z @ right.T, None
    chance = (np.sqrt(w.shape[1]) + np.sqrt(z.shape[1])) / np.sqrt(freedom)
    for hidden in range(1, min(w.shape[1] - 1, np.count_nonzero(strengths > chance)) + 1):
        if hidden < min(w.shape[1] - 1, len(strengths)) and strengths[hidden] > _CLEARLY_REAL * chance:
            continue  # the next direction is state too, and the action may show it far more plainly
        left, sizes, right = np.linalg.svd(moments.covariance(w[:, hidden:], a))
        error, action, spare = w[:, hidden:] @ left[:, 0], a @ right[0], z.shape[1] - hidden
        # The most that the action proxy may know of this error, were it a faint dimension of the state.
        known = max(np.sum(moments.covariance(z, error) ** 2) - spare / freedom, 0) + np.sqrt(2 * spare) / freedom
        choices = w.shape[1] - hidden + a.shape[1] - 2  # the best of many contrasts is large by chance
        excess = sizes[0] - max(_LEAST_SIZE, _FAINT_STATE * np.sqrt(known)) - np.sqrt(choices / freedom)
        if excess <= 0:
            continue
        # Taking the state's share out of the action accounts for the error's direction being an estimate.
        rest = action - z[:, :hidden] @ (moments.covariance(w[:, :hidden], action) / strengths[:hidden])
        evidence = standard_errors(excess, moments.values(error) * moments.values(rest), groups)
        if evidence > (best.evidence if best else 0):
            best = _Finding(evidence, float(sizes[0]), w[:, hidden:], action, z[:, :hidden])
    return best


def _culprits(moments: Covariances, found: _Finding) -> Array:
    """The places in W of the columns whose reading would explain a finding, the likeliest first."""
    columns = moments["w"]
    errors, effect = moments.covariance(columns, found.error), moments.covariance(found.error, found.action)
    lengths = np.linalg.norm(errors, axis=1)
    shares = errors @ effect / np.where(lengths > 1e-6, lengths, np.inf)
    likely = np.flatnonzero(np.abs(shares) >= _AS_LIKELY * np.abs(shares).max())
    # Among equals, a column is likelier read for what it says of the state than for the opposite.
    usual = moments.covariance(moments.without(columns, found.error), found.action)
    return np.asarray(likely[np.lexsort((-np.abs(usual[likely]), (shares * usual)[likely] <= 0))])


def _cell_means(block: Array, cells: Array) -> Array:
    """Each variable's mean in the cell of each row."""
    counts = np.maximum(np.bincount(cells), 1)
    return np.array([(np.bincount(cells, variable) / counts)[cells] for variable in block]).reshape(block.shape)
