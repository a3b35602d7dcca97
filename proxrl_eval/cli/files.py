"""`proxrl evaluate` on a log in many files: which files, where they are read, and what cannot stream."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from proxrl_envs import Shards
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.processes import dask_client, end_with
from proxrl_envs.formats.tables.refusals import RefusedTable
from proxrl_envs.shards.notes import Remarks
from proxrl_envs.shards.survey import Survey
from proxrl_eval import MarginalProximalDR, MeanReward, Twin

if TYPE_CHECKING:
    from proxrl_envs.formats.tables.table import Table
    from proxrl_envs.shards.proposals import Proposed

_GO_ON = "Leave --estimator out; or add --in-memory, if the whole log fits there; or give only some of the files"


@dataclass(frozen=True)
class PolicyColumns:
    """The values of --policy-column and --policy-probabilities."""

    actions: Sequence[str]
    probabilities: Sequence[str]

    @property
    def names(self) -> list[str]:
        return [*self.actions, *self.probabilities]

    @property
    def columns(self) -> list[str]:
        return [*self.actions, *(name for names in self.probabilities for name in names.split(","))]

    def __call__(self, table: "Table") -> list[Array]:
        proposed = [table.proposed_actions(name) for name in self.actions]
        return proposed + [table.proposed_probabilities(names.split(",")) for names in self.probabilities]


def are_many(files: Sequence[str]) -> bool:
    """Whether they name several files, a pattern, or a folder that is no Minari dataset."""
    path = Path(files[0])
    if len(files) > 1 or path.is_file():
        return len(files) > 1
    if path.is_dir():
        return not ((path / "data" / "metadata.json").is_file() or _is_minaris(path))
    return any(mark in files[0] for mark in "*?[")


def _is_minaris(folder: Path) -> bool:
    """Its `data` folder, with episodes in one file or a folder for each. Tables may have metadata too."""
    return (folder / "metadata.json").is_file() and any((folder / name).exists() for name in ("main_data.hdf5", "0"))


class Files(Shards):
    """With columns that propose policies. The command shows the reader's remarks in its own way."""

    def __init__(self, files: Sequence[str], wanted: PolicyColumns, in_memory: bool, **options: Any) -> None:
        super().__init__(files, progress=True, **options)
        self._shards = [replace(shard, policies=wanted.columns) for shard in self._shards]
        self.wanted, self.in_memory = wanted, in_memory
        self.remarks = Remarks({}, [], [])
        self.proposed: Proposed | None = None

    def _show(self, remarks: Remarks) -> None:
        self.remarks = remarks

    def _completed(self, survey: Survey) -> Survey:
        if not self.wanted.names:
            return survey
        from proxrl_envs.shards import proposals  # pandas loads only on use

        self.proposed = proposals.Proposed.of(survey, self.wanted, math.inf if self.in_memory else proposals.FEW)
        return self.proposed.survey


def check_streams(name: str, estimator: object) -> None:
    """Before any file is read."""
    is_marginal = isinstance(estimator, MarginalProximalDR) and getattr(estimator.learner, "streams", False)
    if not (is_marginal or isinstance(estimator, MeanReward | Twin)):
        raise ValueError(f"{name} cannot stream a log in many files. {_GO_ON}")


@contextlib.contextmanager
def in_flags() -> Iterator[None]:
    """Errors that advise an argument in Python advise a flag instead."""
    try:
        yield
    except RefusedTable as error:
        raise ValueError(error.command_line) from error
    except (TypeError, ValueError) as error:
        if found := re.match(r"(.*?); .*shards\.sample\(\)", str(error), re.DOTALL):
            raise ValueError(f"{found[1]}. {_GO_ON}") from error
        raise


@contextlib.contextmanager
def workers(jobs: int | None, dask: str | None) -> Iterator[None]:
    from joblib import parallel_config

    if dask is None:
        with parallel_config("loky", n_jobs=jobs or 1, initializer=_start, initargs=(os.getpid(),)):
            yield
        return
    with dask_client(dask) as client, parallel_config("dask", client=client):
        yield


def _start(parent: int) -> None:
    end_with(parent)
    sys.stdout = sys.stderr  # whatever a policy prints is no part of the result
