"""A user's policy on its way to workers, which do not share the command's working folder."""

import contextlib
import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from proxrl_envs import History, Reads
from proxrl_envs._util.arrays import Array
from proxrl_envs.policies.protocol import HistoryPolicy


class Unreachable(ValueError):
    """A worker cannot load the policy."""


def portable(name: str, policy: Any) -> Any:
    if isinstance(policy, HistoryPolicy):
        return _PortablePolicy(_Parcel(name, policy), policy.reads)
    return _Parcel(name, policy) if callable(policy) else policy


class _Parcel:
    """It is unpacked on use, so that a failure is an error of the task, and not of the worker."""

    def __init__(self, name: str, policy: Any) -> None:
        self.name, self.policy = name, policy

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "_packed": self._packed}

    @cached_property
    def _packed(self) -> bytes | str:
        """Or else why it cannot be."""
        import cloudpickle

        try:
            with _local_code_by_value():
                return bytes(cloudpickle.dumps(self.policy))
        except Exception as error:
            return repr(error)

    @cached_property
    def policy(self) -> Any:
        cause = self._packed
        try:
            if isinstance(cause, bytes):
                return pickle.loads(cause)
        except Exception as error:
            cause = repr(error)
        raise Unreachable(
            f"{self.name} does not reach the workers: {cause!s}. Install its module, and all that it imports, where "
            "they run; or leave out --jobs and --dask"
        )

    def __call__(self, observations: Array) -> Any:
        return self.policy(observations)


@dataclass(frozen=True)
class _PortablePolicy:
    parcel: _Parcel
    reads: Reads

    def act(self, history: History) -> Any:
        return self.parcel.policy.act(history)


@contextlib.contextmanager
def _local_code_by_value() -> Iterator[None]:
    """Modules in the working folder travel as code, so a worker neither lacks them nor keeps an old version."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            is_skipped = "." in name or name.startswith("proxrl_")
            file = None if is_skipped else getattr(module, "__dict__", {}).get("__file__")
            if file and Path(file).absolute() in (Path.cwd() / f"{name}.py", Path.cwd() / name / "__init__.py"):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
