"""What a log says without any estimator: its returns, their possible range, and how its episodes ended."""

from dataclasses import dataclass, replace

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import Array
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.roles.levels import pays_once


@dataclass(frozen=True, eq=False)
class Logged:
    """
    Attributes:
        returns: Each episode's discounted return up to the horizon. With drop-out, a score whose mean allows for that.
        bounds: The least and greatest return that the logged rewards could add up to.
        notes: How the log was read, where that was a choice.
        warnings: Why the mean return may not be the logging policy's value.
        doubts: Why no estimate over this horizon is safe.
        members: The episodes of the subgroup that an estimate is for, if it is for one.
        weights: Each episode's sampling weight, with mean 1, if the log has any.
        is_risk: Whether a return is 1 if an event happens, and else 0.
        events: As in the log's `Labels`; likewise `times`.
    """

    returns: Array
    bounds: tuple[float, float]
    notes: tuple[str, ...]
    warnings: tuple[Caveat, ...]
    doubts: tuple[Caveat, ...]
    members: Array | None = None
    weights: Array | None = None
    is_risk: bool = False
    events: tuple[str, ...] = ()
    times: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, data: Trajectories, returns: Array, weights: Array | None, gamma: float, horizon: int, lost: float
    ) -> "Logged":
        """`data` may be a sample of the log whose `returns` and `weights` these are.

        `lost` is the share of the logging policy's steps that drop-out leaves too few episodes for.
        """
        steps, outline = data.steps, data.steps.outline
        # An episode that can terminate may collect anything from one reward to `horizon` of them.
        spans = [float(np.sum(gamma ** np.arange(horizon)))] + [1.0] * outline.terminates
        once = pays_once(steps) and (steps.longest >= horizon or bool(data.labels.events))
        is_binary = outline.reward_range == (0, 1) and np.isin(outline.rewards, (0, 1)).all()
        extremes = np.outer(outline.reward_range, [1.0] if once else spans)
        notes = []
        if steps.terminated is None and outline.terminates:
            notes.append(f"{outline.early.sum():,} short episodes have no flag, and count as terminated.")
        if cut_off := int((outline.endings.sum(0) - outline.early)[: horizon - 1].sum()):
            notes.append(f"{cut_off:,} episodes were cut off before the horizon; the rest are weighted to make up.")
        if blank := outline.blank_outcomes:
            notes.append(f"{blank:,} episodes lack their outcome, and count as drop-outs.")
        if weights is not None:
            notes.append(f"Episodes are weighted, and count as {len(weights) / outline.design_effect:,.0f} equal ones.")
        warnings, reach = (
            caveats.CUT_OFF_EPISODES.check(lost),
            int(outline.reached[:horizon][-1]) * (horizon <= steps.longest),
        )
        beyond = cut_off + int(outline.reached[-1]) * (horizon > steps.longest)
        doubts = caveats.LONG_HORIZON.check(reach, horizon=horizon) if beyond > len(returns) / 2 else ()
        bounds = float(extremes.min()), float(extremes.max())
        is_risk, study = once and bool(is_binary or data.labels.events), (data.labels.events, data.labels.times)
        return cls(returns, bounds, tuple(notes), warnings, doubts, None, weights, is_risk, *study)

    def within(self, members: Array | None) -> "Logged":
        if members is None:
            return self
        if self.weights is not None and np.count_nonzero(self.weights[members]) < 2:
            raise ValueError("fewer than 2 episodes of the subgroup have any weight, which gives no standard error")
        note = f"The value is for the {members.sum():,} of {len(members):,} episodes in a subgroup."
        return replace(self, members=members, notes=(*self.notes, note))

    @property
    def counted(self) -> Array | slice:
        """An index of the episodes that an estimate is for."""
        return slice(None) if self.members is None else self.members

    @property
    def share(self) -> float:
        """The members' share of the log."""
        return 1.0 if self.members is None else float(np.average(self.members, weights=self.weights))

    def among(self, scores: Array) -> Array:
        """Scores for the members' weighted mean, from a quantity that each episode shows."""
        return self.per_member(scores if self.members is None else scores * self.members)

    def per_member(self, scores: Array) -> Array:
        """Scores whose plain mean is the members' weighted mean, from those for their total over all episodes.

        That is a ratio of two means, so each score is the ratio plus the episode's influence on it (Hajek, 1971).
        """
        if self.members is None and self.weights is None:
            return scores
        value, members = float(np.average(scores, weights=self.weights)) / self.share, self.members
        # Written so that a long log's single precision stays, and so that it takes one copy.
        own = scores.astype(np.result_type(scores, np.float32))
        np.subtract(own, value, out=own, where=True if members is None else members)
        own *= 1 / self.share if self.weights is None else self.weights / self.share
        own += value
        return own

    def judge(self, scores: Array) -> tuple[Caveat, ...]:
        """What the log alone says against an estimate."""
        value, (low, high) = float(scores.mean()), self.bounds
        excess = max(low - value, value - high) / (max(abs(low), abs(high)) or 1.0)
        outside = caveats.OUT_OF_RANGE.check(excess, value=value, low=low, high=high)
        return outside + caveats.FEW_EPISODES.check(round(self.effective_episodes))

    @property
    def effective_episodes(self) -> float:
        """The number of equally weighted episodes that the members are worth."""
        weights = (np.broadcast_to(1.0, len(self.returns)) if self.weights is None else self.weights)[self.counted]
        return float(weights.sum() ** 2 / np.einsum("i,i", weights, weights))
