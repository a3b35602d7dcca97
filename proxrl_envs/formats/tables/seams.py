"""Whether an episode goes on from one file into the next, as far as its steps' numbers show."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables.choices import Choices, Disagreement, literal

_SHOWN = 64  # episodes that a file shows of its starts, and of its ends


class _Seam(NamedTuple):
    """Episodes as pairs of a name and a step number."""

    least: float
    head: tuple[str, float] | None  # of the first row, if no other episode in the file starts so late
    tail: tuple[str, float]  # of the last row
    starts: list[tuple[str, float]]  # of the first rows' episodes
    ends: list[tuple[str, float]]  # of the first rows' episodes, and the last row's


def check_whole(choices: Choices, episode: Array, names: Sequence[str], order: Array, steps: Array) -> None:
    """`steps` are the rows' numbers, in `order`. This sees a split even where ids may repeat between files."""

    def seam() -> _Seam:
        edges = np.flatnonzero(np.diff(episode[order], prepend=-1, append=-1))
        first, last = steps[edges[:-1]], steps[edges[1:] - 1]
        shown = list(dict.fromkeys(episode[: 100 * _SHOWN].tolist()))[:_SHOWN]
        starts, ends = (
            [(names[code] if names else "", float(numbers[code])) for code in codes]
            for codes, numbers in ((shown, first), ([*shown, episode[-1]], last))
        )
        is_odd = len(first) > 2 and np.count_nonzero(first > first.min()) == 1 and starts[0][1] > first.min()
        return _Seam(float(first.min()), starts[0] if is_odd else None, ends[-1], starts, ends)

    if choices.share is not None:
        choices(("seams",), _check, seam)


def _check(each: Sequence[_Seam]) -> None:
    least = min(one.least for one in each)
    for place, (before, after) in enumerate(pairwise(each)):
        late = [(name, step) for name, step in after.starts if step > least and name]
        going_on = [(name, step) for name, step in late if (name, step - 1) in before.ends]
        # Where ids restart and episodes begin at any number, a few meet by chance.
        split = going_on if len(going_on) > max(4, 0.9 * len(late)) else []
        name, step = after.starts[0]
        if step - 1 == before.tail[1] and (after.head or (name and name == before.tail[0])):
            split = [(name, step)]
        if split:
            name, step = split[0]
            episode = f"episode {literal(repr(name))}" if name else "an episode"
            raise Disagreement(
                f"{episode} is split over {{0}} and {{1}}, where it goes on at step {step:g}. A file must hold whole "
                "episodes, so split the log by episode",
                place,
                place + 1,
            )
