"""Which columns of a log hold any information. The rest are kept from every fit, so that they can change nothing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import (
    Array,
    as_columns,
    distinct,
    distinct_rows,
    distinct_tuples,
    informative,
    one_hot,
)
from proxrl_envs.data.steps import Steps
from proxrl_eval.roles.reductions import Proxies


class Selection(NamedTuple):
    """A fitted map, so that every batch of a log has the same columns.

    Attributes:
        observations: The informative columns of an observation; `action_proxy` has those of Z.
        levels: The values of each of Z's categories that get a column.
    """

    observations: Array
    action_proxy: Array
    levels: Sequence[Array]

    @classmethod
    def fit(cls, steps: Steps, proxies: Proxies, window: int = 1) -> "Selection":
        check_proxies(proxies, steps)
        seen, values = as_columns(steps.observations), as_columns(np.asarray(proxies.action_proxy))
        # Before `window` steps have passed, an action proxy from the past is only padding.
        shown = values if proxies.first_step or steps.longest <= window else values[steps.step >= window]
        first = proxies.context if values.shape[1] == seen.shape[1] else ()
        kept = informative(seen, proxies.context)
        levels = [category[distinct(category).first] for category in proxies.categories]
        return cls(kept if len(kept) else np.zeros(1, int), informative(shown, first), levels)

    def transform(self, steps: Steps, proxies: Proxies) -> tuple[Steps, Proxies]:
        """The log and its proxies with these columns alone, for checks that call no policy."""
        if len(self.observations) < steps.n_columns:
            context = tuple(np.flatnonzero(np.isin(self.observations, proxies.context)).tolist())
            views = {n: as_columns(x)[:, self.observations] for n, x in steps.arrays.items() if "observations" in n}
            views |= {} if steps.missing is None else {"missing": steps.missing[:, self.observations]}
            steps, proxies = replace(steps, context=context, **views), replace(proxies, context=context)  # type: ignore[arg-type]
        return steps, replace(proxies, action_proxy=self.of_action_proxy(proxies))

    def of_action_proxy(self, proxies: Proxies) -> Array:
        values = as_columns(np.asarray(proxies.action_proxy))
        return values if len(self.action_proxy) == values.shape[1] else values[:, self.action_proxy]

    def codes(self, proxies: Proxies) -> tuple[Array, Array]:
        """The code of each step's Z, and the numbers that each code stands for."""
        values, pairs = self.of_action_proxy(proxies), zip(proxies.categories, self.levels, strict=True)
        # Values that are not among the levels share a code, which is still a valid Z.
        both = ((distinct(np.append(own, each.astype(own.dtype))).codes, len(own)) for each, own in pairs)
        numbers = [np.minimum(codes[size:], size) for codes, size in both]
        codes, first = distinct_tuples(distinct_rows(values).codes, *numbers)
        indicators = [one_hot(number[first], len(own)) for number, own in zip(numbers, self.levels, strict=True)]
        return codes, np.column_stack([values[first], *indicators])


def check_proxies(proxies: Proxies, steps: Steps) -> None:
    """Reductions may be users' own."""
    n = len(steps.actions)
    values = np.asarray(proxies.action_proxy)
    if values.shape[:1] != (n,) or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(f"a reduction's action_proxy must hold finite numbers, a row for each of the {n} steps")
    if any(c.shape != (n,) or c.dtype.kind not in "iu" or c.min() < 0 for c in proxies.categories):
        raise ValueError(f"each of a reduction's categories must be {n} non-negative integers")
    if not set(proxies.context) <= set(range(steps.n_columns)):
        raise ValueError(f"a reduction's context must list columns below {steps.n_columns}, got {proxies.context}")
