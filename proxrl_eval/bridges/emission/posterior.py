"""The chance of each hidden class at each step, by marginal likelihood.

    p(u, A, W, Z | X, past) = p(u | X, past) p(A | u, X) p(W | u) p(Z | u)

The first two factors are networks, and the last two are tables. The posterior reads nothing after the step's action.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from proxrl_envs._util.arrays import Array, distinct_rows, one_hot, table_sums
from proxrl_eval.bridges.emission.calibration import Calibrated
from proxrl_eval.bridges.emission.readings import Symbols
from proxrl_eval.numerics.network import Network, Schedule, trained
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.reductions import reward_edges
from proxrl_eval.roles.sample import Sample

_PRIOR_WIDTHS, _LOGGING_WIDTHS = (64, 64), (128, 64)
_PASSES, _STEPS, _BATCH = 60, (1500, 12_000), 512  # over the log, and the range of the steps that they may take
_ROUNDS = 2  # the second reads the first's posterior of the previous step
_HELD = 10  # one episode in this many tells when to stop
_CHUNK = 1 << 15
_RATE = 4e-3


def infer(sample: Sample, readings: Symbols, size: int) -> Calibrated:
    """The posterior over `size` classes: networks trained by Adam, and then calibrated."""
    cells, steps, rng = sample.cells, sample.cells.steps, np.random.default_rng(sample.seed)
    context = readings.context.codes[cells.cell]
    contexts = _levels(cells.context[readings.context.first])
    tables = _first_tables(readings, size)
    classes = _normalised(tables[0].T[readings.outcome] * tables[1].T[readings.action])
    fixed, shown = contexts[context], _inputs(sample, contexts[context], classes)
    networks: Sequence[Network] = [
        Network.new([shown.shape[1], *_PRIOR_WIDTHS, size], rng),
        Network.new([fixed.shape[1], *_LOGGING_WIDTHS, size * steps.n_actions], rng),
        *(Network([np.log(table).reshape(1, -1).astype(np.float32)]) for table in tables),
    ]
    seen = (steps.actions, readings.outcome, readings.action)

    def loss(outputs: Sequence[Array], rows: Array) -> tuple[float, list[Array]]:
        prior, each = softmax(outputs[0], 1), np.arange(len(rows))
        factors = [softmax(output.reshape(len(rows), size, -1), 2) for output in outputs[1:]]
        joint = prior * np.prod([f[each, :, symbol[rows]] for f, symbol in zip(factors, seen, strict=True)], 0) + 1e-30
        weights = cells.weights[rows, None].astype(np.float32)
        posterior = weights * _normalised(joint)
        for factor, symbol in zip(factors, seen, strict=True):
            factor[each, :, symbol[rows]] -= 1
            factor *= posterior[..., None]
        slopes = [weights * prior - posterior, *(factor.reshape(len(rows), -1) for factor in factors)]
        return -float((weights[:, 0] * np.log(joint.sum(1))).sum(dtype=np.float64)), slopes

    count = int(np.clip(_PASSES * len(context) // _BATCH, *_STEPS)) // _ROUNDS
    schedule = Schedule(count, _BATCH, _RATE, sparsity=0.0, check=count // 20, patience=8, gain=0.0, held=20_000)
    held = rng.permutation(steps.n_episodes)[steps.episode] % _HELD == 0
    for _ in range(_ROUNDS):
        shown = _inputs(sample, fixed, classes)
        networks = trained(networks, [shown, fixed, fixed[:, :0], fixed[:, :0]], loss, held, schedule, rng)
        prior = softmax(np.concatenate([networks[0](shown[i : i + _CHUNK]) for i in range(0, len(shown), _CHUNK)]), 1)
        logging = softmax(networks[1](contexts).reshape(len(contexts), size, -1).astype(np.float64), 2)
        tables = [softmax(network.layers[0].reshape(size, -1).astype(np.float64), 1) for network in networks[2:]]
        read = tables[0].T[readings.outcome] * tables[1].T[readings.action]
        unread = prior * logging[context, :, steps.actions]
        classes = _normalised(unread * read)
    columns = np.hstack([one_hot(steps.actions, steps.n_actions), fixed, steps.step[:, None] == 0], dtype=np.float32)
    return Calibrated.of(_normalised(unread), columns, seen[1:], cells.weights, tables)


def _normalised(weights: Array) -> Array:
    return np.asarray((weights + 1e-30) / (weights + 1e-30).sum(-1, keepdims=True))


def _levels(columns: Array) -> Array:
    """A column of a few values as indicators, which a network can combine freely; one of many as it is."""
    parts = [np.zeros((len(columns), 0))]
    for column in columns.T:
        codes, first = distinct_rows(column)
        parts.append(one_hot(codes, len(first))[:, int(len(first) <= 2) :] if len(first) <= 8 else column[:, None])
    return z_scores(np.hstack(parts)).astype(np.float32)


def _inputs(sample: Sample, contexts: Array, classes: Array) -> Array:
    """The context, and the previous step's context, posterior, action and reward."""
    steps = sample.cells.steps
    edges = reward_edges(steps.rewards)
    rewards = one_hot(np.searchsorted(edges, steps.rewards), len(edges) + 1)
    actions = one_hot(steps.actions, steps.n_actions)
    earlier = np.roll(np.hstack([contexts, 2 * classes, 2 * actions, 2 * rewards], dtype=np.float32), 1, axis=0)
    earlier[steps.first] = 0
    return np.hstack([contexts, earlier])


def _first_tables(readings: Symbols, size: int) -> list[Array]:
    """Classes start at the outcome proxy's symbols whose action proxies differ most, each with those most like it."""
    shape = int(readings.outcome.max()) + 1, int(readings.action.max()) + 1
    counts = table_sums(readings.outcome * shape[1] + readings.action, None, shape) + 1
    profiles = np.sqrt(_normalised(counts))
    apart, anchors = ((profiles[:, None] - profiles) ** 2).sum(2), [int(counts.sum(1).argmax())]
    while len(anchors) < size:
        anchors.append(int((apart[anchors].min(0) * np.sqrt(counts.sum(1))).argmax()))
    members = one_hot(apart[anchors].argmin(0), size).T + 0.1
    return [_normalised(members * np.sqrt(counts.sum(1))), _normalised((members @ counts) ** 2 / counts.sum(0) ** 1.5)]
