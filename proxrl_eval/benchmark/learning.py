"""The `learning` suite: the true value of what each learner finds in a confounded log."""

import contextlib
import importlib
import io
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs import Trajectories, collect, policy_names, policy_value, target_policy
from proxrl_envs._util import checks
from proxrl_envs._util.files import PathLike, atomic_write, check_writable
from proxrl_envs._util.progress import with_progress
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.protocol import Policy
from proxrl_eval._util.imports import import_object
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.benchmark.fqe import seeded_torch
from proxrl_eval.benchmark.report import as_csv
from proxrl_eval.benchmark.suites import WARDS, Task, made
from proxrl_eval.benchmark.workers import execute
from proxrl_eval.caveats import ProxRLWarning
from proxrl_eval.evaluator import ProximalEvaluator
from proxrl_eval.learning.learn import learn
from proxrl_eval.learning.menu import Menu
from proxrl_eval.learning.preferences import Preferences
from proxrl_eval.learning.result import Learning
from proxrl_eval.learning.simulated import Goal, improve

PolicyLearner = Callable[[Trajectories], Any]  # gives a policy, or what `learn` gives
_TRUTH_EPISODES = 40_000
_JUDGED = "estimate", "low", "high", "beats_log"

LEARNING_TASKS = [
    *(Task("ProxRL/Ward-v0", options, sizes=[5000], runs=3) for options in WARDS),
    *(Task(f"ProxRL/{name}-v0", sizes=[5000], runs=3) for name in ("Maintenance", "Offers", "NoisyObs", "WardDose")),
]


@dataclass(frozen=True)
class _Checkpoints:
    """A d3rlpy algorithm, at the best of its checkpoints by the proximal estimate on a quarter of the log."""

    config: str
    gamma: float
    epochs: int = 12
    steps: int = 200

    def __call__(self, data: Trajectories) -> Any:
        with contextlib.redirect_stderr(io.StringIO()):  # d3rlpy imports the old Gym, which prints a notice
            d3rlpy = checks.require("d3rlpy", "d3rlpy")
        (held, training), scaler = data.split(0.25), d3rlpy.preprocessing.StandardObservationScaler()
        options = {"batch_size": 128, "observation_scaler": scaler}
        options |= {} if self.config in ("BC", "DiscreteBC") else {"gamma": min(self.gamma, 0.95)}
        if doses := data.steps.doses:
            options["action_scaler"] = d3rlpy.preprocessing.MinMaxActionScaler(*doses.bounds)
        else:
            options |= {"learning_rate": 3e-4} | ({"target_update_interval": 200} if "gamma" in options else {})
        evaluator = ProximalEvaluator(held, gamma=self.gamma)
        with _repeatable(), contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", ProxRLWarning)
            algo = getattr(d3rlpy.algos, f"{self.config}Config")(**options).create()
            quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
            algo.fit(
                training.to_d3rlpy(), self.epochs * self.steps, self.steps, evaluators={"value": evaluator}, **quiet
            )
        evaluator.restore_best(algo)
        return algo


@contextlib.contextmanager
def _repeatable() -> Iterator[None]:
    """d3rlpy draws its batches from NumPy's global generator, which is put back afterwards."""
    legacy = importlib.import_module("numpy.random")
    before = legacy.get_state()
    try:
        legacy.seed(0)
        with seeded_torch(0):
            yield
    finally:
        legacy.set_state(before)


_PEERS = {"cloning": "DiscreteBC", "DoubleDQN": "DoubleDQN", "CQL": "DiscreteCQL", "BCQ": "DiscreteBCQ"}
_DOSE_PEERS = {"cloning": "BC", "TD3+BC": "TD3PlusBC", "IQL": "IQL", "CQL": "CQL"}
LEARNERS = ("learn", *(_PEERS | _DOSE_PEERS))


def _learner(given: PolicyLearner | str, gamma: float, doses: bool) -> PolicyLearner | None:
    """`None` for a peer that is for the other kind of action."""
    if not isinstance(given, str) or ":" in given:
        found: PolicyLearner = import_object(given) if isinstance(given, str) else given
        if not callable(found):
            raise TypeError(f"a learner must be a function from a log to a policy; got {found!r}")
        return found
    if checks.one_of("learner", given, LEARNERS) != "learn":
        config = (_DOSE_PEERS if doses else _PEERS).get(given)
        return _Checkpoints(config, gamma) if config else None
    return lambda data: learn(data, gamma=gamma, progress=False)


def _true_value(env: Any, policy: Any, gamma: float) -> float:
    return policy_value(env, policy, gamma, n_episodes=min(Scenario.of(env).simulator.truth_episodes, _TRUTH_EPISODES))


