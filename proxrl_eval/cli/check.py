"""`proxrl check`."""

from pathlib import Path
from typing import Any

import click

from proxrl_envs._util.files import check_writable
from proxrl_envs.shards.files import find
from proxrl_eval.cli import options
from proxrl_eval.cli.files import are_many, in_flags
from proxrl_eval.cli.findings import how_it_was_read
from proxrl_eval.cli.output import SCREEN, json_option, paragraph, print_json, print_table, say
from proxrl_eval.cli.sources import Source
from proxrl_eval.cli.summary import what_was_read
from proxrl_eval.cli.table_options import table_options
from proxrl_eval.display.page import Page
from proxrl_eval.screening import screen


@click.command(cls=options.NoEmptyValues)
@click.argument("file", nargs=-1, required=True, metavar="FILE...")
@options.seed_option
@json_option
@click.option("--report", metavar="FILE", help="Write a self-contained HTML page with plots.")
@click.option("--local-ids", is_flag=True, help="With many files: episode ids restart in each.")
@table_options
@in_flags()
def check(file: tuple[str, ...], seed: int, as_json: bool, report: str | None, local_ids: bool, **layout: Any) -> None:
    """Check a log's balance, overlap, late columns and proxies. FILE is read as by `evaluate`; no policy is needed.

    \b
    Examples:
      proxrl check visits.csv --context age,sex
      proxrl check study.csv --action treated --outcome died --proxies ph --private pafi --report check.html
    """
    if report:
        if Path(report).resolve() in {path.resolve() for path in (find(file) if are_many(file) else [Path(file[0])])}:
            raise click.UsageError("--report must name a file of its own, which is no input")
        check_writable(report)
    source = Source.without_policies(file, local_ids, layout)
    found = screen(source.data, seed)
    if report:
        page = Page(f"A check of {source.name}")
        for alert in source.alerts:
            page.add("p", alert, "warning")
        found.add_to(page)
        for title, header, rows in how_it_was_read(source):
            page.add("h2", title)
            page.table(header, rows)
        page.save(report)
    if as_json:
        return print_json(found.as_json() | {"columns": source.roles, "notes": [*source.alerts, *source.notes]})
    for alert in source.alerts:
        paragraph(alert, "yellow")
    for line in found.lines:
        paragraph(line, "bold")
    say()
    for block in found.blocks():
        print_table(*block, width=SCREEN)
    say("What the data cannot decide", "bold")
    for line in found.undecided:
        paragraph(f"  {line}")
    say()
    for line in what_was_read(source, source.notes):
        paragraph(line)
    return say(f"Wrote {report}" if report else "--report FILE draws the balance and the overlap.", "dim")
