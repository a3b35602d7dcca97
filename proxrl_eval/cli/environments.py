"""`proxrl list`, `collect` and `audit`."""

import math
from functools import partial
from pathlib import Path

import click
import gymnasium as gym
import numpy as np

import proxrl_envs
import proxrl_eval
from proxrl_envs._util import checks
from proxrl_envs._util.files import check_writable
from proxrl_envs.shards.write import write_shards
from proxrl_eval.cli import options
from proxrl_eval.cli.output import json_option, print_json, print_table, say

_WRITERS = {".parquet": ("pyarrow", "parquet"), ".xlsx": ("openpyxl", "excel")}  # a module, and its extra


@click.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the environments with their policies, the estimators and the suites.

    \b
    Example:
      proxrl list --json
    """
    from proxrl_eval.benchmark.catalogue import ESTIMATORS
    from proxrl_eval.benchmark.learning import LEARNING_TASKS
    from proxrl_eval.benchmark.suites import SUITES

    suites = SUITES | {"learning": LEARNING_TASKS}
    environments = {env_id: proxrl_envs.policy_names(gym.make(env_id)) for env_id in proxrl_envs.environment_ids()}
    if as_json:
        return print_json({"environments": environments, "estimators": list(ESTIMATORS), "suites": list(suites)})
    print_table("Environments", ["id", "policies"], [(name, ", ".join(names)) for name, names in environments.items()])
    print_table("Estimators", [], [[", ".join(ESTIMATORS)]])
    logs = {name: sum(task.runs * len(task.sizes) for task in tasks) for name, tasks in suites.items()}
    return print_table(
        "Suites", ["name", "tasks", "logs"], [(n, str(len(t)), f"{logs[n]:,}") for n, t in suites.items()]
    )


@click.command()
@click.argument("env")
@click.argument("file", required=False)
@click.option("--out", "-o", metavar="FILE", help="The same as FILE.")
@click.option("--episodes", "-n", default=10_000, show_default=True, help="How many.")
@click.option("--shards", type=click.IntRange(1), metavar="N", help="Share them among N files, in a new folder FILE.")
@click.option("--propensities", is_flag=True, help="Record the chance of each logged action, for estimators to use.")
@options.seed_option
@options.set_option
@json_option
def collect(
    env: str,
    file: str | None,
    out: str | None,
    episodes: int,
    shards: int | None,
    propensities: bool,
    seed: int,
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Log episodes of ENV under its logging policy, into a FILE: an .npz, or a CSV, TSV, Parquet or xlsx table.

    With --shards, FILE is a folder. Its ending, .npz if it has none, is that of the files in it.

    \b
    Examples:
      proxrl collect Sepsis sepsis.npz
      proxrl collect NoisyObs log.npz --episodes 2000 --set noise=0.1 --set horizon=5
      proxrl collect Sepsis sepsis.parquet --episodes 1000000 --shards 10
    """
    path = file or out
    if not path or (file and out):
        raise click.UsageError("name one file to write, as in: proxrl collect NoisyObs log.npz")
    _check_output(path, is_folder=shards is not None)
    made, steps, earned = options.make_env(env, settings), list[int](), list[float]()

    def logged(size: int, seed: int) -> proxrl_envs.Trajectories:
        data = proxrl_envs.collect(made, size, seed, propensities=propensities)
        steps.append(len(data.steps.actions))
        earned.append(float(data.steps.returns().sum()))
        return data

    if shards is None:
        data = logged(episodes, seed)
        (data.save if Path(path).suffix.lower() in ("", ".npz") else data.to_table)(path)
    elif shards > episodes:
        raise click.UsageError(f"--episodes counts those of all files, so it must be at least --shards, {shards}")
    else:
        seeds = np.random.SeedSequence(checks.whole_number("seed", seed, 0)).generate_state(shards, np.uint64) >> 1
        sizes = (episodes // shards + (i < episodes % shards) for i in range(shards))
        write_shards(path, [partial(logged, *each) for each in zip(sizes, seeds.tolist(), strict=True)])
    mean, where = sum(earned) / episodes, f"{shards:,} files in {path}" if shards else path
    if as_json:
        written = {"file": path, "episodes": episodes, "steps": sum(steps), "mean_return": mean}
        return print_json(written | ({"shards": shards} if shards else {}))
    return say(f"Wrote {episodes:,} episodes to {where}. Their mean return is {mean:.4g}.")


def _check_output(path: str, is_folder: bool) -> None:
    """Before any episode is simulated. `write_shards` sees to a folder itself."""
    ending = Path(path).suffix.lower() or ".npz"
    if not is_folder:
        checks.one_of("the file's ending", ending, (".npz", ".csv", ".tsv", ".parquet", ".xlsx"))
        check_writable(path)
    if ending in _WRITERS:
        checks.require(*_WRITERS[ending])


@click.command()
@click.argument("env")
@click.argument("policy")
@options.reduction_option
@options.gamma_option
@click.option("--error", default=0.1, show_default=True, help="The RMSE for which to count the episodes needed.")
@options.set_option
@json_option
def audit(
    env: str,
    policy: str,
    reduction: proxrl_eval.Reduction | None,
    gamma: float,
    error: float,
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Work out exactly whether the value of a named POLICY in ENV is identified, and what each estimator tends to.

    \b
    Examples:
      proxrl audit NoisyObs optim
      proxrl audit NoisyObs optim --reduction previous-observation
    """
    made = options.make_env(env, settings)
    found = proxrl_eval.audit(made, proxrl_envs.target_policy(made, policy), reduction, gamma)
    needed = {name: found.episodes_needed(error, name) for name in found.limits}
    if as_json:
        steps = [step._asdict() for step in found.steps]
        extra = {
            "reduction": repr(found.reduction),
            "steps": steps,
            "failed_step": found.failed_step,
            "episodes_needed": needed,
        }
        return print_json(vars(found) | extra)
    say(f"{found.reduction!r}: {found.verdict}. True value {found.truth:.6g}.")
    say()
    if found.steps:
        header = ["step", "hidden states", "rank of Z", "rank of W", "weight bridge", "value bridge"]
        rows = [[*map(str, step[:4]), *("exists" if ok else "fails" for ok in step[4:6])] for step in found.steps]
        print_table("Bridges", header, rows)
        rows = [
            [
                *(name, f"{limit:.4f}", f"{round(limit - found.truth, 4) + 0.0:+.4f}"),
                f"{math.sqrt(found.variances[name]):.3g}",
                f"{needed[name]:,}" if math.isfinite(needed[name]) else "never",
            ]
            for name, limit in found.limits.items()
        ]
        print_table(
            "With unlimited data", ["estimator", "limit", "bias", "score sd", f"episodes for RMSE {error:g}"], rows
        )
    for note in found.notes:
        say(f"Note: {note}")
    return None
