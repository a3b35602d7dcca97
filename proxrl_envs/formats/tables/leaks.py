"""Columns that hold what nobody knew when the action was chosen. Values tell them; names only settle doubts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.formats.tables import propensities
from proxrl_envs.formats.tables.namesakes import EARLIER, LATER, opens_with_next, present_of

_SAMPLE = 1024  # steps on which every column is screened; only a suspect is then checked on all
_FEWEST_STEPS, _FEWEST_EPISODES = 30, 20  # with fewer, columns agree by chance
_FEWEST_CHANGES = 5  # likewise, of steps at which a column departs from its usual value
_DISCOUNTS = (1.0, 0.999, 0.995, 0.99, 0.98, 0.97, 0.95, 0.9, 0.8)
_FEW_VALUES = 50  # a column with no more is compared by which rows agree, whatever its labels
_SPARSEST_COUNTER = 10  # a counter may have gaps where rows were taken out, up to this many numbers for each row
_AT_THE_CUT = 3  # distinct rewards on either side of a threshold, which must lie as close as they do elsewhere
PROPENSITY_LEAK = "holds a propensity of the logged action"
END_MARK = "is set only where an episode ends, as a competing event or a drop-out is"


class Leak(NamedTuple):
    """`what` completes "The column ...". A `doubt` may be innocent, and a `context` column is only unfit as a proxy."""

    what: str
    remedy: Literal["withhold", "context", "doubt"] = "withhold"


@dataclass(frozen=True, eq=False)
class Course:
    """Some steps of a log, each with its neighbours.

    Attributes:
        rows: `(steps,)`, where each of the log's steps stands in a column.
        offsets, actions, rewards: As in `Steps`.
        at: The steps that are looked at.
    """

    rows: Array
    offsets: Array
    actions: Array
    rewards: Array
    at: Array

    @property
    def has_doses(self) -> bool:
        return self.actions.dtype.kind == "f"

    @cached_property
    def episode(self) -> Array:
        return np.searchsorted(self.offsets, self.at, "right") - 1

    @cached_property
    def step(self) -> Array:
        return np.asarray(self.at - self.offsets[self.episode])

    @cached_property
    def goes_on(self) -> Array:
        return np.asarray(self.at + 1 < self.offsets[self.episode + 1])

    @cached_property
    def returns(self) -> list[Array]:
        """The whole return of each step's episode, at each of the usual discounts."""
        episodes, place = np.unique(self.episode, return_inverse=True)
        lengths = self.offsets[episodes + 1] - self.offsets[episodes]
        starts = np.cumsum(lengths) - lengths
        step = np.arange(lengths.sum()) - np.repeat(starts, lengths)
        rewards, times = self.rewards[np.repeat(self.offsets[episodes], lengths) + step], np.arange(lengths.max())
        return [np.add.reduceat(rewards * (gamma**times)[step], starts)[place] for gamma in _DISCOUNTS]

    def read(self, column: Array, shift: int = 0) -> Array:
        """A column at these steps or their neighbours, with 0 for a gap and beyond the episode."""
        inside = True if not shift else self.goes_on if shift > 0 else self.step > 0
        cells = column[self.rows.take(self.at + shift, mode="clip")].astype(float)
        return np.where(inside & ~np.isnan(cells), cells, 0)


