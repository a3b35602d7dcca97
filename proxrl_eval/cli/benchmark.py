"""`proxrl benchmark`."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import click

from proxrl_eval.cli import options
from proxrl_eval.cli.output import json_option, print_json, print_table, say


@click.command()
@click.argument("suite", default="quick")
@click.option("--estimator", "-e", "estimators", multiple=True, help="Add one, by its name or as module:Class.")
@click.option("--learner", "-l", "learners", multiple=True, help="For the learning suite: add one, as module:function.")
@click.option("--only", is_flag=True, help="Run only the estimators or learners given, not the suite's own.")
@click.option("--out", "-o", metavar="FOLDER", help="Where the run is stored. Default: runs/SUITE.")
@click.option("--runs", type=int, help="Logs of each size, in place of the suite's number.")
@options.seed_option
@click.option("--jobs", "-j", default=-1, help="Processes. Default: one for each core.")
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is here.")
@json_option
def benchmark(
    suite: str,
    estimators: tuple[str, ...],
    learners: tuple[str, ...],
    only: bool,
    out: str | None,
    runs: int | None,
    seed: int,
    jobs: int,
    dask: str | None,
    as_json: bool,
) -> None:
    """Run a SUITE (quick, paper, full, continuous or doses), and write its rows and report. Run it again to resume.

    The suite `learning` compares ways to find a policy, and writes only its rows.

    \b
    Examples:
      proxrl benchmark quick
      proxrl benchmark paper --estimator my_module:MyEstimator --out runs/mine
      proxrl benchmark learning --learner my_module:my_learner --only
    """
    from proxrl_eval.benchmark import run_benchmark, summarise, summarise_selection
    from proxrl_eval.benchmark.report import tables

    folder = Path(out or Path("runs", suite))
    if estimators if suite == "learning" else learners:
        raise click.UsageError("--learner is for the suite `learning`, and --estimator for the others")
    if suite == "learning":
        return _learning(learners, only, folder, as_json, runs=runs, seed=seed, n_jobs=jobs, dask=dask)
    with contextlib.redirect_stdout(sys.stderr):  # whatever an estimator prints is no part of the result
        rows = run_benchmark(suite, estimators, only=only, runs=runs, seed=seed, out=folder, n_jobs=jobs, dask=dask)
    if (rows.failure != "").all():
        raise click.ClickException(f"every estimate failed (see {folder}), the first with {rows.failure.iloc[0]}")
    if as_json:
        summaries = {"summary": summarise(rows), "selection": summarise_selection(rows)}
        records = {name: table.to_dict("records") for name, table in summaries.items()}
        return print_json({"folder": str(folder)} | records)
    for table in tables(rows, brief=True):
        print_table(*table)
    return say(f"All sizes and measures, with pictures: {folder / 'report.html'}")


def _learning(learners: tuple[str, ...], only: bool, folder: Path, as_json: bool, **settings: Any) -> None:
    from proxrl_eval.benchmark import learning

    names = list(dict.fromkeys(learners if only else (*learning.LEARNERS, *learners)))
    with contextlib.redirect_stdout(sys.stderr):
        rows = learning.run_learning(names, learning.LEARNING_TASKS, out=folder, **settings)
    if (rows.failure != "").all():
        raise click.ClickException(f"every learner failed (see {folder}), the first with {rows.failure.iloc[0]}")
    summary = learning.summarise_learning(rows)
    if as_json:
        return print_json({"folder": str(folder), "summary": summary.to_dict("records")})
    for task, part in summary.groupby("task", sort=False):
        logged, online = part.logging_value.iloc[0], part.online_value.iloc[0]
        title = f"{task}: the log is worth {logged:.3g}, and online training {online:.3g}"
        lines = [
            [r.learner, f"{r.value:.3g}", f"{r.share:.0%}", f"{r.failed:.0%}", f"{r.seconds:.0f}"]
            for r in part.itertuples()
        ]
        print_table(title, ["learner", "true value", "share of the online gain", "failed", "seconds"], lines)
    return say(f"Every row: {folder / 'learning.csv'}")
