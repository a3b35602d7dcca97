"""`proxrl benchmark`."""

import ast
import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from proxrl_eval.cli import options
from proxrl_eval.cli.output import json_option, print_json, print_table, say


@click.command()
@click.argument("suite", required=False)
@click.option(
    "--estimator", "-e", "estimators", multiple=True, help="Add one, by name, module:Class or module:function."
)
@click.option("--learner", "-l", "learners", multiple=True, help="For the learning suite: add one, as module:function.")
@click.option("--only", is_flag=True, help="Run only the estimators or learners given, not the suite's own.")
@click.option("--out", "-o", metavar="FOLDER", help="Where the run is stored. Default: runs/SUITE.")
@click.option("--runs", type=int, help="Logs of each size, in place of the suite's number.")
@click.option("--episodes", "-n", "sizes", type=int, multiple=True, help="In a log, in place of the suite's sizes.")
@click.option("--env", metavar="NAME", help="Run on this one environment, in place of a suite.")
@options.set_option
@click.option("--ladder", type=int, metavar="N", help="Choose among N policies from poor to good, not the named ones.")
@click.option("--sweep", metavar="NAME=A,B,C", help="Run at each value of an argument, and draw the error against it.")
@click.option("--table", type=click.Choice(["latex", "markdown"]), help="Print only the table of methods and tasks.")
@click.option("--measure", metavar="NAME", help="For that table, such as coverage or regret_at_1. Default: rmse.")
@click.option("--figures", type=click.Choice(["png", "pdf", "svg"]), help="Write the pictures in this form as well.")
@options.seed_option
@click.option("--jobs", "-j", default=-1, help="Processes. Default: one for each core.")
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is here.")
@json_option
def benchmark(
    suite: str | None,
    estimators: tuple[str, ...],
    learners: tuple[str, ...],
    only: bool,
    out: str | None,
    runs: int | None,
    sizes: tuple[int, ...],
    env: str | None,
    settings: tuple[str, ...],
    ladder: int | None,
    sweep: str | None,
    table: str | None,
    measure: str | None,
    figures: str | None,
    seed: int,
    jobs: int,
    dask: str | None,
    as_json: bool,
) -> None:
    """Run a SUITE (quick, paper, full, continuous, doses or results), and write its rows, tables and report.

    Run it again to resume, or with another --estimator to add that one. The default suite is `quick`. The suite
    `results` prints the table of every method on every task. `learning` compares ways to find a policy, and writes
    only its rows.

    \b
    Examples:
      proxrl benchmark quick
      proxrl benchmark paper --estimator my_module:MyEstimator --out runs/mine
      proxrl benchmark --env Ward -n 1000 --sweep confounding=0,1,2 --table latex --figures pdf
      proxrl benchmark learning --learner my_module:my_learner --only
    """
    from proxrl_envs._util import checks
    from proxrl_eval.benchmark import SUITES, Task, run_benchmark, summarise, summarise_selection
    from proxrl_eval.benchmark.paper import MEASURES
    from proxrl_eval.benchmark.report import paper_table, tables

    if (suite if env else settings) or (as_json and (table or measure)):
        raise click.UsageError("give a SUITE or --env, not both; --set needs --env; and --json prints no --table")
    suite = suite or "quick"
    folder = Path(out or Path("runs", env.rpartition(":")[2].rpartition("/")[2] if env else suite))
    if suite == "learning" and any((sizes, ladder, sweep, table, measure, figures)):
        raise click.UsageError("`learning` takes no --episodes, --ladder, --sweep, --table, --measure or --figures")
    if estimators if suite == "learning" else learners:
        raise click.UsageError("--learner is for the suite `learning`, and --estimator for the others")
    if suite == "learning":
        return _learning(learners, only, folder, as_json, runs=runs, seed=seed, n_jobs=jobs, dask=dask)
    checks.one_of("--measure", measure or "rmse", MEASURES)
    tasks = SUITES[checks.one_of("suite", suite, SUITES)]
    if env:
        spec = options.make_env(env, settings).spec
        given = {
            name: spec.kwargs.get(name, spec.max_episode_steps) for name in (s.partition("=")[0] for s in settings)
        }
        tasks = [Task(spec.id, given, sizes=[2000], runs=5, estimators=["MarginalProximalDR", "Ordinary"])]
    changes: dict[str, Any] = {} if ladder is None else {"ladder": ladder, "policies": (), "candidates": 0}
    tasks = [replace(task, sizes=sizes or task.sizes, **changes) for task in tasks]
    how: dict[str, Any] = {"n_jobs": jobs, "dask": dask, "sweep": _sweep(sweep), "figures": figures or "png"}
    with contextlib.redirect_stdout(sys.stderr):  # whatever an estimator prints is no part of the result
        rows = run_benchmark(tasks, estimators, only=only, runs=runs, seed=seed, out=folder, **how)
    if (rows.failure != "").all():
        raise click.ClickException(f"every estimate failed (see {folder}), the first with {rows.failure.iloc[0]}")
    if as_json:
        summaries = {"summary": summarise(rows), "selection": summarise_selection(rows)}
        records = {name: table.to_dict("records") for name, table in summaries.items()}
        return print_json({"folder": str(folder)} | records)
    if table or measure or suite == "results":
        return click.echo(paper_table(rows, table or "markdown", measure or "rmse"), nl=False)
    for each in tables(rows, brief=True):
        print_table(*each)
    return say(f"All sizes and measures, with pictures: {folder / 'report.html'}")


def _sweep(text: str | None) -> dict[str, list[Any]] | None:
    def read(value: str) -> Any:
        try:
            return ast.literal_eval(value)
        except (ValueError, SyntaxError):
            return value

    if text is None:
        return None
    name, _, listed = text.partition("=")
    if not name or not all(values := [each.strip() for each in listed.split(",")]):
        raise click.UsageError(f"--sweep takes NAME=A,B,C, such as confounding=0,1,2; got {text!r}")
    return {name: [read(value) for value in values]}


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
