"""A table once it is read, and the policies that its columns propose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array, one_hot
from proxrl_envs._util.words import BINNED_PROPOSALS
from proxrl_envs.data.log import Log
from proxrl_envs.formats.tables import combinations, doses, values
from proxrl_envs.formats.tables.features import Feature, encode
from proxrl_envs.formats.tables.names import expanded, find, in_order, separated
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.sheet import Sheet


@dataclass(frozen=True, eq=False)
class Table:
    """A log, with how it was read.

    Attributes:
        roles: What each column was taken for.
        rows: The position in the sheet of each of the log's steps.
        parts: With several action columns, the value in each of them, for each action.
        action_bins: The edges that turned doses into actions, if any did.
        alerts: Notes on what would have made the answer wrong, or still may. The sheet has the other notes.
        withheld: Where each withheld column stands in the observation, with the values that it had.
    """

    log: Log
    roles: dict[str, str]
    sheet: Sheet
    rows: Array
    parts: dict[str, values.Coded]
    action_bins: Sequence[float]
    alerts: list[str]
    withheld: dict[int, Feature]

    def with_leak(self, place: int, steps: Array) -> Array:
        """The observations of some steps, with the withheld column that starts at `place` put back."""
        feature, observations = self.withheld[place], self.log.steps.observations[steps].astype(float)
        cells = feature.values[self.rows[steps]]
        own = encode([feature._replace(values=np.nan_to_num(cells))], np.arange(len(steps)), float)
        observations[:, place : place + own.shape[1]] = own
        return observations

    def action_numbers(self, words: Sequence[str]) -> list[int]:
        """The action that each word names, or -1."""
        if not self.parts:
            words = [doses.as_label(word, self.action_bins, self.sheet.decimal) for word in words]
        return combinations.action_numbers(words, self.log.labels.actions, self.sheet.decimal, list(self.parts))

    def proposed_actions(self, wanted: str) -> Array:
        """A column of action labels, or one column for each action column, as probabilities for each step.

        With continuous actions, the doses themselves: `(steps, dimensions)`.
        """
        if space := self.log.steps.doses:
            return doses.proposed(self.sheet, self.rows, wanted, self.log.labels.actions, space)
        names = [find(name, self.sheet.names, "policy") for name in separated(wanted, self.sheet.names)]
        sheet, known = self.sheet.take(self.rows, *dict.fromkeys(names)), self.log.labels.actions
        if len(names) > 1:
            return one_hot(self._combined(sheet, names), len(known))
        codes, words = self._proposals(sheet, names[0], known)
        action = np.array(self.action_numbers(words))[codes]
        if (action < 0).any():
            advice = f". Or name a policy column for each of {','.join(self.parts)}, joined by commas" * bool(
                self.parts
            )
            sheet.refuse(names[0], action < 0, _unknown("action", known) + advice)
        return one_hot(action, len(known))

    def _proposals(self, sheet: Sheet, name: str, known: Sequence[str]) -> values.Coded:
        """Where the `known` labels are bins, a column may hold doses."""
        are_bins = self.action_bins and list(known) == doses.bin_labels(self.action_bins)
        if are_bins and not values.try_numbers(sheet, name)[1].any():
            codes, words = doses.binned(sheet, name, self.action_bins)
            if sheet.frame[name].nunique() > len(words) and BINNED_PROPOSALS not in sheet.notes:
                sheet.notes.append(BINNED_PROPOSALS)
        else:
            codes, words = values.texts(sheet, name)
        if (absent := np.array([not word for word in words])[codes] | (codes < 0)).any():
            sheet.refuse(name, absent, "the proposed action is missing")
        return values.Coded(codes, words)

    def _combined(self, sheet: Sheet, names: list[str]) -> Array:
        """The action of each step, from a column for each action column."""
        if not len(set(names)) == len(names) == len(self.parts):
            raise ValueError(
                f"a policy is one column, or a different one for each of the {len(self.parts) or 1} action columns; "
                f"got {', '.join(names)}. Give each policy its own --policy-column"
            )
        names = in_order(names, list(self.parts), "policy", "action column")
        pairs = ", ".join(f"{name!r} for {column}" for name, column in zip(names, self.parts, strict=True))
        sheet.notes.append(f"Proposals are read from {pairs}.")
        proposed = []
        for name, part in zip(names, self.parts.values(), strict=True):
            own = sheet if None in (to_number(label, ".") for label in part.names) else values.as_amounts(sheet, name)
            codes, words = self._proposals(own, name, part.names)
            proposed.append(np.array([values.action_number(word, part.names, own.decimal) for word in words])[codes])
            if (proposed[-1] < 0).any():
                sheet.refuse(name, proposed[-1] < 0, _unknown("value", part.names))
        known = pd.MultiIndex.from_arrays([part.codes for part in self.parts.values()])
        action: Array = known.get_indexer(pd.MultiIndex.from_arrays(proposed))
        if (action < 0).any():
            problem = "the log never shows this row's proposed combination; list it in the actions option (--actions)"
            sheet.refuse(names[0], action < 0, problem)
        return action

    def proposed_probabilities(self, wanted: Sequence[str]) -> Array:
        """A column for each action: the one whose name holds its label, or else in the actions' order."""
        if self.log.steps.doses:
            raise ValueError(
                "the actions are continuous, so they have no probabilities; name the column of proposed doses instead "
                "(--policy-column)"
            )
        sheet, known = self.sheet.take(self.rows), self.log.labels.actions
        names = [find(name, sheet.names, "policy") for name in expanded(wanted, sheet.names)]
        if len(set(names)) != len(known):
            raise ValueError(
                f"probabilities need a column for each of the {len(known)} actions ({', '.join(known[:30])})"
            )
        names = in_order(names, known, "probability", "action")
        pairs = ", ".join(f"{name!r} for {label}" for name, label in zip(names, known, strict=True))
        sheet.notes.append(f"Probabilities are read from {pairs}.")
        table = np.column_stack([values.numbers(sheet, name, np.array(True), "probability") for name in names])
        # Exports round, so thirds may come as 0.33.
        if (bad := (np.abs(table.sum(1) - 1) > 0.021) | (table < 0).any(1)).any():
            sheet.refuse(names[0], bad, f"the probabilities in {', '.join(names)} must be non-negative and sum to 1")
        return np.asarray(table / table.sum(1, keepdims=True))


def _unknown(what: str, known: Sequence[str]) -> str:
    return f"the log never shows the proposed {what} {{}}; it has {', '.join(known[:30])}"
