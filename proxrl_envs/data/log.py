"""A whole log: its steps, their names, and what a simulator knows of them."""

from dataclasses import dataclass

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps


@dataclass(frozen=True, eq=False)
class Oracle:
    """What only a simulator knows.

    Attributes:
        states: `(steps, ...)`, the hidden state.
        propensities: `(steps,)`, the logging policy's probability of the action that it took.
        final_states: `(episodes, ...)`, the state in which each episode ended.
    """

    states: Array
    propensities: Array
    final_states: Array


@dataclass(frozen=True)
class Labels:
    """The names of a log's observation columns, private columns, actions, episodes, action features and clusters.

    Each is empty when unnamed. `clusters` has a name for each code, which a selection of episodes may not all use.
    With continuous actions, `actions` names their dimensions.
    In a study of the time to an event, `events` names the event that the reward marks, and then any competing one;
    `times` has the time at which each step ends, if the steps are periods.
    """

    observations: tuple[str, ...] = ()
    private: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    episodes: tuple[str, ...] = ()
    action_features: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    times: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Log:
    """What the formats read and write. Its parts are checked to fit each other."""

    steps: Steps
    labels: Labels = Labels()
    oracle: Oracle | None = None

    def __post_init__(self) -> None:
        steps, oracle = self.steps, self.oracle
        sizes = {
            "observations": steps.n_columns,
            "private": 0 if steps.private is None else steps.private[0].size,
            "actions": steps.doses.size if steps.doses else steps.n_actions,
            "episodes": steps.n_episodes,
            "action_features": 0 if steps.action_features is None else steps.action_features.shape[1],
            "clusters": 0 if steps.clusters is None else max(int(steps.clusters.max()) + 1, len(self.labels.clusters)),
        }
        for name, size in sizes.items():
            if (count := len(getattr(self.labels, name))) not in (0, size):
                raise ValueError(f"labels.{name} must have {size} entries, got {count}")
        if len(set(self.labels.clusters)) < len(self.labels.clusters):
            raise ValueError("labels.clusters must give each cluster a name of its own")
        if oracle and not (
            oracle.states.shape[:1] == oracle.propensities.shape == steps.rewards.shape
            and oracle.final_states.shape == (steps.n_episodes, *oracle.states.shape[1:])
        ):
            raise ValueError(
                "oracle must have a state and a propensity for each step, and a final state for each episode"
            )
