"""Features of the state: itself, a kernel on the few indices of it that matter, and what a network finds beyond."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.decisions import Record
from proxrl_eval.features.columns import StepColumns
from proxrl_eval.features.flexible import WIDTHS
from proxrl_eval.features.state import StateMap
from proxrl_eval.numerics import kernels, linear, ridge
from proxrl_eval.numerics.network import Network, Schedule, trained

CONSTANT, BELIEF, PROXY, CONTEXT, KERNEL, NETWORK, POLICY = range(7)  # the kinds of feature

_SAMPLE, _CHUNK = 6000, 4096
_INDICES, _SPHERE = 5, 0.1  # the kernel's inputs; and the share of its metric that favours no direction
_KERNEL_SIZE, _NETWORK_SIZE = 48, 32
_ROWS_A_FEATURE, _MOST_COEFFICIENTS = 10, 1500  # limits on each of those, for a small log and for many actions
_CURVED = 0.015  # the share of a linear fit's error that the network must remove to be used
_SHARP, _SHARP_SIZE = 0.2, 128  # where it removes this much of what follows, as near a fall, the kernel is larger
_NETWORK_SAY = 2.0  # its weight in the metric, beside 1 for each family of linear directions
_STEP = 0.2  # of the finite difference in the belief
_POLICY_INDICES = 2

Targets = Sequence[tuple[Array, Array]]  # outcomes `(steps,)`, each with a mask of the steps that show it


class LoggingValue(NamedTuple):
    """The logging policy's value, up to a factor, by least-squares temporal differences (Bradtke and Barto, 1996).

    It depends on no target, so features and ridges are chosen on it.
    """

    slopes: Array

    @classmethod
    def fit(cls, features: Array, columns: StepColumns) -> "LoggingValue":
        gram, moments = np.zeros((features.shape[1],) * 2), np.zeros(features.shape[1])
        weights, onward = columns.weights * columns.censoring, columns.discount * columns.went_on
        for start in range(0, len(features), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(features)))
            here, ahead = features[rows].astype(np.float64), features.take(rows + 1, axis=0, mode="clip")
            weighted = here.T * weights[rows]
            gram += weighted @ (here - onward[rows, None] * ahead)
            moments += weighted @ columns.steps.rewards[rows]
        slopes = ridge.solve(gram, 1, moments)
        return cls(np.asarray(slopes / (np.abs(slopes).max() or 1.0), np.float32))

    def transform(self, features: Array, columns: StepColumns) -> Array:
        """`(steps,)`, at the step after each; 0 where there is none."""
        return np.asarray(np.roll(features @ self.slopes, -1) * columns.went_on, np.float64)


class Components(NamedTuple):
    """The leading principal components of some raw features, net of what is linear in the state."""

    kind: int
    raw: Callable[[Array], Array]
    mix: Array
    net: Array

    @classmethod
    def fit(cls, kind: int, raw: Callable[[Array], Array], white: Array, state: Array, size: int) -> "Components":
        """Of `raw(state) @ white`. Their variances sum to 1 at most."""
        values, base = raw(state) @ white, linear.with_constant(state).astype(np.float64)
        spread = linear.covariance(values - base @ (net := linear.slopes(values, base)))
        axes = linear.principal(spread, size, 1e-8)[1] / np.sqrt(max(np.trace(spread), 1e-8))
        return cls(kind, raw, (white @ axes).astype(np.float32), (net @ axes).astype(np.float32))


class Expansion(NamedTuple):
    """From the state to its features: 1, the state, and then the `components`.

    Attributes:
        kinds: `(features,)`, which ridge each takes.
        channels: `(1 + k, features, features)`, the maps from a function's coefficients to its own, and to those of
            its slope in each dimension of the belief.
        indices: `(1 + state's columns, indices)`, the belief and the leading indices, with variance 1.
        bend: The share of a linear fit's error in what follows a step that is curvature; 0 unless that is clear.
    """

    components: Sequence[Components]
    kinds: Array
    channels: Array
    indices: Array
    bend: float

    @classmethod
    def fit(cls, columns: StepColumns, layout: StateMap, state: Array, stage: Array, record: Record) -> "Expansion":
        """`layout` is the map that made the `state`, and `stage` `(steps,)` says where each step is fitted."""
        rng, n_actions = np.random.default_rng(columns.seed), columns.steps.n_actions
        sample, straight = rng.permutation(np.flatnonzero(columns.weights))[:_SAMPLE], linear.with_constant(state)
        targets = [(columns.steps.rewards, columns.weights > 0)]
        if columns.discount and (followed := columns.weights * columns.censoring > 0).any():
            targets.append((LoggingValue.fit(straight, columns).transform(straight, columns), followed))
        curve = _Bend.fit(columns, straight, layout.core, targets, stage)
        families = _families(columns, straight[:, np.append(True, layout.core)], targets)
        projection, shown = _projection(state, layout.core, sample, families, curve), state[sample]

        rows_each = int(columns.weights.sum()) // (n_actions * (int(stage.max()) + 1))
        most = min(rows_each // _ROWS_A_FEATURE, _MOST_COEFFICIENTS // n_actions)
        size = min(_SHARP_SIZE if curve.gains[1:].max(initial=0) > _SHARP else _KERNEL_SIZE, most)
        nystrom = kernels.Nystrom.fit(kernels.multiquadric, shown[: 2 * size] @ projection)
        parts = [Components.fit(KERNEL, partial(_kernel, projection, nystrom.landmarks), nystrom.mix, shown, size)]
        name = "share of a linear fit's error that a network removes"
        if record.exceeds(name, curve.gains.max(), _CURVED, "its features are added", "it is not used"):
            raw = partial(_last_layer, curve.network)
            parts.append(Components.fit(NETWORK, raw, np.eye(WIDTHS[-1]), shown, min(_NETWORK_SIZE, most)))

        sizes = 1, *layout.sizes, *(part.mix.shape[1] for part in parts)
        beliefs = np.eye(len(projection), dtype=np.float32)[:, : min(layout.sizes[0], _POLICY_INDICES)]
        leading = np.hstack([beliefs, projection[:, :_POLICY_INDICES]])
        leading = np.pad(leading / ((shown @ leading).std(0) + 1e-12), ((1, 0), (0, 0)))
        channels = _channels(partial(_features, parts), shown, layout.moves.astype(np.float32))
        bend = float(np.max(curve.gains[1:] * (curve.gains[1:] > _CURVED), initial=0))
        return cls(parts, np.repeat(range(len(sizes)), sizes), channels, leading, bend)

    def leading(self, state: Array, size: int) -> Array:
        """`(steps, columns)`, the first `size` features of each of the `components`."""
        parts = [part._replace(mix=part.mix[:, :size], net=part.net[:, :size]) for part in self.components]
        return self._replace(components=parts).transform(state)[:, len(self.indices) :]

    def transform(self, state: Array) -> Array:
        """`(steps, features)`."""
        return np.concatenate([_features(self.components, state[i : i + _CHUNK]) for i in range(0, len(state), _CHUNK)])


def _features(parts: Sequence[Components], state: Array) -> Array:
    base = linear.with_constant(state)
    return np.hstack([base, *(part.raw(state) @ part.mix - base @ part.net for part in parts)])


def _kernel(projection: Array, landmarks: Array, state: Array) -> Array:
    return kernels.multiquadric(state @ projection, landmarks)


def _last_layer(network: Network, state: Array) -> Array:
    return network.activations(state)[-2]


class _Bend(NamedTuple):
    """A network fitted to what linear fits leave, with an output for each action and target and one that all share."""

    network: Network
    gains: Array  # (targets,), the share of each one's error that it removes on a held-out fold
    actions: Array

    @classmethod
    def fit(cls, columns: StepColumns, straight: Array, core: Array, targets: Targets, stage: Array) -> "_Bend":
        actions, n_actions, rng = columns.steps.choices, columns.steps.n_actions, np.random.default_rng(columns.seed)
        left, known = np.zeros((len(actions), len(targets)), np.float32), np.column_stack([rows for _, rows in targets])
        for (target, rows), column in zip(targets, left.T, strict=True):
            group = np.where(rows, stage * n_actions + actions, -1)
            rest = rows * linear.residuals_by_group(target, columns.with_amounts(straight), group)
            column[:] = rest / rest.std() if rest.std() > 1e-5 * np.abs(target).max() else 0

        def errors(outputs: Array, rows: Array) -> Array:
            by_action = outputs.reshape(len(rows), n_actions + 1, -1)
            fitted = by_action[np.arange(len(rows)), actions[rows]] + by_action[:, -1]
            return np.asarray((fitted - left[rows]) * known[rows])

        def loss(outputs: Sequence[Array], rows: Array) -> tuple[float, list[Array]]:
            error = errors(outputs[0], rows)
            return float(np.vdot(error, error)), [_spread(error, actions[rows], n_actions)]

        values, held = straight[:, 1:] * core, np.flatnonzero(columns.fold == 0)
        network = Network.new([values.shape[1], *WIDTHS, (n_actions + 1) * len(targets)], rng)
        (network,) = trained([network], [values], loss, columns.fold == 0, Schedule(), rng)
        before, after = (left[held] ** 2).sum(0), (errors(network(values[held]), held) ** 2).sum(0)
        network.layers[0][:-1] *= core[:, None]
        return cls(network, (before - after) / (before + np.sqrt(len(held))), actions)

    def gradients(self, state: Array, rows: Array) -> Array:
        """`(rows * targets, columns)`, of each target's fit in the state."""
        n_actions = self.network.layers[-1].shape[1] // len(self.gains) - 1
        activations = self.network.activations(state[rows])
        each = (np.tile(unit, (len(rows), 1)) for unit in np.diag(self.gains > _CURVED).astype(np.float32))
        slopes = (self.network.backward(activations, _spread(unit, self.actions[rows], n_actions))[0] for unit in each)
        return np.concatenate([slope @ self.network.layers[0][:-1].T for slope in slopes])


