"""Logged steps, stored flat with episode offsets, and their validation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, read_only
from proxrl_envs.data.doses import ActionSpace, DoseSpace, checked_bounds
from proxrl_envs.data.fields import BLANKS, CELL_FLAGS, EPISODE_NUMBERS, MARKER, PER_EPISODE, PER_STEP, as_numbers

MAX_ACTIONS = 1_000
MAX_MAGNITUDE = 1e100  # squares and sums of anything smaller stay finite
_MAX_CODE = np.int64(2**53)  # larger whole numbers are not exact as floats


@dataclass(frozen=True, eq=False)
class Outline:
    """What must be known of a whole log to read any of its episodes.

    Attributes:
        endings: `(2, longest)`, how many episodes were cut off at each step, and how many terminated there.
        rewards: All of them, or a random sample.
        reward_range: The least and the greatest of all.
        mean_reward: Over all steps, each of which has its episode's weight.
        weighted_endings: As `endings`, but each episode counts as its weight over `mean_weight`.
        mean_weight: Over all episodes; 1 without weights. If it is 0, so are `weighted_endings` and `mean_reward`.
        design_effect: The mean square of the weights over their squared mean: how many episodes are worth one.
        blank_outcomes: How many episodes lack their last reward.
    """

    endings: Array
    rewards: Array
    reward_range: tuple[float, float]
    mean_reward: float
    weighted_endings: Array
    mean_weight: float
    design_effect: float = 1.0
    blank_outcomes: int = 0

    @property
    def n_episodes(self) -> int:
        return int(self.endings.sum())

    @property
    def n_steps(self) -> int:
        return int(self.reached.sum())

    @property
    def reached(self) -> Array:
        """`(longest,)`, how many episodes have each step."""
        return np.asarray(self.endings.sum(0)[::-1].cumsum()[::-1])

    @property
    def early(self) -> Array:
        """`(longest,)`, how many terminated at each step. At the last one time ran out, so none counts."""
        return np.append(self.endings[1, :-1], 0)

    @property
    def terminates(self) -> bool:
        return bool(self.early.any())


@dataclass(frozen=True, eq=False)
class Steps:
    """All that an estimator may see of a log. Episode `i` is the steps `offsets[i]:offsets[i + 1]`.

    `observations`, `actions`, `rewards` and `private` have a row for each step; `action_features` has one for each
    action, `(n_actions, k)`; the other arrays have one for each episode. `terminated` is `None` when the log does not
    say how its episodes ended. Episodes with the same code in `clusters` are not independent; a selection keeps its
    codes, so they may have gaps. `whole` is set on a batch of a log in many files, which takes its clock and its mean
    weight from that. `weights` are sampling weights as they were given; in a part of a log, all may be zero.

    `propensities`, `(steps,)`, are the recorded chances of the logged actions. `missing` and `private_missing`,
    `(steps, columns)`, hold 0 for a cell that was observed, and else `MARKED`, `IMPUTED` or `MARKER` of `fields`.
    `outcome_missing`, `(episodes,)`, marks those whose last reward is unknown: it is stored as 0, and the episode is
    cut off there. Each of these three is `None` if it would be all zeros, also in a part of a log that has some.

    With `action_bounds`, `(2, dimensions)`, the actions are continuous: `(steps,)` or `(steps, dimensions)`. Then
    `n_actions` is 1, for every dose is the one kind of action in some amount.
    """

    offsets: Array
    observations: Array
    actions: Array
    rewards: Array
    n_actions: int
    context: tuple[int, ...] = ()
    private: Array | None = None
    terminated: Array | None = None
    final_observations: Array | None = None
    final_private: Array | None = None
    prior_observations: Array | None = None
    prior_actions: Array | None = None
    prior_rewards: Array | None = None
    action_features: Array | None = None
    clusters: Array | None = None
    whole: Outline | None = field(default=None, repr=False)
    weights: Array | None = None
    propensities: Array | None = None
    missing: Array | None = None
    private_missing: Array | None = None
    outcome_missing: Array | None = None
    action_bounds: Array | None = None

    def __post_init__(self) -> None:
        offsets = checks.numeric_array("offsets", self.offsets)
        if offsets.ndim != 1 or len(offsets) < 2 or offsets.dtype.kind not in "iu" or offsets[0] != 0:
            raise ValueError("offsets must be whole numbers that start at 0, for at least one episode")
        self._set("offsets", read_only(offsets.astype(np.int64)))
        if (self.lengths < 1).any():
            raise ValueError(f"episode {int(np.argmax(self.lengths < 1))} has no steps")
        self._set("n_actions", checks.whole_number("n_actions", self.n_actions, 1, MAX_ACTIONS))
        if self.action_bounds is not None:
            size = math.prod(np.shape(self.actions)[1:])
            self._set("action_bounds", checked_bounds("action_bounds", self.action_bounds, size))
            if self.n_actions > 1 or self.propensities is not None or self.action_features is not None:
                raise ValueError(
                    "n_actions, propensities and action_features are for discrete actions, not action_bounds"
                )
        for name in (*PER_STEP, *PER_EPISODE):
            if getattr(self, name) is not None:
                self._set(name, read_only(self._checked(name)))
        for name in BLANKS:
            if getattr(self, name) is not None and not getattr(self, name).any():
                self._set(name, None)
        if (blank := self.outcome_missing) is not None:
            if self.terminated is None:
                self._set("terminated", read_only(~blank))
            self._refuse("outcome_missing", blank, blank & self.terminated, "must be False where an episode terminated")
        self._set("action_features", checked_features("action_features", self.action_features, self.n_actions))
        if self.n_columns == 0:
            raise ValueError("observations must have at least one column")
        if self.prior_observations is None and (self.prior_actions is not None or self.prior_rewards is not None):
            raise ValueError("prior_actions and prior_rewards need prior_observations")
        columns = {checks.whole_number("context", column, 0, self.n_columns - 1) for column in self.context}
        self._set("context", tuple(sorted(columns)))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _checked(self, name: str) -> Array:
        array = as_numbers(name, getattr(self, name))
        kind = name.rpartition("_")[2]
        rows = int(self.offsets[-1]) if name in PER_STEP else self.n_episodes
        shape = (rows, *np.shape(getattr(self, kind))[1:]) if kind in ("observations", "private") else (rows,)
        if (doses := self.doses) and kind == "actions":
            array = array[:, 0] if array.shape[1:] == (1,) else array
            shape = (rows, doses.size)[: 1 + (doses.size > 1)]
        if name in CELL_FLAGS:
            if (view := getattr(self, CELL_FLAGS[name])) is None:
                raise ValueError(f"{name} needs {CELL_FLAGS[name]}")
            shape = (rows, view[0].size)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
        if isinstance(array, np.ma.MaskedArray):
            self._refuse(name, array, np.ma.getmaskarray(array), "must have no masked cells")
        if array.dtype.kind == "f" and not _is_surely_small(array):
            self._refuse(name, array, ~(np.abs(array, dtype=float) <= MAX_MAGNITUDE), "must be finite and below 1e100")
        if name in EPISODE_NUMBERS:
            self._refuse(name, array, array < 0, "must not be negative")
        if name == "propensities":
            self._refuse(name, array, (array <= 0) | (array > 1), "must be above 0 and at most 1")
        if name in CELL_FLAGS:
            if array.dtype.kind == "f" or array.min() < 0 or array.max() > MARKER:
                self._refuse(name, array, ~np.isin(array, range(MARKER + 1)), f"must hold flags from 0 to {MARKER}")
            return array.astype(np.int8, copy=False)
        if doses and kind == "actions":
            self._refuse(name, array, doses.outside(array), f"must lie within action_bounds, {doses}")
            return doses.clipped(array)
        if kind == "actions":
            if array.dtype.kind == "f":
                self._refuse(
                    name, array, array % 1 != 0, "must be whole numbers, or else continuous with action_bounds"
                )
            if array.min() < 0 or array.max() >= self.n_actions:
                outside = (array < 0) | (array >= self.n_actions)
                self._refuse(name, array, outside, f"must lie from 0 to n_actions - 1 = {self.n_actions - 1}")
            return array.astype(np.int64, copy=False)
        if kind == "clusters":
            bad = (array < 0) | (array > _MAX_CODE) | (array % 1 != 0)
            self._refuse(name, array, bad, "must be whole numbers from 0 to 2**53")
            return array.astype(np.int64, copy=False)
        if name in ("terminated", "outcome_missing"):
            if array.dtype != bool:
                self._refuse(name, array, (array != 0) & (array != 1), "must be True or False")
            return array.astype(bool, copy=False)
        if kind in ("rewards", "propensities"):
            return array.astype(np.float64, copy=False)
        return array.astype(np.float32) if array.dtype in (np.bool_, np.float16) else array

    def _refuse(self, name: str, array: Array, bad: Array, rule: str) -> None:
        if not bad.any():
            return
        index = np.unravel_index(np.argmax(bad), bad.shape)
        row = int(index[0])
        where = f"episode {self.episode[row]}, step {self.step[row]}" if name in PER_STEP else f"episode {row}"
        if name.startswith("final"):
            where += f", step {self.lengths[row]}"
        cell = array[index]
        shown = "one" if cell is np.ma.masked else "NaN" if np.isnan(cell).any() else cell
        raise ValueError(f"{name} {rule}; {where} has {shown}")

    @property
    def n_episodes(self) -> int:
        return len(self.offsets) - 1

    @property
    def doses(self) -> DoseSpace | None:
        """The space of the actions, if they are continuous."""
        return None if self.action_bounds is None else DoseSpace(self.action_bounds)

    @property
    def action_space(self) -> ActionSpace:
        return self.doses or self.n_actions

    @property
    def choices(self) -> Array:
        """`(steps,)`, which of the `n_actions` was taken: 0 for a dose."""
        return np.zeros(len(self.actions), np.int64) if self.doses else self.actions

    def action_codes(self, rows: Array | slice = slice(None)) -> Array:
        """`(rows, columns)` for a regression, which span a constant: one-hot, or 1 and the doses from -2 to 2."""
        if not (doses := self.doses):
            return np.eye(self.n_actions, dtype=np.float32)[self.actions[rows]]
        codes = doses.code(self.actions[rows]).astype(np.float32)
        codes[:, 1:] = 4 * codes[:, 1:] - 2
        return codes

    @property
    def n_columns(self) -> int:
        return math.prod(self.observations.shape[1:])

    @cached_property
    def lengths(self) -> Array:
        return read_only(np.diff(self.offsets))

    @cached_property
    def longest(self) -> int:
        return self.whole.endings.shape[1] if self.whole else int(self.lengths.max())

    @cached_property
    def outline(self) -> Outline:
        if self.whole:
            return self.whole
        ends = self.lengths - 1 + self.longest * (True if self.terminated is None else self.terminated)
        endings, rewards = np.bincount(ends, minlength=2 * self.longest).reshape(2, -1), self.rewards
        extremes = float(rewards.min()), float(rewards.max())
        blank = 0 if self.outcome_missing is None else int(self.outcome_missing.sum())
        if self.weights is None:
            mean_reward = float(rewards.mean())
            return Outline(endings, rewards, extremes, mean_reward, endings.astype(np.float64), 1.0, 1.0, blank)
        mean_weight = float(self.weights.mean())
        relative = self.weights / (mean_weight or 1)
        weighted_endings = np.bincount(ends, relative, 2 * self.longest).reshape(2, -1)
        mean_reward = float(relative @ np.add.reduceat(rewards, self.first) / (relative @ self.lengths or 1))
        design_effect = float(np.mean(relative**2)) or 1.0
        return Outline(endings, rewards, extremes, mean_reward, weighted_endings, mean_weight, design_effect, blank)

    @cached_property
    def relative_weights(self) -> Array | None:
        """`(episodes,)`, the weights over their mean in the whole log, or zeros if that is 0."""
        return None if self.weights is None else read_only(self.weights / (self.outline.mean_weight or 1))

    @property
    def first(self) -> Array:
        """The index of each episode's first step."""
        return self.offsets[:-1]

    @property
    def last(self) -> Array:
        return self.offsets[1:] - 1

    @property
    def episode(self) -> Array:
        """The episode of each step."""
        return np.repeat(np.arange(self.n_episodes), self.lengths)

    @property
    def step(self) -> Array:
        """The number of each step within its episode, from 0."""
        return np.asarray(np.arange(int(self.offsets[-1])) - np.repeat(self.first, self.lengths))

    @property
    def ended_early(self) -> Array:
        """Whether each episode terminated. One of the longest length did not: its time ran out."""
        short = self.lengths < self.longest
        return short if self.terminated is None else short & self.terminated

    def returns(self, gamma: float = 1.0, horizon: int | None = None) -> Array:
        """The discounted sum of each episode's rewards up to the horizon, `(episodes,)`. Weights play no part."""
        discounts = gamma ** np.arange(self.longest, dtype=np.float64)
        discounts[self.longest if horizon is None else horizon :] = 0
        return np.asarray(np.add.reduceat(self.rewards * discounts[self.step], self.first))

    def rows_of(self, episodes: Array) -> Array:
        """The indices of the steps of some episodes, in order."""
        lengths = self.lengths[episodes]
        shifts = self.first[episodes] - offsets_of(lengths)[:-1]
        return np.asarray(np.repeat(shifts, lengths) + np.arange(lengths.sum()))

    def select(self, episodes: Array) -> "Steps":
        """A copy of the episodes at these indices, in that order."""
        rows = self.rows_of(episodes)
        chosen = {name: array[rows if name in PER_STEP else episodes] for name, array in self.arrays.items()}
        changes: dict[str, Any] = chosen | {"offsets": offsets_of(self.lengths[episodes])}
        return replace(self, **changes)

    def between(self, start: int, stop: int, whole: Outline) -> "Steps":
        """A run of the episodes, as a batch of a larger log. Nothing is copied."""
        rows = slice(self.offsets[start], self.offsets[stop])
        views: dict[str, Any] = {
            name: x[rows] if name in PER_STEP else x[start:stop] for name, x in self.arrays.items()
        }
        return replace(self, offsets=self.offsets[start : stop + 1] - rows.start, whole=whole, **views)

    @property
    def arrays(self) -> dict[str, Array]:
        """Those of this log's arrays that have a row for each step or episode."""
        names = [each.name for each in fields(self) if each.name in (*PER_STEP, *PER_EPISODE)]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def _is_surely_small(array: Array) -> bool:
    """By one reading, and with no temporary as large as the data."""
    with np.errstate(all="ignore"):
        return float(np.einsum(array, range(array.ndim), array, range(array.ndim), [])) <= MAX_MAGNITUDE**2


