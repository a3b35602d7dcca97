"""Images as a few numbers for the estimator, while the policy still sees the pixels."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns, distinct_rows
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies.models import ModelPolicy
from proxrl_envs.policies.proposals import ProposedPolicy, among_rows
from proxrl_envs.policies.protocol import History
from proxrl_envs.policies.target import Target, in_its_precision
from proxrl_eval.decisions import Record

ImageEncoder = Callable[[Array], Any]  # from observations `(m, ...)` to numbers `(m, k)`

_LEAST_PIXELS, _MOST_COMPONENTS = 64, 8
_FITTED_NUMBERS, _CALL_NUMBERS = 1 << 24, 1 << 22  # on which the components are found; and in one call to an encoder
_CLEAR = 1.5  # times the largest variance that independent pixels would give
_MOST_LEVELS, _GAP = 4, 5.0  # of a component that only tells a few pictures apart; and noise levels between those


def is_image(view: Array | None) -> bool:
    return view is not None and view.ndim > 2 and view[0].size >= _LEAST_PIXELS


class ImageComponents(NamedTuple):
    """The leading principal components of some images, as far as they stand out of the pixels' own noise.

    Attributes:
        levels: For each, the few values that it keeps to but for that noise, if it does. Proxies that are really
            discrete then reach the estimator as such.
    """

    mean: Array
    axes: Array
    levels: list[Array | None]

    @classmethod
    def fit(cls, images: Array, seed: int, record: Record) -> "ImageComponents":
        from sklearn.utils.extmath import randomized_svd

        rng = np.random.default_rng(seed)
        pixels = as_columns(images[rng.permutation(len(images))[: max(_FITTED_NUMBERS // images[0].size, 100)]])
        pixels = pixels.astype(np.float32) - (mean := pixels.mean(0, dtype=np.float32))
        _, sizes, axes = randomized_svd(pixels, _MOST_COMPONENTS, random_state=seed % 2**32)
        # Parallel analysis (Horn, 1965), on what the components leave: shuffling the signal too would hide weak ones.
        scores = pixels @ axes.T
        pixels -= scores @ axes
        noise = float(randomized_svd(rng.permuted(pixels, axis=0, out=pixels), 1, random_state=0)[1][0])
        limit, name = _CLEAR**0.5 * noise + 1e-4 * sizes[0], "spread of principal component {} of the images"
        clear = (record.exceeds(name.format(i + 1), x, limit, "it is kept", "it is noise") for i, x in enumerate(sizes))
        count = max(next((i for i, each in enumerate(clear) if not each), len(sizes)), 1)
        return cls(mean, axes[:count].T, [_levels(each, limit / len(pixels) ** 0.5) for each in scores.T[:count]])

    def transform(self, images: Array) -> Array:
        scores = (as_columns(images).astype(np.float32) - self.mean) @ self.axes
        for column, levels in zip(scores.T, self.levels, strict=True):
            if levels is not None:
                column[:] = levels[np.abs(column[:, None] - levels).argmin(1)]
        return np.asarray(scores)


def _levels(scores: Array, noise: float) -> Array | None:
    ordered = np.sort(scores)
    groups = np.split(ordered, np.flatnonzero(np.diff(ordered) > _GAP * noise) + 1)
    is_discrete = 1 < len(groups) <= _MOST_LEVELS and max(each.std() for each in groups) <= noise
    return np.array([each.mean() for each in groups], np.float32) if is_discrete else None


class Encoding(NamedTuple):
    """A log's `images`, those of its steps and then any final ones, beside their `codes`."""

    images: Array
    codes: Array

    @classmethod
    def of(
        cls, data: Trajectories, encoder: ImageEncoder | None, seed: int, record: Record
    ) -> tuple[Trajectories, "Encoding | None"]:
        """The log as the estimator is to see it. With no `encoder`, only views that are images are reduced."""
        steps, labels, arrays, is_seen = data.steps, data.labels, dict[str, Any](), False
        for view, flags in (("observations", "missing"), ("private", "private_missing")):
            values = getattr(steps, view)
            own = encoder if values is not None and values.shape[1:] == steps.observations.shape[1:] else None
            is_mixed = view == "observations" and 0 < len(steps.context) < steps.n_columns
            if own is None and is_image(values) and not is_mixed:
                own = ImageComponents.fit(values, seed, record).transform
            if own is None:
                continue
            if is_mixed:
                raise ValueError("an encoder mixes the columns, so mark all of them as context, or none")
            arrays |= {name: _encoded(own, x) for name, x in steps.arrays.items() if name.endswith(view)} | {
                flags: None
            }
            labels, is_seen = replace(labels, **dict[str, Any]({view: ()})), is_seen or view == "observations"
        if is_seen:
            arrays["context"] = tuple(range(arrays["observations"].shape[1] if steps.context else 0))
        data = Trajectories.from_steps(replace(steps, **arrays), labels) if arrays else data
        return data, cls(_with_finals(steps), _with_finals(data.steps)) if is_seen else None

    def on_codes(self, target: Target) -> Target:
        """A policy of the images as one of their codes. Where images share a code, it is their mean policy."""
        space = target.doses or target.n_actions
        if target.reads_dose:
            return target
        if target.reads.window == 1 and not target.reads.step:
            table = target.probabilities(self.images[:, None], 0)
            return Target.of(
                ProposedPolicy.of(self.codes, target.doses.decoded(table) if target.doses else table), space
            )
        if distinct_rows(self.codes).size < distinct_rows(as_columns(self.images)).size:
            raise ValueError(
                "a policy that reads the step or the past needs an encoder that gives different images different "
                "numbers; give one with continuous outputs, as encoder="
            )
        return replace(target, act=partial(self._act, target.act))

    def _act(self, act: Callable[[History], Any], history: History) -> Any:
        shape = history.observations.shape[:2]
        images = self.decoded(history.observations.reshape(math.prod(shape), -1))
        return act(replace(history, observations=images.reshape(*shape, *images.shape[1:])))

    def decoded(self, codes: Array) -> Array:
        """An image with each code, and zeros for padding."""
        first = np.append(distinct_rows(self.codes).first, 0)
        places = among_rows(self.codes[first[:-1]], codes).clip(max=len(first) - 1)
        images = self.images[first[places]]
        images[places == len(first) - 1] = 0
        return np.asarray(images)

    def subgroup(self, where: Callable[[Array], Any]) -> Callable[[Array], Any]:
        """A choice among images as one among their codes."""
        if not np.array_equal(where(self.images.copy()), where(self.decoded(self.codes))):
            raise ValueError(
                "where tells apart images that the encoder does not; give an encoder= that keeps what it reads"
            )
        return lambda codes: where(self.decoded(codes))


def _with_finals(steps: Steps) -> Array:
    finals = steps.final_observations
    return steps.observations if finals is None else np.concatenate([steps.observations, finals])


def _encoded(encoder: ImageEncoder, images: Array) -> Array:
    parts = np.array_split(images, 1 + images.size // _CALL_NUMBERS)
    found = [
        checks.numeric_array("the encoder's output", in_its_precision(ModelPolicy(encoder), x.copy())) for x in parts
    ]
    if any(each.shape[:1] != x.shape[:1] or not each.size for each, x in zip(found, parts, strict=True)):
        raise ValueError(
            f"given {len(parts[0])} observations, the encoder must return a row for each; got {found[0].shape}"
        )
    if not np.isfinite(codes := as_columns(np.concatenate(found))).all():
        raise ValueError("the encoder's output must be finite, and holds NaN or infinity")
    return codes.astype(np.result_type(codes, np.float32))
