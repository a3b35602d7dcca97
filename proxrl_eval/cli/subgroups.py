"""`--by`: the episodes that start with each value of a column, and the policies' values among them."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, distinct_rows
from proxrl_envs._util.words import MISSING
from proxrl_envs.formats.tables.names import find, split_prefix
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.shards.survey import EpisodeBatch
from proxrl_eval.cli.sources import Source
from proxrl_eval.estimators.subgroups import Where
from proxrl_eval.results.estimate import Estimate

MOST_VALUES = 20  # beyond this the rows fill more than a screen, and some differ by chance alone


@dataclass(frozen=True, eq=False)
class SubgroupRow:
    """
    Attributes:
        estimates: Of each policy; empty until estimated, or when `note` says why there are none.
    """

    column: str
    label: str
    where: Where
    episodes: int
    estimates: dict[str, Estimate] = field(default_factory=dict)
    note: str | None = None


def subgroups(source: Source, wanted: str) -> list[SubgroupRow]:
    steps, names, column = source.data.steps, source.observations, _column(source, wanted)
    first, counts = steps.observations[steps.first], np.ones(steps.n_episodes, int)
    tests = _tests(column, names, first, "at least " * (source.survey is not None))
    if survey := source.survey:  # its sample has ruled out a column of many values, but may lack a rare one
        own = [i for i, name in enumerate(names) if name in (column, column + MISSING) or name.startswith(f"{column}=")]
        found = [each for file in survey.map(partial(_openings, own), np.zeros(0), "Counting") for each in file]
        first, counts = map(np.concatenate, zip(*found, strict=True))
        tests = _tests(column, names, first, "")
    sizes = [int(counts[np.asarray(where(first))].sum()) for _, where in tests]
    return [SubgroupRow(column, *test, size) for test, size in zip(tests, sizes, strict=True) if size]


def _openings(columns: Sequence[int], batches: Iterator[EpisodeBatch]) -> list[tuple[Array, Array]]:
    """For each batch, a first observation with each value of these columns, and how many episodes start so."""
    found = []
    for data, _ in batches:
        first = data.steps.observations[data.steps.first]
        codes, places = distinct_rows(as_columns(first)[:, columns])
        found.append((first[places], np.bincount(codes)))
    return found


def _tests(column: str, names: Sequence[str], first: Array, bound: str) -> list[tuple[str, Where]]:
    """A label and a rule for each value among these first observations."""
    gaps = names.index(column + MISSING) if column + MISSING in names else None
    if column in names:
        index = names.index(column)
        values = np.unique(_at(first, index)[_known(first, gaps)])
        tests = [(str(value).removesuffix(".0"), _equals(index, value, gaps)) for value in values[: MOST_VALUES + 1]]
        count = len(values)
    else:
        own = [i for i, name in enumerate(names) if name.startswith(f"{column}=") and _at(first, i).any()]
        tests, count = [(names[i].removeprefix(f"{column}="), _equals(i, 1, gaps)) for i in own], len(own)
    if count > MOST_VALUES:
        raise ValueError(
            f"--by takes a column with at most {MOST_VALUES} values at the first step, and {column!r} has {bound}"
            f"{count:,}. Add a column that puts them into a few bands"
        )
    if gaps is not None:
        tests.append((MISSING.strip(), _equals(gaps, 1, None)))
    return tests


def _column(source: Source, wanted: str) -> str:
    """The name that the column's encoded forms start with."""
    # A stored log knows only the encoded names, such as "sex=f".
    stems = [] if source.open_table else [name.partition("=")[0] for name in source.roles if "=" in name]
    name = find(wanted, [*source.roles, *dict.fromkeys(stems)], "--by")
    role = source.roles.get(name, "observation").partition(",")[0]
    if role not in ("observation", "context"):
        raise ValueError(
            f"--by takes a column that a policy sees, a proxy or context; the role of {name!r} is {role!r}"
        )
    return split_prefix(name)[1] if source.open_table else name


def _at(observations: Array, index: int) -> Array:
    return as_columns(observations)[:, index]


def _known(observations: Array, gaps: int | None) -> Array:
    """A gap that was filled in is not a case of the value that fills it."""
    return np.ones(len(observations), bool) if gaps is None else np.asarray(_at(observations, gaps) == 0)


def _equals(index: int, value: float, gaps: int | None) -> Where:
    return lambda first: np.asarray((_at(first, index) == value) & _known(first, gaps))


def estimated(
    groups: Sequence[SubgroupRow],
    fitted: Any,
    policies: Mapping[str, Policy],
    annotated: Callable[[Estimate, Policy], Estimate],
) -> list[SubgroupRow]:
    """A subgroup that the estimator refuses gets the reason as its note, unless it refuses them all."""
    if groups and "where" not in inspect.signature(fitted.estimate).parameters:
        raise ValueError("--by needs an estimator whose estimate method takes where=, as the default's does")
    done = []
    for group in groups:
        if group.episodes < 2:
            done.append(replace(group, note="one episode is too few"))
            continue
        try:
            estimates = {
                name: annotated(fitted.estimate(policy, where=group.where), policy) for name, policy in policies.items()
            }
            done.append(replace(group, estimates=estimates))
        except ValueError as error:
            done.append(replace(group, note=str(error)))
    if done and not any(group.estimates for group in done):
        raise ValueError(f"--by {done[0].column}: {done[0].note}")
    return done
