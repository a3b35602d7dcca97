"""Features of a dose, and their products with the state's. Q is then smooth in the dose, and linear in its features.

So a policy enters only by the mean features of its doses, and the weights need no density of the logged dose.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.data.steps import Steps
from proxrl_eval.numerics import linear

DOSE, DOSE_BY_CONTEXT, DOSE_BY_CURVE, DOSE_SHAPE = range(7, 11)  # the kinds of feature that follow `expansion`'s

_KNOTS = np.array([0.01, 0.12, 0.3, 0.5, 0.7, 0.88, 0.99])  # quantiles of the logged doses
_MOST_CURVES, _MOST_PAIRED = 12, 6  # curved features in all; and dimensions whose products are among them
_STATE_CURVES = 24  # of the state's curved features, over all dimensions, by which the dose's slope may vary


@dataclass(frozen=True, eq=False)
class DoseBasis(DoseSpace):
    """The code, extended by a natural cubic spline in each dimension and by the products of pairs.

    Attributes:
        knots: `(knots, dimensions)`, as places between the bounds.
        mix: From a code to the features: each dimension standardised, and then what is curved, smoothest first.
    """

    knots: Array
    mix: Array

    @classmethod
    def fit(cls, steps: Steps) -> "DoseBasis":
        assert steps.doses
        places = steps.doses.code(steps.actions)[:, 1:]
        if (constant := np.ptp(places, axis=0) == 0).any():
            raise ValueError(
                f"dimension {constant.argmax()} of the action never varies, so no other dose can be judged"
            )
        own = cls(steps.doses.bounds, np.quantile(places, _KNOTS, axis=0), np.zeros(0))
        straight, curved = np.hsplit(own.code(steps.actions), [1 + own.size])
        net = linear.slopes(curved, straight)
        sizes, axes = linear.principal(linear.covariance(curved - straight @ net), _MOST_CURVES, 1e-12)
        axes = axes / np.sqrt(sizes.max(initial=0))  # a rougher curve has less variance, and so is shrunk more
        scale = np.vstack([-places.mean(0), np.eye(own.size)]) / places.std(0)
        return cls(own.bounds, own.knots, np.block([[scale, -net @ axes], [np.zeros((len(axes), own.size)), axes]]))

    def code(self, doses: Array) -> Array:
        code, (low, high) = super().code(doses), self.knots[[0, -1]]
        span = np.where(high > low, high - low, 1)
        places, knots = (code[:, 1:] - low) / span, (self.knots - low) / span
        # Hastie, Tibshirani and Friedman (2009), section 5.2.1. Beyond the outer knots each is a straight line.
        cubes = (places[:, None] - knots).clip(0) ** 3
        rises = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1]).clip(1e-6)
        pairs = [places[:, i] * places[:, j] for i, j in combinations(range(min(self.size, _MOST_PAIRED)), 2)]
        return np.column_stack([code, (rises[:, :-1] - rises[:, -1:]).reshape(len(code), -1), *pairs])

    def features(self, codes: Array) -> Array:
        return np.asarray(codes @ self.mix, np.float32)


class DoseProducts(NamedTuple):
    """The features that follow the state's own, and that change when the dose does.

    Attributes:
        by_slope: `(state's features, k)`, the factors of each straight feature of the dose; `by_curve` has those of
            each curved one.
    """

    basis: DoseBasis
    by_slope: Array
    by_curve: Array

    @classmethod
    def of(cls, basis: DoseBasis, n_features: int, indices: Array) -> "DoseProducts":
        """`indices` are as `Expansion`'s."""
        leading = np.pad(np.hstack([np.eye(len(indices), 1), indices]), ((0, n_features - len(indices)), (0, 0)))
        wide = np.eye(n_features, min(n_features, len(indices) + _STATE_CURVES // basis.size))
        return cls(basis, wide.astype(np.float32), leading.astype(np.float32))

    def _factors(self) -> list[Array]:
        return [self.by_slope] * self.basis.size + [self.by_curve] * (self.basis.mix.shape[1] - self.basis.size)

    def transform(self, features: Array, amounts: Array) -> Array:
        """`(rows, products)`, from any features that begin with the state's, and the dose's `amounts`."""
        slopes, curves = np.hsplit(amounts[:, :, None], [self.basis.size])
        sides = features[:, : self.by_slope.shape[1]], features[:, : len(self.by_curve)] @ self.by_curve
        return np.hstack(
            [
                (x * y[:, None]).reshape(len(x), x.shape[1] * y.shape[1])
                for x, y in zip((slopes, curves), sides, strict=True)
            ]
        )

    def extend(self, kinds: Array, channels: Array, n_linear: int, n_free: int) -> tuple[Array, Array]:
        """The state's `kinds` and `channels` with the products'. Its first `n_free` features are 1 and the belief."""
        place = np.arange(self.by_slope.shape[1])
        wide = np.select([place < n_free, place < n_linear], [DOSE, DOSE_BY_CONTEXT], DOSE_BY_CURVE)
        narrow = np.where(np.arange(self.by_curve.shape[1]), DOSE_BY_CURVE, DOSE_SHAPE)
        added = [wide if each is self.by_slope else narrow for each in self._factors()]
        own = (block_diag(each, *(np.linalg.pinv(x) @ each @ x for x in self._factors())) for each in channels)
        return np.concatenate([kinds, *added]), np.array(list(own))
