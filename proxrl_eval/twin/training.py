"""Maximum likelihood by stochastic gradients, and the likelihood of held-out episodes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from proxrl_envs._util.arrays import Array
from proxrl_eval.twin.likelihood import Belief, Likelihood
from proxrl_eval.twin.model import Model
from proxrl_eval.twin.schema import CodedSteps, Schema

_BATCH = 1024  # steps in an update
_WINDOW = 5  # steps that a gradient flows back through
_HELD_OUT_WINDOW = 50
_WARM_UP = 0.1  # the share of the updates over which the rate rises
_MOMENTUM, _MEMORY = 0.9, 0.97
# Of an interaction. Weight decay would shrink it most where the log has fewest steps, as it has for a rare action.
_PRIOR_SD = 0.3
_SCALE_RATE = 3.0
_MOVE_OUTPUTS = {
    f"move.{name}" for name in ("bias", "hidden", "linear0", "linear1", "linear2", "by_action", "net.last")
}
_MOST_FAILURES = 0.2  # the share of updates that may be passed over because their gradient is not finite


class Plan(NamedTuple):
    """
    Attributes:
        updates: How many.
        rate: The greatest learning rate.
        decay: The networks' weight decay (Loshchilov and Hutter, 2019).
        seed: Plans with the same one see the same batches.
    """

    updates: int
    rate: float
    decay: float
    seed: int


@contextmanager
def one_thread_each() -> Iterator[None]:
    """The operations are too small to share out, so whole fits run side by side instead."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@dataclass(frozen=True, eq=False)
class Trainer:
    schema: Schema
    table: CodedSteps

    @cached_property
    def _first(self) -> Array:
        return np.flatnonzero(self.table.opens)

    @cached_property
    def _lengths(self) -> Array:
        return np.diff(self._first, append=len(self.table.opens))

    def _batch(self, rows: Array) -> CodedSteps:
        return self.table.take(rows, torch.from_numpy)

    def _lanes(self, weights: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Rows `(steps, lanes)` without end. A lane runs through one episode after another, drawn by `weights`.

        The belief is carried from one batch to the next, as in truncated backpropagation through time.
        """
        window = int(min(_WINDOW, self._lengths.max()))
        lanes = max(min(_BATCH, int(self._lengths @ (weights > 0))) // window, 1)
        ends, by_length = np.append(self.table.opens[1:], True), weights * self._lengths
        # Lanes that all began together would show every batch the same steps of long episodes.
        begun = rng.choice(len(weights), lanes, p=by_length / by_length.sum())
        row = self._first[begun] + rng.integers(self._lengths[begun]) * (self._lengths.max() > window)
        queue = np.zeros(0, int)
        while True:
            rows = np.empty((window, lanes), int)
            for step in range(window):
                rows[step], row, done = row, row + 1, ends[row]
                while len(queue) < lanes:
                    queue = np.append(queue, self._first[_shuffled(weights, rng)])
                row[done], queue = queue[: done.sum()], queue[done.sum() :]
            yield rows

    @torch.enable_grad()
    def train(self, start: Model, weights: Array, plan: Plan) -> Model | None:
        """The model after Adam's updates on episodes drawn by `weights` `(episodes,)`; `None` if the fit diverges."""
        fixed = {name: torch.tensor(x) for name, x in start.parameters.items() if name.startswith("fixed")}
        free = {name: x for name, x in start.parameters.items() if name not in fixed}
        sizes = [x.size for x in free.values()]
        flat = torch.tensor(np.concatenate([x.ravel() for x in free.values()]), requires_grad=True)
        decay = torch.from_numpy(np.repeat([plan.decay * (".net." in name) for name in free], sizes)).float()
        precision = 1 / (_PRIOR_SD**2 * float(self._lengths @ (weights > 0)))
        prior = torch.from_numpy(np.repeat([precision * (".by_" in name) for name in free], sizes)).float()
        rates = torch.from_numpy(np.concatenate([_rates(start, name).ravel() for name in free])) * plan.rate

        def named(vector: Tensor) -> dict[str, Tensor]:
            return {name: x.view(free[name].shape) for name, x in zip(free, torch.split(vector, sizes), strict=True)}

        mean, square, failures = torch.zeros_like(decay), torch.zeros_like(decay), 0
        belief: Belief | None = None
        lanes = self._lanes(weights, np.random.default_rng(plan.seed))
        for update, rows in zip(range(1, plan.updates + 1), lanes, strict=False):
            fits, belief = Likelihood(self.schema, fixed | named(flat), start.classes)(self._batch(rows), belief)
            (gradient,) = torch.autograd.grad(fits.mean(), flat)
            if not math.isfinite(norm := float(gradient.norm())):
                belief, failures = None, failures + 1
                continue
            gradient -= prior * flat.data
            # An outlier must not undo the fit, so a gradient is cut to twice the usual size.
            usual = math.sqrt(float(square.sum()) / (1 - _MEMORY ** (update - 1))) if square.any() else norm
            gradient *= min(1.0, 2 * usual / (norm or 1.0))
            mean.lerp_(gradient, 1 - _MOMENTUM)
            square.lerp_(gradient**2, 1 - _MEMORY)
            direction = mean / (1 - _MOMENTUM**update) / ((square / (1 - _MEMORY**update)).sqrt() + 1e-6)
            done = update / (plan.updates + 1)
            flat.data += rates * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP)) * (direction - decay * flat.data)
        if failures > _MOST_FAILURES * plan.updates:
            return None
        return replace(start, parameters={**start.parameters, **{n: x.numpy() for n, x in named(flat.data).items()}})

    @torch.no_grad()
    def held_out(self, model: Model, episodes: Array) -> Array:
        """`(episodes,)`, the log-likelihood of each. Long ones are cut into windows, as in training."""
        lengths = self._lengths[episodes]
        starts = np.cumsum(lengths) - lengths
        rows = np.repeat(self._first[episodes] - starts, lengths) + np.arange(lengths.sum())
        window = int(min(lengths.max() * (1 if np.ptp(lengths) == 0 else 4), _HELD_OUT_WINDOW))
        padded = np.resize(rows, (-(-len(rows) // window), window)).T
        parameters = {name: torch.tensor(x) for name, x in model.parameters.items()}
        fits, _ = Likelihood(self.schema, parameters, model.classes)(self._batch(padded), None)
        return np.asarray(np.add.reduceat(fits.numpy().T.ravel()[: len(rows)].astype(float), starts))


def _rates(model: Model, name: str) -> Array:
    """A multiple of the learning rate for each entry of a parameter."""
    rates = np.full_like(model.parameters[name], _SCALE_RATE if ".scale." in name else 1)
    if not model.classes and name in _MOVE_OUTPUTS:
        # Steps that are larger than the state's own noise would be taken for more of it.
        noise = np.exp(model.parameters["move.scale.noise"] + model.parameters["move.bias"][-model.size :])
        rates[..., -2 * model.size : -model.size] = np.clip(2 * noise, 0.1, 1)
    return rates


def _shuffled(weights: Array, rng: np.random.Generator) -> Array:
    """One pass over the episodes, each as often as its weight calls for, by systematic sampling."""
    count = np.count_nonzero(weights)
    places = (np.arange(count) + rng.random()) * weights.sum() / count
    return rng.permutation(np.searchsorted(np.cumsum(weights), places, "right").clip(max=len(weights) - 1))