@dataclass(frozen=True, eq=False)
class _Online:
    """The value of a task's logging policy; and the best among its named policies and one trained in the task."""

    name: str
    env: Any
    gamma: float

    @single_threaded()
    def run(self) -> tuple[str, dict[str, float]]:
        env, rng = made(self.env), np.random.default_rng(0)
        data = collect(env, 1000)
        steps, menu = data.steps, Menu.of(data, 0)
        actions = menu.doses if menu else np.arange(steps.n_actions)
        start = Preferences.new(steps.observations.reshape(len(steps.actions), -1), len(actions), rng)
        goal = Goal(self.gamma, 1 / (steps.rewards.std() or 1), 1, menu)
        found = improve(Scenario.of(env), start, goal, 1, rng).preferences
        policies: list[Policy] = [lambda seen: actions[found(seen.reshape(len(seen), -1)).argmax(1)]]
        policies += [target_policy(env, name) for name in policy_names(env)]
        online = max(_true_value(env, policy, self.gamma) for policy in policies)
        return self.name, {"logging_value": _true_value(env, None, self.gamma), "online_value": online}


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One learner on one log."""

    number: int
    env: Any
    learner: PolicyLearner
    gamma: float
    labels: dict[str, Any]

    def run(self) -> tuple[int, dict[str, Any]]:
        env, row = made(self.env), self.labels | dict.fromkeys(("value", "seconds", *_JUDGED), math.nan)
        data, started = (
            collect(env, self.labels["n_episodes"], self.labels["seed"]).without_oracle(),
            time.perf_counter(),
        )
        try:
            found = self.learner(data)
            row["seconds"] = time.perf_counter() - started
            if isinstance(found, Learning):
                row |= zip(_JUDGED, (found.estimate.value, *found.estimate.interval(), found.beats_log), strict=True)
            if found is None:  # which would be taken for the logging policy
                raise TypeError("a learner must return a policy, and this one returned None")
            row["value"] = _true_value(env, found.policy if isinstance(found, Learning) else found, self.gamma)
        except Exception as error:
            return self.number, row | {"failure": f"{type(error).__name__}: {error}"}
        return self.number, row | {"failure": ""}


def run_learning(
    learners: Sequence[str] | Mapping[str, PolicyLearner | str] = LEARNERS,
    tasks: Sequence[Task] = tuple(LEARNING_TASKS),
    *,
    runs: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    n_jobs: int = 1,
    dask: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Give each learner the same confounded logs, and find the true value of its policy.

    Args:
        learners: Names from `LEARNERS`, or `module:function`; in a mapping, functions too. Each takes a log and returns
            a policy. The d3rlpy ones are taken at the best of 12 checkpoints by the proximal estimate, and each
            runs only on the tasks that have its kind of action.
        tasks: Of each, its environment, `sizes`, `runs` and `gamma` are used.
        runs: Replaces each task's number of runs.
        seed: Run `i` uses the log of `collect(env, size, seed + i)`.
        out: A folder, whose `learning.csv` is rewritten as each row is finished.
        n_jobs: Processes on this machine; -1 is one for each core.
        dask: The address of a Dask scheduler, to use in their place.
        progress: Show a progress bar on a terminal.

    Returns:
        A row for each log and learner. `share` is its gain over the logging policy, over that of online training.
    """
    named = learners if isinstance(learners, Mapping) else {name.rpartition(":")[2]: name for name in learners}
    tasks = [replace(task, runs=task.runs if runs is None else runs) for task in tasks]
    if not named or len(named) < len(learners) or len({task.name for task in tasks}) < max(len(tasks), 1):
        raise ValueError("give at least one learner and one task, and no two of either with the same name")
    checks.whole_number("seed", seed, 0)
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
        check_writable(Path(out, "learning.csv"))
    references, jobs = [], list[_Attempt]()
    for task in tasks:
        env = task.environment()
        references.append(_Online(task.name, task.sent(env), task.gamma))
        for size, run, (name, learner) in product(task.sizes, range(seed, seed + task.runs), named.items()):
            labels = {"task": task.name, "n_episodes": int(size), "seed": run, "learner": name}
            if own := _learner(learner, task.gamma, bool(Scenario.of(env).simulator.doses)):
                jobs.append(_Attempt(len(jobs), task.sent(env), own, task.gamma, labels))
    if not jobs:
        raise ValueError("none of these learners is for the kind of action, discrete or continuous, of these tasks")
    known = dict(with_progress(execute(references, n_jobs, dask), len(tasks), "Training online", progress))
    rows, table = {}, pd.DataFrame()
    for number, row in with_progress(execute(jobs, n_jobs, dask), len(jobs), "Learning", progress):
        rows[number] = row | known[row["task"]]
        table = pd.DataFrame([rows[key] for key in sorted(rows)])
        possible = table.online_value - table.logging_value
        table["share"] = (table.value - table.logging_value) / possible.where(possible > 0)
        if out is not None:
            with atomic_write(Path(out, "learning.csv")) as file:
                file.write(as_csv(table))
    return table


def summarise_learning(rows: pd.DataFrame) -> pd.DataFrame:
    """Means over the logs, from the rows of `run_learning`.

    Returns:
        A row for each task, size and learner. `covered` is how often a held-out interval held the policy's true value.
    """
    covered = ((rows.low <= rows.value) & (rows.value <= rows.high)).astype(float).where(rows.low.notna())
    rows = rows.assign(covered=covered, beats_log=rows.beats_log.astype(float), failed=rows.failure != "")
    means = ["logging_value", "online_value", "value", "share", "covered", "beats_log", "failed", "seconds"]
    return rows.groupby(["task", "n_episodes", "learner"], sort=False)[means].mean().reset_index()
