"""Running jobs in this process, in local workers, or on a Dask cluster."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from joblib import Parallel, delayed

from proxrl_envs._util import checks, memory
from proxrl_envs._util.processes import dask_client, end_with


class Work(Protocol):
    def run(self) -> tuple[Any, Any]:
        """A key, and the result."""


def execute(jobs: Sequence[Work], n_jobs: int, dask: str | None) -> Iterator[tuple[Any, Any]]:
    """Results as they finish, so that each can be stored at once."""
    if dask is None:
        parallel = Parallel(
            n_jobs, return_as="generator_unordered", batch_size=1, initializer=end_with, initargs=(os.getpid(),)
        )
        yield from parallel(delayed(_run_aside)(job) for job in jobs)
        return
    distributed = checks.require("distributed", "dask")
    with dask_client(dask) as client:
        futures = [client.submit(partial(memory.reusing, job.run), pure=False) for job in jobs]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _run_aside(job: Work) -> tuple[Any, Any]:
    """Local workers share standard output with the results, which what an estimator prints must stay out of."""
    with contextlib.redirect_stdout(sys.stderr):
        return job.run()
