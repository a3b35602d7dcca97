"""A value among the episodes that start a certain way.

Averaging the members' scores will not do: a bridge holds only on average over a proxy, and the marginal weights
serve the whole population. So the choice joins the policy: its first probabilities are zero outside the subgroup.
That policy's value is the subgroup's times the subgroup's share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs import Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies.target import Target
from proxrl_envs.shards.survey import Survey
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.batches import by_episode

Where = Callable[[Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class Subgroup:
    """`members` `(episodes,)` marks those whose first observation `where` accepts, and whose first action fits."""

    where: Where | None
    members: Array

    @classmethod
    def of(cls, where: Where | None, steps: Steps, survey: Survey | None, among: int | None = None) -> "Subgroup":
        """With a `survey`, `steps` are its sample."""
        if not (where is None or callable(where)):
            raise TypeError(
                "where must be a function of a batch of first observations, such as lambda first: first[:, 0] > 65; "
                f"got {type(where).__name__}"
            )

        def chosen(some: Steps) -> Array:
            taken = among is None or some.actions[some.first] == among
            return np.asarray(_accepted(where, some.observations[some.first]) & taken)

        first = steps.observations[steps.first]
        shown, members = _accepted(where, first), by_episode(survey, chosen, "Choosing") if survey else chosen(steps)
        if members.sum() < 2:
            name = "where" if among is None else "among"
            raise ValueError(f"{name} accepts {members.sum()} of the {len(members):,} episodes; at least 2 are needed")
        if (clusters := (survey or steps).clusters) is not None and np.ptp(clusters[members]) == 0:
            raise ValueError("the subgroup lies in one cluster, which gives no standard error; at least 2 are needed")
        if any((_accepted(where, first[shown == side]) != side).any() for side in np.unique(shown)):
            raise ValueError("where must judge each row alone: work out a median or a mean first, and pass the number")
        return cls(where, members)

    def reads_only(self, columns: Sequence[int], steps: Steps) -> bool:
        """Whether the members stay the same when every other column is shuffled."""
        first = steps.observations[steps.first]
        mixed = as_columns(np.random.default_rng(0).permutation(first))
        mixed[:, list(columns)] = as_columns(first)[:, list(columns)]
        shown = _accepted(self.where, first)
        # A sample with no member cannot tell.
        return bool(shown.any()) and np.array_equal(_accepted(self.where, mixed.reshape(first.shape)), shown)

    def own(self, scores: Scores) -> Scores:
        """The members' part of the scores of one-step episodes.

        On context this needs no help from the policy, and the members' residuals undo what a smooth fit borrowed.
        """
        forms = {name: each * self.members for name, each in scores.forms.items()}
        fallback = None if scores.fallback is None else scores.fallback * self.members
        return replace(scores, forms=forms, weights=scores.weights * self.members, fallback=fallback)

    def restrict(self, target: Target) -> Target:
        if self.where is None:
            return target
        reads, doses, reads_dose = replace(target.reads, step=True), target.doses, target.reads_dose
        return _Restricted(reads, target.act, target.n_actions, target, self.where, doses=doses, reads_dose=reads_dose)


def action_number(among: object, data: Trajectories) -> int:
    """An action's label; or its number, unless that could be taken for a label."""
    if data.steps.doses:
        raise ValueError("among takes a discrete action, and these are continuous; use where= on a column")
    numbers = [str(number) for number in range(data.n_actions)]
    labels, word = list(data.labels.actions) or numbers, str(int(among) if isinstance(among, bool) else among)
    word = word if word in labels else word.removesuffix(".0")
    if word in numbers and not any(label.isdigit() for label in labels):
        return int(word)
    return labels.index(checks.one_of("among", word, labels))


def _accepted(where: Where | None, observations: Array) -> Array:
    if where is None:
        return np.ones(len(observations), bool)
    answer = np.asarray(checks.unmasked("what where returns", where(observations.copy())))
    if answer.shape != (len(observations),) or answer.dtype != bool:
        raise ValueError(
            f"given {len(observations)} observations, where must return as many True or False; got {answer.dtype} "
            f"of shape {answer.shape}"
        )
    return answer


@dataclass(frozen=True)
class _Restricted(Target):
    inner: Target
    where: Where

    def probabilities(
        self, observations: Array, step: int, actions: Array | None = None, rewards: Array | None = None
    ) -> Array:
        table = self.inner.probabilities(observations, step, actions, rewards)
        return table if step else self._opening(table, observations)

    def by_step(self, observations: Array) -> Callable[[int], Array]:
        inner = self.inner.by_step(observations)
        opening = self._opening(inner(0), observations)
        return lambda step: inner(step) if step else opening

    def within(self, steps: Steps) -> Target:
        return replace(self, inner=self.inner.within(steps))

    def coding(self, doses: DoseSpace) -> Target:
        return replace(self, inner=self.inner.coding(doses))

    def _opening(self, table: Array, observations: Array) -> Array:
        return np.asarray(table * _accepted(self.where, observations[:, -1])[:, None])
