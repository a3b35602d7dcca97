"""A batch of episodes as a learner is shown it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxrl_envs import Labels, Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps
from proxrl_eval.roles.batches import Batches, Stream
from proxrl_eval.roles.blanks import ContextDraws
from proxrl_eval.roles.cells import Cells, Maps
from proxrl_eval.roles.levels import Levels, with_rewards
from proxrl_eval.roles.previous_action import with_previous_action
from proxrl_eval.roles.reductions import Proxies, Reduction
from proxrl_eval.roles.stages import Stage, stages_of

Outcomes = Callable[[Steps], Array]


@dataclass(frozen=True, eq=False)
class Sample:
    """All that a learner is shown.

    Attributes:
        cells: The log, with each column in its role. `cells.weights` says how much each step counts in a fit.
        labels: The names of its columns.
        fold: `(episodes,)`, the fold of each. With a single fold, every episode is both fitted and scored.
        gamma: The discount.
        horizon: The number of steps that the value covers.
        stationary: Whether the steps are to be pooled; `None` leaves that to the learner.
        seed: For any random choice.
        stream: The rest of a log in many files, of which this is a sample. Only a learner whose `streams` is true is
            shown such a one.
    """

    cells: Cells
    labels: Labels
    fold: Array
    gamma: float
    horizon: int
    stationary: bool | None
    seed: int
    stream: "Stream[Sample] | None" = None
    _encoder: "Encoder | None" = None

    @property
    def batches(self) -> "Batches[Sample]":
        return Batches(self, self.stream)

    pieces = batches  # its released name

    @property
    def n_folds(self) -> int:
        """Of the whole log, which a small batch may not all have."""
        return self._encoder.n_folds if self._encoder else int(self.fold.max()) + 1

    @property
    def members(self) -> Array:
        """`(episodes,)`, whether the value is for each. All of them serve the fit."""
        steps, among = self.cells.steps, self._encoder.among if self._encoder else None
        return np.broadcast_to(True, steps.n_episodes) if among is None else steps.actions[steps.first] == among

    @cached_property
    def stages(self) -> list[Stage]:
        return stages_of(self.cells, self.horizon)

    @cached_property
    def outcomes(self) -> Array:
        """`(steps, k)`, what is summed over an episode. The first is the reward."""
        rewards, further = self.cells.steps.rewards[:, None], self._encoder and self._encoder.further_outcomes
        return np.hstack([rewards, further(self.cells.steps)]) if further else rewards


@dataclass(frozen=True)
class Encoder:
    """The fitted map from any episodes of a log to a `Sample`. It holds none, so that it can be sent to workers.

    Attributes:
        draws: The imputation of the blank context, if there is one.
        levels: What is taken off the first and last rewards; `offset` is taken off every one.
        further_outcomes: Gives `(steps, k)` more outcomes, which are valued in the same passes as the reward.
        among: The first logged action of the episodes that values are for; `None` for all.
        remembers: Whether the previous action joins the context.
    """

    reduction: Reduction
    maps: Maps
    draws: ContextDraws | None
    levels: Levels
    offset: float
    window: int
    n_folds: int
    gamma: float
    horizon: int
    stationary: bool | None
    seed: int
    further_outcomes: Outcomes | None = None
    among: int | None = None
    remembers: bool = False

    def transform(self, data: Trajectories, fold: Array, proxies: Proxies | None = None) -> Sample:
        """With `proxies`, which are those of this `data`, its blank context has been drawn already."""
        if self.draws and proxies is None:
            data = Trajectories.from_steps(self.draws.transform(data.steps), data.labels)
        logged, data = data.steps, with_previous_action(data) if self.remembers else data
        steps = with_rewards(data.steps, self.levels, self.offset)
        cells = Cells.of(steps, proxies or self.reduction.proxies(data), self.window, self.maps, logged)
        options = self.gamma, self.horizon, self.stationary, self.seed
        return Sample(cells, data.labels, fold.astype(np.intp), *options, _encoder=self)
