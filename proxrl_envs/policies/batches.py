"""Telling whether a policy's answer for one row depends on the other rows of its batch.

Estimators ask about the distinct observations, in batches of their own choosing, so such a policy has no one value.
"""

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.draws import TOLERANCE, Ask

_FIRST_ROWS, _LATER_ROWS = 12, 4  # that are tried, at a policy's first test and at the others
_LARGE = 2048  # rows, to set against a small batch
_REPEATS = 4  # a difference that does not last is a rare draw
_ROUNDING = 0.05  # above what the batch's size does to a probability, even in half precision
_REFUSAL = (
    "the policy's answer for one observation depends on the rest of its batch, so it has no one value. It must judge "
    "each row alone: work out a mean, a median, a rank or a maximum first, and pass the number; for a torch module "
    "with BatchNorm, call .eval()"
)


def check_rows_are_judged_alone(ask: Ask, answer: Array, distinct: Array, most_rows: int, is_first: bool) -> None:
    """Refuses a policy that reads its batch. It must not be one that samples.

    Args:
        ask: The policy.
        answer: Its probabilities for a whole batch, `(m, n_actions)`.
        distinct: Some rows of that batch that differ from each other.
        most_rows: In one call.
        is_first: Whether this is the policy's first test, which is more thorough.
    """
    rows = _varied(distinct, answer[distinct].argmax(1), _FIRST_ROWS if is_first else _LATER_ROWS)
    batch = np.resize(rows, max(len(rows), 2))  # a single row would trip a policy that squeezes its output

    def reads_others(place: int, mixed: Array) -> bool:
        """Rounding depends on a batch's size and a row's place, so only the row's company changes."""
        return bool(np.abs(ask(np.full(len(batch), batch[place]))[place] - mixed[place]).max() > TOLERANCE)

    def reads_size(large: Array) -> bool:
        """Rounding may tip near ties at one size or another, so many rows must change, at each of some small sizes."""
        small = (ask(np.resize(batch, len(batch) + more))[: len(rows)] for more in range(3))
        changed = (np.abs(each - large[: len(rows)]).max(1) > _ROUNDING for each in small)
        return all(each.sum() >= max(2, len(rows) / 3) for each in changed)

    def depends() -> bool:
        mixed = ask(batch)
        if any(reads_others(place, mixed) for place in range(len(rows))) or reads_size(answer[rows]):
            return True
        return is_first and len(answer) < _LARGE and reads_size(ask(np.resize(rows, min(_LARGE, most_rows))))

    try:
        with np.errstate(all="ignore"):
            if not all(depends() for _ in range(_REPEATS)):
                return
    except ValueError as error:  # as from dividing by the spread of equal rows
        raise ValueError(f"{_REFUSAL}. On some rows that it had answered before, it failed: {error}") from error
    raise ValueError(_REFUSAL)


def _varied(rows: Array, actions: Array, count: int) -> Array:
    """Up to `count` rows, from each action in turn. A rule that compares rows treats all alike among copies."""
    turn = np.zeros(len(rows), np.intp)
    for action in np.unique(actions):
        own = np.flatnonzero(actions == action)
        turn[own] = np.argsort(np.argsort(np.arange(len(own)) * 0.618 % 1))  # spread over the batch
    return np.asarray(rows[np.argsort(turn, kind="stable")[:count]])
