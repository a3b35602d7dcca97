"""Running jobs in this process, in local workers, or on a Dask cluster."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from joblib import Parallel, delayed

from proxrl_envs._util import checks


class Work(Protocol):
    def run(self) -> tuple[Any, Any]:
        """A key, and the result."""


def execute(jobs: Sequence[Work], n_jobs: int, dask: str | None) -> Iterator[tuple[Any, Any]]:
    """Results as they finish, so that each can be stored at once."""
    if dask is None:
        parallel = Parallel(
            n_jobs, return_as="generator_unordered", batch_size=1, initializer=_end_with, initargs=(os.getpid(),)
        )
        yield from parallel(delayed(_run_aside)(job) for job in jobs)
        return
    distributed = checks.require("distributed", "dask")
    with distributed.Client(dask, timeout=10, set_as_default=False) as client:
        futures = [client.submit(job.run, pure=False) for job in jobs]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _run_aside(job: Work) -> tuple[Any, Any]:
    """Local workers share standard output with the results, which what an estimator prints must stay out of."""
    with contextlib.redirect_stdout(sys.stderr):
        return job.run()


def _end_with(parent: int) -> None:
    """A killed parent cannot stop its workers, so each watches for being handed to another."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's id, and a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()
