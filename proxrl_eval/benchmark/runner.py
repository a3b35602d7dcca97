"""Running a grid of tasks, sizes, seeds and estimators."""

import copy
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import pandas as pd

from proxrl_envs import Trajectories, collect, policy_value
from proxrl_envs._util import checks
from proxrl_envs._util.files import PathLike
from proxrl_envs._util.progress import with_progress
from proxrl_envs.policies.protocol import Policy
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.benchmark import report
from proxrl_eval.benchmark.methods import Methods, answer, named
from proxrl_eval.benchmark.store import Rows, Store
from proxrl_eval.benchmark.suites import SLOW_RUNS, SUITES, Task, made, swept
from proxrl_eval.benchmark.workers import execute
from proxrl_eval.estimators.base import Estimator

_NUMBERS = ["estimate", "stderr", "low", "high", "fit_seconds", "estimate_seconds"]
_Truths = dict[tuple[str, str | None], float]  # by task and policy; `None` is the logging policy


@dataclass(frozen=True, eq=False)
class _Truth:
    """One true value, which takes seconds where it is Monte Carlo."""

    key: tuple[str, str | None]
    env: Any
    policy: Policy | None
    gamma: float

    @single_threaded()
    def run(self) -> tuple[tuple[str, str | None], float]:
        return self.key, policy_value(made(self.env), self.policy, self.gamma)


@dataclass(frozen=True, eq=False)
class _Job:
    """One log, and every estimator and policy on it. It carries all that a worker needs; truths are added later."""

    key: str
    env: Any  # or its spec
    policies: Mapping[str, Policy]
    estimators: Mapping[str, Estimator]
    gamma: float
    labels: dict[str, Any]

    @single_threaded()
    def run(self) -> tuple[str, Rows]:
        data = collect(made(self.env), self.labels["n_episodes"], self.labels["seed"])
        labels = self.labels | {"logged_mean": float(data.steps.returns(self.gamma).mean())}
        rows = [
            labels | {"estimator": name, "policy": policy, "truth": None} | outcome
            for name, estimator in self.estimators.items()
            for policy, outcome in zip(self.policies, self._try(estimator, data), strict=True)
        ]
        return self.key, rows

    def _try(self, estimator: Estimator, data: Trajectories) -> Iterator[dict[str, Any]]:
        start = time.perf_counter()
        try:
            shown = data if getattr(estimator, "uses_oracle", False) else data.without_oracle()
            fitted = _fresh(estimator, self.gamma).fit(shown)
        except Exception as error:
            yield from [_failure(error)] * len(self.policies)
            return
        fit_seconds = time.perf_counter() - start
        for policy in self.policies.values():
            start = time.perf_counter()
            try:
                numbers, warnings = answer(fitted, policy)
            except Exception as error:
                yield _failure(error)
            else:
                numbers += [fit_seconds, time.perf_counter() - start]
                yield dict(zip(_NUMBERS, numbers, strict=True)) | {"warnings": warnings, "failure": ""}


def _fresh(estimator: Any, gamma: float) -> Any:
    """A copy with the task's discount. Whatever it keeps from one log cannot reach the next."""
    fresh: Any = copy.deepcopy(estimator)
    if getattr(fresh, "gamma", 1) == gamma:
        return fresh
    if not hasattr(fresh, "gamma"):
        raise TypeError(f"this task discounts by {gamma}, and {type(fresh).__name__} has no gamma attribute to set")
    if is_dataclass(type(estimator)) and "gamma" in estimator.__dataclass_fields__:
        return replace(fresh, gamma=gamma)
    fresh.gamma = gamma
    return fresh


def _failure(error: Exception) -> dict[str, Any]:
    return dict.fromkeys(_NUMBERS) | {"warnings": "", "failure": f"{type(error).__name__}: {error}"}


