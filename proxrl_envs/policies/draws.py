"""Telling whether a policy draws its actions at random, and averaging one that does.

Estimators ask about each distinct observation once, so a policy that draws would pass for one random table.
"""

from collections.abc import Callable

import numpy as np

from proxrl_envs._util.arrays import Array, group_sums
from proxrl_envs.policies import generators

Ask = Callable[[Array], Array]  # from the numbers of some rows `(k,)` to the policy's probabilities `(k, n_actions)`

PAIRS = 2048  # a policy that explores 1% of the time changes about 20 of these
MOST_DRAWS = 1 << 20  # for one average, over all its rows
FEWEST_DRAWS = 64  # for each row
LOGGED_DRAWS = 1024  # for each step of a simulated log, whose oracle records the probability of its action
_ALIGNED = 64  # twins this far apart, or a multiple, go through the same arithmetic in a matrix product
_BATCH, _BATCH_NUMBERS = 1 << 16, 1 << 22  # the most rows in a call, and numbers in them
_FEW_CALLS, _CONFIRMING_CALLS, _MANY_CALLS = 8, 256, 1024
TOLERANCE = 1e-3  # above the rounding of half precision
_SHARED = 0.25  # twins' answers have a correlation of 0 when drawn apart, and of about 1/2 or more under one coin


def batch_size(width: int) -> int:
    """How many rows of `width` numbers to ask about at a time."""
    return min(max(_BATCH_NUMBERS // max(width, 1), 2 * _ALIGNED), _BATCH)


def draws_at_random(ask: Ask, m: int, pairs: int, source: object | None) -> bool:
    """Whether a policy gives one of `m` rows different answers.

    Only answers from batches of one size are compared, since a network's rounding depends on that size.

    Args:
        ask: The policy.
        m: The number of rows.
        pairs: About how many of them to ask about twice.
        source: The policy as it was given, to look also for a draw that is made once for a whole batch.
    """
    half = -(-pairs // _ALIGNED) * _ALIGNED // 2
    # Distinct rows are numbered as they first appear, so the first are the common ones.
    rows = np.concatenate([np.arange(half) % m, np.arange(half) * m // half])
    before = None if source is None else generators.states(source)
    suspects = rows[_varies(_twins(ask, rows))]
    if source is None and not len(suspects):
        return False
    few = np.resize(suspects, _ALIGNED) if len(suspects) else np.arange(_ALIGNED) * m // _ALIGNED
    answers = [_twins(ask, few) for _ in range(_FEW_CALLS)]
    if _varies(np.concatenate(answers)).any():
        more = _CONFIRMING_CALLS
    elif len(suspects) or generators.states(source) != before:  # it drew, but the draw seldom matters
        more = _MANY_CALLS
    else:
        return False
    return _drawn_apart(np.array(answers + [_twins(ask, few) for _ in range(more)]))


def _twins(ask: Ask, rows: Array) -> Array:
    """Two answers for each row from one call, `(2, rows, n_actions)`."""
    return ask(np.tile(rows, 2)).reshape(2, len(rows), -1)


def _varies(answers: Array) -> Array:
    """Which rows' answers differ, from `(repeats, rows, n_actions)`."""
    return np.asarray((np.abs(answers - answers[0]) > TOLERANCE).any((0, 2)))


def _drawn_apart(answers: Array) -> bool:
    """Whether answers `(calls, 2, rows, n_actions)` are drawn. Draws that depend on each other are refused."""
    if not _varies(answers.reshape(-1, *answers.shape[2:])).any():
        return False
    first, second = (answers - answers.mean(0)).swapaxes(0, 1)
    if (answers == answers[0]).all():
        fault = "makes the same draws at every call, or goes by a row's rank or place in its batch"
    elif 2 * np.vdot(first, second) > _SHARED * (np.vdot(first, first) + np.vdot(second, second)):
        fault = "makes one draw for a whole batch, or remembers its earlier calls"
    else:
        return True
    raise ValueError(
        f"the policy samples its actions, and cannot be averaged: it {fault}. Return its probabilities, of shape "
        f"(m, {answers.shape[-1]}); or if it needs the step or the past, make it a HistoryPolicy"
    )


def average(ask: Ask, rows: Array, draws: int, batch: int) -> Array:
    """The mean of `draws` answers for each of `rows`, `(rows, n_actions)`, asking about `batch` at a time."""
    total = len(rows) * draws
    for start in range(0, total, batch):
        places = np.arange(start, min(start + batch, total)) // draws
        part = group_sums(places - places[0], ask(rows[places]))
        if not start:
            sums = np.zeros((len(rows), part.shape[1]))
        sums[places[0] : places[-1] + 1] += part
    return sums / draws
