"""The scores of a log in many files, from those of its batches. Only numbers by episode are kept."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps
from proxrl_eval.results.diagnostics import Totals
from proxrl_eval.results.exposure import Spreads, episode_squares
from proxrl_eval.results.scores import Digest, Scores
from proxrl_eval.roles.batches import Batches
from proxrl_eval.roles.weights import sampling_weights

T = TypeVar("T")

_LONG = 1 << 22  # episodes, beyond which they are kept in single precision: its rounding is far inside their noise
_SINGLE_RANGE = 1e-12, 1e12  # of the largest number, within which squares and sums are safe in it


class Scored(NamedTuple):
    """What a worker sends back of a batch."""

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
        return cls(arrays, scores.under(sampling_weights(steps)).totals, np.array(scores.spreads[1:]))


def _single(values: Array) -> Array:
    largest = np.abs(values).max()
    return values.astype(np.float32) if not largest or _SINGLE_RANGE[0] < largest < _SINGLE_RANGE[1] else values


def gathered(batches: Batches[T], work: Callable[[T], list[Scores]], known: list[Scores] | None = None) -> list[Scores]:
    """The whole log's scores for each outcome, from one pass of `work`. `known` is its result on the sample.

    The figures and settings are those of the sample.
    """
    sample, stream = known or work(batches.sample), batches.stream
    if stream is None:
        return sample
    steps, start = stream.survey.sample.steps, 0
    whole = [Scored({}, Totals(0, 0, 0, 0, 0, None), np.zeros(())) for _ in sample]
    for found in stream.map(lambda batch, data: [Scored.of(each, data.steps) for each in work(batch)], "Scoring"):
        whole = [_extended(*pair, start, steps.outline.n_episodes) for pair in zip(whole, found, strict=True)]
        start += len(found[0].arrays["weights"])
    return [_completed(*pair, steps) for pair in zip(sample, whole, strict=True)]


def _extended(whole: Scored, batch: Scored, start: int, size: int) -> Scored:
    """With a batch's numbers written from `start` on."""
    arrays = whole.arrays
    for name, each in batch.arrays.items():
        before = arrays[name] if start else np.empty(size, each.dtype)
        arrays[name] = before if np.can_cast(each.dtype, before.dtype) else _doubled(before, start)
        arrays[name][start : start + len(each)] = each
    return Scored(arrays, batch.totals.plus(whole.totals), whole.spreads + batch.spreads)


def _completed(sample: Scores, whole: Scored, steps: Steps) -> Scores:
    assert sample.spreads is not None
    arrays, totals, squares = whole
    weights, residuals, fallback = arrays.pop("weights"), arrays.pop("residuals"), arrays.pop("fallback", None)
    if steps.longest == 1:
        return replace(sample, forms=arrays, weights=weights, fallback=fallback, spreads=Spreads(residuals, *squares))
    spreads = Spreads(sample.spreads.residuals, *squares)
    return replace(sample, forms=arrays, spreads=spreads, digest=Digest(totals, (weights, residuals)))


def _doubled(values: Array, filled: int) -> Array:
    wider = np.empty(len(values))
    wider[:filled] = values[:filled]
    return wider
