"""Workers: on this machine, or on a Dask cluster."""

import asyncio
import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from proxrl_envs._util import checks, memory

T = TypeVar("T")

_PATIENCE = 10  # seconds for a scheduler to answer
_POLL = 0.5  # seconds without a result before the scheduler is asked for its workers
_LONGER = "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"
_LOGGERS = "distributed", "distributed.client"
_LOST = "the Dask scheduler has stopped answering, or dropped the work. See that it is running, and run again"


def end_with(parent: int) -> None:
    """A worker's initializer. A killed parent cannot stop its workers, so each watches for being handed to another."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's id, and a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


def results(tasks: Iterable[Callable[[], T]], n_jobs: int | None = None, ordered: bool = True) -> Iterator[T]:
    """Run tasks wherever joblib is set to. Losing the workers is an `OSError` with advice, and never a wait."""
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError
    from joblib.parallel import MultiprocessingBackend, get_active_backend

    backend, set_jobs = get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":  # joblib waits for ever on a cluster that has gone
        with backend.retrieval_context():
            patience = backend.wait_for_workers_timeout or 0
            yield from cluster_results(backend.client, tasks, ordered, patience, **backend.submit_kwargs)
        return
    own = getattr(backend, "backend_kwargs", {})
    options: dict[str, Any] = {} if "initializer" in own else {"initializer": end_with, "initargs": (os.getpid(),)}
    if isinstance(backend, MultiprocessingBackend):  # its pool sends no closure, and waits for ever on a dead worker
        options |= {key: own[key] for key in ("initializer", "initargs") if key in own} | {"backend": "loky"}
        n_jobs = n_jobs or set_jobs
    if "backend" in options or getattr(backend, "supports_return_generator", False):
        options["return_as"] = "generator" if ordered else "generator_unordered"
    try:
        yield from Parallel(n_jobs, batch_size=1, **options)(delayed(task)() for task in tasks)
    except TerminatedWorkerError:
        raise ChildProcessError(
            "a worker process was killed or crashed, as happens when memory runs out. Run again with fewer workers "
            "(--jobs, or n_jobs in Python), or with less for each to hold"
        ) from None


def cluster_results(
    client: Any, tasks: Iterable[Callable[[], T]], ordered: bool, patience: float = 0, **options: Any
) -> Iterator[T]:
    """As `results`, on a Dask cluster. Ordered results wait in memory, so only a few tasks are sent ahead."""
    import cloudpickle

    distributed, tasks = checks.require("distributed", "dask"), iter(tasks)
    patience, running = max(patience, _cluster_patience()), dict[futures.Future[T], Any]()
    staffed = time.monotonic()  # when it was last known to have a worker
    try:
        threads = _threads(client, patience)
        while True:
            for task in islice(tasks, max(2 * threads + 2 - len(running), 0) if ordered else None):
                # A task carries all that it needs. Dask would keep an argument on one worker, and lose it with that.
                sent = client.submit(partial(_unpacked, cloudpickle.dumps(task)), **{"pure": False} | options)
                running[asyncio.run_coroutine_threadsafe(_fetched(client, sent), client.loop.asyncio_loop)] = sent
            if not running:
                return
            if done := futures.wait(islice(running, 1 if ordered else None), _POLL, futures.FIRST_COMPLETED).done:
                for each in done:
                    del running[each]
                    yield each.result()
                staffed = time.monotonic()
            elif threads := _threads(client, patience):
                staffed = time.monotonic()
            elif time.monotonic() - staffed > patience:
                raise ConnectionError(
                    f"the Dask cluster has had no workers for {patience:g} seconds. Start some with `dask worker "
                    f"{client.scheduler.address}` and run again; to wait longer, set {_LONGER}=10m"
                )
    except distributed.KilledWorker:
        raise ChildProcessError(
            "one task killed every Dask worker that tried it, as happens when memory runs out. Give each worker more "
            "(--memory-limit) or fewer threads (--nthreads), and run again"
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, futures.CancelledError):
            raise
        raise ConnectionError(_LOST) from None
    finally:
        for sent in running.values():
            sent.release()  # which also ends its fetch; to cancel that would log a traceback


def _unpacked(task: bytes) -> Any:
    """A task travels as bytes, so that only the workers need the user's modules, and not the scheduler."""
    return memory.reusing(pickle.loads(task))


async def _fetched(client: Any, sent: Any) -> Any:
    return await client.gather(sent, asynchronous=True)


def _cluster_patience() -> float:
    """Seconds for which a cluster may be silent or have no workers: Dask's own for a connection, 30 by default."""
    dask = checks.require("dask", "dask")
    return float(dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


def _threads(client: Any, patience: float) -> int:
    """Of all its workers. The question is given up as soon as the client loses its scheduler."""

    async def ask() -> int:
        return int(sum((await client.nthreads(asynchronous=True)).values()))

    with suppress(Exception):  # a broken connection shows in many ways
        asked, deadline = asyncio.run_coroutine_threadsafe(ask(), client.loop.asyncio_loop), time.monotonic() + patience
        while client.status == "running" and time.monotonic() < deadline:
            if futures.wait([asked], _POLL).done:
                return asked.result()
        asked.cancel()
    raise ConnectionError(_LOST)


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """A client that logs no tracebacks of its own, since our errors say what went wrong."""
    distributed = checks.require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        advice = "Give the address that `dask scheduler` prints, as tcp://HOST:PORT"
        raise ConnectionError(f"no Dask scheduler answers at {address} ({error}). {advice}") from error
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        yield client
    finally:
        with suppress(OSError):  # a scheduler that has gone cannot be told
            client.close(timeout=_PATIENCE)
        for logger, level in levels.items():
            logger.setLevel(level)
