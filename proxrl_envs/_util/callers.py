"""Pointing a warning at the user's own code."""

import inspect

_BETWEEN = {"proxrl_envs", "proxrl_eval", "d3rlpy"}


def caller_level() -> int:
    """The `stacklevel` of the user's call, such as their `fit`."""
    packages = (each.frame.f_globals.get("__name__", "").partition(".")[0] for each in inspect.stack(0))
    return next((level for level, name in enumerate(packages) if name not in _BETWEEN), 1)
