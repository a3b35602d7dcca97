"""A table with a row for each person and a time to the event, as one with a row for each period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values, wide
from proxrl_envs.formats.tables.choices import union
from proxrl_envs.formats.tables.layout import Layout, is_default
from proxrl_envs.formats.tables.names import matching, split_prefix
from proxrl_envs.formats.tables.refusals import TableProblem
from proxrl_envs.formats.tables.rows import without_margins
from proxrl_envs.formats.tables.sheet import Sheet, check_size

_MOST_TIMES, _PERIODS = 60, 20  # distinct times that each end a period; and for more, the most periods of equal width
_FOLLOWED = 0.05  # the share of the people who are still followed where those periods end
_ONE_ROW = "The time option is for a table with one row a person; for a row a period, name it as the step (--step)"


def lengthened(sheet: Sheet, layout: Layout, name: str, grid: Sequence[float]) -> tuple[Sheet, Layout, Sequence[float]]:
    """With the times at which the periods end. The `layout` names the event as the reward, and the end flag.

    An event falls in the period that holds its time. A drop-out counts up to the nearest end of a period, as in a
    life table.
    """
    if not is_default(layout.step):
        raise TableProblem("there is both a step and a time", _ONE_ROW)
    for each in matching(layout.episode, sheet.names):
        if (repeated := np.asarray(sheet.frame[each].duplicated())).any():
            raise TableProblem(sheet.complaint(each, repeated, "{} has an earlier row too"), _ONE_ROW)
    sheet = without_margins(sheet, {"action": name})
    times = values.numbers(sheet, name, np.array(True), "time")
    if (times < 0).any():
        sheet.refuse(name, times < 0, "{} is negative, which a time to an event cannot be")
    times = times.astype(str).astype(float) if times.dtype == np.float32 else times
    edges = grid or sheet.choices(("periods",), _grid, lambda: _evidence(times))
    ended = np.asarray(sheet.frame[layout.terminated]) & (times <= edges[-1])
    middles = np.convolve([0, *edges], [0.5, 0.5], "valid")
    counts = np.where(ended, np.searchsorted(edges, times) + 1, np.searchsorted(middles, times, "right"))
    check_size(int((lengths := counts.clip(1)).sum()), len(sheet.names))
    person = np.repeat(np.arange(len(times)), lengths)
    step = np.arange(len(person)) - (np.cumsum(lengths) - lengths)[person]
    paid = np.where(counts > 0, np.nan_to_num(sheet.frame[layout.reward]) * ended, np.nan)
    if (unknown := np.asarray(sheet.frame[layout.reward].isna())).any():
        sheet.refuse(layout.reward, unknown, "the event is missing; write 0 for a person who dropped out at that time")
    columns = {each: sheet.frame[each].iloc[person].array for each in sheet.names if each != name}
    is_last = step == lengths[person] - 1
    columns |= {layout.reward: np.where(is_last, paid[person], 0), str(layout.terminated): is_last & ended[person]}
    shown = ", ".join(map(values.as_text, edges if len(edges) < 6 else [*edges[:3], "...", edges[-1]]))
    sheet.notes.append(
        f"Column {name!r} was cut into periods that end at {shown}; the time grid option (--time-grid) sets others. "
        "The treatment is chosen once."
    )
    if not (layout.private or any(split_prefix(each)[0] == "private" for each in sheet.names)):
        if layout.proxies or (layout.context and "*" not in layout.context):
            sheet.notes.append(
                "A proxy needs a second reading (--private), so every column is adjusted for as context."
            )
        layout = replace(layout, context=[*layout.context, "*"], proxies=None)
    return *wide.by_step(sheet, layout, columns, person, step), edges


def _evidence(times: Array) -> tuple[list[float], float]:
    return np.unique(times)[: _MOST_TIMES + 1].tolist(), float(np.quantile(times, 1 - _FOLLOWED, method="higher"))


def _grid(each: Sequence[tuple[list[float], float]]) -> tuple[float, ...]:
    """Every time, if they are few. Otherwise periods of a round width, for as long as enough people are followed."""
    if len(times := union([own for own, _ in each])) <= _MOST_TIMES:
        return tuple(sorted(times))
    end = float(np.median([own for _, own in each])) or max(times)
    unit = 10 ** np.floor(np.log10(end / _PERIODS))
    width = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor * _PERIODS >= end * (1 - 1e-9))
    # Follow-up that was stopped for everyone at once ends the last period.
    inner = [float(f"{width * number:.12g}") for number in range(1, round(end / width) + 1)]
    is_stopped = float(f"{end:.4g}") == end
    return (*inner[:-1], end) if is_stopped else tuple(edge for edge in inner if edge <= end)
