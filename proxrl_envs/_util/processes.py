"""Workers: on this machine, or on a Dask cluster."""

import os
import threading
import time
from typing import Any

from proxrl_envs._util import checks

_PATIENCE = 10  # seconds for a scheduler to answer


def end_with(parent: int) -> None:
    """A worker's initializer. A killed parent cannot stop its workers, so each watches for being handed to another."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's id, and a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


def dask_client(address: str) -> Any:
    distributed = checks.require("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        advice = "Give the address that `dask scheduler` prints, as tcp://HOST:PORT"
        raise ConnectionError(f"no Dask scheduler answers at {address} ({error}). {advice}") from error
