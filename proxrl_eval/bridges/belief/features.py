"""Features of the state: itself, a kernel on the few indices of it that matter, and what a network finds beyond.

The kernel grows like the distance, so that beyond the data a fit goes on with the slope that it had at the edge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval._util import kernel, linear
from proxrl_eval._util.lessons import Lessons
from proxrl_eval._util.network import Network, Schedule, trained
from proxrl_eval.bridges.belief.columns import Columns
from proxrl_eval.bridges.belief.outcomes import Outcomes
from proxrl_eval.bridges.belief.regression import CONSTANT, KERNEL, NETWORK, STATE_KINDS
from proxrl_eval.bridges.belief.state import State

_SAMPLE, _CHUNK = 6000, 4096
_INDICES, _SPHERE = 5, 0.1  # the kernel's inputs; and the share of its metric that favours no direction
_ROUNDING = 0.02  # the squared distance within which the kernel is smooth, where the indices have variance 1
_KERNEL_SIZE, _SHARP_SIZE, _NETWORK_SIZE = 48, 128, 32
_ROWS_A_FEATURE, _MOST_COEFFICIENTS = 10, 1500  # limits on each of those, for a small log and for many actions
_WIDTHS = 64, 32
# Shares of a linear fit's error that the network must remove: to be used at all, and to call for a large kernel.
_CURVED, _SHARP = 0.015, 0.2
_NETWORK_SAY = 2.0  # its weight in the metric, beside 1 for each family of linear directions
_STEP = 0.2  # of the finite difference in the belief
_POLICY_INDICES = 2
_UNREAD = 16  # of each block's features, that also serve the first stage


@dataclass(frozen=True, eq=False)
class Features:
    """
    Attributes:
        values: `(steps, features)`: 1, the state, and then the rest.
        kinds: `(features,)`, which ridge each takes.
        channels: `(1 + k, features, features)`, the maps from a function's coefficients to its own, and to those of
            its slope in each dimension of the belief.
        indices: `(1 + state's columns, indices)`, the belief and the leading indices, with variance 1.
        bent: Whether what follows a step is clearly not linear in the state.
        unread: `(steps, some features)`, the leading curved ones, as they are before the outcome proxy is read.
    """

    values: Array
    kinds: Array
    channels: Array
    indices: Array
    bent: bool
    unread: Array

    @classmethod
    def of(
        cls, columns: Columns, state: State, outcomes: Outcomes, stage: Array, seed: int, learned: Lessons
    ) -> "Features":
        blocks, kinds, channels, indices, bent = learned(lambda: _Design.of(columns, state, outcomes, stage, seed))
        values = _in_chunks(partial(_features, blocks), state.values)
        unread = _in_chunks(partial(_leading_curves, blocks), state.unread[: None if state.sizes[0] else 1])
        return cls(values, kinds, channels, indices, bent, unread)


class _Design(NamedTuple):
    """What `Features` learns. The attributes after the first are its own."""

    blocks: Sequence["_Block"]
    kinds: Array
    channels: Array
    indices: Array
    bent: bool

    @classmethod
    def of(cls, columns: Columns, state: State, outcomes: Outcomes, stage: Array, seed: int) -> "_Design":
        rng, n, n_actions = np.random.default_rng(seed), len(stage), columns.steps.n_actions
        sample, straight = rng.permutation(n)[:_SAMPLE], _with_constant(state.values)
        targets = [(outcomes.rewards, np.ones(n, bool))]
        if outcomes.discount and outcomes.follow.any():
            targets.append((outcomes.onward(straight), outcomes.follow > 0))
        curve = _Curve.of(columns, straight, state.core, targets, stage, rng)
        families = _families(columns, straight[:, np.append(True, state.core)], targets, outcomes)
        projection = _projection(state, sample, families, curve)

        most = min(n // (n_actions * _ROWS_A_FEATURE * (int(stage.max()) + 1)), _MOST_COEFFICIENTS // n_actions)
        size = min(_SHARP_SIZE if curve.gains[1:].max(initial=0) > _SHARP else _KERNEL_SIZE, most)
        shown = state.values[sample]
        centres = shown[: 2 * size] @ projection
        blocks = [_Block.of(KERNEL, partial(_kernel, projection, centres), shown, size, _whitening(centres))]
        if curve.gains.max() > _CURVED:
            blocks.append(_Block.of(NETWORK, partial(_last_layer, curve.network), shown, min(_NETWORK_SIZE, most)))

        kinds = [
            np.array([CONSTANT]),
            np.repeat(STATE_KINDS, state.sizes),
            *(np.full(b.mix.shape[1], b.kind) for b in blocks),
        ]
        beliefs = np.eye(len(projection), dtype=np.float32)[:, : min(state.sizes[0], _POLICY_INDICES)]
        leading = np.hstack([beliefs, projection[:, :_POLICY_INDICES]])
        leading = leading / ((shown @ leading).std(0) + 1e-12)
        channels = _channels(partial(_features, blocks), shown, state.moves.astype(np.float32))
        bent = bool(curve.gains[1:].max(initial=0) > _CURVED)
        return cls(blocks, np.concatenate(kinds).astype(int), channels, np.pad(leading, ((1, 0), (0, 0))), bent)


def _features(blocks: Sequence["_Block"], values: Array) -> Array:
    base = _with_constant(values)
    return np.hstack([base, *(block.raw(values) @ block.mix - base @ block.net for block in blocks)])


def _leading_curves(blocks: Sequence["_Block"], values: Array) -> Array:
    base = _with_constant(values)
    return np.hstack([b.raw(values) @ b.mix[:, :_UNREAD] - base @ b.net[:, :_UNREAD] for b in blocks])


def _in_chunks(function: Callable[[Array], Array], values: Array) -> Array:
    return np.concatenate([function(values[start : start + _CHUNK]) for start in range(0, len(values), _CHUNK)])


def _last_layer(network: Network, values: Array) -> Array:
    return network.activations(values)[-2]


def _with_constant(values: Array) -> Array:
    return np.hstack([np.ones((len(values), 1), np.float32), values])


class _Curve(NamedTuple):
    """A network fitted to what linear fits leave, with an output for each action and target and one that all share."""

    network: Network
    gains: Array  # (targets,), the share of each one's error that it removes on a held-out fold
    actions: Array

    @classmethod
    def of(
        cls,
        columns: Columns,
        straight: Array,
        core: Array,
        targets: Sequence[tuple[Array, Array]],
        stage: Array,
        rng: np.random.Generator,
    ) -> "_Curve":
        actions, n_actions = columns.steps.actions, columns.steps.n_actions
        left = np.zeros((len(actions), len(targets)), np.float32)
        known, group = np.column_stack([rows for _, rows in targets]), stage * n_actions + actions
        for (target, rows), column in zip(targets, left.T, strict=True):
            rest = np.zeros(len(target))
            for members in (np.flatnonzero(rows & (group == each)) for each in np.unique(group[rows])):
                rest[members] = linear.residuals(target[members], straight[members].astype(np.float64))
            column[:] = rest / rest.std() if rest.std() > 1e-5 * np.abs(target).max() else 0

        def errors(outputs: Array, rows: Array) -> Array:
            by_action = outputs.reshape(len(rows), n_actions + 1, -1)
            return np.asarray(
                (by_action[np.arange(len(rows)), actions[rows]] + by_action[:, -1] - left[rows]) * known[rows]
            )

        def loss(outputs: Sequence[Array], rows: Array) -> tuple[float, list[Array]]:
            error = errors(outputs[0], rows)
            return float(np.vdot(error, error)), [_spread(error, actions[rows], n_actions)]

        values, held = straight[:, 1:] * core, np.flatnonzero(columns.fold == 0)
        network = Network.new([values.shape[1], *_WIDTHS, (n_actions + 1) * len(targets)], rng)
        (network,) = trained([network], [values], loss, columns.fold == 0, Schedule(), rng)
        before, after = (left[held] ** 2).sum(0), (errors(network(values[held]), held) ** 2).sum(0)
        network.layers[0][:-1] *= core[:, None]
        return cls(network, (before - after) / (before + np.sqrt(len(held))), actions)

    def gradients(self, values: Array, rows: Array) -> Array:
        """`(rows * targets, columns)`, of each target's fit in the state."""
        n_actions, activations = (
            self.network.layers[-1].shape[1] // len(self.gains) - 1,
            self.network.activations(values[rows]),
        )
        each = (np.tile(unit, (len(rows), 1)) for unit in np.diag(self.gains > _CURVED).astype(np.float32))
        slopes = (self.network.backward(activations, _spread(unit, self.actions[rows], n_actions))[0] for unit in each)
        return np.concatenate([slope @ self.network.layers[0][:-1].T for slope in slopes])


