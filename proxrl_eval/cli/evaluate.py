"""`proxrl evaluate`."""

import contextlib
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click

from proxrl_envs import Reads, Rule, Shift
from proxrl_envs._util import checks
from proxrl_envs._util.files import check_writable
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.shards.files import find, is_stored
from proxrl_eval import Estimate, MarginalProximalDR, NoProxy, Reduction, Twin, caveats
from proxrl_eval.cli import options
from proxrl_eval.cli.files import Files, PolicyColumns, are_many, check_streams, in_flags, workers
from proxrl_eval.cli.findings import Findings
from proxrl_eval.cli.output import json_option, print_json, say
from proxrl_eval.cli.sources import Source, check_stored, numbers_in
from proxrl_eval.cli.subgroups import estimated, subgroups
from proxrl_eval.cli.summary import show_summary
from proxrl_eval.cli.table_options import table_options
from proxrl_eval.cli.twins import SecondOpinion
from proxrl_eval.estimators.base import Options, estimate_with
from proxrl_eval.results.exposure import Shares, check_shares
from proxrl_eval.roles.previous_action import reads_of
from proxrl_eval.roles.reductions import default_reduction


def _shares(context: click.Context, parameter: click.Parameter, given: str | None) -> Shares | None:
    if given is None:
        return None
    try:
        outcome, action = map(float, given.split(","))
        check_shares(outcome, action)
    except ValueError as error:
        raise click.BadParameter(
            f"give two shares from 0 to 1, the second below 1, as in 0.03,0.03; got {given!r}"
        ) from error
    return Shares(outcome, action)


