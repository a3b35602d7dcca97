"""Work on each file, wherever joblib is set to run it."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from proxrl_envs._util.progress import with_progress

T = TypeVar("T")


def run(tasks: Iterable[Callable[[], T]], total: int, description: str, progress: bool) -> Iterator[T]:
    """The results in order, so that sums of them do not depend on the workers."""
    from joblib import Parallel, delayed

    # A task carries all that it needs. Dask would keep an argument on one worker, and lose it if that one died.
    results = Parallel(return_as="generator", batch_size=1)(delayed(task)() for task in tasks)
    yield from with_progress(results, total, description, progress)
