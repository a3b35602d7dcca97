"""The public face of a log in many files."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from proxrl_envs._util import checks
from proxrl_envs._util.files import PathLike
from proxrl_envs.data.steps import joined
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.shards import files
from proxrl_envs.shards.survey import Shard, Survey
from proxrl_envs.trajectories import Trajectories


class Shards:
    """A log in many files, each of whole episodes. `MarginalProximalDR` fits it without holding it in memory.

    Nothing is read until it is needed. Files are read wherever joblib is set to work: one by one, or in the processes
    or on the Dask cluster of a `joblib.parallel_config`.

    Args:
        source: A pattern such as `"logs/*.parquet"`, a folder, or a list of those and of files: tables, or `.npz`.
        local_ids: Episode ids restart in each file, so that the same id in two files means two episodes.
        progress: Show a bar for each pass over the files, on a terminal or in a notebook.
        **layout: How to read the tables, as for `Trajectories.from_table`.

    Attributes:
        paths: The files, in the order of their names, which is the order of the episodes.
    """

    def __init__(
        self, source: PathLike | Iterable[PathLike], *, local_ids: bool = False, progress: bool = False, **layout: Any
    ) -> None:
        checks.flag("local_ids", local_ids)
        checks.flag("progress", progress)
        self.paths, self._local_ids, self._progress = files.find(source), local_ids, progress
        if layout and (stored := [path for path in self.paths if path.suffix.lower() == ".npz"]):
            raise ValueError(f"{stored[0]} holds its own layout; {', '.join(layout)} can be set only for tables")
        self._layout = Layout(**layout)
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
        steps = joined([shard.read().log.steps for shard in survey.shards])
        return Trajectories.from_steps(replace(steps, clusters=survey.clusters), survey.sample.labels)

    @property
    def _surveyed(self) -> Survey:
        return self._last[1] if self._last else self._survey(1.0, None)

    def _survey(self, gamma: float, horizon: int | None) -> Survey:
        """The first pass, which estimators with the same discount and horizon share."""
        if not self._last or self._last[0] != (gamma, horizon):
            shards = self._last[1].shards if self._last else [Shard(path, self._layout) for path in self.paths]
            self._last = (gamma, horizon), Survey.of(shards, gamma, horizon, self._local_ids, self._progress)
        return self._last[1]
