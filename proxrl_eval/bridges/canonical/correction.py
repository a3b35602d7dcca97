"""The proximal correction to the ordinary fit, by canonical correlation.

In each block (a group of contexts, and an action) the cross moments of Z and W are whitened on both sides.
Their singular values `s` are the canonical correlations of the proxies, and `s / (s^2 + ridge)` inverts
them stably. The value bridge applies that map, and the weight bridge its transpose.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array, table_sums
from proxrl_eval.bridges.canonical.proxies import ProxyBasis
from proxrl_eval.results.diagnostics import CLEAR, REAL, Strength

RIDGE = 2.0  # over the block's effective sample size
_CHUNK = 1 << 15
_MAX_INFLATION = 0.1  # beyond it the block is too thin for the first-order correction to hold
_LEAST_NOISE = 0.01  # a correlation of this size counts as weak however large the log
# Where `_gate` is half shut: in noise levels, for smooth features and for tables; and at most, as a correlation.
_SMOOTH_EDGE, _TABLE_EDGE, _MAX_EDGE = 1.2, 0.85, 0.5
_FEW_DIRECTIONS = 5  # a table with no more than these is not gated at all
_STEEPNESS = 8  # nearly a step, but one that noise cannot flip between folds


@dataclass(frozen=True, eq=False)
class Instruments:
    """Rows of `(Z, cell, action)`, laid out once for many solves with different weights."""

    basis: ProxyBasis
    proxy: Array
    cell: Array
    action: Array

    @property
    def n_blocks(self) -> int:
        return self.basis.n_groups * self.basis.n_actions

    @cached_property
    def block(self) -> Array:
        return np.asarray(self.basis.group[self.cell] * self.basis.n_actions + self.action)

    @cached_property
    def design(self) -> Any:
        return self.basis.action_proxy.design(self.proxy, self.block, self.n_blocks)

    @cached_property
    def transposed(self) -> tuple[Any, Any]:
        """Of both sides' designs; making a sparse view costs as much as using it."""
        return self.design.T, self.basis.outcome_design.T

    @cached_property
    def _entry(self) -> Array:
        action_side, outcome_side = self.basis.action_proxy, self.basis.outcome_proxy
        row = self.block * action_side.size + action_side.codes[self.proxy]
        return np.asarray(row * outcome_side.size + outcome_side.codes[self.cell])

    def correction(self, weights: Array, squares: Array) -> "Correction":
        """Factor the moments. `weights` may be negative; `squares` sums their squares over each row's steps."""
        cross, action_gram, outcome_gram = self._moments(weights)
        total, total_squares = (np.bincount(self.block, x, self.n_blocks) for x in (np.abs(weights), squares))
        effective = np.maximum(total**2 / np.maximum(total_squares, 1e-300), 1)
        action_white, action_rank = _whitener(action_gram, total / effective)
        outcome_white, outcome_rank = _whitener(outcome_gram, total / effective)
        whitened = _times(outcome_white, _times(action_white, cross).mT).mT
        left, singular, right = np.linalg.svd(whitened, full_matrices=False)
        noise = np.sqrt(np.maximum([action_rank - 1, outcome_rank - 1], 0) / effective).sum(0)
        # Each direction of Z adds about 1 / n of noise to every squared correlation. Left in, it would pull the
        # fit towards the ordinary one, as many weak instruments do.
        inflation = (np.maximum(action_rank - 1, 0) / effective)[:, None].clip(max=_MAX_INFLATION)
        signal = np.hypot(singular**2 - inflation, inflation)
        gain = singular / (signal + (self.basis.ridge or RIDGE) / effective[:, None])
        gain *= _gate(singular, noise, outcome_rank, smooth=self.basis.outcome_proxy.table is not None)
        if self.basis.ridge == 0:
            gain = (singular > 1e-9) / np.maximum(singular, 1e-9)
        inverse = _times(outcome_white, right.mT * gain[:, None]) @ _times(action_white, left).mT
        return Correction(self, inverse, singular[:, 1:], noise, outcome_rank > 1)

    def _moments(self, weights: Array) -> tuple[Array, Array, Array]:
        """Cross moments, and each side's Gram matrix under the absolute weights (its diagonal, for indicators)."""
        action_side, outcome_side = self.basis.action_proxy, self.basis.outcome_proxy
        shape = (self.n_blocks, action_side.size, outcome_side.size)
        if action_side.table is None and outcome_side.table is None:
            cross, mass = (table_sums(self._entry, each, shape) for each in (weights, np.abs(weights)))
            return cross, mass.sum(2), mass.sum(1)
        cross, (action_gram, outcome_gram) = np.zeros(shape), (np.zeros((shape[0], n, n)) for n in shape[1:])
        used = np.flatnonzero(weights)
        used = used[np.argsort(self.block[used], kind="stable")]
        for block, members in enumerate(np.split(used, np.bincount(self.block[used]).cumsum()[:-1])):
            for start in range(0, len(members), _CHUNK):
                rows = members[start : start + _CHUNK]
                root = np.sqrt(np.abs(weights[rows, None]))
                action_rows = root * action_side.rows(self.proxy[rows])
                outcome_rows = root * outcome_side.rows(self.cell[rows])
                cross[block] += action_rows.T @ (np.sign(weights[rows, None]) * outcome_rows)
                action_gram[block] += action_rows.T @ action_rows
                outcome_gram[block] += outcome_rows.T @ outcome_rows
        return cross, action_gram, outcome_gram