def find_leaks(
    columns: Mapping[str, Array], rows: Array, offsets: Array, actions: Array, rewards: Array
) -> dict[str, Leak]:
    """Those of the columns, numbers or codes with NaN for a gap, that leak. The other arguments are `Course`'s."""
    if (size := len(rows)) < _FEWEST_STEPS:
        return {}
    whole, rng = Course(rows, offsets, actions, rewards, np.arange(size)), np.random.default_rng(0)
    fair = replace(whole, at=np.sort(rng.choice(size, min(size, _SAMPLE), replace=False)))
    # A rare reward shows only where it is paid.
    paid = np.flatnonzero(rewards != np.median(rewards[fair.at]))
    sample = replace(whole, at=np.union1d(fair.at, rng.choice(paid, min(len(paid), _SAMPLE // 8), replace=False)))
    varied = {name: column for name, column in columns.items() if np.ptp(sample.read(column)) > 0}
    leaks = {}
    for name, column in varied.items():
        if _counts_rows(column, sample) and len(offsets) > 2:
            leaks[name] = Leak("only counts the rows")
        elif what := next((what for what, test in _RETURNS.items() if _holds(test, column, sample, whole)), None):
            leaks[name] = Leak(f"holds {what}")
        elif _repeats_action(column, sample) and _repeats_action(column, whole):
            leaks[name] = Leak("repeats the action", "doubt")
        elif _marks_ends(column, sample) and _marks_ends(column, whole):
            leaks[name] = Leak(END_MARK, "doubt")
        elif leak := _propensity(name, column, fair, whole) or _from_the_reward(column, sample, whole):
            leaks[name] = leak
    rest = {name: column for name, column in varied.items() if name not in leaks}
    if len(offsets) > size:  # rows of one step each may still follow one another
        sample, whole = (replace(each, offsets=np.array([0, size])) for each in (sample, whole))
    named = [(name, leak) for name in rest if (leak := _called_next(name, columns, sample))]
    for name, leak in (*_next_values(rest, sample, whole), *named):
        if name not in leaks or leaks[name].remedy == "doubt":
            leaks[name] = leak
    return {name: leaks[name] for name in columns if name in leaks}


def _counts_rows(column: Array, sample: Course) -> bool:
    cells = sample.read(column)
    if (cells % 1 != 0).any() or len(np.unique(cells)) < len(cells):
        return False
    cells = column[sample.rows]
    span = (np.ptp(cells) + 1) / len(column)
    if span <= 1:
        return len(np.unique(cells)) == len(cells)
    in_order = (np.diff(each) > 0 for each in (cells, column[np.sort(sample.rows)]))
    return bool(span <= _SPARSEST_COUNTER and any(rises.all() for rises in in_order))


def _marks_ends(column: Array, course: Course) -> bool:
    cells = course.read(column)
    if not course.goes_on.any() or np.ptp(cells[course.goes_on]):
        return False
    early = course.step <= course.step[course.goes_on].max()
    return bool(np.count_nonzero(cells[early] != cells[course.goes_on][0]) >= _FEWEST_CHANGES)


def _propensity(name: str, column: Array, fair: Course, whole: Course) -> Leak | None:
    def holds(test: Callable[[str, Array, Array], bool]) -> bool:
        return all(test(name.casefold(), each.read(column), each.actions[each.at]) for each in (fair, whole))

    if whole.has_doses:  # a density cannot be checked against frequencies
        return Leak("is named as a propensity", "doubt") if propensities.SURELY.fullmatch(name.casefold()) else None
    if holds(propensities.of_logged_action):
        return Leak(PROPENSITY_LEAK)
    if holds(propensities.of_one_action):
        # A covariate on which the action was chosen may happen to be its probability, and must not be lost.
        return Leak("holds an action's propensity", "withhold" if propensities.is_named(name.casefold()) else "context")
    return None


def _is_linear(cells: Array, *terms: Array) -> bool:
    """Whether the cells are a linear function of the terms, but for rounding. A close correlation is not enough."""
    design, centred = np.array([term - term.mean() for term in terms]), cells - cells.mean()
    design /= np.maximum(np.abs(design).max(1, keepdims=True), 1e-300)
    error = np.std(centred - np.linalg.lstsq(design @ design.T, design @ centred, rcond=None)[0] @ design)
    if error > 0.05 * centred.std():
        return False
    head = cells[:_SAMPLE]
    decimals = next((d for d in range(7) if np.allclose(head, head.round(d), rtol=2e-7, atol=0)), 0)
    return bool(error <= (0.45 * 10.0**-decimals if decimals else 0) + 1e-6 * np.abs(cells).max())


def _is_reward(column: Array, course: Course) -> bool:
    return _is_linear(course.read(column), course.rewards[course.at])


def _is_total(column: Array, course: Course) -> bool:
    cells = course.read(column)
    if len(course.offsets) <= _FEWEST_EPISODES or (cells != course.read(column, 1))[course.goes_on].any():
        return False
    return any(_is_linear(cells, returns) for returns in course.returns)


def _is_to_go(column: Array, course: Course) -> bool:
    return _is_linear(course.read(column), course.rewards[course.at], course.read(column, 1))


def _is_so_far(column: Array, course: Course) -> bool:
    cells, before, rewards = course.read(column), course.read(column, -1), course.rewards[course.at]
    return any(_is_linear(cells, rewards * gamma**course.step, before) for gamma in _DISCOUNTS)


_RETURNS = {
    "the reward": _is_reward,
    "the episode's return": _is_total,
    "the return to go": _is_to_go,
    "the return so far, with this step's reward": _is_so_far,
}


def _holds(test: Callable[[Array, Course], bool], column: Array, sample: Course, whole: Course) -> bool:
    # Where every step pays the same, a step counter is the return so far, and gives nothing away.
    return test(column, sample) and test(column, whole) and _is_news(whole.read(column), whole.step)


def _is_news(cells: Array, known: Array) -> bool:
    """Whether the cells vary among steps that agree on what is known."""
    _, first, group = np.unique(known, return_index=True, return_inverse=True)
    changes = min(np.count_nonzero(cells != cells[first][group]), np.count_nonzero(cells != np.median(cells)))
    return bool(changes >= _FEWEST_CHANGES)


def _from_the_reward(column: Array, sample: Course, whole: Course) -> Leak | None:
    """A column that only rises, or only falls, with the reward: its logarithm, say, or whether it passes a mark."""
    for course in (sample, whole):
        cells, rewards = course.read(column), course.rewards[course.at]
        cells *= np.sign(np.cov(cells, rewards)[0, 1])
        order = np.lexsort((cells, rewards))
        cells, rewards = cells[order], rewards[order]
        if (np.diff(cells) < 0).any() or not cells[-1] > cells[0]:
            return None
    if not _is_news(cells, whole.step[order]):
        return None
    steps = np.flatnonzero(np.diff(cells))
    if len(steps) > _FEW_VALUES:
        return Leak("holds the reward, on another scale") if np.diff(rewards)[steps].all() else None
    return Leak("says only how large the reward is", "doubt") if _are_marks(steps, rewards) else None


def _are_marks(steps: Array, rewards: Array) -> bool:
    """Whether cuts after these places in the sorted rewards fall where they are dense. A cause parts them in clumps."""
    distinct = np.unique(rewards)
    if len(distinct) <= 4 * _AT_THE_CUT:
        return False
    # A cut through equal rewards tells them apart, which no mark does; a few such rows are borderline cases.
    first, last = np.searchsorted(rewards, rewards[steps]), np.searchsorted(rewards, rewards[steps], "right") - 1
    if (10 * np.minimum(steps + 1 - first, last - steps) > np.minimum(steps + 1, len(rewards) - steps - 1)).any():
        return False
    cuts, tail = np.searchsorted(distinct, rewards[steps]), len(distinct) // 10
    low, high = np.maximum(cuts + 1 - _AT_THE_CUT, 0), np.minimum(cuts + _AT_THE_CUT, len(distinct) - 1)
    return bool((distinct[high] - distinct[low] <= 3 * np.diff(distinct[tail:-tail]).mean() * (high - low)).all())


def _repeats_action(column: Array, course: Course) -> bool:
    cells, actions = course.read(column), course.actions[course.at]
    if course.has_doses:
        return any(_is_linear(cells, dose) for dose in as_columns(actions).T) and _is_news(cells, course.step)
    if not _are_few(np.unique(cells), cells) or not _is_news(cells, course.step):
        return False
    return np.array_equal(_comparable(cells), _comparable(actions))


def _called_next(name: str, columns: Mapping[str, Array], sample: Course) -> Leak | None:
    """`next_x`, where the next row does not show it: transitions are often kept shuffled, or thinned."""
    if not (other := present_of(name, columns)):
        return Leak("is named as a value of the next step", "doubt") if opens_with_next(name) else None
    cells, present = sample.read(columns[name]), sample.read(columns[other])
    is_decided = _are_few(np.unique(present), present) and not _is_news(cells, present)
    if is_decided or _is_linear(cells, present, 1.0 * sample.step):
        return None
    return Leak(f"holds the next step's {other!r}, by its name")


def _next_values(columns: Mapping[str, Array], sample: Course, whole: Course) -> Iterator[tuple[str, Leak]]:
    """Columns that hold the next step's value of another column, or its action or reward."""
    sample = replace(sample, at=sample.at[sample.goes_on])
    if len(sample.at) < _FEWEST_STEPS or not columns:
        return
    names, logged = list(columns), [*as_columns(whole.actions).T, whole.rewards]
    now = [_comparable(sample.read(column)) for column in columns.values()]
    later = [_comparable(sample.read(column, 1)) for column in columns.values()]
    later += [_comparable(each[sample.at + 1]) for each in logged]
    alike = np.abs(_unit(now) @ _unit(later).T)
    np.fill_diagonal(alike, 0)
    for i, j in np.argwhere(alike > 0.998).tolist():
        if not _is_linear(now[i], later[j]) or (j < len(now) and _is_linear(now[i], now[j])):
            continue
        name, on = names[i], whole.goes_on
        cells = whole.read(columns[name])[on]
        source = whole.read(columns[names[j]]) if j < len(names) else logged[j - len(names)]
        present, following = source[on], source[1:][on[:-1]]
        # The next value of a clock, or of anything else that the present one decides, is known already.
        decided = _are_few(np.unique(present), present) and not _is_news(cells, present)
        clock = whole.step[on] * (len(whole.offsets) > 2)  # in a single episode, the step tells every row apart
        if decided or not _is_news(cells, clock) or not _is_linear(*map(_comparable, (cells, following))):
            continue
        if j >= len(names):
            yield name, Leak(f"holds the next step's {'reward' if j == len(later) - 1 else 'action'}")
        elif leak := _lead_or_lag(name, names[j], columns, whole):
            yield name, leak


def _comparable(cells: Array) -> Array:
    """A few values are numbered as they first appear, so that two codings of one thing agree."""
    values, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[codes] if _are_few(values, cells) else cells, float)


def _are_few(values: Array, cells: Array) -> bool:
    """They must repeat too, for any two columns of distinct values agree on which rows are alike."""
    return len(values) <= min(_FEW_VALUES, len(cells) / _FEWEST_CHANGES)


def _unit(columns: list[Array]) -> Array:
    centred = np.array([column - column.mean() for column in columns])
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300))


def _lead_or_lag(name: str, other: str, columns: Mapping[str, Array], whole: Course) -> Leak | None:
    """One column runs a step ahead of the other. It is the future, unless the other is merely the past."""
    leak, words = Leak(f"holds the next step's {other!r}"), (name.casefold(), other.casefold())
    if bool(LATER.search(words[0])) != bool(EARLIER.search(words[1])):
        return leak if LATER.search(words[0]) else None
    ahead, behind = whole.read(columns[name]), whole.read(columns[other])
    # Whoever shifted a column had to fill one end of it: with a constant, or with the value that was not shifted.
    at_end, at_start = (
        np.ptp(cells[edge]) == 0 or _is_linear(_comparable(ahead[edge]), _comparable(behind[edge]))
        for cells, edge in ((ahead, whole.offsets[1:] - 1), (behind, whole.offsets[:-1]))
    )
    if at_end and not at_start:
        return leak
    # The present is what the action and the reward go with.
    inner = (whole.step > 0) | (not at_start)
    logged = [*1.0 * as_columns(whole.actions)[inner].T, whole.rewards[inner]]
    ties = _unit([ahead[inner], behind[inner]]) @ _unit(logged).T
    behind_leads = np.abs(ties[1]) - np.abs(ties[0])
    noise = 4 / np.sqrt(inner.sum())
    is_present = behind_leads.max() > noise and behind_leads.min() > -noise
    doubt = Leak(f"{leak.what}, unless that holds its previous value", "doubt")
    if at_start and not at_end:
        return doubt if behind_leads.min() > noise else None
    return leak if is_present else None if behind_leads.max() < -noise else doubt
