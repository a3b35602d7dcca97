"""`proxrl benchmark`."""

import contextlib
import sys
from pathlib import Path

import click

from proxrl_eval.cli import options
from proxrl_eval.cli.output import json_option, print_json, print_table, say


@click.command()
@click.argument("suite", default="quick")
@click.option("--estimator", "-e", "estimators", multiple=True, help="Add one, by its name or as module:Class.")
@click.option("--only", is_flag=True, help="Run only the estimators given, not the suite's own.")
@click.option("--out", "-o", metavar="FOLDER", help="Where the run is stored. Default: runs/SUITE.")
@click.option("--runs", type=int, help="Logs of each size, in place of the suite's number.")
@options.seed_option
@click.option("--jobs", "-j", default=-1, help="Processes. Default: one for each core.")
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is here.")
@json_option
def benchmark(
    suite: str,
    estimators: tuple[str, ...],
    only: bool,
    out: str | None,
    runs: int | None,
    seed: int,
    jobs: int,
    dask: str | None,
    as_json: bool,
) -> None:
    """Run a SUITE (quick, paper, full or continuous), and write its rows, pictures and report. Run it again to resume.

    \b
    Examples:
      proxrl benchmark quick
      proxrl benchmark paper --estimator my_module:MyEstimator --out runs/mine
    """
    from proxrl_eval.benchmark import run_benchmark, summarise, summarise_selection
    from proxrl_eval.benchmark.report import tables

    folder = Path(out or Path("runs", suite))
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
