"""Arguments that several commands share."""

import ast
from collections.abc import Sequence
from typing import Any

import click
import gymnasium as gym

from proxrl_envs import environment_ids
from proxrl_envs._util import checks
from proxrl_eval._util.imports import import_module
from proxrl_eval.roles.reductions import NoProxy, PreviousStep, PriorObservation, Reduction, TwoViews

REDUCTIONS: dict[str, Reduction] = {
    "previous-step": PreviousStep(),
    "previous-observation": PreviousStep(observation_only=True),
    "two-views": TwoViews(),
    "no-proxy": NoProxy(),
}

set_option = click.option(
    "--set", "settings", multiple=True, metavar="NAME=VALUE", help="An argument of the environment, such as noise=0.1."
)
gamma_option = click.option("--gamma", "--discount", default=1.0, show_default=True, help="The discount.")
seed_option = click.option("--seed", default=0, show_default=True, help="For every random choice.")
reduction_option = click.option(
    "--reduction",
    metavar="NAME",
    callback=lambda context, parameter, name: None if name is None else _reduction(name),
    help=f"One of {', '.join(REDUCTIONS)}, or prior-observation:K. Default: chosen from the log.",
)


class NoEmptyValues(click.Command):
    """Refuses an empty value, which is most often a shell variable that was never set."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given, _, parameters = self.make_parser(ctx).parse_args(list(args))
        for parameter in parameters:
            value = given.get(parameter.name or "")
            blank = "" if parameter.name == "delimiter" else None  # a space is a delimiter
            values = value if isinstance(value, list) else [value]
            if any(isinstance(each, str) and not each.strip(blank) for each in values):
                raise click.BadParameter("it is empty; give a value, or leave the flag out", ctx, parameter)
        return super().parse_args(ctx, args)


def _squeezed(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()


def _reduction(name: str) -> Reduction:
    """Class names, such as PreviousStep, serve too."""
    k = _squeezed(name).removeprefix("priorobservation")
    if k.isdigit():
        return PriorObservation(int(k))
    known = {_squeezed(key): key for key in REDUCTIONS}
    return REDUCTIONS[checks.one_of("--reduction", known.get(_squeezed(name), name), REDUCTIONS)]


def make_env(name: str, settings: Sequence[str]) -> Any:
    """An environment by its id, its short name, or `module:id` for one that a module registers."""
    module, _, name = name.rpartition(":")
    if module:
        import_module(module)
    short = {env_id.split("/")[-1].rsplit("-v", 1)[0].lower(): env_id for env_id in environment_ids()}
    env_id = short.get(name.lower().removesuffix("-v0"), name)
    options = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, got {setting!r}")
        try:
            options[key] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            options[key] = text
    try:
        return gym.make(checks.one_of("the environment", env_id, environment_ids()), **options)
    except TypeError as error:  # Gymnasium appends all the arguments to the cause
        raise TypeError(f"{env_id}: {str(error).partition(' was raised from')[0]}") from error