def _spread(slopes: Array, actions: Array, n_actions: int) -> Array:
    """`(rows, targets)` as the gradient in the network's outputs."""
    spread = np.zeros((len(slopes), n_actions + 1, slopes.shape[1]), np.float32)
    spread[np.arange(len(slopes)), actions] = spread[:, -1] = slopes
    return spread.reshape(len(slopes), -1)


def _families(columns: Columns, core: Array, targets: Sequence[tuple[Array, Array]], outcomes: Outcomes) -> Array:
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
        logged = [rows for rows in ((taken > 0) & known for taken in columns.actions.T) if rows.any()]
        families.append(np.hstack([directions(target, rows) for rows in logged]))
    if columns.steps.outline.terminates:
        families.append(directions(1.0 * outcomes.went_on, outcomes.follow > 0))
    return np.hstack([family / np.sqrt(family.shape[1]) for family in families])


def _projection(state: State, sample: Array, directions: Array, curve: _Curve) -> Array:
    """`(state's columns, indices)`, each index scaled by how much it matters. Their variances sum to 1."""
    spread = linear.covariance(state.values[sample][:, state.core].astype(np.float64))
    white = linear.whitener(spread, scale=1e6)
    root = spread @ white
    straight, gradients = root.T @ directions, curve.gradients(state.values, sample)[:, state.core] @ root
    metric = straight @ straight.T + _SPHERE * np.eye(len(straight)) / max(len(straight), 1)
    metric += _NETWORK_SAY * gradients.T @ gradients / (np.vdot(gradients, gradients) or 1.0)
    sizes, axes = (each[..., ::-1][..., :_INDICES] for each in np.linalg.eigh(metric))
    projection = np.zeros((len(state.core), len(sizes)), np.float32)
    projection[state.core] = white @ axes * np.sqrt(sizes / sizes.sum())
    return projection


