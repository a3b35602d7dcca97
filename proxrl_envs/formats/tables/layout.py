"""What a user can say about a table, and the role that each column then has."""

import math
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from proxrl_envs._util import checks
from proxrl_envs._util.words import folded
from proxrl_envs.data.doses import checked_bounds
from proxrl_envs.data.fields import EPISODE_NUMBERS
from proxrl_envs.formats.tables.names import SEEN, find, is_pattern, matching, separated, split_prefix
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.refusals import Problems

MAX_ROWS = 50_000_000
MAX_COLUMNS = 2_000
MAX_CATEGORIES = 1_000
MAX_FEATURES = 5_000
MAX_VALUES = 1_000_000_000  # rows times encoded columns

ORDERING = ("episode", "step")  # a table may lack either
REQUIRED = (*ORDERING, "action", "reward")
OPTIONAL = {
    "terminated": ("terminated", "terminal", "terminals", "termination", "terminations", "done"),
    "truncated": ("truncated", "timeout", "timeouts", "time_out", "time-out", "timed_out", "truncation", "truncations"),
    "row_type": ("row_type",),
}
LISTS = ("context", "proxies", "private", "ignore", "categorical", "keep")  # the options that list columns
# A column's first role, and another that it may have. A policy column is left out in any case.
_SHARED = {
    *(("action", "policy"), ("policy", "ignored"), ("outcome", "reward")),
    *((paid, end) for paid in ("reward", "outcome") for end in ("terminated", "truncated")),
}
ACTION_FEATURE = "action_feature"
# The roles that have one value for each episode, and the option that names the column of each.
EPISODE_ROLES = {"cluster": "cluster"} | {each.key: name for name, each in EPISODE_NUMBERS.items()}
PROPENSITY = "propensity"
DOSE = "dose"  # the prefix of a continuous action's columns, in a table that has no other action
UNSEEN = (ACTION_FEATURE, PROPENSITY, *EPISODE_ROLES)  # prefixes of columns that are no observation


class _Default(str):
    """A column's usual name, told apart from the same word given by the user."""


