"""The previous action as context, for a rule that reads it and for a treatment that is given once and then kept."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxrl_envs import Reads, Shift, Trajectories
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.steps import Steps, is_constant
from proxrl_envs.formats.stored import observation_names
from proxrl_envs.policies.protocol import Policy, by_name
from proxrl_envs.policies.target import Target
from proxrl_eval.roles.doses import shifted


def with_previous_action(data: Trajectories) -> Trajectories:
    """With a last context column for each action, which is 1 at the step after it was taken."""
    steps, taken = data.steps, np.eye(data.n_actions, dtype=np.float32)[data.steps.actions]
    previous = np.roll(taken, 1, 0) * (steps.step > 0)[:, None]
    added: dict[str, Array] = {
        "observations": previous,
        "final_observations": taken[steps.last],
        "missing": np.zeros_like(taken, np.int8),
    }
    added["prior_observations"] = previous[steps.first]
    wider: dict[str, Any] = {
        name: np.hstack([as_columns(x), added[name]]) for name, x in steps.arrays.items() if name in added
    }
    context = *steps.context, *range(steps.n_columns, steps.n_columns + steps.n_actions)
    labels = replace(data.labels, observations=with_previous_names(data))
    return Trajectories.from_steps(replace(steps, context=context, **wider), labels)


def with_previous_names(data: Trajectories) -> tuple[str, ...]:
    names, actions = observation_names(data._log), data.labels.actions or range(data.n_actions)
    return *names, *(f"previous_action={action}" for action in actions)


def remembering(policy: Policy, data: Trajectories) -> Target | None:
    """A rule that reads the previous action, as a target on those columns."""
    if getattr(policy, "_reads_previous_action", False) is not True or data.steps.doses:
        return None
    return Target.of(by_name(policy, with_previous_names(data), data.labels.actions), data.n_actions)


def reads_of(policy: Policy, data: Trajectories) -> Reads:
    """What a policy reads, when the previous action counts as a part of the observation."""
    return (remembering(policy, data) or target_on(policy, data)).reads


def target_on(policy: Policy, data: Trajectories) -> Target:
    """Any policy as checked probabilities, or doses, for this log's columns and actions."""
    if isinstance(policy, Shift):
        return shifted(policy, data.steps)
    named = by_name(policy, data.labels.observations, data.labels.actions, data.steps.doses)
    return Target.of(named, data.steps.action_space)


def without_previous_action(shape: tuple[int, ...], observations: Array) -> Array:
    """Such observations, `(..., columns)`, in the `shape` that they had."""
    return observations[..., : math.prod(shape)].reshape(*observations.shape[:-1], *shape)


def is_chosen_once(data: Trajectories) -> bool:
    """Whether a study of events has many periods, and nobody's treatment ever changes."""
    return bool(data.labels.events) and data.steps.longest > 1 and is_constant(data.steps.actions, data.steps.offsets)


@dataclass(frozen=True)
class Kept(Target):
    """Chooses at the first step as `inner` does, and keeps to that. `shape` is that of the observations it takes."""

    inner: Target
    shape: tuple[int, ...]

    def probabilities(
        self, observations: Array, step: int, actions: Array | None = None, rewards: Array | None = None
    ) -> Array:
        table = observations[:, -1, -self.n_actions :].astype(float)
        if (opens := ~table.any(1)).any():
            table[opens] = self.inner.probabilities(without_previous_action(self.shape, observations[opens]), 0)
        return table

    def within(self, steps: Steps) -> Target:
        return replace(self, inner=self.inner.within(steps))
