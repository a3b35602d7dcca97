"""The log and the policies that `proxrl evaluate` is given."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from proxrl_envs import FrameStackPolicy, Rule, Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.formats import stored
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.names import split_prefix
from proxrl_envs.policies.proposals import ProposedPolicy, answerable
from proxrl_envs.policies.protocol import Policy, by_name
from proxrl_envs.policies.target import in_its_precision
from proxrl_envs.shards.files import is_stored
from proxrl_envs.shards.survey import Survey
from proxrl_eval._util.imports import import_object
from proxrl_eval.cli.files import Files, PolicyColumns, are_many
from proxrl_eval.cli.portable import Unreachable, portable
from proxrl_eval.learning.policy import load_policy
from proxrl_eval.results.dose_response import constant

if TYPE_CHECKING:
    from proxrl_envs.formats.tables.table import Table

_PROBED = 1000  # steps on which a function is tried for whether it reads a withheld column
_NO_FINALS = "The final observations were left out, for no policy column covers them."


@dataclass(frozen=True, eq=False)
class Source:
    """
    Attributes:
        name: For the output.
        data: The log; of one that streams, a sample, whose `steps.outline` is of the whole.
        proposed: The policies that its columns give.
        open_table: Gives the table; of many, one.
        names_context: Whether some columns were named as context, and none as proxies.
    """

    name: str
    data: Trajectories
    roles: dict[str, str]
    notes: list[str]
    alerts: Sequence[str] = ()
    proposed: Sequence[tuple[str, Policy]] = ()
    open_table: "Callable[[], Table | None] | None" = None
    shards: Files | None = None
    names_context: bool = False

    @classmethod
    def open(cls, file: str, layout: Layout, wanted: PolicyColumns) -> "Source":
        path = Path(file)
        if not path.exists() and (path.suffix or "-v" not in path.name):
            raise FileNotFoundError(f"there is no file {file}")
        if path.is_file() and not is_stored(path):
            from proxrl_envs.formats.tables.read import read_table

            table = read_table(path, layout, wanted.columns)
            steps, notes = answerable(table.log.steps) if wanted.names else table.log.steps, table.sheet.notes
            notes += [_NO_FINALS] * (steps is not table.log.steps)
            policies = [ProposedPolicy.of(steps.observations, each) for each in wanted(table)]
            data, proposed = Trajectories.from_steps(steps, table.log.labels), zip(wanted.names, policies, strict=True)
            return cls(file, data, table.roles, notes, table.alerts, list(proposed), lambda: table)
        check_stored(file, layout, wanted)
        data = Trajectories.load(path) if path.is_file() else Trajectories.from_minari(file)
        data = Trajectories._of(stored.with_context(data._log, layout))
        return cls(file, data, _stored_roles(data), [])

    @classmethod
    def of_files(cls, given: Sequence[str], files: Files, gamma: float, horizon: int | None) -> "Source":
        survey, (roles, alerts, notes) = files._survey(gamma, horizon), files.remarks
        count = f"{len(files.paths):,} file{'s' * (len(files.paths) > 1)}"
        name = f"{given[0]} ({count})" if len(given) == 1 else f"{count}, {given[0]} to {given[-1]}"
        data, streamed = (files.load(), None) if files.in_memory else (survey.sample, files)
        if is_stored(files.paths[0]):
            return cls(name, data, _stored_roles(data), notes, shards=streamed)
        proposed = []
        if found := files.proposed:
            notes = [*notes, *[_NO_FINALS] * found.lacks_finals, *found.notes]
            proposed = list(zip(files.wanted.names, found.policies, strict=True))
        # Every file knows all the actions. A large one also shows whether a function reads a withheld column.
        shard = survey.shards[int(np.argmax(np.diff(survey.edges)))]
        return cls(name, data, roles, notes, alerts, proposed, lambda: shard.read().table, streamed)

    @classmethod
    def without_policies(cls, given: tuple[str, ...], local_ids: bool, flags: dict[str, Any]) -> "Source":
        """One file or many, for a command that reads no policy column. A table flag that is `None` was not given."""
        asked, nothing = {name: value for name, value in flags.items() if value is not None}, PolicyColumns((), ())
        if are_many(given):
            return cls.of_files(given, Files(given, nothing, False, local_ids=local_ids, **asked), 1.0, None)
        return cls.open(given[0], Layout(**asked), nothing)

    @property
    def log(self) -> Any:
        """What an estimator is given."""
        return self.data.without_oracle() if self.shards is None else self.shards

    @property
    def survey(self) -> Survey | None:
        return None if self.shards is None else self.shards._surveyed

    @property
    def lengths(self) -> tuple[int, int]:
        """Of the shortest episode and the longest."""
        return int(np.argmax(self.data.steps.outline.endings.any(0))) + 1, self.data.steps.longest

    @property
    def observations(self) -> Sequence[str]:
        """The names of the encoded columns that a policy sees."""
        return stored.observation_names(self.data._log)

    @property
    def cluster_codes(self) -> Array | None:
        return (self.survey or self.data.steps).clusters

    @cached_property
    def clusters(self) -> int | None:
        """How many there are."""
        return None if self.cluster_codes is None else len(np.unique(self.cluster_codes))

    def policies(
        self,
        functions: Sequence[str],
        models: Sequence[str],
        saved: Sequence[str],
        rules: Sequence[str],
        always: Sequence[str],
        frames: int,
    ) -> dict[str, Policy]:
        is_needed = always or (functions and any(role.startswith("withheld") for role in self.roles.values()))
        table, named = self.open_table() if self.open_table and is_needed else None, list(self.proposed)
        loaded = [(name, self._function(name)) for name in functions] + [(name, _model(name)) for name in models]
        if frames == 1 and table:
            for name, policy in loaded:
                _check_reads_no_leak(table, name, policy)
        named += [(name, policy if frames == 1 else FrameStackPolicy(policy, frames)) for name, policy in loaded]
        named += ((name, self._saved(name)) for name in saved)
        named += ((text, self._rule(text)) for text in rules)
        named += (self._always(word, table) for word in always)
        labels = self.data.labels.actions
        if models and labels and not self.data.steps.doses and labels != tuple(map(str, range(len(labels)))):
            self.notes.append(
                "A model's actions are taken as numbered above. If it was trained on another numbering, put its "
                "numbers in the action column."
            )
        if len(dict(named)) < len(named):
            raise ValueError("the same policy is given twice")
        return dict(named)

    def _saved(self, file: str) -> Policy:
        """It finds its columns by name now, so that one which is lacking or withheld is refused before any fit."""
        if not Path(file).is_file():
            raise FileNotFoundError(f"there is no file {file}")
        try:
            found: Policy = by_name(load_policy(file), self._usable, self.data.labels.actions, self.data.steps.doses)
        except ValueError as error:
            raise ValueError(str(error).replace("this policy", file)) from error
        return found

    @property
    def _usable(self) -> list[str]:
        """The names of the columns that a policy sees, with those that are withheld put out of its reach."""
        withheld = {split_prefix(name)[1] for name, role in self.roles.items() if role.startswith("withheld")}
        return [f"({name})" if name.partition("=")[0] in withheld else name for name in self.data.labels.observations]

    def _rule(self, text: str) -> Policy:
        by_name(
            rule := Rule(text), self._usable, self.action_labels, self.data.steps.doses
        )  # refuses an unknown word before any fit
        return rule

    @property
    def action_labels(self) -> Sequence[str]:
        return self.data.labels.actions or [str(number) for number in range(self.data.n_actions)]

    @property
    def described_actions(self) -> list[str]:
        labels, steps = self.data.labels.actions, self.data.steps
        if steps.doses:
            names, ranges = labels or ["dose"] * steps.doses.size, str(steps.doses).split(", ")
            return [f"{name} from {each}" for name, each in zip(names, ranges, strict=True)]
        return [f"{i} = {label}" for i, label in enumerate(labels)] or [f"0 to {steps.n_actions - 1}"]

    def _always(self, word: str, table: "Table | None") -> tuple[str, Policy]:
        if doses := self.data.steps.doses:
            return f"always {word}", partial(constant, doses.checked("--always", [numbers_in("--always", word)], 1))
        action = self.action_number("--always", word, table)
        return f"always {self.action_labels[action]}", lambda observations: np.full(len(observations), action)

    def action_number(self, flag: str, word: str, table: "Table | None") -> int:
        from proxrl_envs.formats.tables import combinations, values

        numbers, labels = [str(number) for number in range(self.data.n_actions)], self.action_labels
        words = [values.as_text(word)]
        (action,) = table.action_numbers(words) if table else combinations.action_numbers(words, labels, None)
        # A stored log's actions are numbered, and its numbers serve unless they could be taken for labels.
        if action < 0 and not table and word in numbers and not any(label.isdigit() for label in labels):
            action = int(word)
        if action < 0:
            checks.one_of(flag, word, labels)
        return action

    def _function(self, name: str) -> Policy:
        if ":" not in name and not name.replace(".", "").isidentifier():
            raise ValueError(f"--policy takes MODULE:FUNCTION; for an expression, write {shlex.join(['--rule', name])}")
        names = self.data.labels.observations, self.action_labels, self.data.steps.doses
        policy = by_name(import_object(name), *names)
        policy = policy if self.shards is None else portable(name, policy)
        return _Named(name, policy) if callable(policy) else policy


def numbers_in(flag: str, word: str) -> list[float]:
    try:
        return [float(each) for each in word.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes a number, or one for each dimension of the dose; got {word!r}") from None


def _check_reads_no_leak(table: "Table", name: str, policy: Policy) -> None:
    """A function that reads a withheld column would find zeros there, and be valued as some other policy."""
    if not (table.withheld and isinstance(policy, _Named)):
        return
    seen, ask = table.log.steps.observations, partial(in_its_precision, policy)
    steps = np.random.default_rng(0).choice(len(seen), min(len(seen), _PROBED), replace=False)
    answers = ask(seen[steps])
    if not np.array_equal(answers, ask(seen[steps])):  # it samples, so a difference would show nothing
        return
    for place, feature in table.withheld.items():
        if not np.array_equal(answers, ask(table.with_leak(place, steps).astype(seen.dtype))):
            raise ValueError(
                f"{name} reads column {feature.column!r}, which leaks: no policy would know it in time. Change the "
                f"policy; or, if it was known before the action, add: {shlex.join(['--keep', feature.column])}"
            )


def check_stored(file: object, layout: Layout, wanted: PolicyColumns) -> None:
    if not stored.applies(layout) or wanted.names:
        raise ValueError(f"{file} is not a table, so of the options about columns only --context and --proxies apply")


def _stored_roles(data: Trajectories) -> dict[str, str]:
    names = stored.observation_names(data._log)
    roles = {name: "context" if i in data.context else "observation" for i, name in enumerate(names)}
    if data.steps.private is not None:
        roles |= {f"private:{name}": "private" for name in data.labels.private or ["view"]}
    return roles


@dataclass(frozen=True)
class _Named:
    """A user's function, whose errors say where they came from."""

    name: str
    function: Callable[[Array], Any]

    def __call__(self, observations: Array) -> Array:
        try:
            return np.asarray(checks.unmasked("its output", self.function(observations)))
        except Unreachable:
            raise
        except Exception as error:
            shape = observations.shape
            raise ValueError(f"{self.name} raised {error!r} on observations of shape {shape}") from error


def _model(file: str) -> Policy:
    if not Path(file).is_file():
        raise FileNotFoundError(f"there is no file {file}")
    d3rlpy = checks.require("d3rlpy", "d3rlpy")
    try:
        model: Policy = d3rlpy.load_learnable(file)
    except Exception as error:
        raise ValueError(f"{file} is not a model saved by d3rlpy's algo.save ({error!r})") from error
    return model
