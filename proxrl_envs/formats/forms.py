"""What the parts of one log must agree on, be they files or logs in memory, and joining them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxrl_envs.data.clusters import shared_codes
from proxrl_envs.data.fields import BLANKS, PER_EPISODE
from proxrl_envs.data.log import Log, Oracle
from proxrl_envs.data.steps import joined
from proxrl_envs.formats.tables.choices import Choices, Disagreement, literal

FORM = ("form",)


@dataclass(frozen=True)
class Form:
    """How a part is laid out.

    Attributes:
        traits: What every part must share, in words for an error.
        actions: Their names, or else their numbers. Doses are the one action 0, and their traits say the rest.
        features: The names of what actions are made of, and each action's row of it.
        blank_outcomes: Whether an episode lacks its last reward.
    """

    traits: Mapping[str, str]
    actions: tuple[str | int, ...]
    features: Mapping[str | int, tuple[float, ...]] = field(default_factory=dict)
    blank_outcomes: bool = False

    @classmethod
    def of(cls, log: Log) -> "Form":
        names = () if log.steps.doses else log.labels.actions
        actions = tuple[str | int, ...](names or range(log.steps.n_actions))
        table = () if log.steps.action_features is None else map(tuple, log.steps.action_features.tolist())
        features = dict(zip(actions, table, strict=False))
        return cls(dict(_traits(log)), actions, features, log.steps.outcome_missing is not None)

    def misfit(self, part: "Form") -> str | None:
        """The first trait in which a part differs. A blank outcome brings end flags, which other parts may lack."""
        free = PER_EPISODE["terminated"] if self.blank_outcomes else None
        return next(
            (name for name, value in part.traits.items() if name != free and value != self.traits.get(name)), None
        )


def _traits(log: Log) -> Iterator[tuple[str, str]]:
    steps, labels = log.steps, log.labels
    for name, words in {"private": "a private view", "propensities": "recorded propensities", **PER_EPISODE}.items():
        if name not in BLANKS:
            yield words, "no" if getattr(steps, name) is None else "yes"
    for name in ("observations", "private"):
        if (array := getattr(steps, name)) is not None:
            yield f"the shape of its {name}", str(array.shape[1:])
            yield f"the columns of its {name}", ", ".join(getattr(labels, name)) or "unnamed"
    yield "its context columns", str(list(steps.context))
    yield "its events", ", ".join(labels.events) or "none"
    yield "its periods", ", ".join(labels.times) or "none"
    yield "its kind of action", "continuous" if steps.doses else "discrete"
    if steps.doses:
        yield "the names of its doses", ", ".join(labels.actions) or "unnamed"
        yield "its action_bounds", ", ".join(f"{low} to {high}" for low, high in (steps.doses.bounds.T + 0.0).tolist())
    yield "names for its actions", "yes" if labels.actions else "no"
    width = 0 if steps.action_features is None else steps.action_features.shape[1]
    yield "its action features", ", ".join(labels.action_features) or str(width)


def conformed(log: Log, choices: Choices, is_table: bool) -> Log:
    """A file's episodes, with actions numbered as in the whole log."""
    own = Form.of(log)
    if is_table:  # whose reader has numbered them already
        own = replace(own, traits={**own.traits, "its actions": ", ".join(log.labels.actions)})
    form = choices(FORM, _agreed, lambda: own)
    return log if form.misfit(own) else _recast(log, own, form)


def concatenated(logs: Sequence[Log]) -> Log:
    """The episodes of some logs, end to end, with actions and clusters matched by name."""
    forms = [Form.of(log) for log in logs]
    try:
        form = _agreed(forms)
    except Disagreement as error:
        raise ValueError(str(error).format(*(f"log {place}" for place in error.places))) from None
    parts = [_recast(log, own, form) for log, own in zip(logs, forms, strict=True)]
    codes, clusters = shared_codes([(log.steps.clusters, log.labels.clusters) for log in logs])
    steps = replace(joined([part.steps for part in parts]), clusters=codes)
    names: list[str] = []
    for log in logs if any(log.labels.episodes for log in logs) else ():
        names += log.labels.episodes or map(str, range(len(names), len(names) + log.steps.n_episodes))
    return Log(steps, replace(parts[0].labels, episodes=told_apart(names), clusters=clusters), _joined_oracle(logs))


def _joined_oracle(logs: Sequence[Log]) -> Oracle | None:
    if len(oracles := [log.oracle for log in logs if log.oracle]) < len(logs):
        return None
    if len(shapes := list(dict.fromkeys(oracle.states.shape[1:] for oracle in oracles))) > 1:
        raise ValueError(f"the logs' hidden states differ in shape: {shapes[0]} and {shapes[1]}; use without_oracle()")
    return Oracle(*map(np.concatenate, zip(*(vars(oracle).values() for oracle in oracles), strict=True)))


def told_apart(names: list[str]) -> tuple[str, ...]:
    """Two parts may both have an episode "7", which a table would take for one. The second becomes "7 (2)"."""
    counts, taken, unique = Counter[str](), set(names), []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name} ({counts[name]})" in taken:
            counts[name] += 1
        unique.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return tuple(unique)


def _agreed(forms: Sequence[Form]) -> Form:
    """The form that holds them all. An action that only some parts have is ordinary."""
    features = dict[str | int, tuple[float, ...]]()
    model = replace(forms[0], blank_outcomes=any(form.blank_outcomes for form in forms))
    for place, form in enumerate(forms):
        if name := model.misfit(form):
            difference = literal(f"{name}: {form.traits[name]}, against {model.traits[name]}")
            raise Disagreement("{0} differs from {1} in " + difference, place, 0)
        if len(set(form.actions)) < len(form.actions):
            raise Disagreement("{0} gives two actions one name, so they cannot be matched by name", place)
        for action, row in form.features.items():
            if features.setdefault(action, row) != row:
                raise Disagreement(
                    f"{{0}} gives action {literal(str(action))} other features than an earlier one", place
                )
    actions = tuple(dict.fromkeys(action for form in forms for action in form.actions))
    return replace(model, actions=actions, features=features)


def _recast(log: Log, own: Form, form: Form) -> Log:
    if (own.actions, own.features) == (form.actions, form.features):
        return log
    steps, number = log.steps, np.array([form.actions.index(action) for action in own.actions])
    changes: dict[str, Any] = {name: number[a] for name, a in steps.arrays.items() if name.endswith("actions")}
    if form.features:
        changes["action_features"] = np.array([form.features[action] for action in form.actions])
    labels = replace(log.labels, actions=tuple(map(str, form.actions)) if log.labels.actions else ())
    return Log(replace(steps, n_actions=len(form.actions), **changes), labels)
