"""What a log says without any estimator: its returns, their possible range, and how its episodes ended."""

from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.data.steps import Steps
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat


@dataclass(frozen=True, eq=False)
class Logged:
    """
    Attributes:
        returns: Each episode's discounted return up to the horizon.
        bounds: The least and greatest return that the logged rewards could add up to.
        notes: How the log was read, where that was a choice.
        warnings: Why the mean return may not be the logging policy's value.
        doubts: Why no estimate over this horizon is safe.
        members: The episodes of the subgroup that an estimate is for, if it is for one.
    """

    returns: Array
    bounds: tuple[float, float]
    notes: tuple[str, ...]
    warnings: tuple[Caveat, ...]
    doubts: tuple[Caveat, ...]
    members: Array | None = None

    @classmethod
    def of(cls, steps: Steps, returns: Array, gamma: float, horizon: int) -> "Logged":
        """`steps` may be a sample of the log whose `returns` these are."""
        outline = steps.outline
        # An episode that can terminate may collect anything from one reward to `horizon` of them.
        spans = [float(np.sum(gamma ** np.arange(horizon)))] + [1.0] * outline.terminates
        extremes = np.outer(outline.reward_range, spans)
        notes = []
        if steps.terminated is None and outline.terminates:
            notes.append(f"{outline.early.sum():,} short episodes have no flag, and count as terminated.")
        if cut_off := int((outline.endings.sum(0) - outline.early)[: horizon - 1].sum()):
            notes.append(f"{cut_off:,} episodes were cut off before the horizon; those that went on stand in for them.")
        warnings = caveats.CUT_OFF_EPISODES.check(cut_off, episodes=len(returns), horizon=horizon)
        reach = int(outline.reached[:horizon][-1])
        doubts = caveats.LONG_HORIZON.check(reach, horizon=horizon) if cut_off > len(returns) / 2 else ()
        return cls(returns, (float(extremes.min()), float(extremes.max())), tuple(notes), warnings, doubts)

    def within(self, members: Array | None) -> "Logged":
        if members is None:
            return self
        note = f"The value is for the {members.sum():,} of {len(members):,} episodes in a subgroup."
        return replace(self, members=members, notes=(*self.notes, note))

    @property
    def counted(self) -> Array | slice:
        """An index of the episodes that an estimate is for."""
        return slice(None) if self.members is None else self.members

    def among(self, scores: Array) -> Array:
        """Scores for the members' mean, from a quantity that each episode shows."""
        return scores if self.members is None else self.per_member(scores * self.members)

    def per_member(self, scores: Array) -> Array:
        """Scores for the members' mean, from those for their total over all episodes. The share is estimated too."""
        if self.members is None:
            return scores
        share = float(self.members.mean())
        value = float(scores.mean()) / share
        # Written so that a long log's single precision stays, and so that it takes one copy.
        own = np.subtract(scores, value, out=scores.astype(np.result_type(scores, np.float32)), where=self.members)
        own /= share
        own += value
        return np.asarray(own)

    def judge(self, scores: Array) -> tuple[Caveat, ...]:
        """What the log alone says against an estimate."""
        value, (low, high) = float(scores.mean()), self.bounds
        excess = max(low - value, value - high) / (max(abs(low), abs(high)) or 1.0)
        outside = caveats.OUT_OF_RANGE.check(excess, value=value, low=low, high=high)
        return outside + caveats.FEW_EPISODES.check(len(scores) if self.members is None else int(self.members.sum()))
