"""Reductions: which parts of a log serve as proxies, and what a policy may then read.

| Paper | Here            | What it is                                                    |
|-------|-----------------|---------------------------------------------------------------|
| Z     | `action_proxy`  | Chosen by the reduction                                       |
| W     | `outcome_proxy` | The columns of the current observation that are not context   |
| X     | `context`       | The other columns, and the earlier observations in the window |
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from proxrl_envs import Reads, Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns, informative
from proxrl_envs.data.steps import Steps
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Record

_REWARD_LEVELS = 8  # a reward with more distinct values is cut into quartiles


@dataclass(frozen=True, eq=False)
class Proxies:
    """What a reduction makes of a log. Arrays have a row for each step of `data.steps`.

    Attributes:
        action_proxy: The numeric part of Z, shape `(steps, columns)`.
        context: The observation columns that are X. The others are W.
        categories: Further parts of Z, each a vector of non-negative integer codes.
        first_step: Whether Z says anything at an episode's first step.
        past_is_context: Whether earlier observations that a policy reads are added to X.
        warnings: Passed on to every estimate.
    """

    action_proxy: Array
    context: tuple[int, ...] = ()
    categories: tuple[Array, ...] = ()
    first_step: bool = True
    past_is_context: bool = True
    warnings: tuple[Caveat, ...] = ()


@runtime_checkable
class Reduction(Protocol):
    """A choice of proxies. Write one to use proxies of your own."""

    @property
    def allows(self) -> Reads:
        """The most that a policy may read while these proxies stay valid."""

    def proxies(self, data: Trajectories) -> Proxies:
        """Z and X for each step of the log."""


@dataclass(frozen=True)
class PreviousStep:
    """Z is the previous observation, action and reward. For policies without memory.

    Args:
        observation_only: Use the previous observation alone, as the paper's experiments do.
    """

    observation_only: bool = False

    @property
    def allows(self) -> Reads:
        return Reads(window=1, step=True)

    def proxies(self, data: Trajectories) -> Proxies:
        return _from_past(data.steps, 1, with_last_step=not self.observation_only)


@dataclass(frozen=True)
class PriorObservation:
    """For policies that read the last `k` observations.

    The earlier `k - 1` are context, and Z is the observation before them with the last action and reward.

    Args:
        k: The length of the policy's window.
        paper: Use the paper's form, Z = O(t - k) and no past as context. It is biased, and warns.
    """

    k: int
    paper: bool = False

    def __post_init__(self) -> None:
        checks.whole_number("k", self.k)

    @property
    def allows(self) -> Reads:
        return Reads(window=self.k, step=True)

    def proxies(self, data: Trajectories) -> Proxies:
        proxies = _from_past(data.steps, self.k, with_last_step=not self.paper)
        if not self.paper or self.k == 1:
            return proxies
        warnings = caveats.BIASED_REDUCTION.check(self.k)
        return Proxies(proxies.action_proxy, proxies.context, (), proxies.first_step, False, warnings)


@dataclass(frozen=True)
class TwoViews:
    """Z is the private view. A policy may read the whole public history."""

    @property
    def allows(self) -> Reads:
        return Reads(window=None, step=True)

    def proxies(self, data: Trajectories) -> Proxies:
        if data.steps.private is None:
            raise ValueError("TwoViews needs a private view, and this log has none; use PreviousStep()")
        return Proxies(as_columns(data.steps.private), data.context)


@dataclass(frozen=True)
class NoProxy:
    """Every column is context: ordinary doubly robust estimation, which adjusts for nothing that is hidden."""

    @property
    def allows(self) -> Reads:
        return Reads(window=None, step=True)

    def proxies(self, data: Trajectories) -> Proxies:
        return Proxies(np.zeros((len(data.steps.actions), 0)), tuple(range(data.steps.n_columns)))


def default_reduction(data: Trajectories, reads: Reads | None = None, record: Record | None = None) -> Reduction:
    """The reduction for a log, and for a policy that reads `reads` when that is known."""
    steps, window, record = data.steps, 1 if reads is None else reads.window, Record() if record is None else record
    private = 0 if steps.private is None else len(informative(as_columns(steps.private)))
    if record.exceeds("private columns that vary", private, 0, "they are the action proxy", "there is no second view"):
        return TwoViews()
    noisy = len(set(informative(as_columns(steps.observations), steps.context).tolist() or [0]) - set(steps.context))
    choices = "earlier steps are the action proxy", "no proxies are used"
    if not record.exceeds("columns that vary and are not context", noisy, 0, *choices):
        return NoProxy()
    if window is None:
        raise ValueError(
            "a policy that reads the whole history needs the TwoViews reduction, and this log has no private "
            "view: all of its past is read by the policy, so none is left to serve as a proxy"
        )
    return PreviousStep() if window == 1 else PriorObservation(window)


def check_allowed(reduction: Reduction, reads: Reads) -> None:
    allows = reduction.allows
    if allows.window is not None and (reads.window is None or reads.window > allows.window):
        remedy = (
            "TwoViews(), on a log with a private view" if reads.window is None else f"PriorObservation({reads.window})"
        )
        raise ValueError(f"this policy reads {reads}, but {reduction!r} allows only {allows}; use reduction={remedy}")
    if reads.step and not allows.step and allows.window is not None:
        raise ValueError(f"this policy reads the step, which {reduction!r} does not allow; PreviousStep() does")


def _from_past(steps: Steps, lag: int, with_last_step: bool) -> Proxies:
    observations = lagged(steps, steps.observations, steps.prior_observations, lag)
    categories = []
    if with_last_step:
        # Code 0 stands for "not logged". A step with no predecessor keeps its place, with a Z of its own.
        actions = None if steps.prior_actions is None else _levels(steps, steps.prior_actions) + 1
        edges = reward_edges(steps.outline.rewards)
        rewards = None if steps.prior_rewards is None else np.searchsorted(edges, steps.prior_rewards) + 1
        categories.append(lagged(steps, _levels(steps, steps.actions) + 1, actions, 1))
        categories.append(lagged(steps, np.searchsorted(edges, steps.rewards) + 1, rewards, 1))
    return Proxies(as_columns(observations), steps.context, tuple(categories), steps.prior_observations is not None)


def _levels(steps: Steps, actions: Array) -> Array:
    """Any function of a valid Z is valid, so a dose counts by the quarter of its range that it lies in."""
    return np.minimum(4 * steps.doses.code(actions)[:, 1], 3).astype(int) if steps.doses else actions


def lagged(steps: Steps, values: Array, prior: Array | None, lag: int) -> Array:
    """Each step's value `lag` steps earlier; before the episode, the prior step's, or zero."""
    kind = values.dtype if prior is None else np.result_type(values, prior)
    earlier = np.roll(values.astype(kind, copy=False), lag, axis=0)
    for step in range(min(lag, steps.longest)):
        reached = steps.lengths > step
        earlier[steps.first[reached] + step] = 0 if prior is None else prior[reached]
    return earlier


def reward_edges(rewards: Array, weights: Array | None = None) -> Array:
    """Upper ends of the reward's bins in Z. Any function of a valid Z is valid, and a noisy reward has no cells."""
    levels = np.unique(rewards)
    if len(levels) <= _REWARD_LEVELS:
        return levels
    quartiles = np.quantile(rewards, [0.25, 0.5, 0.75], method="inverted_cdf", weights=weights)
    # A value that fills a whole quartile, as 0 does among sparse rewards, gets a bin to itself.
    atoms = quartiles[1:][quartiles[1:] == quartiles[:-1]]
    return np.union1d(quartiles, np.nextafter(atoms, -np.inf))
