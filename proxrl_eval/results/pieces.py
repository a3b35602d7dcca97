"""The scores of a log in many files, from those of its pieces. Only numbers by episode are kept."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps
from proxrl_eval.results.diagnostics import Totals
from proxrl_eval.results.exposure import Spreads, episode_squares
from proxrl_eval.results.scores import Digest, Scores

_LONG = 1 << 22  # episodes, beyond which they are kept in single precision: its rounding is far inside their noise
_SINGLE_RANGE = 1e-12, 1e12  # of the largest number, within which squares and sums are safe in it


class Scored(NamedTuple):
    """What a worker sends back of a piece."""

    arrays: dict[str, Array]  # (episodes,) each
    totals: Totals
    spreads: Array  # (2, horizon)

    @classmethod
    def of(cls, scores: Scores, steps: Steps) -> "Scored":
        assert scores.spreads is not None
        by_step = scores.weights, scores.spreads.residuals
        weights, residuals = by_step if steps.longest == 1 else episode_squares(steps.first, *by_step)
        arrays = {**scores.forms, "weights": weights, "residuals": residuals}
        if steps.longest == 1 and scores.fallback is not None:
            arrays["fallback"] = scores.fallback
        if steps.outline.n_episodes > _LONG:
            arrays = {name: _single(each) for name, each in arrays.items()}
        return cls(arrays, scores.totals, np.array(scores.spreads[1:]))


def _single(values: Array) -> Array:
    largest = np.abs(values).max()
    return values.astype(np.float32) if not largest or _SINGLE_RANGE[0] < largest < _SINGLE_RANGE[1] else values


def gathered(pieces: Iterable[Scored], sample: Scores, steps: Steps) -> Scores:
    """The figures and settings are those of the `sample`, which was made from these `steps`."""
    assert sample.spreads is not None
    arrays: dict[str, Array] = {}
    totals, squares, start = None, 0.0 * np.array(sample.spreads[1:]), 0
    for piece in pieces:
        for name, each in piece.arrays.items():
            whole = arrays[name] if start else np.empty(steps.outline.n_episodes, each.dtype)
            arrays[name] = whole if np.can_cast(each.dtype, whole.dtype) else _doubled(whole, start)
            arrays[name][start : start + len(each)] = each
        totals = piece.totals.plus(totals) if totals else piece.totals
        squares, start = squares + piece.spreads, start + len(piece.arrays["weights"])
    assert totals is not None
    weights, residuals, fallback = arrays.pop("weights"), arrays.pop("residuals"), arrays.pop("fallback", None)
    if steps.longest == 1:
        return replace(sample, forms=arrays, weights=weights, fallback=fallback, spreads=Spreads(residuals, *squares))
    spreads = Spreads(sample.spreads.residuals, *squares)
    return replace(sample, forms=arrays, spreads=spreads, digest=Digest(totals, (weights, residuals)))


def _doubled(values: Array, filled: int) -> Array:
    wider = np.empty(len(values))
    wider[:filled] = values[:filled]
    return wider
