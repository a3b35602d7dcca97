"""Doses as actions: `action_bins`."""

from collections.abc import Sequence

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables import values
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.sheet import Sheet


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
