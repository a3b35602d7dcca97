"""The doses that a learned policy chooses among, as it would among discrete actions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import vq

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_eval.numerics import kmeans
from proxrl_eval.numerics.scalers import Standardiser

_LEVELS, _PROTOTYPES = 9, 24  # for one dimension, and for more
_TAIL = 0.02  # of the logged doses at each end, of whose effect the log says little
_FINEST = 40  # parts of a dimension's range, to which a dose is rounded


@dataclass(frozen=True, eq=False)
class Menu:
    """
    Attributes:
        names: Of the dimensions; empty if the log had none.
        doses: `(choices,)` or `(choices, dimensions)`. They are round numbers, so a printed rule is the rule itself.
    """

    names: tuple[str, ...]
    doses: Array

    @classmethod
    def of(cls, data: Trajectories, seed: int) -> "Menu | None":
        """`None` for discrete actions. A log with few distinct doses keeps to them."""
        if not (space := data.steps.doses):
            return None
        logged = as_columns(data.steps.actions)
        if len(doses := np.unique(logged, axis=0)) > (_LEVELS if space.size == 1 else _PROTOTYPES):
            if space.size == 1:
                # Half way to even spacing, so that neither a crowd of doses nor a long tail takes the whole menu.
                doses = np.quantile(logged, np.linspace(_TAIL, 1 - _TAIL, _LEVELS), axis=0)
                doses = (doses + np.linspace(doses[0], doses[-1] if np.ptp(doses) else logged.max(0), _LEVELS)) / 2
            else:
                points, rng = Standardiser.fit(logged).transform(logged), np.random.default_rng(seed)
                group = kmeans.groups(points, np.ones(len(points)), _PROTOTYPES, rng)
                doses = np.array([logged[group == each].mean(0) for each in np.unique(group)])
            doses = np.column_stack([own.round(_digits(own)) + 0.0 for own in doses.T])
        return cls(data.labels.actions, space.clipped(np.unique(doses.clip(*space.bounds), axis=0)))

    @property
    def dimensions(self) -> tuple[str, ...]:
        """A name for each. A rule that ended in `action 30` would seem to be of a discrete one."""
        size, names = as_columns(self.doses).shape[1], self.names * (self.names != ("action",))
        return names or tuple("dose" + f"[{number}]" * (size > 1) for number in range(size))

    @property
    def labels(self) -> tuple[str, ...]:
        """Each choice in words, as in `dose 0.25`."""
        return tuple(", ".join(map("{} {:.7g}".format, self.dimensions, row)) for row in as_columns(self.doses))

    def nearest(self, doses: Array) -> Array:
        """`(rows,)`, the number of the choice that is most like each."""
        scaler = Standardiser.fit(own := as_columns(self.doses))
        return np.asarray(vq(scaler.transform(as_columns(doses)), scaler.transform(own))[0])

    def ordered(self, names: Sequence[str], size: int) -> "Menu":
        """For doses with `size` dimensions of these `names`, which are empty if they have none."""
        if size != len(self.dimensions):
            raise ValueError(f"this policy's doses have {len(self.dimensions)} dimensions, and these have {size}")
        if size == 1 or not (names and self.names):
            return self
        if sorted(names) != sorted(self.names):
            raise ValueError(f"this policy gives doses of {self.names}, and these are of {tuple(names)}")
        return replace(self, names=tuple(names), doses=self.doses[:, [self.names.index(name) for name in names]])


def _digits(doses: Array) -> int:
    return int(np.ceil(-np.log10((np.ptp(doses) or abs(doses[0]) or 1) / _FINEST)))
