"""Doses as actions: as they are, with `continuous`, or in `action_bins`."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.doses import DoseSpace, checked_bounds
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.choices import Disagreement, literal
from proxrl_envs.formats.tables.layout import DOSE, Layout
from proxrl_envs.formats.tables.names import find, in_order, separated, split_prefix
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.refusals import Blank
from proxrl_envs.formats.tables.rows import FINAL, STEP
from proxrl_envs.formats.tables.sheet import Sheet

_BOUNDS = "action_bounds (--action-bounds)"
Span = tuple[float, ...]  # the least and the greatest, or nothing


def logged(
    sheet: Sheet, listed: Sheet, layout: Layout, kind: Array, policies: Sequence[str]
) -> tuple[Array, list[str], Array]:
    """The doses `(rows, dimensions)`, NaN where a row has none; the names of the dimensions; and their bounds.

    `listed` holds the rows that only give the bounds, and `kind` has the type of each row of `sheet`.
    """
    columns = [find(name, sheet.names, "action") for name in layout.action_columns]
    names = [split_prefix(name, [DOSE])[1] for name in columns]
    cells = np.column_stack([values.numbers(sheet, name, np.array(False), "dose") for name in columns]).astype(float)
    cells[kind == FINAL] = np.nan
    needed = (kind == STEP) | ~np.isnan(cells).all(1)
    given = checked_bounds(_BOUNDS, layout.action_bounds, len(columns)) if layout.action_bounds else None
    bounds = []
    for i, (name, own) in enumerate(zip(columns, cells.T, strict=True)):
        if (absent := np.isnan(own) & needed).any():
            raise Blank(sheet.complaint(name, absent, "the dose is missing"))
        span = () if given is None else tuple(given[:, i])
        stored = () if span else sheet.choices(("ends", name), partial(_one_span, name), partial(_ends, listed, name))
        if not stored and sheet.choices(("one dose", name), _is_one_dose, partial(_span, own[kind == STEP])):
            raise ValueError(
                f"column {name!r} has the same dose at every step, so the log cannot show what another would do; name "
                "only columns that vary as the action (--action)"
            )
        if not (span := span or stored):
            span = sheet.choices(("bounds", name), _widest, partial(_reach, sheet, own, kind, policies, names, i))
            sheet.notes.append(
                f"The doses in {name!r} are taken to run from {span[0]:g} to {span[1]:g}, as those in the table do. "
                f"If a policy may go beyond that, set {_BOUNDS}."
            )
        bounds.append(span)
        _check_within(sheet, name, own, checked_bounds(f"the range of column {name!r}", span))
    return cells, names, np.array(bounds).T


def proposed(sheet: Sheet, rows: Array, wanted: str, names: Sequence[str], space: DoseSpace) -> Array:
    """`(steps, dimensions)`, from a policy's column for each. `rows` are the steps in order."""
    steps = sheet.take(rows, *(columns := _policy_columns(sheet, wanted, names)))
    if len(columns) > 1:
        pairs = ", ".join(f"{column!r} for {name}" for column, name in zip(columns, names, strict=True))
        sheet.notes.append(f"Proposals are read from {pairs}.")
    cells = np.column_stack([values.numbers(steps, name, np.array(True), "proposed dose") for name in columns])
    for i, name in enumerate(columns):
        _check_within(steps, name, cells[:, i], space.bounds[:, [i]])
    return space.clipped(cells).reshape(cells.shape)


def _policy_columns(sheet: Sheet, wanted: str, names: Sequence[str]) -> list[str]:
    columns = [find(name, sheet.names, "policy") for name in separated(wanted, sheet.names)]
    if not len(set(columns)) == len(columns) == len(names):
        raise ValueError(
            f"a policy is one column for each dose ({', '.join(names)}), joined by commas; got {', '.join(columns)}. "
            "Give each policy its own --policy-column"
        )
    return in_order(columns, names, "policy", "dose")


def _check_within(sheet: Sheet, name: str, cells: Array, bounds: Array) -> None:
    if (outside := (space := DoseSpace(bounds)).outside(cells) & ~np.isnan(cells)).any():
        sheet.refuse(name, outside, f"{{}} lies outside the action bounds, {space}; mend it, or widen {_BOUNDS}")


def _span(cells: Array) -> Span:
    cells = cells[np.isfinite(cells)]
    return (float(cells.min()), float(cells.max())) if len(cells) else ()


def _widest(each: Sequence[Span]) -> Span:
    return _span(np.concatenate(each))


def _is_one_dose(each: Sequence[Span]) -> bool:
    return len(set(_widest(each))) < 2


def _reach(sheet: Sheet, own: Array, kind: Array, policies: Sequence[str], names: Sequence[str], place: int) -> Span:
    """Of the doses in one dimension, logged or proposed."""
    spans = [_span(own)]
    for wanted in policies:
        with contextlib.suppress(ValueError):  # a faulty policy is refused when its proposals are read
            name = _policy_columns(sheet, wanted, names)[place]
            spans.append(_span(values.try_numbers(sheet, name)[0][kind == STEP]))
    return _widest(spans)


def _ends(listed: Sheet, name: str) -> Span:
    if not len(listed.frame):
        return ()
    if len(ends := np.unique(values.numbers(listed, name, np.array(True), "bound"))) != 2:
        problem = "the rows of type action must give two doses, the least and the greatest"
        listed.refuse(name, np.ones(len(listed.frame), bool), problem)
    return _span(ends)


def _one_span(name: str, each: Sequence[Span]) -> Span:
    if len(spans := list(dict.fromkeys(filter(None, each)))) > 1:
        cause = f"column {literal(repr(name))} has the bounds {spans[0]} in {{0}}, and {spans[1]} in {{1}}"
        raise Disagreement(f"{cause}; set {_BOUNDS} for all the files", *map(each.index, spans[:2]))
    return spans[0] if spans else ()


def bin_labels(edges: Sequence[float]) -> list[str]:
    return [*(f"up to {values.as_text(edge)}" for edge in edges), f"above {values.as_text(edges[-1])}"]


def binned(sheet: Sheet, name: str, edges: Sequence[float]) -> values.Coded:
    """A column of doses as the bin of each. Every bin is an action, logged or not."""
    doses = values.check_numbers(
        sheet, name, *values.try_numbers(sheet, name), ", so action_bins (--action-bins) cannot place it"
    )
    # In the column's own precision, or a dose of 0.1 could lie above the edge 0.1.
    bins = np.searchsorted(np.array(edges, doses.dtype), doses)
    return values.Coded(np.where(np.isnan(doses), -1, bins), bin_labels(edges))


def as_label(word: str, edges: Sequence[float], decimal: str | None) -> str:
    """The label of a dose's bin. Any other word stays as it is."""
    dose = to_number(word, decimal or ".") if edges else None
    dose = to_number(word, ".") if edges and dose is None else dose
    return word if dose is None else bin_labels(edges)[int(np.searchsorted(edges, dose))]


def quartiles(doses: Array) -> list[float]:
    """Edges to offer to a user who gave none."""
    found = np.nanquantile(doses, [0.25, 0.5, 0.75])
    return sorted({float(f"{edge:.3g}") for edge in found})