def joined(parts: Sequence[Steps]) -> Steps:
    """The episodes of some logs that have the same columns, end to end."""
    arrays: dict[str, Any] = {}
    for name, model in {name: array for each in parts for name, array in each.arrays.items()}.items():
        arrays[name] = np.concatenate([_given_or_implied(each, name, model) for each in parts])
    offsets = offsets_of(np.concatenate([each.lengths for each in parts]))
    return replace(parts[0], offsets=offsets, whole=None, **arrays)


def _given_or_implied(steps: Steps, name: str, model: Array) -> Array:
    """A log that does not say has no blanks, and its episodes terminated."""
    if name in (*BLANKS, "terminated") and getattr(steps, name) is None:
        rows = len(steps.actions) if name in PER_STEP else steps.n_episodes
        return np.full((rows, *model.shape[1:]), name == "terminated", model.dtype)
    return np.asarray(getattr(steps, name))


def checked_features(name: str, value: Any, n_actions: int) -> Array | None:
    """A read-only copy of a table of what each action is made of, `(n_actions, k)`."""
    if value is None:
        return None
    table = checks.numeric_array(name, value).astype(np.float64)
    if table.ndim != 2 or len(table) != n_actions or not table.size:
        raise ValueError(
            f"{name} must have shape ({n_actions}, k), a row for each action and at least one column; got {table.shape}"
        )
    if len(bad := np.argwhere(~(np.abs(table) <= MAX_MAGNITUDE))):
        raise ValueError(f"{name} must be finite and below 1e100; action {bad[0, 0]} has {table[tuple(bad[0])]}")
    return read_only(table)


def is_constant(values: Array, offsets: Array) -> bool:
    """Whether `values` `(steps, ...)` stay the same within every episode."""
    return np.array_equal(values, np.repeat(values[offsets[:-1]], np.diff(offsets), axis=0))


def offsets_of(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def count_actions(*actions: Array | None) -> int:
    """The largest action plus one. Values that are not actions are left for `Steps` to name."""
    known = (np.ma.filled(a, 0) for a in actions if a is not None)
    largest = max(np.max(a, initial=0, where=np.isfinite(a)) for a in known)
    if largest >= MAX_ACTIONS:
        raise ValueError(f"actions must be numbered below {MAX_ACTIONS:,}, got {largest}; renumber them from 0")
    return int(largest) + 1
