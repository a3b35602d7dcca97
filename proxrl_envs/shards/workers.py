"""Work on each file, wherever joblib is set to run it."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TypeVar

from proxrl_envs._util import memory
from proxrl_envs._util.processes import end_with
from proxrl_envs._util.progress import with_progress

T = TypeVar("T")


def run(tasks: Iterable[Callable[[], T]], total: int, description: str, progress: bool) -> Iterator[T]:
    """The results in order, so that sums of them do not depend on the workers."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    is_set = "initializer" in getattr(get_active_backend()[0], "backend_kwargs", {})
    watch = {} if is_set else {"initializer": end_with, "initargs": (os.getpid(),)}
    # A task carries all that it needs. Dask would keep an argument on one worker, and lose it if that one died.
    calls = (delayed(partial(memory.reusing, task))() for task in tasks)
    with _large_tasks():
        results = Parallel(return_as="generator", batch_size=1, **watch)(calls)
        yield from with_progress(results, total, description, progress)
    memory.release()


def _large_tasks() -> AbstractContextManager[object]:
    """A fit can take some megabytes. Dask would advise loading it on the workers, which the user cannot do."""
    dask = sys.modules.get("dask")
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}) if dask else nullcontext()
