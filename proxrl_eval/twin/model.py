"""The state-space model, as functions of its parameters that take NumPy arrays and torch tensors alike.

    u_1 ~ start(x_1)      w, z ~ views(u, x)      a ~ logging(u, x)
    r ~ reward(u, x, a)   end, x', u' ~ move(u, x, a, r)

The hidden state u is a vector, or the indicator of a class. Each of the five heads is a linear map plus a network
that starts at zero. The logging policy is part of the likelihood, so an action is evidence about u and no cause of it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array

Tensor = Any  # a NumPy array or a torch tensor
Parameters = Mapping[str, Tensor]

COMPONENTS = 3  # Gaussians in the mixture of a measured reward
LOGIT_SCALE = 3.0  # a logit is this times a head's output, so that it can grow as fast as a mean settles
WARP_KNOTS = np.array([-1e4, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 1e4], np.float32)
BY_REWARD = "move.linear2", "move.net.first2"  # what a model lacks if its reward has no say in what follows
STATE_LIMIT = 12.0  # standard deviations, at which a state that runs away is held
_REWARD_NOISE, STATE_NOISE, VIEW_NOISE = (-3.0, 2.0), (-5.0, 2.0), (-4.0, 3.0)  # the range of each logarithm


@dataclass(frozen=True, eq=False)
class Model:
    """
    Attributes:
        size: The number of hidden dimensions, or of classes.
        classes: Whether the hidden state is a class. A single class is no hidden state at all.
        parameters: Arrays by name. A fit leaves those with `fixed` in their name alone, shrinks those with `net` or
            `by`, and moves those with `scale`, which are logarithms, faster.
    """

    size: int
    classes: bool
    parameters: Mapping[str, Array]

    def __str__(self) -> str:
        if self.classes:
            return "no hidden state" if self.size == 1 else f"{self.size} hidden classes"
        return f"{self.size} hidden dimension{'s' * (self.size > 1)}"


class Prepared(NamedTuple):
    """What a head makes of its known inputs, before the hidden state: its output so far, and its first layer's."""

    direct: Tensor
    first: Tensor


def prepare(p: Parameters, head: str, known: Tensor, *more: Tensor) -> Prepared:
    """`known` is `(..., inputs)`. `more` are the action's code and the reward's cells, if the head reads them."""
    direct, first = (known @ (p["fixed.inputs"][:, None] * p[f"{head}.{name}0"]) for name in ("linear", "net.first"))
    direct += p[f"{head}.bias"]
    first += p[f"{head}.first_bias"]
    for i, inputs in enumerate(more, 1):
        if f"{head}.linear{i}" in p:
            direct += inputs @ p[f"{head}.linear{i}"]
            first += inputs @ p[f"{head}.net.first{i}"]
    return Prepared(direct, first)


def finish(
    p: Parameters, head: str, prepared: Prepared, bend: Callable[[Tensor], Tensor], u: Tensor = None, by: Tensor = None
) -> Tensor:
    """A head's output at hidden states `u` `(..., rows, size)`. `by` is their product with the action's code."""
    direct, first = prepared
    if u is not None:
        direct, first = direct + u @ p[f"{head}.hidden"], first + u @ p[f"{head}.net.hidden"]
    if by is not None:
        direct = direct + by @ p[f"{head}.by_action"]
    return direct + bend(bend(first) @ p[f"{head}.net.second"] + p[f"{head}.second_bias"]) @ p[f"{head}.net.last"]


def logits(p: Parameters, head: str, out: Tensor) -> Tensor:
    """Outputs as logits. Their common factor lets a rule that is nearly certain become so in a few updates."""
    return LOGIT_SCALE * math.e ** p[f"{head}.scale.logits"] * out


def by_action(p: Parameters, u: Tensor, code: Tensor) -> Tensor:
    """The product of the action's code with linear pieces of each hidden dimension: an effect that varies with it."""
    low, high = p["fixed.knots"][:-1], p["fixed.knots"][1:]
    pieces = u[..., None].clip(low, high) - (0 * low).clip(low, high)
    return _products(pieces.reshape(*u.shape[:-1], -1), code)


def prepare_logging(p: Parameters, known: Tensor, code: Tensor) -> Prepared:
    """Each dimension of a dose also reads those before it, or all that they share would be laid to the hidden state."""
    direct, first = prepare(p, "logging", known)
    if "fixed.earlier" in p:
        direct = direct + code @ (p["fixed.earlier"] * p["logging.coupling"])
    return Prepared(direct, first)


def prepare_reward(p: Parameters, known: Tensor, code: Tensor) -> Prepared:
    """An action's effect on the reward also varies with the context, in a straight line."""
    direct, first = prepare(p, "reward", known, code)
    slopes = (known @ (p["fixed.inputs"][:, None] * p["reward.by_context"])).reshape(
        *code.shape, len(p["fixed.reward_means"])
    )
    return Prepared(direct + (slopes * code[..., None]).sum(-2) @ p["fixed.reward_means"], first)


def _products(left: Tensor, right: Tensor) -> Tensor:
    product = left[..., None] * right[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


class Reward(NamedTuple):
    """The logits of the reward's questions, and the mixture of its measurement."""

    logits: Tensor
    means: Tensor
    log_sds: Tensor
    shares: Tensor  # logits

    @classmethod
    def of(cls, p: Parameters, out: Tensor, measured: bool) -> "Reward":
        at = out.shape[-1] - measured * (1 + 3 * COMPONENTS)
        shared, own = out[..., at : at + 1], out[..., at + 1 :]
        means, log_sds, shares = (own[..., i * COMPONENTS : (i + 1) * COMPONENTS] for i in range(3))
        return cls(
            logits(p, "reward", out[..., :at]), shared + means, log_sds.clip(*_REWARD_NOISE), LOGIT_SCALE * shares
        )


class Move(NamedTuple):
    """What follows a reward: the logits of the two endings, the next context's scores, and the next hidden state."""

    endings: Tensor
    context: Tensor
    state: Tensor
    log_sds: Tensor

    @classmethod
    def of(cls, p: Parameters, out: Tensor) -> "Move":
        size = len(p["move.scale.noise"])
        context, state, log_sds = out[..., 2 : -2 * size], out[..., -2 * size : -size], out[..., -size:]
        return cls(
            logits(p, "move", out[..., :2]), context, state, (log_sds + p["move.scale.noise"]).clip(*STATE_NOISE)
        )


def next_state(p: Parameters, move: Move, u: Tensor, pushed: Tensor) -> Tensor:
    """The mean of the next hidden state, or the logits of its class."""
    return u @ p["fixed.carry"] + pushed + p["fixed.spread"] * move.state


def push(p: Parameters, known: Tensor, code: Tensor, moved: Tensor) -> Tensor:
    """The part of `next_state` that the hidden state has no say in. `moved` is the next context's surprise."""
    linear = known @ p["fixed.by_known"] + code @ p["fixed.by_code"] + p["fixed.level"]
    return linear + p["fixed.spread"] * (moved @ p["move.by_context"])
