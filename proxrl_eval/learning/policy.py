"""A learned policy: how it acts, prints and is saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs import History, Reads
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.files import PathLike
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.policies.protocol import Policy
from proxrl_eval._util import records
from proxrl_eval.display.text import printable
from proxrl_eval.learning.columns import KnownColumns
from proxrl_eval.learning.menu import Menu
from proxrl_eval.learning.preferences import Preferences
from proxrl_eval.learning.tree import Tree, in_words

FORMAT = records.Format("policy", version=1)


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPolicy:
    """A deterministic policy from `learn`, which acts with NumPy alone. Printing a tree gives its rules.

    Call it on a batch of observations for action numbers, or doses. Estimators and environments that name their
    columns find the ones that it reads by name, and so does `act_on`.

    Attributes:
        actions: A label for each action, or for each dose that it may give.
        window: How many of the latest observations it reads.
    """

    known: KnownColumns
    actions: tuple[str, ...]
    window: int
    network: Preferences | None = None
    tree: Tree | None = None
    menu: Menu | None = None
    _never_draws = True

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of an observation; empty if the log had none."""
        return self.known.names

    @property
    def reads(self) -> Reads:
        """Its window."""
        return Reads(self.window)

    def __call__(self, observations: ArrayLike) -> Array:
        """An action or a dose for each row of observations; with a window, for each stack of them, oldest first."""
        chosen = self._chosen(observations)
        return self.menu.doses[chosen] if self.menu else chosen

    def _chosen(self, observations: ArrayLike) -> Array:
        inputs = checks.numeric_array("observations", observations)
        inputs, width = as_columns(np.atleast_1d(inputs)), self.window * len(self.known.fills)
        if inputs.shape[1] != width:
            raise ValueError(
                f"this policy takes rows of {width} numbers, got {inputs.shape[1]}; for a table use act_on"
            )
        if not np.isfinite(inputs).all():
            raise ValueError("this policy's observations must be finite; for a table with blanks use act_on")
        if self.tree:
            return self.tree(inputs)
        assert self.network
        return np.asarray(self.network(inputs).argmax(1))

    def act(self, history: History) -> Array:
        """The same, as every `HistoryPolicy` is asked."""
        return self(history.observations)

    def act_on(self, table: Any) -> Array:
        """Act on a DataFrame or a file, whose columns are found by name. With a window it needs an `episode` column.

        Returns:
            An action's label, or a dose, for each row, in the table's order.
        """
        chosen = self(self.known.read(table, self._used, self.window))
        return chosen if self.menu else np.asarray(np.array(self.actions)[chosen])

    @property
    def _used(self) -> Array:
        """The numbers of the columns that it reads."""
        width = len(self.known.fills)
        return np.unique(self.tree.column[self.tree.column >= 0] % width) if self.tree else np.arange(width)

    def _by_name(self, columns: Sequence[str], actions: Sequence[str], doses: DoseSpace | None) -> Policy:
        """For observations with these columns and actions with these labels. Either is empty if it has no names."""
        numbers = np.arange(len(self.actions))
        if bool(doses) != bool(self.menu):
            ours, theirs = ("continuous", "discrete") if self.menu else ("discrete", "continuous")
            raise ValueError(f"this policy's actions are {ours}, and those here are {theirs}")
        if doses and self.menu:
            numbers = self.menu.ordered(actions, doses.size).doses
        elif actions and self.actions != tuple(map(str, numbers)):
            taken = {self.actions[n] for n in (self.tree.action[self.tree.column < 0] if self.tree else numbers)}
            if lacking := sorted(taken - set(actions)):
                raise ValueError(f"this policy takes the action {lacking[0]!r}, which is not among {tuple(actions)}")
            numbers = np.array([actions.index(label) if label in actions else 0 for label in self.actions])
        is_same = not (columns and self.columns) or tuple(columns) == self.columns
        return _Renamed(self, None if is_same else self.known.places(columns, self._used), numbers)

    @property
    def input_names(self) -> list[str]:
        """A name for each number of a row that it is called on."""
        names = self.columns or [f"column {number}" for number in range(len(self.known.fills))]
        ago = [f" ({lag} step{'s' * (lag > 1)} ago)" * (lag > 0) for lag in reversed(range(self.window))]
        return [name + when for when in ago for name in names]

    def save(self, path: PathLike) -> None:
        """Write one small file with no pickle in it, for `load_policy`."""
        FORMAT.save(self, path)

    def __repr__(self) -> str:
        if not self.tree:
            return f"<LearnedPolicy: a network on {self.reads}, with {len(self.known.fills):,} columns>"
        lines = []
        for leaf, path in self.tree.paths():
            action = self.actions[self.tree.action[leaf]]
            action = f"action {action}" if action.isdigit() else action
            lines.append(f"if {in_words(path, self.input_names)} then {action}" if path else f"always {action}")
        return "\n".join(map(printable, lines))


@dataclass(frozen=True, eq=False)
class _Renamed:
    policy: LearnedPolicy
    places: Array | None
    answers: Array  # for each of its choices
    _never_draws = True

    @property
    def reads(self) -> Reads:
        return self.policy.reads

    def act(self, history: History) -> Array:
        seen = history.observations.reshape(*history.observations.shape[:2], -1)
        own = seen if self.places is None else self.policy.known.taken(seen, self.places)
        return np.asarray(self.answers[self.policy._chosen(own)])


def load_policy(path: PathLike) -> LearnedPolicy:
    """Read what a learned policy's `save` wrote.

    Returns:
        The policy, which acts as it did.
    """

    def trial(policy: LearnedPolicy) -> None:
        if (policy.tree is None) == (policy.network is None) or len(policy.columns) not in (0, len(policy.known.fills)):
            raise ValueError("it needs one rule, and a name for each column")
        if (tree := policy.tree) and (
            tree.children < np.arange(len(tree.column))[:, None] + (tree.column >= 0)[:, None]
        ).any():
            raise ValueError("its tree has a loop")
        if policy.network and policy.network.layers[-1].shape[1] != len(policy.actions):
            raise ValueError("its network needs an output for each action")
        if policy.menu and policy.menu.labels != policy.actions:
            raise ValueError("its doses are not those that it names")
        policy(np.tile(policy.known.fills, (1, policy.window))), repr(policy)

    return FORMAT.load(LearnedPolicy, path, trial)
