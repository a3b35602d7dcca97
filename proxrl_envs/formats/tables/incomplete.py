"""Episodes that lack an action, a reward or their outcome, and the table without them."""

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.episodes import Episodes
from proxrl_envs.formats.tables.rewards import lack_payment
from proxrl_envs.formats.tables.sheet import Sheet

OFFER = (
    "The drop_incomplete option (--drop-incomplete) leaves such episodes out, which is biased unless blanks fall "
    "wholly at random"
)
ALERT = (
    "{#} of the {#} episodes lack an action, a reward or their outcome, and were left out. The values are biased "
    "unless those are like the others, as when values are missing wholly at random."
)


def incomplete(sheet: Sheet, roles: dict[str, str], column: dict[str, str], rows: Array, offsets: Array) -> Array:
    """`(episodes,)`. `rows` are the steps in order."""
    lost = lack_payment(sheet, column, rows, offsets)
    for name in (name for name, role in roles.items() if role == "action"):
        lost |= np.logical_or.reduceat(~values.is_filled(sheet, name)[rows], offsets[:-1])
    return lost


def only(kept: Array, sheet: Sheet, episodes: Episodes, kind: Array) -> tuple[Sheet, Episodes, Array]:
    """The sheet, its episodes and each row's kind, of the rows that are `kept`."""
    lost = np.bincount(episodes.codes, kept) == 0
    codes = (np.cumsum(~lost) - 1)[episodes.codes[kept]]
    order = (np.cumsum(kept) - 1)[episodes.order[kept[episodes.order]]]
    names = [name for name, gone in zip(episodes.names, lost, strict=False) if not gone]
    return sheet.take(np.flatnonzero(kept)), Episodes(codes, names, order), kind[kept]
