"""`proxrl learn`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from proxrl_envs._util.files import check_writable
from proxrl_envs.shards.files import find
from proxrl_eval import Learning, Reduction, learn
from proxrl_eval.cli import options
from proxrl_eval.cli.files import are_many, in_flags
from proxrl_eval.cli.findings import Block, brief, codes, how_it_was_read
from proxrl_eval.cli.output import SCREEN, json_option, paragraph, print_json, print_table, say
from proxrl_eval.cli.sources import Source
from proxrl_eval.cli.summary import what_was_read
from proxrl_eval.cli.table_options import table_options
from proxrl_eval.display.page import Page, as_png
from proxrl_eval.display.text import compact


@click.command("learn", cls=options.NoEmptyValues)
@click.argument("file", nargs=-1, required=True, metavar="FILE...")
@click.option("--tree-depth", type=int, metavar="N", help="Find if-then rules of this depth. Default: a small network.")
@click.option("--window", default=1, metavar="N", help="How many of the latest observations the policy reads.")
@click.option("--lower-is-better", is_flag=True, help="Rewards are costs.")
@options.gamma_option
@click.option("--horizon", type=int, help="Default: the longest episode.")
@options.seed_option
@options.reduction_option
@click.option(
    "--effort", default=1.0, show_default=True, help="A multiple of the training. Less is quicker and rougher."
)
@click.option("--out", "-o", metavar="FILE", help="Save the policy, for `proxrl evaluate --saved-policy`.")
@json_option
@click.option("--report", metavar="FILE", help="Write a self-contained HTML page with plots.")
@click.option("--local-ids", is_flag=True, help="With many files: episode ids restart in each.")
@table_options
@in_flags()
def learn_(
    file: tuple[str, ...],
    tree_depth: int | None,
    window: int,
    lower_is_better: bool,
    gamma: float,
    horizon: int | None,
    seed: int,
    reduction: Reduction | None,
    effort: float,
    out: str | None,
    as_json: bool,
    report: str | None,
    local_ids: bool,
    **layout: Any,
) -> None:
    """Find a policy from a log, and judge it on episodes that had no part in that. FILE is read as by `evaluate`.

    \b
    Examples:
      proxrl learn visits.csv --context age,sex --out policy.npz
      proxrl learn visits.csv --tree-depth 2 --outcome died --lower-is-better --report rules.html
    """
    inputs = {path.resolve() for path in (find(file) if are_many(file) else [Path(file[0])])}
    outputs = [Path(path).resolve() for path in (out, report) if path]
    if inputs & set(outputs) or len(set(outputs)) < len(outputs):
        raise click.UsageError("--out and --report must each name a file of its own, which is no input")
    for path in filter(None, (out, report)):
        check_writable(path)
    source = Source.without_policies(file, local_ids, layout)
    goal: dict[str, Any] = {"lower_is_better": lower_is_better, "gamma": gamma, "horizon": horizon}
    found = learn(
        source.log, tree_depth=tree_depth, window=window, reduction=reduction, seed=seed, effort=effort, **goal
    )
    if out:
        found.save(out)
    if report:
        _page(found, source).save(report)
    if as_json:
        return print_json(_as_json(found, source) | {"out": out})
    _show(found, source)
    for path in filter(None, (out, report)):
        say(f"Wrote {path}")
    return None


def _warnings(found: Learning, source: Source) -> list[str]:
    return [*(f"Warning: {warning}" for warning in found.estimate.improvement().warnings), *source.alerts]


def _tables(found: Learning) -> Iterator[Block]:
    form, header = ".0%", ["action", "the policy takes it", "the log did"]
    if found.policy.menu:
        form, header = ".4g", ["mean of", "by the policy", "in the log"]
    rows = [[d.where, f"{d.steps:.0%}", d.action, f"{d.policy:{form}}", f"{d.log:{form}}"] for d in found.departures]
    yield "Where it departs from the log", ["where", "steps", *header], rows
    rows = [["value", compact(found.estimate)], ["over the log", compact(found.estimate.improvement())]]
    rows += [["the tree's loss beside a network", compact(found.gives_up)]] if found.gives_up else []
    yield "On the held-out episodes, with 95% intervals", [], [*rows, ["found by training on", found.chosen]]


def _show(found: Learning, source: Source) -> None:
    paragraph(found.verdict, "bold")
    for warning in _warnings(found, source):
        paragraph(warning, "yellow")
    say()
    if found.policy.tree:
        print_table("The policy", [], [[line] for line in repr(found.policy).splitlines()], width=SCREEN)
    for block in _tables(found):
        print_table(*block, width=SCREEN)
    for line in what_was_read(source, [*source.notes, *found.notes]):
        paragraph(line)


def _page(found: Learning, source: Source) -> Page:
    page = Page(f"A policy learned from {source.name}")
    page.add("p", found.verdict, "verdict")
    for warning in _warnings(found, source):
        page.add("p", warning, "warning")
    if found.policy.tree:
        page.add("pre", repr(found.policy))
    rows = [[name, compact(each), codes(each) or "none"] for name, each in found.candidates.items()]
    tried = "What was tried, on the other episodes (these values are optimistic)", ["from", "value", "warnings"], rows
    for title, header, rows in (*_tables(found), tried, *how_it_was_read(source)):
        page.add("h2", title)
        page.table(header, rows)
    for note in found.notes:
        page.add("p", note)
    page.add("h2", "Diagnostics of the held-out estimate")
    page.picture(as_png(found.estimate.plot()), "Diagnostics of the held-out estimate")
    return page


def _as_json(found: Learning, source: Source) -> dict[str, Any]:
    return {
        "verdict": found.verdict,
        "beats_log": found.beats_log,
        **brief(found.estimate),
        "improvement": brief(found.estimate.improvement()),
        "held_out_episodes": len(found.estimate.scores),
        "lower_is_better": found.lower_is_better,
        "rules": repr(found.policy).splitlines() if found.policy.tree else None,
        "gives_up": brief(found.gives_up) if found.gives_up else None,
        "departures": [each._asdict() for each in found.departures],
        "chosen": found.chosen,
        "candidates": {name: brief(each) for name, each in found.candidates.items()},
        "columns": source.roles,
        "notes": [*source.alerts, *source.notes, *found.notes],
    }
