"""Which columns leak in a log of many files. A small file cannot tell, so each sends some episodes to be pooled."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.formats.tables.choices import Choices
from proxrl_envs.formats.tables.leaks import Leak, find_leaks

_STEPS, _VALUES = 100_000, 5_000_000  # pooled, at most


class _TableExcerpt(NamedTuple):
    """`found` is what the whole file shows, and `size` its steps. The rest is of random episodes."""

    found: dict[str, Leak]
    size: int
    columns: dict[str, Array]
    lengths: Array
    actions: Array
    rewards: Array


def agreed_leaks(
    choices: Choices, columns: Mapping[str, Array], rows: Array, offsets: Array, actions: Array, rewards: Array
) -> dict[str, Leak]:
    """The arguments after `choices` are those of `find_leaks`."""

    def excerpt() -> _TableExcerpt:
        lengths, wanted = np.diff(offsets), choices.quota(min(_STEPS, _VALUES / (len(columns) + 2)))
        chosen = np.zeros(len(lengths), bool)
        if choices.share is not None:
            order = np.random.default_rng(len(rows)).permutation(len(lengths))
            chosen[order[: 1 + np.searchsorted(lengths[order].cumsum(), wanted)]] = True
        at = np.flatnonzero(np.repeat(chosen, lengths))
        cells = {name: column[rows[at]] for name, column in columns.items()}
        found = find_leaks(columns, rows, offsets, actions, rewards)
        return _TableExcerpt(found, len(rows), cells, lengths[chosen], actions[at], rewards[at])

    return choices(("leaks",), _pooled, excerpt)


def _pooled(each: Sequence[_TableExcerpt]) -> dict[str, Leak]:
    if len(each) == 1:
        return each[0].found
    names = [name for name in each[0].columns if all(name in one.columns for one in each)]
    columns = {name: np.concatenate([one.columns[name] for one in each]) for name in names}
    lengths, actions, rewards = (np.concatenate(arrays) for arrays in zip(*(one[3:] for one in each), strict=True))
    leaks = find_leaks(columns, np.arange(len(actions)), offsets_of(lengths), actions, rewards)
    if (size := sum(one.size for one in each)) > len(actions):
        # A row counter, or the next row's value, shows only where no row is left out.
        votes = Counter[tuple[str, Leak]]()
        for one in each:
            votes.update(dict.fromkeys(one.found.items(), one.size))
        leaks = dict(found for found, steps in votes.items() if 2 * steps > size) | leaks
    return {name: leaks[name] for name in names if name in leaks}