def _kernel(projection: Array, centres: Array, values: Array) -> Array:
    return _between(values @ projection, centres)


def _between(points: Array, centres: Array) -> Array:
    """The multiquadric, made positive definite by anchoring it at the origin."""
    near = [np.sqrt(np.einsum("ij,ij->i", each, each) + _ROUNDING) for each in (points, centres)]
    apart = np.sqrt(kernel.squared_distances(points, centres) + _ROUNDING)
    return np.asarray(near[0][:, None] + (near[1] - _ROUNDING**0.5) - apart)


def _whitening(centres: Array) -> Array:
    """Nystrom's, short of the directions that single precision cannot hold."""
    sizes, axes = np.linalg.eigh(_between(centres.astype(np.float64), centres.astype(np.float64)))
    kept = sizes > 1e-7 * sizes.max(initial=0)
    return np.asarray(axes[:, kept] / np.sqrt(sizes[kept]))


class _Block(NamedTuple):
    """The leading components of some raw features, net of what is linear in the state. Their variances sum to 1."""

    kind: int
    raw: Callable[[Array], Array]
    mix: Array
    net: Array

    @classmethod
    def of(
        cls, kind: int, raw: Callable[[Array], Array], shown: Array, size: int, white: Array | None = None
    ) -> "_Block":
        values, base = raw(shown).astype(np.float64), _with_constant(shown).astype(np.float64)
        white = np.eye(values.shape[1]) if white is None else white
        net = linear.slopes(values @ white, base)
        sizes, axes = (each[..., ::-1] for each in np.linalg.eigh(linear.covariance(values @ white - base @ net)))
        axes = axes[:, sizes > 1e-8][:, :size] / np.sqrt(max(sizes.sum(), 1e-8))
        return cls(kind, raw, (white @ axes).astype(np.float32), (net @ axes).astype(np.float32))


def _channels(features: Callable[[Array], Array], shown: Array, moves: Array) -> Array:
    """A feature's slope lies nearly in the span of the features, so it is regressed on them once."""
    values = features(shown).astype(np.float64)
    inverse = np.linalg.solve(values.T @ values + 1e-3 * np.eye(values.shape[1]), values.T)
    slopes = ((features(shown + _STEP * move) - features(shown - _STEP * move)) / (2 * _STEP) for move in moves)
    return np.array([np.eye(values.shape[1]), *(inverse @ slope for slope in slopes)])