@click.command(cls=options.NoEmptyValues)
@click.argument("file", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--policy-column",
    "columns",
    multiple=True,
    metavar="NAME",
    help="A column of proposed actions; or A,B with one for each action column.",
)
@click.option("--policy-probabilities", "probabilities", multiple=True, metavar="A,B", help="A column for each action.")
@click.option(
    "--policy", "functions", multiple=True, metavar="MODULE:FUNCTION", help="A function of a batch of observations."
)
@click.option(
    "--d3rlpy-model",
    "models",
    multiple=True,
    metavar="FILE",
    help="A saved d3rlpy model. It is a pickle, and loading one runs its code: give only files you trust.",
)
@click.option("--saved-policy", "saved", multiple=True, metavar="FILE", help="A policy from `proxrl learn --out`.")
@click.option("--rule", "rules", multiple=True, metavar="EXPRESSION", help="A policy such as 'cd4 < 350 or step > 2'.")
@click.option("--always", multiple=True, metavar="LABEL", help="The policy that always takes this action, or dose.")
@click.option("--shift", "shifts", multiple=True, metavar="X", help="The dose that would have been given, plus this.")
@click.option(
    "--frames", default=1, type=click.IntRange(1), help="Observations that the function or model takes, stacked."
)
@options.gamma_option
@click.option("--horizon", type=int, help="Default: the longest episode.")
@options.seed_option
@options.reduction_option
@click.option(
    "--estimator", default="MarginalProximalDR", show_default=True, help="A name from `proxrl list`, or module:Class."
)
@click.option("--unpooled", is_flag=True, help="Fit each step apart. Default: only if the steps are found to differ.")
@click.option(
    "--lower-is-better", is_flag=True, help="Values are costs. They keep their sign, and rankings turn round."
)
@click.option("--twin", is_flag=True, help="Add the answer of a simulator fitted to the log. It needs torch.")
@click.option("--curve", is_flag=True, help="Add the value or risk at every horizon, with a band.")
@click.option("--among", metavar="LABEL", help="Give values among those whose first logged action was this.")
@click.option("--by", metavar="NAME", help="Add a row for each value that this column has at the first step.")
@click.option(
    "--sensitivity",
    "shares",
    metavar="OUTCOME,ACTION",
    callback=_shares,
    help="Add bounds for a confounder that is still hidden and explains these shares, such as 0.03,0.03.",
)
@click.option(
    "--verbose", "-v", is_flag=True, help="Print every warning, the diagnostics, each decision, and all roles."
)
@json_option
@click.option("--report", metavar="FILE", help="Write a self-contained HTML page with plots.")
@click.option("--local-ids", is_flag=True, help="With many files: episode ids restart in each.")
@click.option(
    "--jobs", "-j", type=int, metavar="N", help="With many files: processes, or -1 for all cores. Default: 1."
)
@click.option("--dask", metavar="ADDRESS", help="With many files: read them on the Dask cluster of this scheduler.")
@click.option("--in-memory", is_flag=True, help="With many files: load them all, for estimators that cannot stream.")
@table_options
@in_flags()
def evaluate(
    file: tuple[str, ...],
    columns: tuple[str, ...],
    probabilities: tuple[str, ...],
    functions: tuple[str, ...],
    models: tuple[str, ...],
    saved: tuple[str, ...],
    rules: tuple[str, ...],
    always: tuple[str, ...],
    shifts: tuple[str, ...],
    frames: int,
    gamma: float,
    horizon: int | None,
    seed: int,
    reduction: Reduction | None,
    estimator: str,
    unpooled: bool,
    lower_is_better: bool,
    twin: bool,
    curve: bool,
    among: str | None,
    by: str | None,
    shares: Shares | None,
    verbose: bool,
    as_json: bool,
    report: str | None,
    local_ids: bool,
    jobs: int | None,
    dask: str | None,
    in_memory: bool,
    **layout: Any,
) -> None:
    """Estimate the value of policies from a log: a CSV, TSV, Parquet or xlsx FILE, an .npz, or a Minari dataset.

    A table has a row for each step, with the columns episode, step, action and reward. Its other columns are
    observations. With no step column, rows are taken in order; with no episode column either, an episode ends at
    an end flag, or else is one row. Lists of columns take patterns, such as 'lab_*'. Give several policies to
    compare them.

    Several files, a pattern or a folder are one log, which is streamed and need not fit in memory.

    \b
    Examples:
      proxrl evaluate visits.csv --policy-column proposed
      proxrl evaluate visits.xlsx --policy rules:cautious --context age,sex --ignore notes --report visits.html
      proxrl evaluate patients.csv --proxies ph --private oxygen --always treat --always wait
      proxrl evaluate visits.csv --policy-column proposed --context sex --by sex --cluster hospital
      proxrl evaluate cohort.csv --action art --event died --context '*' --rule 'cd4 < 350' --always 1 --curve
      proxrl evaluate 'logs/*.parquet' --policy-column proposed --jobs 4
      proxrl evaluate trial.csv --wide --action dose --action-bins 0,50 --outcome died --lower-is-better --always 0
      proxrl evaluate icu.csv --action fluids,pressor --policy-column new_fluids,new_pressor --always fluids=1+pressor=0
    """
    from proxrl_eval.benchmark.catalogue import make_estimator

    if not (columns or probabilities or functions or models or saved or rules or always or shifts):
        raise click.UsageError(
            "give a policy: --rule, --policy-column, --policy-probabilities, --policy, --d3rlpy-model, --saved-policy, "
            "--always or --shift"
        )
    if jobs == 0 or (jobs and dask):
        raise click.UsageError("--jobs takes a number of processes, or -1, and does not go with --dask")
    if unpooled and not hasattr(make_estimator(estimator), "stationary"):
        raise click.UsageError(
            f"--unpooled applies to estimators that pool steps, as the default does; not {estimator}"
        )
    if (curve or among) and not isinstance(make_estimator(estimator), MarginalProximalDR):
        raise click.UsageError(f"--curve and --among need an estimator such as the default, and not {estimator}")
    if twin and among:
        raise click.UsageError("--twin gives values for everyone, so it does not go with --among")
    amounts = [(word, numbers_in("--shift", word)) for word in shifts]
    for text in rules:
        Rule(text)  # a slip should not cost a reading of the log
    if twin:
        checks.require("torch", "twin")
    asked = {name: value for name, value in layout.items() if value is not None}
    wanted, is_many = PolicyColumns(columns, probabilities), are_many(file)
    paths = list(find(file)) if is_many else [Path(file[0])]
    if report and Path(report).resolve() in {given.resolve() for given in (*paths, *map(Path, models + saved))}:
        raise click.UsageError("--report would overwrite an input")
    if report:
        check_writable(report)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # what a policy prints is no part of the result
        if is_many:
            Options(gamma=gamma, horizon=horizon, seed=seed)  # a slip should not cost a pass over the files
            if not in_memory:
                check_streams(estimator, make_estimator(estimator))
            if is_stored(paths[0]):
                check_stored(paths[0], Layout(**asked), wanted)
            stack.enter_context(workers(jobs, dask))
            source = Source.of_files(file, Files(file, wanted, in_memory, local_ids=local_ids, **asked), gamma, horizon)
        else:
            source = Source.open(file[0], Layout(**asked), wanted)
        source = replace(
            source, names_context=set(asked.get("context", ["*"])).isdisjoint("*") and "proxies" not in asked
        )
        if among is not None and not source.data.steps.doses:
            among = source.action_labels[
                source.action_number("--among", among, source.open_table and source.open_table())
            ]
        groups = [] if by is None else subgroups(source, by)
        policies = source.policies(functions, models, saved, rules, always, frames)
        policies = {
            f"shift {word}": Shift(numbers[0] if len(numbers) == 1 else numbers) for word, numbers in amounts
        } | policies
        windows = [reads_of(policy, source.data).window for policy in policies.values()]
        reads = Reads(max(filter(None, windows)) if all(windows) else None)
        if reduction is None and reads != Reads():
            reduction = default_reduction(source.data, reads)
        given = {
            "gamma": gamma,
            "horizon": horizon,
            "seed": seed,
            "reduction": reduction,
            "stationary": False if unpooled else None,
        }
        # Only what was asked for is passed on, so that a user's estimator need not take the rest.
        settings: dict[str, Any] = {
            name: value for name, value in given.items() if value != getattr(MarginalProximalDR, name)
        }
        chosen, default = make_estimator(estimator, **settings), MarginalProximalDR(**settings)
        fitted = _among(chosen.fit(source.log), among)
        annotated = partial(_annotated, estimator, source)
        estimates = {name: annotated(estimate_with(fitted, policy), policy) for name, policy in policies.items()}
        if shares:
            for estimate in estimates.values():  # an estimator without bounds is refused before anything is printed
                estimate.sensitivity(**shares._asdict())
        groups = estimated(groups, fitted, policies, annotated)
        ordinary = {}
        first = next(iter(estimates.values()))
        if default == chosen and first.reduction == NoProxy():
            ordinary = estimates
        elif reads.window:
            plain = _among(replace(default, reduction=NoProxy()).fit(source.log), among)
            ordinary = {name: plain.estimate(policy) for name, policy in policies.items()}
        opinion = None
        if twin:
            opinion = SecondOpinion.of(
                Twin(gamma=gamma, horizon=horizon, seed=seed, reduction=reduction), source, policies
            )
            estimates, is_ordinary = opinion.judged(estimates, lower_is_better), ordinary is estimates
            ordinary = estimates if is_ordinary else ordinary
        curves = {name: estimate.curve() for name, estimate in estimates.items() if curve}
        response = (
            fitted.dose_response() if report and source.data.steps.doses and hasattr(fitted, "dose_response") else None
        )
    findings = Findings(source, estimates, ordinary, groups, shares, lower_is_better, opinion, among, curves, response)
    if not as_json:
        (Findings.show if verbose else show_summary)(findings)
    if report:
        findings.save(report)
    if as_json:
        print_json(findings.as_json())
    elif report:
        say(f"Wrote {report}")


def _among(fitted: Any, label: str | None) -> Any:
    return fitted if label is None else SimpleNamespace(estimate=partial(fitted.estimate, among=label))


def _annotated(estimator: str, source: Source, estimate: Estimate, policy: Any) -> Estimate:
    """With what the command knows, and an estimator may have left out."""
    if source.clusters and estimate.clusters is None:
        estimate = replace(estimate, clusters=source.cluster_codes)
    if estimate.estimator == Estimate.estimator:
        estimate = replace(estimate, estimator=estimator)
    if not any(policy is each for _, each in source.proposed):
        return estimate
    bounds = source.data.action_bounds
    disagreement = policy.disagreement * (1 if bounds is None else 2 / (bounds[1] - bounds[0]).sum())
    return replace(estimate, warnings=estimate.warnings + caveats.INCONSISTENT_PROPOSALS.check(disagreement))
