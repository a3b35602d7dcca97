"""The dataset type."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.files import PathLike
from proxrl_envs.data.clusters import coded, first_part
from proxrl_envs.data.log import Labels, Log, Oracle
from proxrl_envs.data.padded import flatten, pad
from proxrl_envs.data.steps import Steps
from proxrl_envs.formats import buffers, forms, npz
from proxrl_envs.formats.minari.read import from_minari
from proxrl_envs.formats.minari.write import to_minari
from proxrl_envs.formats.tables.layout import Layout

__all__ = ["Labels", "Oracle", "Trajectories"]


class Trajectories:
    """Logged episodes, validated and read-only.

    Args:
        observations: `(n, H, ...)`, or `(n, H + 1, ...)` with the final observation.
        actions: `(n, H)`, whole numbers from 0. With `action_bounds`, doses `(n, H)` or `(n, H, dimensions)`.
        rewards: `(n, H)`.
        n_actions: Default: the rows of `action_features`, or else the largest action plus one.
        lengths: `(n,)`, the steps in each episode. Default: `H`. Padding is ignored.
        terminated: `(n,)`, whether each episode terminated or was cut off. Default: short ones terminated.
        prior_observations: `(n, ...)`, from a step before the episode, which is no part of its return.
        prior_actions: `(n,)`.
        prior_rewards: `(n,)`.
        private: A second view that estimators may use and policies never see, shaped as `observations` is.
        context: The observation columns that are seen without error.
        action_features: `(n_actions, k)`, what each action is made of, such as a bit for each treatment or a dose.
        clusters: `(n,)`, any labels. Episodes that share one, as a hospital's stays do, are not independent.
        weights: `(n,)`, a sampling weight for each episode, on any scale. None may be negative, and not all zero.
        propensities: `(n, H)`, the chance with which each logged action was taken, if that was recorded; in (0, 1].
        action_bounds: `(low, high)`, which makes the actions continuous: numbers, or one for each dimension.

    Attributes:
        steps: The flat arrays. The properties named after the arguments are padded copies of them.
        labels: Names of columns, actions, episodes and clusters.
        oracle: Hidden states and true propensities of collected data, or `None`.
    """

    def __init__(
        self,
        observations: ArrayLike,
        actions: ArrayLike,
        rewards: ArrayLike,
        *,
        n_actions: int | None = None,
        lengths: ArrayLike | None = None,
        terminated: ArrayLike | None = None,
        prior_observations: ArrayLike | None = None,
        prior_actions: ArrayLike | None = None,
        prior_rewards: ArrayLike | None = None,
        private: ArrayLike | None = None,
        context: Iterable[int] | None = None,
        action_features: ArrayLike | None = None,
        clusters: Iterable[Hashable] | None = None,
        weights: ArrayLike | None = None,
        propensities: ArrayLike | None = None,
        action_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        codes, names = (None, ()) if clusters is None else coded(clusters)
        self.steps = flatten(
            *(observations, actions, rewards, private, lengths, n_actions, context, action_features, propensities),
            action_bounds=action_bounds,
            terminated=terminated,
            prior_observations=prior_observations,
            prior_actions=prior_actions,
            prior_rewards=prior_rewards,
            clusters=codes,
            weights=weights,
        )
        if self.weights is not None and not self.weights.any():
            raise ValueError("weights are all zero, so no episode would count")
        self.labels = Labels(clusters=names)
        self.oracle: Oracle | None = None

    @classmethod
    def from_steps(cls, steps: Steps, labels: Labels | None = None, oracle: Oracle | None = None) -> "Trajectories":
        """A dataset from flat arrays, which is how episodes of very unequal length come in."""
        return cls._of(Log(steps, labels or Labels(), oracle))

    @classmethod
    def _of(cls, log: Log) -> "Trajectories":
        data = cls.__new__(cls)
        data.steps, data.labels, data.oracle = log.steps, log.labels, log.oracle
        return data

    @property
    def _log(self) -> Log:
        return Log(self.steps, self.labels, self.oracle)

    def __len__(self) -> int:
        return self.steps.n_episodes

    def __repr__(self) -> str:
        steps = self.steps
        shortest = int(steps.lengths.min())
        span = f"{shortest} to {steps.longest}" if shortest < steps.longest else str(shortest)
        actions = f"continuous actions from {steps.doses}" if steps.doses else f"{steps.n_actions} actions"
        return (
            f"<Trajectories: {len(self):,} episodes of {span} steps, {actions}, "
            f"{steps.n_columns} observation columns ({len(steps.context)} context)"
            f"{', a private view' * (steps.private is not None)}"
            f"{', a prior step' * (steps.prior_observations is not None)}"
            f"{'' if steps.clusters is None else f', {len(np.unique(steps.clusters)):,} clusters'}"
            f"{', recorded propensities' * (steps.propensities is not None)}"
            f"{', weighted' * (steps.weights is not None)}>"
        )

    def __getitem__(self, episodes: slice | ArrayLike) -> "Trajectories":
        """Some of the episodes, by a slice, indices or a mask."""
        chosen = np.atleast_1d(np.arange(len(self))[checks.unmasked("the selection", episodes)])
        if not len(chosen):
            raise ValueError("this selects no episodes")
        labels, oracle = self.labels, self.oracle
        if labels.episodes:
            labels = replace(labels, episodes=tuple(labels.episodes[i] for i in chosen))
        if oracle:
            rows = self.steps.rows_of(chosen)
            oracle = Oracle(oracle.states[rows], oracle.propensities[rows], oracle.final_states[chosen])
        return self.from_steps(self.steps.select(chosen), labels, oracle)

    def split(self, fraction: float = 0.5, seed: int = 0) -> tuple["Trajectories", "Trajectories"]:
        """Two disjoint sets of whole episodes, the first with `fraction` of them.

        A cluster stays whole, so with clusters the first set is only near that size.

        Returns:
            The two logs. Each keeps the order of its episodes, and their weights as they are.
        """
        size = round(checks.probability("fraction", fraction) * len(self))
        if not 0 < size < len(self):
            raise ValueError(f"fraction={fraction} of {len(self)} episodes leaves one part empty")
        rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
        first = rng.permutation(len(self)) < size if self.clusters is None else first_part(self.clusters, size, rng)
        return self[first], self[~first]

    @staticmethod
    def concatenate(logs: Iterable["Trajectories"]) -> "Trajectories":
        """Join logs that have the same columns, context and optional arrays.

        Named actions are matched by name: the first log's keep their numbers, and new ones follow. Clusters of one
        name are one cluster. A second episode named `7` becomes `7 (2)`. Weights are not rescaled.

        Returns:
            The episodes of all the logs, in order, with an oracle if every log has one.
        """
        if not isinstance(logs, Iterable):
            raise TypeError(f"concatenate takes a list of Trajectories, as in [a, b]; got {type(logs).__name__}")
        if not (parts := list(logs)):
            raise ValueError("concatenate needs at least one log, and the list is empty")
        for place, part in enumerate(parts):
            if not isinstance(part, Trajectories):
                raise TypeError(f"concatenate takes a list of Trajectories; log {place} is a {type(part).__name__}")
        return Trajectories._of(forms.concatenated([part._log for part in parts]))

    def without_oracle(self) -> "Trajectories":
        """The same log with no path to its oracle: what estimators are given. Recorded propensities stay."""
        return self.from_steps(self.steps, self.labels)

    @property
    def observations(self) -> Array:
        return pad(self.steps, self.steps.observations, self.steps.final_observations)

    @property
    def private(self) -> Array | None:
        return None if self.steps.private is None else pad(self.steps, self.steps.private, self.steps.final_private)

    @property
    def actions(self) -> Array:
        return pad(self.steps, self.steps.actions)

    @property
    def rewards(self) -> Array:
        return pad(self.steps, self.steps.rewards)

    @property
    def n_actions(self) -> int:
        return self.steps.n_actions

    @property
    def action_bounds(self) -> Array | None:
        """`(2, dimensions)`, the lowest and the highest dose; `None` if the actions are discrete."""
        return self.steps.action_bounds

    @property
    def lengths(self) -> Array:
        return self.steps.lengths

    @property
    def terminated(self) -> Array | None:
        return self.steps.terminated

    @property
    def prior_observations(self) -> Array | None:
        return self.steps.prior_observations

    @property
    def prior_actions(self) -> Array | None:
        return self.steps.prior_actions

    @property
    def prior_rewards(self) -> Array | None:
        return self.steps.prior_rewards

    @property
    def context(self) -> tuple[int, ...]:
        return self.steps.context

    @property
    def action_features(self) -> Array | None:
        return self.steps.action_features

    @property
    def clusters(self) -> Array | None:
        """A code for each episode's cluster, whose name is `labels.clusters[code]`."""
        return self.steps.clusters

    @property
    def weights(self) -> Array | None:
        """Each episode's sampling weight, as it was given."""
        return self.steps.weights

    @property
    def propensities(self) -> Array | None:
        """The recorded chance of each logged action. Unlike the oracle's, estimators may use these."""
        return None if self.steps.propensities is None else pad(self.steps, self.steps.propensities)

    def save(self, path: PathLike) -> None:
        """Write a versioned `.npz` file at exactly this path. A failed save leaves an earlier file whole."""
        npz.save(self._log, path)

    @staticmethod
    def load(path: PathLike) -> "Trajectories":
        """Read a file that `save` wrote. No pickle is loaded."""
        return Trajectories._of(npz.load(path))

    def to_d3rlpy(self, frames: int = 1) -> Any:
        """A d3rlpy `ReplayBuffer` of the observations, actions and rewards, stacking `frames` observations."""
        return buffers.to_buffer(self.steps, frames)

    @staticmethod
    def from_d3rlpy(
        buffer: Any, context: Iterable[int] = (), action_bounds: tuple[ArrayLike, ArrayLike] | None = None
    ) -> "Trajectories":
        """A d3rlpy buffer or list of episodes. Tuple observations are joined end to end.

        Continuous actions lie within `action_bounds`. By default those are the log's, for a buffer from `to_d3rlpy`;
        else -1 to 1 if that holds every action, as is d3rlpy's convention; and else the logged range.

        Returns:
            The log, with no names for its columns or actions.
        """
        return Trajectories.from_steps(buffers.from_buffer(buffer, context, action_bounds))

    def to_table(self, path: PathLike | None = None) -> Any:
        """A DataFrame with a row for each step; also written to `path`, a `.csv`, `.tsv`, `.parquet` or `.xlsx`."""
        from proxrl_envs.formats.tables import write  # pandas loads only on use

        frame = write.to_frame(self._log)
        if path is not None:
            write.save(frame, path)
        return frame

    @staticmethod
    def from_table(source: Any, **options: Any) -> "Trajectories":
        """Read a table with a row for each step. `options` are those of `Layout`.

        `source` is a path, an open file, a folder of Parquet files, a pandas or Polars frame, or an Arrow table.
        Each choice made on the way, such as a guessed encoding or filled values, is shown as a warning.

        Returns:
            The log, with the names of its columns, actions and episodes in `labels`.
        """
        from proxrl_envs.formats.tables.read import read_table  # pandas loads only on use

        table = read_table(source, Layout(**options))
        for note in (*table.alerts, *table.sheet.notes):
            warnings.warn(note, stacklevel=2)
        return Trajectories._of(table.log)

    def to_minari(self, dataset_id: str) -> Any:
        """Create a local Minari dataset, such as `"proxrl/sepsis-v0"`, with any hidden states in its `infos`.

        Returns:
            The new `MinariDataset`.
        """
        return to_minari(self._log, dataset_id)

    @staticmethod
    def from_minari(source: Any, context: Iterable[int] | None = None) -> "Trajectories":
        """Read a `MinariDataset`, or a local one by its id or folder. Its actions are `Discrete`, or a `Box`."""
        return Trajectories._of(from_minari(source, context))
