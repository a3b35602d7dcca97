"""Estimators to compare against."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from proxrl_envs import Steps, Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns, distinct, one_hot
from proxrl_envs.policies.proposals import ProposedPolicy
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.estimators.base import Fitted, Options
from proxrl_eval.estimators.marginal import MarginalProximalDR
from proxrl_eval.estimators.sequential import ProximalDR
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.roles.previous_action import target_on
from proxrl_eval.roles.reductions import NoProxy

_MOST_LABELS = 32  # of a hidden state; more would make a wide and sparse context


@dataclass(frozen=True)
class _Closure:
    estimate: Callable[[Policy], Estimate]


def _memoryless(policy: Policy, data: Trajectories, name: str) -> Callable[[Array], Array]:
    """Probabilities, or doses, from the leading columns of flat rows, which may have more appended."""
    target, steps = target_on(policy, data), data.steps
    if target.reads.window != 1 or target.reads.step or target.reads_dose:
        raise ValueError(f"{name} evaluates only policies that read the current observation alone")
    shape, kind = (-1, 1, *steps.observations.shape[1:]), steps.observations.dtype
    target, decoded = (target.averaging(1), steps.doses.decoded) if steps.doses else (target, np.asarray)
    return lambda rows: decoded(target.probabilities(rows[:, : steps.n_columns].astype(kind).reshape(shape), 0))


def _as_context(steps: Steps, columns: Array, final: Array | None) -> Trajectories:
    """The log with these observations, all context, and without what only proxies need."""
    unused: dict[str, Any] = {
        name: None for name in steps.arrays if any(x in name for x in ("private", "prior", "propens"))
    }
    seen: dict[str, Any] = {"observations": columns, "final_observations": final, "missing": None}
    return Trajectories.from_steps(replace(steps, context=tuple(range(columns.shape[1])), **seen, **unused))


@dataclass(frozen=True, kw_only=True)
class OrdinaryDR(Options):
    """Sequential doubly robust estimation (Jiang and Li, 2016) that assumes no confounding."""

    def fit(self, data: Trajectories) -> Fitted:
        """Fit as `ProximalDR` does, with every column as context. The result has `estimate(policy)`."""
        return ProximalDR(gamma=self.gamma, horizon=self.horizon, reduction=NoProxy(), seed=self.seed).fit(data)


@dataclass(frozen=True, kw_only=True)
class BinnedDoses(Options):
    """The default estimator, with each dimension of a dose cut into bins of equal width between its bounds.

    Args:
        bins: For each dimension.
    """

    bins: int = 5

    def fit(self, data: Trajectories) -> Any:
        """Fit to the binned log. The result has `estimate(policy)`."""
        if not (doses := data.steps.doses):
            raise ValueError("BinnedDoses needs continuous actions")
        shape = (checks.whole_number("bins", self.bins, 2),) * doses.size

        def numbered(given: Array) -> Array:
            return np.asarray(
                np.ravel_multi_index(tuple((self.bins * doses.code(given)[:, 1:].T).astype(int)), shape, "clip")
            )

        arrays: dict[str, Any] = {
            name: numbered(x) for name, x in data.steps.arrays.items() if name.endswith("actions")
        }
        steps = replace(data.steps, n_actions=self.bins**doses.size, action_bounds=None, **arrays)
        options: dict[str, Any] = {name: value for name, value in vars(self).items() if name != "bins"}
        fitted = MarginalProximalDR(**options).fit(Trajectories.from_steps(steps))

        def estimate(policy: Policy) -> Estimate:
            dosed = _memoryless(policy, data, "BinnedDoses")
            return fitted.estimate(lambda seen: numbered(dosed(as_columns(seen))))

        return _Closure(estimate)


def _state_columns(states: Array, seen: Array) -> Array | None:
    """Hidden states as context, a row for each; or `None` for labels that are too many for a column each.

    `seen` `(steps, columns)` holds the observations of the leading states.
    """
    if states.ndim == 1 and states.dtype.kind != "f":
        codes, first = distinct(states)
        return one_hot(codes, len(first)) if len(first) <= _MOST_LABELS else None
    # A state often holds the context too, and a repeated column would count twice in a kernel.
    columns = as_columns(states).astype(np.float32)
    shown = {column.tobytes() for column in seen.astype(np.float32).T}
    return columns[:, [column[: len(seen)].tobytes() not in shown for column in columns.T]]


@dataclass(frozen=True, kw_only=True)
class StateOracle(Options):
    """The marginal estimator with the hidden state as context: what would be possible without confounding."""

    uses_oracle: ClassVar[bool] = True

    def fit(self, data: Trajectories) -> Any:
        """Fit the default estimator with the hidden states as context. The result has `estimate(policy)`."""
        if data.oracle is None:
            raise ValueError("StateOracle needs the hidden states, which only collected data has")
        states, n = np.concatenate([data.oracle.states, data.oracle.final_states]), len(data.oracle.states)
        estimator = MarginalProximalDR(gamma=self.gamma, horizon=self.horizon, seed=self.seed)
        if (columns := _state_columns(states, seen := as_columns(data.steps.observations))) is not None:
            last = data.steps.final_observations
            ends = None if last is None else np.hstack([as_columns(last), columns[n:]])
            fitted = estimator.fit(_as_context(data.steps, np.hstack([seen, columns[:n]]), ends))
            return _Closure(lambda policy: fitted.estimate(_memoryless(policy, data, "StateOracle")))
        # With many states the kernel must know which are alike, so each is described by its usual observation.
        # The policy becomes its mean choice in each state; the interval leaves out the noise in that mean.
        codes = distinct(states)[0]
        usual = pd.DataFrame(seen).groupby(codes[:n]).quantile(0.5, interpolation="lower").to_numpy()
        columns = np.column_stack([usual[codes[:n]], states[:n]])
        by_state = _as_context(data.steps, columns, None)
        fitted, mean = estimator.fit(by_state), partial(ProposedPolicy.of, by_state.steps.observations)
        return _Closure(lambda policy: fitted.estimate(mean(_memoryless(policy, data, "StateOracle")(seen))))
