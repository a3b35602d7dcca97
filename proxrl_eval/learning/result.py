"""What `learn` found, and how to say it."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import as_columns, one_hot
from proxrl_envs._util.files import PathLike
from proxrl_envs.data.steps import Steps
from proxrl_eval.display.text import compact, figure, printable, span
from proxrl_eval.learning.policy import LearnedPolicy
from proxrl_eval.learning.preferences import windows_of
from proxrl_eval.learning.tree import Tree, in_words
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.roles.weights import sampling_weights

_DEPARTURE_DEPTH = 2


class Departure(NamedTuple):
    """A group of logged steps, and the action that the policy takes there much more often than the log.

    With continuous actions, `action` names the dimension that differs most, and `policy` and `log` are its means.

    Attributes:
        where: The group, in the log's column names.
        steps: Its share of the logged steps.
        policy: The share of them at which the policy takes `action`; `log` is the same for the log.
    """

    where: str
    steps: float
    action: str
    policy: float
    log: float


def departures(policy: LearnedPolicy, steps: Steps) -> tuple[Departure, ...]:
    """The groups are the leaves of a tree of the gap between the two: the policy's own, if it is one."""
    seen, weights = windows_of(steps.observations, steps.step, policy.window), sampling_weights(steps)
    menu, both = policy.menu, (policy(seen), steps.actions)
    ours, theirs = ((as_columns(own) if menu else one_hot(own, steps.n_actions)) * weights[:, None] for own in both)
    gaps, names = ours - theirs, menu.dimensions if menu else policy.actions
    if steps.action_bounds is not None:  # more and less of each dimension are as two actions
        gaps /= np.ptp(steps.action_bounds, axis=0)
    tree = policy.tree or Tree.fit(seen, np.hstack([gaps, -gaps]) if menu else gaps, _DEPARTURE_DEPTH)
    leaves, found = tree.leaves(seen), []
    for leaf, path in tree.paths():
        rows = leaves == leaf
        if total := weights[rows].sum():
            sums = np.abs(gaps[rows].sum(0)) if menu else gaps[rows].sum(0)
            action = int(sums.argmax() if menu else tree.action[leaf])
            shares = (float(table[rows, action].sum() / total) for table in (ours, theirs))
            where = in_words(path, policy.input_names) or "everywhere"
            found.append((-sums[action], Departure(where, float(total / weights.sum()), names[action], *shares)))
    return tuple(each for _, each in sorted(found))


@dataclass(frozen=True, eq=False, repr=False)
class Learning:
    """A policy, and its value on episodes that had no part in proposing or choosing it.

    Attributes:
        policy: The one that was chosen.
        estimate: Its value, by the default estimator on the held-out episodes.
        chosen: Where it came from: its name among the `candidates`.
        candidates: The estimates that the choice was made by. They are from the other episodes, and optimistic.
        departures: Where it differs from the log.
        gives_up: For a tree, how much better the best network does on the held-out episodes.
        lower_is_better: Whether values are costs.
        notes: Why any kind of policy was not tried.
    """

    policy: LearnedPolicy
    estimate: Estimate
    chosen: str
    candidates: Mapping[str, Estimate]
    departures: tuple[Departure, ...]
    gives_up: Estimate | None
    lower_is_better: bool
    notes: tuple[str, ...]

    @property
    def _is_ahead(self) -> bool:
        low, high = self.estimate.improvement().interval()
        return high < 0 if self.lower_is_better else low > 0

    @property
    def beats_log(self) -> bool:
        """Whether the paired 95% interval of its gain over the log excludes 0, on the good side, with no warning."""
        return self._is_ahead and not self.estimate.improvement().warnings

    @property
    def verdict(self) -> str:
        """That, in a sentence or two."""
        gain = self.estimate.improvement()
        change = (
            f"changes the {'cost' if self.lower_is_better else 'value'} by {figure(gain.value, gain.stderr)} "
            f"(95% interval {span(gain)}), on {len(gain.scores):,} held-out episodes"
        )
        if self.beats_log:
            return f"A policy was found that beats the log. It {change}."
        doubt = ", but that carries a warning" * self._is_ahead
        return f"Nothing was found that beats the log. The best policy {change}{doubt}."

    def save(self, path: PathLike) -> None:
        """Write the policy, for `load_policy`."""
        self.policy.save(path)

    def _remarks(self) -> Iterator[str]:
        if self.gives_up:
            yield f"Beside the best network, the tree gives up {compact(self.gives_up)}."
        yield from (f"Warning: {warning}" for warning in self.estimate.improvement().warnings)
        yield from (f"Note: {note}" for note in self.notes)

    def __repr__(self) -> str:
        wrapped = (textwrap.fill(printable(text), 100) for text in (self.verdict, *self._remarks()))
        return "\n".join([next(wrapped), textwrap.indent(repr(self.policy), "  "), *wrapped])
