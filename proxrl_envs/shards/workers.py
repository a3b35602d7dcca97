"""Work on each file, wherever joblib is set to run it."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from proxrl_envs._util import memory
from proxrl_envs._util.processes import results
from proxrl_envs._util.progress import with_progress

T = TypeVar("T")


def run(tasks: Iterable[Callable[[], T]], total: int, description: str, progress: bool) -> Iterator[T]:
    """The results in order, so that sums of them do not depend on the workers."""
    with _large_tasks():
        yield from with_progress(results(tasks), total, description, progress)
    memory.release()


def _large_tasks() -> AbstractContextManager[object]:
    """A fit can take some megabytes. Dask would advise loading it on the workers, which the user cannot do."""
    dask = sys.modules.get("dask")
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}) if dask else nullcontext()