def _spread(slopes: Array, actions: Array, n_actions: int) -> Array:
    """`(rows, targets)` as the gradient in the network's outputs."""
    spread = np.zeros((len(slopes), n_actions + 1, slopes.shape[1]), np.float32)
    spread[np.arange(len(slopes)), actions] = spread[:, -1] = slopes
    return spread.reshape(len(slopes), -1)


def _families(columns: StepColumns, core: Array, targets: Targets) -> Array:
    """`(core columns, directions)` in which the outcomes, the logged action and the chance of going on change."""

    def directions(outcome: Array, rows: Array) -> Array:
        """With variance 1 when clearly real, and 0 when noise."""
        inputs, outcome = core[rows].astype(np.float64), outcome[rows].reshape(rows.sum(), -1)
        slopes = linear.slopes(outcome, inputs)
        signal = (inputs @ slopes).var(0)
        noise = 2 * core.shape[1] / len(inputs) * (outcome.var(0) - signal)
        real = np.where(signal > 1e-10 * (outcome**2).mean(0), np.maximum(signal - noise, 0), 0)
        return np.asarray(slopes[1:] * np.sqrt(real) / (signal + 1e-300))

    families = [directions(columns.actions, targets[0][1])]
    for target, known in targets:
        logged = [rows for rows in ((taken > 0) & known for taken in columns.groups.T) if rows.any()]
        families.append(np.hstack([directions(target, rows) for rows in logged]))
        if doses := columns.steps.doses:  # those in which the dose's effect changes
            left = linear.residuals(np.column_stack([target, columns.amounts[:, : doses.size]]), core)
            families.append(directions(left[:, :1] * left[:, 1:], known))
    if columns.steps.outline.terminates and len(targets) > 1:
        families.append(directions(1.0 * columns.went_on, targets[1][1]))
    return np.hstack([family / np.sqrt(family.shape[1]) for family in families])


