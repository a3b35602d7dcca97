"""Whether each episode lies in one file."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.log import Log

_OPTION = "local_ids=True (--local-ids on the command line)"
_RANGES = 16  # of hashes, checked one at a time, so that only a small part of them is ever copied


def hashed(names: Sequence[str]) -> Array | None:
    """Eight bytes for each distinct name, sorted; if episodes have names."""
    if not names:
        return None
    from pandas.util import hash_array  # pandas loads only on use

    keys = np.sort(hash_array(np.array(names, object), categorize=False))
    return np.asarray(keys[np.append(True, keys[1:] != keys[:-1])])


def check_apart(keys: Sequence[Array | None], read: Callable[[int], tuple[Path, Log]]) -> None:
    """`keys` has each file's hashes. Two files that share one are read again, for the names themselves."""
    named = {i: each for i, each in enumerate(keys) if each is not None}
    if len(named) < 2:
        return
    edges = np.arange(1, _RANGES, dtype=np.uint64) * np.uint64(2**64 // _RANGES)
    for parts in zip(*(np.split(each, np.searchsorted(each, edges)) for each in named.values()), strict=True):
        ordered = np.concatenate(parts)
        ordered.sort()
        for key in ordered[1:][ordered[1:] == ordered[:-1]]:
            first, second, *_ = (i for i, part in zip(named, parts, strict=True) if key in part)
            _refuse_shared(*read(first), *read(second))


def _refuse_shared(first: Path, ours: Log, second: Path, theirs: Log) -> None:
    known = set(theirs.labels.episodes)
    shared = [name for name in ours.labels.episodes if name in known]
    if len(shared) > max(1, min(ours.steps.n_episodes, theirs.steps.n_episodes) // 2):
        raise ValueError(
            f"{first} and {second} share {len(shared):,} episode ids, such as {shared[0]!r}. If the ids restart in "
            f"each file, say so with {_OPTION}. If episodes go on from one file to the next, split the log by episode"
        )
    if shared:
        raise ValueError(
            f"episode {shared[0]!r} is split over {first} and {second}, and a file must hold whole episodes. If these "
            f"are two episodes with one id, say so with {_OPTION}"
        )
