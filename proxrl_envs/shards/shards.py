"""The public face of a log in many files."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from proxrl_envs._util import checks, memory
from proxrl_envs._util.callers import caller_level
from proxrl_envs._util.files import PathLike
from proxrl_envs.data.log import Log
from proxrl_envs.formats import folders, forms, stored
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.shards import files, workers
from proxrl_envs.shards.notes import Remarks
from proxrl_envs.shards.shard import Shard
from proxrl_envs.shards.survey import Survey
from proxrl_envs.trajectories import Trajectories


class Shards:
    """A log in many files, each of whole episodes. `MarginalProximalDR` fits it without holding it in memory.

    Nothing is read until it is needed. Files are read wherever joblib is set to work: one by one, or in the processes
    or on the Dask cluster of a `joblib.parallel_config`.

    Args:
        source: A pattern such as `"logs/*.parquet"`, a folder, or a list of those and of files: tables, or `.npz`.
            A folder such as `site=A` gives its tables a column.
        local_ids: Episode ids restart in each file, so that the same id in two files means two episodes.
        progress: Show a bar for each pass over the files, on a terminal or in a notebook.
        **layout: How to read the tables, as for `Trajectories.from_table`, whose warnings the first pass shows. Of
            these options, `context` and `proxies` apply to `.npz` files too.

    Attributes:
        paths: The files, in the order of their names, which is the order of the episodes.
    """

    def __init__(
        self, source: PathLike | Iterable[PathLike], *, local_ids: bool = False, progress: bool = False, **layout: Any
    ) -> None:
        checks.flag("local_ids", local_ids)
        checks.flag("progress", progress)
        (found, self._passed_over), given = files.listed(source), Layout(**layout)
        self.paths, self._local_ids, self._progress = tuple(found), local_ids, progress
        if files.is_stored(self.paths[0]) and not stored.applies(given):
            raise ValueError(
                f"{self.paths[0]} is not a table, so of the options about columns only context and proxies apply"
            )
        self._shards: Sequence[Shard] = [Shard(path, given, partition) for path, partition in found.items()]
        self._last: tuple[tuple[float, int | None], Survey] | None = None

    def __repr__(self) -> str:
        first, last = self.paths[0].name, self.paths[-1].name
        return f"<Shards: {len(self.paths):,} files, {first} to {last}>" if self.paths[1:] else f"<Shards: {first}>"

    def __len__(self) -> int:
        return len(self._surveyed.returns)

    def sample(self) -> Trajectories:
        """Random episodes from every file, about 200,000 steps in all: to train on, or for what cannot stream."""
        sample = self._surveyed.sample
        return Trajectories.from_steps(replace(sample.steps, whole=None), sample.labels)

    def load(self) -> Trajectories:
        """The whole log, in memory."""
        survey = self._surveyed
        logs = list(workers.run((s.named for s in survey.shards), len(survey.shards), "Loading", self._progress))
        whole = forms.concatenated([replace(log, labels=replace(log.labels, episodes=())) for log in logs])
        return Trajectories.from_steps(whole.steps, replace(whole.labels, episodes=self._names(logs)))

    def _names(self, logs: Sequence[Log]) -> tuple[str, ...]:
        """Ids that restart in each file are told apart by the file's name."""
        if not all(log.labels.episodes for log in logs):
            return ()
        above = folders.shared_depth(path.parent for path in self.paths)
        leads = ("/".join(shard.path.parts[above:]) + ":" if self._local_ids else "" for shard in self._shards)
        return tuple(lead + name for lead, log in zip(leads, logs, strict=True) for name in log.labels.episodes)

    @property
    def _surveyed(self) -> Survey:
        return self._last[1] if self._last else self._survey(1.0, None)

    def _survey(self, gamma: float, horizon: int | None) -> Survey:
        """The first pass, which estimators with the same discount and horizon share."""
        if not self._last or self._last[0] != (gamma, horizon):
            survey = Survey.of(self._shards, gamma, horizon, self._local_ids, self._progress)
            memory.release()
            is_first, completed = self._last is None, self._completed(survey)
            self._shards, self._last = survey.shards, ((gamma, horizon), completed)
            if is_first:
                self._show(survey.remarks._replace(notes=[*self._passed_over, *survey.remarks.notes]))
        return self._last[1]

    def _completed(self, survey: Survey) -> Survey:
        """The command adds its policy columns here."""
        return survey

    def _show(self, remarks: Remarks) -> None:
        for note in (*remarks.alerts, *remarks.notes):
            warnings.warn(note, stacklevel=caller_level())