def _projection(state: Array, core: Array, sample: Array, directions: Array, curve: _Bend) -> Array:
    """`(state's columns, indices)`, each index scaled by how much it matters. Their variances sum to 1."""
    spread = linear.covariance(state[sample][:, core])
    white = linear.whitener(spread, scale=1e6)
    root = spread @ white
    straight, gradients = root.T @ directions, curve.gradients(state, sample)[:, core] @ root
    metric = straight @ straight.T + _SPHERE * np.eye(len(straight)) / max(len(straight), 1)
    metric += _NETWORK_SAY * gradients.T @ gradients / (np.vdot(gradients, gradients) or 1.0)
    sizes, axes = linear.principal(metric, _INDICES)
    projection = np.zeros((len(core), len(sizes)), np.float32)
    projection[core] = white @ axes * np.sqrt(sizes / sizes.sum())
    return projection


def _channels(features: Callable[[Array], Array], shown: Array, moves: Array) -> Array:
    """A feature's slope lies nearly in the span of the features, so it is regressed on them once."""
    values = features(shown).astype(np.float64)
    inverse = ridge.solve(linear.gram(values), 1e-3, values.T)
    slopes = ((features(shown + _STEP * move) - features(shown - _STEP * move)) / (2 * _STEP) for move in moves)
    return np.array([np.eye(values.shape[1]), *(inverse @ slope for slope in slopes)])
