"""Where a fit starts: a linear model, whose hidden state is the principal components of the proxies."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_eval.numerics import kmeans, ridge
from proxrl_eval.numerics.linear import covariance, gram, residuals, slopes, whitener, with_constant
from proxrl_eval.twin.coding import CodedCells
from proxrl_eval.twin.model import COMPONENTS, LOGIT_SCALE, STATE_LIMIT, WARP_KNOTS, Model
from proxrl_eval.twin.schema import CodedSteps, Schema

_WIDTH = 16  # of each hidden layer
_KNOTS = (-STATE_LIMIT, -0.8, 0.8, STATE_LIMIT)
_MOST_ROWS = 50_000
_LEAST_SPREAD = 0.05


class Start(NamedTuple):
    """The first rows of a table, as every first guess needs them.

    Attributes:
        context: The known inputs with the clock at zero, and a constant.
        left: The proxies' scores less what the context predicts of them by `on_context`; 0 where blank.
    """

    schema: Schema
    table: CodedSteps
    context: Array
    on_context: Array
    left: Array

    @classmethod
    def of(cls, schema: Schema, table: CodedSteps) -> "Start":
        table = table.take(slice(_MOST_ROWS))
        context = np.column_stack([table.known, np.ones(len(table.known))])
        context[:, -1 - schema.clock.shape[1] : -1] = 0
        seen = table.views.seen
        filled = np.where(seen, table.views.score, table.views.score.sum(0) / seen.sum(0).clip(1))
        on_context = slopes(filled, context)
        return cls(schema, table, context, on_context, (filled - context @ on_context) * seen)

    def correlations(self) -> tuple[Array, float]:
        """Canonical, of the shown proxies with the private and earlier ones; and the most that noise would give."""
        shown, fresh = len(self.schema.shown_coder.owners), self.table.opens[:, None]
        # The last action and reward also tell of the state, and a chain of questions may tell of more than one thing.
        past = np.roll(np.hstack([self.left, self.table.code, self.table.rewards.score]), 1, 0) * ~fresh
        sides = self.left[:, :shown], residuals(np.hstack([self.left[:, shown:], past]), self.context)
        one, other = (side @ whitener(covariance(side)) if side.size else side for side in sides)
        noise = (np.sqrt(one.shape[1]) + np.sqrt(other.shape[1]) + 2) / np.sqrt(len(one))
        return np.linalg.svd(one.T @ other / len(one), compute_uv=False), float(noise)

    def model(self, size: int, classes: bool, rng: np.random.Generator) -> Model:
        table, n_views = self.table, self.left.shape[1]
        u = self._guess(size, classes, rng)
        loadings = slopes(self.left, u)
        noise = np.sqrt(((self.left - u @ loadings) ** 2 * table.views.seen).sum(0) / table.views.seen.sum(0).clip(1))
        n_known, n_codes, n_paid, n_moves = (
            len(x.T) for x in (table.known, table.code, table.rewards.score, table.moves.score)
        )
        knots = np.array([0.0, 1] if classes else _KNOTS)
        p = {
            "fixed.knots": knots,
            "fixed.reward_means": np.eye(n_paid, len(self._reward_bias())),
            "reward.by_context": np.zeros((n_known, n_codes * n_paid)),
            "fixed.inputs": np.ones(n_known),
            # The components took up some of the noise, and classes may have taken it all.
            "views.noise": np.log(np.hypot(1.3 * noise, (0.5 if classes else 0.1) * self.left.std(0)) + 0.01),
            "views.loadings": loadings * (0.7 if classes else 1),
            "views.warp": np.zeros((n_views, len(WARP_KNOTS) - 1)),
            "move.noise": np.zeros(n_moves),
            "move.coupling": np.zeros((n_moves, n_moves)),
            "move.by_context": np.zeros((n_moves, size)),
            "move.scale.noise": np.full(size, -0.5),
            "move.scale.logits": np.zeros(2),
            "logging.scale.logits": np.zeros(1),
            "reward.scale.logits": np.zeros(1),
            "move.mixing": np.zeros((size, size)),
            "start.mixing": np.zeros((size, size)),
            **self._dynamics(u, classes),
        }
        first = u[table.opens]
        if classes:
            start = np.append(np.log(first.mean(0) + 0.02) / LOGIT_SCALE, np.zeros(size))
        else:
            start = np.append(first.mean(0), np.log(first.std(0) + _LEAST_SPREAD))
        chosen = np.bincount(table.actions[table.actions >= 0], minlength=self.schema.choices[-1].stop) + 0.5
        if (dosing := self.schema.dosing) and dosing.space.size > 1:
            p |= {"fixed.earlier": dosing.earlier, "logging.coupling": np.zeros(dosing.earlier.shape)}
        move = np.concatenate([_logits(table.endings), np.zeros(n_moves + 2 * size)])
        p |= _head("start", start, [n_known], 0, rng) | _head("views", self.on_context[-1], [n_known], 0, rng)
        p |= _head("logging", np.log(chosen / chosen.mean()) / LOGIT_SCALE, [n_known], size, rng)
        p |= _head("reward", self._reward_bias(), [n_known, n_codes], size, rng, len(knots) - 1)
        p |= _head("move", move, [n_known, n_codes, n_paid], size, rng, len(knots) - 1)
        if not classes:
            for cell in np.flatnonzero(self.schema.endings):
                rows = table.endings.seen[:, cell]
                found = _logistic(with_constant(u[rows]), table.endings.score[rows, cell] > 0) / LOGIT_SCALE
                p["move.bias"][cell], p["move.hidden"][:, cell] = found[0], found[1:]
        p["views.linear0"] = self.on_context[:-1]
        return Model(size, classes, {name: array.astype(np.float32) for name, array in p.items()})

    def _guess(self, size: int, classes: bool, rng: np.random.Generator) -> Array:
        """`(rows, size)`, each step's hidden state."""
        if classes and size == 1:
            return np.ones((len(self.left), 1))
        values, vectors = np.linalg.eigh(covariance(self.left))
        components = self.left @ vectors[:, ::-1][:, :size]
        if classes:
            return one_hot(kmeans.groups(components, np.ones(len(components)), size, rng), size).astype(float)
        return np.asarray(components / np.sqrt(values[::-1][:size].clip(1e-6)))

    def _dynamics(self, u: Array, classes: bool) -> dict[str, Array]:
        size, at = u.shape[1], np.flatnonzero(~self.table.opens[1:])
        inputs = np.hstack([u, self.table.code, self.context])[at]
        linear, spread = np.zeros((inputs.shape[1], size)), np.full(size, LOGIT_SCALE if classes else 1.0)
        if classes:
            linear[:size] = np.log((u[at].T @ u[at + 1] + 1) / (u[at].sum(0)[:, None] + size))
        elif len(at) > 2 * inputs.shape[1]:
            linear = slopes(u[at + 1], inputs)
            spread = (u[at + 1] - inputs @ linear).std(0) + _LEAST_SPREAD / 5
        carry, by_code, by_known, level = np.split(linear, [size, size + self.table.code.shape[1], -1])
        parts = {"carry": carry, "by_code": by_code, "by_known": by_known, "level": level[0], "spread": spread}
        return {f"fixed.{name}": part for name, part in parts.items()}

    def _reward_bias(self) -> Array:
        """One broad component, and one in each tail."""
        cells, asked = self.table.rewards, self.schema.reward_coder.is_question
        if asked.all():
            return _logits(cells)
        measured = cells.score[cells.seen[:, -1], -1]
        means = np.quantile(measured, np.linspace(0.02, 0.98, COMPONENTS)) if len(measured) else np.zeros(COMPONENTS)
        shares = np.where(np.arange(COMPONENTS) == COMPONENTS // 2, 0, -1.0)
        return np.concatenate([_logits(cells)[asked], [0], means, np.full(COMPONENTS, -0.5), shares])


def _logits(cells: CodedCells) -> Array:
    """The outputs at which each yes-or-no cell has its logged share."""
    return np.asarray(logit(((cells.score > 0).sum(0) + 0.5) / (cells.seen.sum(0) + 1)) / LOGIT_SCALE)


def _logistic(inputs: Array, yes: Array) -> Array:
    """The slopes of a logistic regression with a small ridge. Gradient steps find a rare event slowly."""
    found = np.zeros(inputs.shape[1])
    for _ in range(15):
        chance = expit(inputs @ found)
        found += ridge.solve(
            gram(inputs, chance * (1 - chance)), 0.1, ((yes - chance) @ inputs - 0.1 * found)[:, None]
        )[:, 0]
    return found


def _head(
    name: str, bias: Array, inputs: list[int], size: int, rng: np.random.Generator, pieces: int = 0
) -> dict[str, Array]:
    """Its output starts at `bias`. `inputs` are the widths of what it reads beside a hidden state of `size`."""
    p = {"bias": bias, "first_bias": 0.5 * rng.normal(size=_WIDTH), "second_bias": np.zeros(_WIDTH)}
    p |= {"net.second": rng.normal(size=(_WIDTH, _WIDTH)) / _WIDTH**0.5, "net.last": np.zeros((_WIDTH, len(bias)))}
    for i, width in enumerate(inputs):
        p[f"linear{i}"] = np.zeros((width, len(bias)))
        p[f"net.first{i}"] = rng.normal(size=(width, _WIDTH)) * 0.5 / max(width, 1) ** 0.5
    if size:
        p |= {"hidden": np.zeros((size, len(bias))), "net.hidden": rng.normal(size=(size, _WIDTH)) / size**0.5}
    if len(inputs) > 1:
        p["by_action"] = np.zeros((size * pieces * inputs[1], len(bias)))
    return {f"{name}.{key}": array for key, array in p.items()}
