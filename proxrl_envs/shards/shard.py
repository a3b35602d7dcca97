"""One file of a log in many."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from proxrl_envs.data.log import Log
from proxrl_envs.data.steps import Steps
from proxrl_envs.formats import forms, npz, stored
from proxrl_envs.formats.tables.choices import Choices, Key
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.shards import files

if TYPE_CHECKING:
    from proxrl_envs.formats.tables.table import Table


class ShardContents(NamedTuple):
    log: Log
    table: "Table | None"


@dataclass(frozen=True)
class Shard:
    """
    Attributes:
        partition: The value that its folders give to some columns.
        policies: The columns that describe target policies.
        checksum: Of the file as it was first seen.
        agreed: The choices that the log's files share, once the first pass has found them.
        finish: Makes the steps to use of those that were read.
    """

    path: Path
    layout: Layout
    partition: Mapping[str, str] = field(default_factory=dict)
    policies: Sequence[str] = ()
    checksum: int | None = None
    agreed: Mapping[Key, Any] = field(default_factory=dict)
    finish: Callable[["Shard", ShardContents], Steps] | None = None

    def settled(self, named: bool = False) -> Choices:
        """For every reading after the first pass."""
        return Choices(self.agreed, share=0, settled=True, named=named)

    def named(self) -> Log:
        """With the names of its episodes, which other readings spare themselves."""
        return self.read(self.settled(named=True)).log

    def read(self, choices: Choices | None = None) -> ShardContents:
        try:
            log, table = reading = self._read(choices or self.settled())
            return ShardContents(replace(log, steps=self.finish(self, reading)), table) if self.finish else reading
        finally:  # afterwards, so that a change during the reading counts, and explains a failure
            if self.checksum is not None and (not self.path.is_file() or files.checksum(self.path) != self.checksum):
                change = "changed" if self.path.is_file() else "vanished"
                raise ValueError(
                    f"{self.path} has {change} since it was first read; start again (in Python, with a new Shards)"
                )

    def _read(self, choices: Choices) -> ShardContents:
        if files.is_stored(self.path):
            log, table = replace(npz.load(self.path), oracle=None), None
            try:
                log = stored.with_context(log, self.layout)
            except ValueError as error:
                raise ValueError(f"{self.path}: {error}") from error
        else:
            from proxrl_envs.formats.tables.read import read_table  # pandas loads only on use

            log = (table := read_table(self.path, self.layout, self.policies, choices, self.partition)).log
        return ShardContents(forms.conformed(log, choices, is_table=table is not None), table)
