"""The log and the policies that `proxrl evaluate` is given."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from proxrl_envs import FrameStackPolicy, Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.formats import stored
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.refusals import RefusedTable
from proxrl_envs.policies.proposals import ProposedPolicy, answerable
from proxrl_envs.policies.protocol import Policy
from proxrl_eval._util.imports import import_object

if TYPE_CHECKING:
    from proxrl_envs.formats.tables.table import Table

_PROBED = 1000  # steps on which a function is tried for whether it reads a withheld column


@dataclass(frozen=True, eq=False)
class Source:
    data: Trajectories
    roles: dict[str, str]
    notes: list[str]
    table: "Table | None" = None

    @classmethod
    def open(cls, file: str, layout: Layout, policy_columns: Sequence[str]) -> "Source":
        path = Path(file)
        if not path.exists() and (path.suffix or "-v" not in path.name):
            raise FileNotFoundError(f"there is no file {file}")
        if path.is_file() and path.suffix.lower() != ".npz":
            from proxrl_envs.formats.tables.read import read_table

            try:
                table = read_table(path, layout, policy_columns)
            except RefusedTable as error:
                raise ValueError(error.command_line) from error
            steps = answerable(table.log.steps) if policy_columns else table.log.steps
            if steps is not table.log.steps:
                table.sheet.notes.append("The final observations were left out, for no policy column covers them.")
            return cls(Trajectories.from_steps(steps, table.log.labels), table.roles, table.sheet.notes, table)
        if not stored.applies(layout) or policy_columns:
            raise ValueError(
                f"{file} is not a table, so of the options about columns only --context and --proxies apply"
            )
        data = Trajectories.load(path) if path.is_file() else Trajectories.from_minari(file)
        data = Trajectories._of(stored.with_context(data._log, layout))
        names = stored.observation_names(data._log)
        roles = {name: "context" if i in data.context else "observation" for i, name in enumerate(names)}
        if data.steps.private is not None:
            roles |= {f"private:{name}": "private" for name in data.labels.private or ["view"]}
        return cls(data, roles, [])

    @property
    def observations(self) -> Sequence[str]:
        """The names of the encoded columns that a policy sees."""
        return stored.observation_names(self.data._log)

    @property
    def alerts(self) -> list[str]:
        return self.table.alerts if self.table else []

    @property
    def clusters(self) -> int | None:
        """How many there are."""
        return None if self.data.clusters is None else len(np.unique(self.data.clusters))

    def policies(
        self,
        columns: Sequence[str],
        probabilities: Sequence[str],
        functions: Sequence[str],
        models: Sequence[str],
        always: Sequence[str],
        frames: int,
    ) -> dict[str, Policy]:
        named: list[tuple[str, Policy]] = []
        if self.table:
            tables = [(name, self.table.proposed_actions(name)) for name in columns]
            tables += [(names, self.table.proposed_probabilities(names.split(","))) for names in probabilities]
            named += [(name, ProposedPolicy.of(self.data.steps, table)) for name, table in tables]
        loaded = [(name, self._function(name)) for name in functions] + [(name, _model(name)) for name in models]
        if frames == 1:
            for name, policy in loaded:
                self._check_reads_no_leak(name, policy)
        named += [(name, policy if frames == 1 else FrameStackPolicy(policy, frames)) for name, policy in loaded]
        named += map(self._always, always)
        labels = self.data.labels.actions
        if models and labels and labels != tuple(map(str, range(len(labels)))):
            self.notes.append(
                "A model's actions are taken as numbered above. If it was trained on another numbering, put its "
                "numbers in the action column."
            )
        if len(dict(named)) < len(named):
            raise ValueError("the same policy is given twice")
        return dict(named)

    def _check_reads_no_leak(self, name: str, policy: Policy) -> None:
        """A function that reads a withheld column would find zeros there, and be valued as some other policy."""
        if not (self.table and self.table.withheld and isinstance(policy, _Labelled)):
            return
        seen = self.data.steps.observations
        steps = np.random.default_rng(0).choice(len(seen), min(len(seen), _PROBED), replace=False)
        answers = policy(seen[steps])
        if not np.array_equal(answers, policy(seen[steps])):  # it samples, so a difference would show nothing
            return
        for place, feature in self.table.withheld.items():
            if not np.array_equal(answers, policy(self.table.with_leak(place, steps).astype(seen.dtype))):
                raise ValueError(
                    f"{name} reads column {feature.column!r}, which leaks: no policy would know it in time. Change the "
                    f"policy; or, if it was known before the action, add: {shlex.join(['--keep', feature.column])}"
                )

    def _always(self, word: str) -> tuple[str, Policy]:
        from proxrl_envs.formats.tables import combinations, values

        numbers = [str(number) for number in range(self.data.n_actions)]
        labels = self.data.labels.actions or numbers
        words = [values.as_text(word)]
        (action,) = self.table.action_numbers(words) if self.table else combinations.action_numbers(words, labels, None)
        # A stored log's actions are numbered, and its numbers serve unless they could be taken for labels.
        if action < 0 and not self.table and word in numbers and not any(label.isdigit() for label in labels):
            action = int(word)
        if action < 0:
            checks.one_of("--always", word, labels)
        return f"always {labels[action]}", lambda observations: np.full(len(observations), action)

    def _function(self, name: str) -> Policy:
        policy = import_object(name)
        return _Labelled(name, policy, self.data.labels.actions) if callable(policy) else policy


@dataclass(frozen=True)
class _Labelled:
    """A user's function, which may answer with the labels of actions."""

    name: str
    function: Callable[[Array], Any]
    labels: Sequence[str]

    def __call__(self, observations: Array) -> Array:
        try:
            output = np.asarray(self.function(observations))
        except Exception as error:
            shape = observations.shape
            raise ValueError(f"{self.name} raised {error!r} on observations of shape {shape}") from error
        if output.dtype.kind not in "OU" or output.ndim != 1:
            return output
        words, codes = np.unique(output.astype(str), return_inverse=True)
        numbers = [self.labels.index(checks.one_of(f"an action of {self.name}", str(w), self.labels)) for w in words]
        return np.asarray(np.array(numbers)[codes])


def _model(file: str) -> Policy:
    if not Path(file).is_file():
        raise FileNotFoundError(f"there is no file {file}")
    d3rlpy = checks.require("d3rlpy", "d3rlpy")
    try:
        model: Policy = d3rlpy.load_learnable(file)
    except Exception as error:
        raise ValueError(f"{file} is not a model saved by d3rlpy's algo.save ({error!r})") from error
    return model
