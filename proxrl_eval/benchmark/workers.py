"""Running jobs in this process, in local workers, or on a Dask cluster."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from proxrl_envs._util.processes import cluster_results, dask_client, results


class Work(Protocol):
    def run(self) -> tuple[Any, Any]:
        """A key, and the result."""


def execute(jobs: Sequence[Work], n_jobs: int, dask: str | None) -> Iterator[tuple[Any, Any]]:
    """Results as they finish, so that each can be stored at once."""
    if dask is None:
        yield from results((partial(_run_aside, job) for job in jobs), n_jobs, ordered=False)
        return
    with dask_client(dask) as client:
        yield from cluster_results(client, (job.run for job in jobs), ordered=False)


def _run_aside(job: Work) -> tuple[Any, Any]:
    """Local workers share standard output with the results, which what an estimator prints must stay out of."""
    with contextlib.redirect_stdout(sys.stderr):
        return job.run()
