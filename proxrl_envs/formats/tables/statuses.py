"""Columns that look like a status or a follow-up time, in a table that was not read as the time to an event."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs._util.words import folded
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.names import split_prefix

_UNIT = "days?|weeks?|months?|years?"
_TIME = re.compile(
    rf"(.*[\W_]|fu|surv|obs|event)?(time|tte|follow[\W_]?up|survival)([\W_].*)?|t|duration|{_UNIT}|stop"
    rf"|(os|pfs|dfs|fu|surv)[\W_]?({_UNIT})|({_UNIT})[\W_]to[\W_].*"
)
_STATUS = re.compile(r"(.*[\W_]|f)?(status|event|cause|cens|censor(ed)?|death|dead|died)([\W_].*)?")


def doubts(
    columns: Mapping[str, Array], paid_by: str, rewards: Array, rows: Array, offsets: Array, layout: Layout
) -> Iterator[str]:
    """Alerts. `columns` are the observations' cells, `rows` the steps among them, and `rewards` are by step."""
    last = rewards[offsets[1:] - 1]
    if np.count_nonzero(rewards) > np.count_nonzero(last) or layout.keeps(paid_by):
        return
    states = set(np.unique(last)[:6].tolist())
    ends = layout.terminated is not None and folded(layout.terminated) == folded(paid_by)
    if {1, 2} <= states <= {0, 1, 2, 3, 4} and (ends or _is_named(_STATUS, paid_by)):
        yield (
            f"Column {paid_by!r} looks like a status, yet its codes were averaged as amounts. For a risk, say which "
            f"code is the event and which rules it out, as in --event {paid_by}=1 --competing {paid_by}=2. If they are "
            "amounts, name it in keep (--keep)."
        )
    for name, cells in columns.items() if len(last) == len(rewards) else ():
        if layout.keeps(name):
            continue
        for time, times, status, marks in ((name, cells[rows], paid_by, last), (paid_by, last, name, cells[rows])):
            is_status = len(np.unique(marks)) in (2, 3, 4) and (status == paid_by or _is_named(_STATUS, status))
            if _is_named(_TIME, time) and is_status and np.nanmin(times) >= 0 and len(np.unique(times)) > 2:
                yield (
                    f"Column {time!r} looks like a follow-up time, yet was read as "
                    f"{'the outcome' if time == paid_by else 'known before the action'}, and those who dropped out "
                    f"as if they had not. For a risk, use --time {time} --event {status}. If it is no such time, name "
                    f"{name!r} in keep (--keep)."
                )


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(folded(split_prefix(name)[1])))
