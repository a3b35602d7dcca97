"""The options about columns that apply to a log that is no table."""

from collections.abc import Sequence
from dataclasses import replace

from proxrl_envs.data.log import Log
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.names import expanded, find, is_pattern


def applies(layout: Layout) -> bool:
    return layout == Layout(context=layout.context, proxies=layout.proxies)


def observation_names(log: Log) -> Sequence[str]:
    return log.labels.observations or [f"x{i}" for i in range(log.steps.n_columns)]


def with_context(log: Log, layout: Layout) -> Log:
    """`context` adds to what is stored, and `proxies` replaces it."""
    if not (layout.context or layout.proxies):
        return log
    names, wanted = observation_names(log), [name for name in layout.context if name != "*"]
    marked = {names.index(find(name, names, "context")) for name in expanded(wanted, names)}
    proxies = {names.index(find(name, names, "proxy")) for name in expanded(layout.proxies or (), names)}
    # As in a table, a pattern passes over what is named for the other role.
    proxies -= _named(wanted, names) - _named(layout.proxies or (), names)
    marked -= proxies - _named(wanted, names)
    if both := marked & proxies:
        raise ValueError(f"column {names[min(both)]!r} cannot be both proxy and context")
    context = set(range(len(names))) - proxies if proxies or "*" in layout.context else {*log.steps.context, *marked}
    return replace(log, steps=replace(log.steps, context=tuple(context)))


def _named(wanted: Sequence[str], names: Sequence[str]) -> set[int]:
    return {names.index(find(name, names, "observation")) for name in wanted if not is_pattern(name, names)}