def run_benchmark(
    suite: str | Sequence[Task],
    estimators: Methods = (),
    *,
    only: bool = False,
    runs: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    n_jobs: int = 1,
    dask: str | None = None,
    progress: bool = True,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    figures: str = "png",
) -> pd.DataFrame:
    """Run a suite, and return a row for each log, estimator and policy. All estimators see the same logs.

    Args:
        suite: `"quick"`, `"paper"`, `"full"`, `"continuous"`, `"doses"`, `"results"`, or tasks of your own.
        estimators: To run beside each task's own: objects, functions `method(data, policy)`, names or `module:name`;
            in a mapping, to name them. An answer is a number, a pair (value, standard error), or an `Estimate`.
        only: Run these estimators instead of each task's own.
        runs: Replaces each task's number of runs.
        seed: Run `i` uses the log of `collect(env, size, seed + i)`.
        out: A folder for the finished jobs, the rows and the report. Running again resumes, and runs any new
            method on the same logs. The rows returned are then those of all the folder's methods.
        n_jobs: Processes on this machine; -1 is one for each core.
        dask: The address of a Dask scheduler, to use in their place.
        progress: Show a progress bar on a terminal.
        sweep: One argument of the environments with its values, such as `{"confounding": [0, 1, 2]}`. Each task is
            run at each, and the rows gain `family` (the task without it), `swept` (its name) and `level` (its value).
        figures: `"pdf"` or `"svg"`, for the folder to get its pictures in that form as well.
    """
    tasks = SUITES[checks.one_of("suite", suite, SUITES)] if isinstance(suite, str) else suite
    tasks = [replace(task, runs=task.runs if runs is None else runs) for task in tasks]
    checks.one_of("figures", figures, ["png", "pdf", "svg"])
    grid = [(task, {}) for task in tasks] if sweep is None else swept(tasks, sweep)
    tasks, columns = [task for task, _ in grid], {task.name: labels for task, labels in grid}
    if len(columns) < max(len(tasks), 1):
        raise ValueError(
            "a suite needs at least one task, and no two with the same environment, options and gamma, unless each "
            "has a label of its own"
        )
    if n_jobs != -1:
        checks.whole_number("n_jobs", n_jobs)
    added = named(estimators)
    tasks = [replace(task, estimators=(), slow=()) for task in tasks] if only else tasks
    regular = [named(task.estimators) | added for task in tasks]
    # The slow ones come last, and give way to one of the same name.
    chosen = [each | named(task.slow) | each for task, each in zip(tasks, regular, strict=True)]
    if not all(chosen):
        raise ValueError("there is no estimator to run")
    seed = checks.whole_number("seed", seed, 0)
    for task, each in zip(tasks, chosen, strict=True):
        _check_returns(task, each)
    jobs = [job for n, task in enumerate(tasks) for job in _jobs(n, task, chosen[n], regular[n], seed)]
    settings = {
        "tasks": [replace(task, estimators=list(names)) for task, names in zip(tasks, chosen, strict=True)],
        "estimators": {name: estimator for each in chosen for name, estimator in each.items()},
        "seed": seed,
    }
    store = None if out is None else Store.open(out, settings)
    done = {job.key: (store and store.read(job.key)) or [] for job in jobs}
    waiting = [left for job in jobs if (left := _unfinished(job, done[job.key])).estimators]
    truths = _stored_truths([row for rows in done.values() for row in rows])
    if unknown := _unknown_truths(waiting, truths):
        truths |= dict(with_progress(execute(unknown, n_jobs, dask), len(unknown), "True values", progress))
    try:
        for key, rows in with_progress(execute(waiting, n_jobs, dask), len(waiting), "Benchmark", progress):
            done[key] += [
                row | {"logging_value": truths[row["task"], None], "truth": truths[row["task"], row["policy"]]}
                for row in rows
            ]
            if store:
                store.write(key, done[key])
    finally:
        if store:
            store.admit(settings)
    table = pd.DataFrame([row | columns[row["task"]] for job in jobs for row in done[job.key]])
    table = table.astype(dict.fromkeys(_NUMBERS, float))
    if store:
        report.write_report(table, store.folder, store.settings(), figures)
    return table


def _unfinished(job: _Job, stored: Rows) -> _Job:
    ran = {row["estimator"] for row in stored}
    return replace(job, estimators={name: each for name, each in job.estimators.items() if name not in ran})


def _check_returns(task: Task, estimators: Mapping[str, Estimator]) -> None:
    for name, estimator in estimators.items():
        if getattr(estimator, "gamma", 1) not in (1, task.gamma) or getattr(estimator, "horizon", None) is not None:
            raise ValueError(
                f"{name} sets gamma or horizon, but the truth of {task.name} is the whole return at "
                f"gamma={task.gamma:g}; leave both unset"
            )


def _jobs(
    number: int, task: Task, first: Mapping[str, Estimator], later: Mapping[str, Estimator], seed: int
) -> Iterator[_Job]:
    """The `first` estimators are for the first logs of each size; the `later` ones lack the slow."""
    env, policies = task.make()
    source = task.sent(env)
    shared = {"task": task.name, "logging_value": None}
    for size in task.sizes:
        for run in range(seed, seed + task.runs):
            labels = shared | {"n_episodes": int(size), "seed": run}
            estimators = first if run < seed + SLOW_RUNS else later
            yield _Job(f"{number}-{size}-{run}", source, policies, estimators, task.gamma, labels)


def _stored_truths(rows: Rows) -> _Truths:
    targets: _Truths = {(row["task"], row["policy"]): row["truth"] for row in rows}
    return targets | {(row["task"], None): row["logging_value"] for row in rows}


def _unknown_truths(jobs: Sequence[_Job], known: _Truths) -> list[_Truth]:
    return [
        _Truth((task, name), job.env, policy, job.gamma)
        for task, job in {job.labels["task"]: job for job in jobs}.items()
        for name, policy in [(None, None), *job.policies.items()]
        if (task, name) not in known
    ]
