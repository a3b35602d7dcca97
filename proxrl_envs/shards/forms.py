"""What the files of one log must agree on, and reading each as a piece of the whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxrl_envs.data.log import Log
from proxrl_envs.formats.tables.choices import Choices, Disagreement, literal

FORM = ("form",)
_OPTIONAL = {
    "private": "a private view",
    "terminated": "flags of how episodes ended",
    "clusters": "clusters",
    "final_observations": "final observations",
    "final_private": "a final private view",
    "prior_observations": "a prior step",
    "prior_actions": "prior actions",
    "prior_rewards": "prior rewards",
}


@dataclass(frozen=True)
class Form:
    """How a file is laid out.

    Attributes:
        traits: What every file must share, in words for an error.
        actions: Their names, or else their numbers.
        features: The names of what actions are made of, and each action's row of it.
    """

    traits: Mapping[str, str]
    actions: tuple[str | int, ...]
    features: Mapping[str | int, tuple[float, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, log: Log) -> "Form":
        actions = tuple[str | int, ...](log.labels.actions or range(log.steps.n_actions))
        table = () if log.steps.action_features is None else map(tuple, log.steps.action_features.tolist())
        return cls(dict(_traits(log)), actions, dict(zip(actions, table, strict=False)))


def _traits(log: Log) -> Iterator[tuple[str, str]]:
    steps, labels = log.steps, log.labels
    for name, words in _OPTIONAL.items():
        yield words, "no" if getattr(steps, name) is None else "yes"
    for name in ("observations", "private"):
        if (array := getattr(steps, name)) is not None:
            yield f"the shape of its {name}", str(array.shape[1:])
            yield f"the columns of its {name}", ", ".join(getattr(labels, name)) or "unnamed"
    yield "its context columns", str(list(steps.context))
    yield "names for its actions", "yes" if labels.actions else "no"
    width = 0 if steps.action_features is None else steps.action_features.shape[1]
    yield "its action features", ", ".join(labels.action_features) or str(width)


def conformed(log: Log, choices: Choices, is_table: bool) -> Log:
    """A file's episodes, with actions numbered as in the whole log."""
    own = Form.of(log)
    if is_table:  # whose reader has numbered them already
        own = replace(own, traits={**own.traits, "its actions": ", ".join(log.labels.actions)})
    form = choices(FORM, _agreed, lambda: own)
    return log if form == own or form.traits != own.traits else _recast(log, own, form)


def _agreed(forms: Sequence[Form]) -> Form:
    """The form that holds them all. An action that only some files have is ordinary."""
    features = dict[str | int, tuple[float, ...]]()
    for place, form in enumerate(forms):
        for name, value in form.traits.items():
            if value != (model := forms[0].traits[name]):
                raise Disagreement("{0} differs from {1} in " + literal(f"{name}: {value}, against {model}"), place, 0)
        for action, row in form.features.items():
            if features.setdefault(action, row) != row:
                raise Disagreement(
                    f"{{0}} gives action {literal(str(action))} other features than an earlier file", place
                )
    actions = tuple(dict.fromkeys(action for form in forms for action in form.actions))
    return Form(forms[0].traits, actions, features)


def _recast(log: Log, own: Form, form: Form) -> Log:
    steps, number = log.steps, np.array([form.actions.index(action) for action in own.actions])
    changes: dict[str, Any] = {name: number[a] for name, a in steps.arrays.items() if name.endswith("actions")}
    if form.features:
        changes["action_features"] = np.array([form.features[action] for action in form.actions])
    labels = replace(log.labels, actions=tuple(map(str, form.actions)) if log.labels.actions else ())
    return Log(replace(steps, n_actions=len(form.actions), **changes), labels)