@dataclass(frozen=True, eq=False)
class Correction:
    instruments: Instruments
    inverse: Array  # (blocks, features of W, features of Z)
    correlations: Array  # (blocks, directions), after the trivial one
    noise: Array  # (blocks,), what noise alone would reach
    varies: Array  # (blocks,), whether W takes more than one value, so that there is something to resolve

    def strength(self, used: Array) -> Strength:
        """Where the target goes; `used` is its visits, `(cells, actions)`."""
        # Weak: nothing stands out of the noise, or some direction does, but too little to be inverted reliably.
        ratios = self.correlations / np.maximum(self.noise, _LEAST_NOISE)[:, None]
        weak = (ratios.max(1, initial=0) < CLEAR) | ((ratios > REAL) & (ratios < CLEAR)).any(1)
        return Strength(self.correlations, self.noise, weak, self.instruments.basis.by_block(used) * self.varies)

    def value_bridge(self, residuals: Array) -> Array:
        """The function c of (cell, action) with E[c - residual | Z, X, A] = 0, from weighted sums by row."""
        basis = self.instruments.basis
        moments = (self.instruments.transposed[0] @ residuals).reshape(len(self.inverse), -1, 1)
        coefficients = (self.inverse @ moments).reshape(basis.n_groups, basis.n_actions, -1)
        return np.asarray(basis.outcome_design @ coefficients.mT.reshape(-1, basis.n_actions))

    def weight_bridge(self, visits: Array) -> Array:
        """Each row's weight, under which every action is taken at `visits` of the cells."""
        basis = self.instruments.basis
        moments = (self.instruments.transposed[1] @ visits).reshape(basis.n_groups, 1, -1).repeat(basis.n_actions, 0)
        return np.asarray(self.instruments.design @ (moments @ self.inverse).ravel())


def _gate(singular: Array, noise: Array, rank: Array, smooth: bool) -> Array:
    """Fade out directions inside the noise, when W has many, as smooth features always do.

    Each would add variance, and a rich W has far more directions than there are hidden states. With few
    directions a weak one is more likely real, and dropping it would leave a bias that no interval shows.
    """
    levels = _SMOOTH_EDGE if smooth else _TABLE_EDGE * np.maximum(1 - _FEW_DIRECTIONS / np.maximum(rank, 1), 0)
    signal, edge = singular**_STEEPNESS, np.minimum(noise * levels, _MAX_EDGE) ** _STEEPNESS
    return np.asarray(signal / (signal + edge[:, None] + 1e-300))


def _whitener(gram: Array, unit: Array) -> tuple[Array, Array]:
    """The inverse square roots of Gram matrices or of their diagonals, and their ranks.

    `unit` is the weight of one typical step. Smooth features get that much added in every direction, or one
    that the training steps barely span would give a held-out step an enormous weight.
    """
    if gram.ndim == 2:
        seen = gram > 1e-12 * gram.max(1, keepdims=True)
        return seen / np.sqrt(np.where(seen, gram, 1)), seen.sum(1)
    values, vectors = np.linalg.eigh(gram)
    roots = 1 / np.sqrt(np.maximum(values, 0) + np.where(unit > 0, unit, 1)[:, None])
    return (vectors * roots[:, None]) @ vectors.mT, (values > unit[:, None]).sum(1)


def _times(whitener: Array, matrices: Array) -> Array:
    return np.asarray(whitener[:, :, None] * matrices if whitener.ndim == 2 else whitener @ matrices)