def is_default(name: object) -> bool:
    return isinstance(name, _Default)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The options of `Trajectories.from_table`. Columns are named in any letter case.

    A list of columns may hold patterns, such as `lab_*`. They pass over a column that is named for another role.

    Args:
        episode: The column of episode ids; likewise `step`, `action` and `reward`. With no step column, rows are
            taken in order. With no episode column either, an episode ends at an end flag, or else is one row.
        action: Several columns, as a list or joined by commas, make an action of each combination of their values.
        action_bins: Rising edges that turn a dose into an action: up to each edge, and above the last.
        outcome: A column with one value for each episode, on all its rows or some. It is paid once, at the last step.
        event: The column that marks an event, as `NAME`, or as `NAME=LABEL` unless it is yes or no. It takes the place
            of the reward, and a policy's value is then the risk of the event. An earlier end is a drop-out.
        competing: Likewise, an event that rules the first out, such as death from another cause.
        time: With `event`, for a table with one row a person: the column of the time to the event or to drop-out.
        time_grid: The rising times at which its periods end. Default: each time, or up to 20 periods of equal width.
        wide: The table has a row for each episode, and numbered columns such as `dose_1, dose_2` or `A0, A1`. Other
            options name their stems.
        cluster: The column whose value is shared by episodes that are not independent.
        weights: The column of sampling weights, each the same on all the steps of its episode.
        propensity: The column of the recorded chance with which each row's own action was taken.
        terminated: The column that marks terminations. Default: one named `terminated`, `terminal` or `done`.
            It may be the reward or the outcome too.
        truncated: The column that marks time-outs. Default: one named `truncated` or `timeout`.
        context: Observation columns that are seen without error; `"*"` for all of them.
        proxies: The observation columns that are proxies. Every other observation is then context.
        private: Columns that estimators may use and policies never see.
        ignore: Columns to leave out.
        keep: Columns to take as they are, though they seem to leak the future, or to repeat an outcome.
        categorical: Columns to encode one-hot, even if they hold numbers or look like identifiers.
        actions: Every action's label, when the log lacks some.
        missing: What to do with a missing observation value: `"refuse"`; `"impute"`, which leaves the estimator to
            draw it; `"indicate"`, which fills in the column's median and adds a column that marks it; or `"carry"`,
            which first carries the episode's last value forward, and suits only context. The last two leave in the
            confounding by a value that the decision-maker had. Under `"refuse"`, a categorical gap is a category.
        missing_codes: Values that stand for a blank in an observation, a reward or an outcome, such as 9999.
        keep_values: Values that are real, though they look like such codes.
        drop_incomplete: Leave out episodes that lack an action, a reward or their outcome. That is biased unless
            they are missing wholly at random.
        irregular_steps: Accept gaps between step numbers.
        encoding: Of a text file. Default: by its mark, else UTF-8, else Windows-1252.
        delimiter: Of a text file. Default: found from the header.
        decimal: `"."` or `","`. Default: found from the numbers.
        day_first: Whether 01/02/2024 is in February. Needed only when the answer changes the order of steps.
        sheet: Of a workbook. Default: the one with the required columns.
        continuous: The action columns are doses, with a dimension for each column.
        action_bounds: `(low, high)`, the least and the greatest dose, which implies `continuous`. Each is a number, or
            a list with one for each action column. Default: the range of the logged doses and any policy columns.
    """

    episode: str = _Default("episode")
    step: str = _Default("step")
    action: str | Sequence[str] = "action"
    action_bins: Sequence[float] = ()
    reward: str = _Default("reward")
    outcome: str | None = None
    wide: bool = False
    cluster: str | None = None
    weights: str | None = None
    propensity: str | None = None
    terminated: str | None = None
    truncated: str | None = None
    context: Sequence[str] = ()
    proxies: Sequence[str] | None = None
    private: Sequence[str] = ()
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    categorical: Sequence[str] = ()
    actions: Sequence[object] = ()
    missing: str = "refuse"
    missing_codes: Sequence[float | str] = ()
    keep_values: Sequence[float | str] = ()
    drop_incomplete: bool = False
    irregular_steps: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    event: str | None = None
    competing: str | None = None
    time: str | None = None
    time_grid: Sequence[float] = ()
    continuous: bool = False
    action_bounds: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        checks.one_of("missing", self.missing, ["refuse", "impute", "indicate", "carry"])
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, ".,")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}")
        if isinstance(self.action, Iterable) and not isinstance(self.action, str):
            object.__setattr__(self, "action", tuple(self.action))
        if not self.action_columns or not all(map(folded, self.action_columns)):
            raise ValueError(f"action must name one column or more, got {self.action!r}")
        for name in ("episode", "step", "reward", "outcome"):
            if (given := getattr(self, name)) is None and name != "outcome":
                object.__setattr__(self, name, _Default(name))
            elif given is not None and not folded(given):
                raise ValueError(f"{name} must name a column, got {given!r}; if the table has none, leave {name} out")
        for name in (*EPISODE_NUMBERS, PROPENSITY, "event", "competing", "time"):
            if (given := getattr(self, name)) is not None and not (isinstance(given, str) and folded(given)):
                raise ValueError(f"{name} must name a column of the table, got {reprlib.repr(given)}")
        for name in (*LISTS, "actions"):
            if (given := getattr(self, name)) is not None:
                given = (given,) if isinstance(given, str) else given
                object.__setattr__(self, name, tuple(given if name == "actions" else map(str, given)))
        for name in ("missing_codes", "keep_values"):
            object.__setattr__(self, name, _values(name, getattr(self, name)))
        if both := set(self.missing_codes) & set(self.keep_values):
            raise ValueError(f"{both.pop()!r} cannot be in both missing_codes and keep_values")
        object.__setattr__(self, "action_bins", _edges("action_bins", self.action_bins))
        object.__setattr__(self, "time_grid", _edges("time_grid", self.time_grid))
        self._check_events()
        if self.action_bins and self.actions:
            raise ValueError("action_bins makes every bin an action, so leave actions out")
        if self.action_bounds is not None:
            bounds = checked_bounds("action_bounds", self.action_bounds)
            object.__setattr__(self, "action_bounds", tuple(map(tuple, bounds.tolist())))
        object.__setattr__(self, "continuous", checks.flag("continuous", self.continuous) or bool(self.action_bounds))
        for name in ("action_bins", "actions", PROPENSITY):
            if self.continuous and getattr(self, name):
                flag = name.replace("_", "-")
                raise ValueError(f"{name} (--{flag}) is for discrete actions, and these are continuous; leave it out")

    def _check_events(self) -> None:
        for name, needed in (("competing", "event"), ("time", "event"), ("time_grid", "time")):
            if getattr(self, name) and not getattr(self, needed):
                raise ValueError(f"the {name} option needs the {needed} option (--{needed}) too")
        if self.time and self.wide:
            raise ValueError("the time option is for a table with one row a person and one treatment; leave wide out")
        if self.time_grid and self.time_grid[0] <= 0:
            raise ValueError(
                f"time_grid must list the times at which periods end, all above 0; got {self.time_grid[0]:g}"
            )
        own = {folded(each.partition("=")[0]) for each in (self.event, self.competing) if each}
        for name in ("reward", "outcome", "terminated") if own else ():
            if (given := getattr(self, name)) and not is_default(given) and folded(given) not in own:
                raise ValueError(
                    f"an event is the reward and ends its episode, so leave the {name} option out; anything else that "
                    "ends an episode for good is a competing event (--competing)"
                )

    @property
    def names_order(self) -> bool:
        """Whether the user named the episode or the step column."""
        return not all(is_default(getattr(self, role)) for role in ORDERING)

    @property
    def action_columns(self) -> tuple[str, ...]:
        return tuple(map(str, self.action if isinstance(self.action, tuple) else [self.action]))

    @property
    def episode_columns(self) -> dict[str, str]:
        """The column that is named for each role with one value for each episode, such as the cluster."""
        return {role: name for role, option in EPISODE_ROLES.items() if (name := getattr(self, option))}

    @property
    def required(self) -> set[str]:
        paid = self.event.partition("=")[0] if self.event else self.outcome or self.reward
        return set(map(folded, (self.episode, self.step, *self.action_columns, paid)))

    def among(self, names: Collection[str]) -> "Layout":
        """With each action column on its own, in a table that has these columns."""
        return replace(self, action=[name for wanted in self.action_columns for name in separated(wanted, names)])

    def with_doses(self, names: Collection[str]) -> "Layout":
        """With the columns that `to_table` writes for a continuous action, if they stand in for the usual one."""
        marked = [name for name in names if split_prefix(name, [DOSE])[0]]
        if marked and self.action_columns == ("action",) and "action" not in map(folded, names):
            return replace(self, action=marked, continuous=True)
        return self

    def keeps(self, name: str) -> bool:
        """Whether the user vouches for a column, by the option or by a role in its header."""
        return bool(split_prefix(name)[0]) or any(matching(wanted, [name]) for wanted in self.keep)

    def claims(self, names: Sequence[str], policies: Sequence[str], problems: Problems) -> dict[str, str]:
        """The columns that options give a role. `policies` are columns that describe a target policy.

        Returns:
            The role of each such column, by its name. What cannot be found is added to `problems`.
        """
        roles: dict[str, str] = {}
        lists = {"ignored": self.ignore, "private": self.private, "proxy": self.proxies or ()}
        lists["context"] = [name for name in self.context if name != "*"]
        listed = [(role, wanted) for role in lists for wanted in lists[role]]
        patterns = [(role, wanted) for role, wanted in listed if is_pattern(wanted, names) and matching(wanted, names)]
        named = [*self._single(names), *(("policy", name) for name in policies)]
        for role, wanted in named + [claim for claim in listed if claim not in patterns]:
            with problems.gathered():
                name = find(wanted, names, role)
                if role == roles.get(name) == "action":
                    raise ValueError(f"action column {name!r} is named twice")
                if (earlier := roles.setdefault(name, role)) != role and (earlier, role) not in _SHARED:
                    raise ValueError(f"column {name!r} cannot be both {earlier} and {role}")
        for role, wanted in patterns:
            roles = {name: role for name in matching(wanted, names) if role == "ignored" or not _is_flag(name)} | roles
        for option in ("categorical", "keep"):
            for wanted in getattr(self, option):
                with problems.gathered():
                    matching(wanted, names) or find(wanted, names, option)
        return roles

    def _single(self, names: Sequence[str]) -> list[tuple[str, str]]:
        """The roles of one column each, or of the action's few, with the column as the user spelled it."""
        present = [name for name in names if not any(matching(wanted, [name]) for wanted in self.ignore)]
        given = {role: getattr(self, role) for role in (*ORDERING, "outcome", "reward", "terminated", "truncated")}
        for role in ORDERING:
            if is_default(given[role]) and not matching(role, present):
                del given[role]
        if self.outcome is not None and is_default(self.reward):
            del given["reward"]
        single = [
            (role, name)
            for role, name in (given | self.episode_columns | {PROPENSITY: self.propensity}).items()
            if name
        ]
        return [*(("action", name) for name in self.action_columns), *single]

    def roles(self, names: Sequence[str], policies: Sequence[str] = ()) -> dict[str, str]:
        """The role of each column, in file order. `policies` are columns that describe a target policy."""
        claims = self.among(names).claims(names, policies, problems := Problems())
        if problems.found:
            raise problems.refusal("the header", vars(self))
        return self.completed(names, claims)

    def completed(self, names: Sequence[str], claims: dict[str, str]) -> dict[str, str]:
        """The `claims`, and a role for each other column by its name."""
        roles = dict(claims)
        for role, aliases in OPTIONAL.items():
            found = [name for name in names if folded(name) in aliases and name not in roles]
            if found and not getattr(self, role, None):
                if len(found) > 1:
                    raise ValueError(
                        f"columns {found[0]!r} and {found[1]!r} could both mean {role}; name one, and ignore the other"
                    )
                roles[found[0]] = role
        plain = "context" if "*" in self.context else "observation"
        renamed = {} if self.proxies is None else {"observation": "context", "proxy": "observation"}
        given = {name: roles.get(name) or split_prefix(name, SEEN + UNSEEN)[0] or plain for name in names}
        for role in (*EPISODE_ROLES, PROPENSITY):
            if len(found := [name for name in names if given[name] == role]) > 1:
                raise ValueError(f"columns {found[0]!r} and {found[1]!r} both give the {role}; ignore one")
        return {name: renamed.get(role, role) for name, role in given.items()}


def _is_flag(name: str) -> bool:
    return any(folded(name) in aliases for aliases in OPTIONAL.values())


def _values(name: str, given: object) -> tuple[float | str, ...]:
    """Numbers, also where they are given as text, and words."""
    if isinstance(given, Mapping):
        raise ValueError(f"{name} must be a list of values, which holds for all columns; got {reprlib.repr(given)}")
    listed = () if given is None else given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    words = [str(each).strip() for each in listed]
    return tuple(word if word.isalpha() or (number := to_number(word, ".")) is None else number for word in words)


def _edges(name: str, given: Iterable[float] | None) -> tuple[float, ...]:
    try:
        edges = () if given is None else (math.nan,) if isinstance(given, str) else tuple(map(float, given))
    except (TypeError, ValueError):
        edges = (math.nan,)
    if not all(map(math.isfinite, edges)) or any(low >= high for low, high in pairwise(edges)):
        raise ValueError(f"{name} must list the edges in rising order, such as [0, 50, 200]; got {given!r}")
    return edges
