"""The flags of `proxrl evaluate` that say how to read a table: one for each option of `Layout`."""

from collections.abc import Callable
from typing import Any

import click

from proxrl_envs.formats.tables.layout import REQUIRED, Layout

_LISTS = {
    "context": "Columns seen without error, as are those that the logged actions were chosen on; '*' for all.",
    "proxies": "The columns that are proxies. Every other observation is then context.",
    "private": "Columns that the estimator may use and the policy never sees.",
    "ignore": "Columns to leave out.",
    "keep": "Columns to take as they are, though they seem to leak the future or to repeat an outcome.",
    "categorical": "Columns to encode one-hot, whatever they hold.",
    "missing-codes": "Values that stand for a blank in an observation, a reward or an outcome, such as 9999,-1.",
    "keep-values": "Values that are real, though they look like codes for a blank.",
    "actions": "Every action's label, when the log lacks some.",
}


def _split(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> list[str] | None:
    items = [item for each in given for item in each.split(",") if item.strip()]
    if given and not items:
        raise click.BadParameter("it names nothing; leave the flag out")
    return items or None


def _edges(context: click.Context, parameter: click.Parameter, given: str | None) -> list[float] | None:
    try:
        return None if given is None else list(Layout(action_bins=list(map(float, given.split(",")))).action_bins)
    except ValueError as error:
        raise click.BadParameter(f"give the edges in rising order, as in 0,50,200; got {given!r}") from error


def _bounds(context: click.Context, parameter: click.Parameter, given: str | None) -> tuple[Any, Any] | None:
    if given is None:
        return None
    pairs = [each.split(":") for each in given.split(",")] if ":" in given else [given.split(",")]
    try:
        low, high = (list(map(float, ends)) for ends in zip(*pairs, strict=True))
        return Layout(action_bounds=(low, high)).action_bounds
    except ValueError as error:
        raise click.BadParameter(
            f"give the least dose and then the greatest, as in 0,100, or as in 0:1,0:100 for each column; got {given!r}"
        ) from error


def table_options(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        *(
            click.option(f"--{r}", f"--{r}-column", r, metavar="NAME", help=f"The {r} column. Default: {r}.")
            for r in REQUIRED
            if r != "action"
        ),
        click.option(
            "--action",
            "--action-column",
            multiple=True,
            metavar="A,B",
            callback=lambda context, parameter, given: given[0] if len(given) == 1 else given or None,
            help="The action column. Several make an action of each combination. Default: action.",
        ),
        click.option("--continuous", is_flag=True, help="The action columns are doses, with a dimension for each."),
        click.option(
            "--action-bounds",
            metavar="0,100",
            callback=_bounds,
            help="The least and the greatest dose, or 0:1,0:100 for several columns. Implies --continuous. Default: "
            "the range of the logged doses and any policy columns.",
        ),
        click.option(
            "--action-bins",
            metavar="0,50,200",
            callback=_edges,
            help="Turn a dose into an action: up to each edge, and above the last. Policy columns too.",
        ),
        click.option(
            "--outcome", metavar="NAME", help="A column with one value for each episode, paid once at its last step."
        ),
        click.option("--event", metavar="NAME[=LABEL]", help="In place of a reward: values are this event's risk."),
        click.option("--competing", metavar="NAME[=LABEL]", help="An event that rules the first out."),
        click.option("--time", metavar="NAME", help="With one row a person: the time to the event or to drop-out."),
        click.option("--time-grid", metavar="30,60,90", callback=_edges, help="The times at which its periods end."),
        click.option(
            "--wide", is_flag=True, help="A row for each person, with columns such as dose_1, dose_2 or A0, A1."
        ),
        click.option("--cluster", metavar="NAME", help="Episodes that share this column's value are not independent."),
        click.option("--weights", metavar="NAME", help="The column of sampling weights, one for each episode."),
        click.option("--propensity", metavar="NAME", help="The column of the logged action's recorded chance."),
        click.option("--terminated", metavar="NAME", help="The column that marks terminations."),
        click.option("--truncated", metavar="NAME", help="The column that marks time-outs."),
        *(
            click.option(f"--{n}", multiple=True, metavar="A,B", callback=_split, help=text)
            for n, text in _LISTS.items()
        ),
        click.option(
            "--missing",
            type=click.Choice(["refuse", "impute", "indicate", "carry"]),
            default="refuse",
            help="For missing observation values: refuse; impute them; fill and mark; or carry the last value forward "
            "first. The last two leave in the confounding by a value that the decision-maker had.",
        ),
        click.option(
            "--drop-incomplete",
            is_flag=True,
            help="Leave out episodes that lack an action, a reward or their outcome. That is biased unless they are "
            "missing wholly at random.",
        ),
        click.option("--irregular-steps", is_flag=True, help="Accept gaps between step numbers."),
        click.option("--encoding", help="Of a text file."),
        click.option("--delimiter", help="Of a text file."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
        click.option("--sheet", help="Of a workbook."),
    ]
    for flag in reversed(flags):
        command = flag(command)
    return command
