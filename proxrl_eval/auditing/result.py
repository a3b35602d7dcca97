"""What an audit found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from proxrl_envs._util import checks
from proxrl_eval.auditing.bridges import StepCheck
from proxrl_eval.roles.reductions import Reduction


@dataclass(frozen=True)
class Audit:
    """What the model says about estimating one policy's value.

    Attributes:
        truth: The policy's value.
        reduction: The one that was audited.
        independent: Whether the policy reads no more than the reduction allows. The reduction's independence
            conditions are taken on trust, and not tested against the model.
        identified: Whether that is so, one bridge exists at every step, and the other's observable equation can
            be solved, so that `ProximalDR` tends to the truth. `None` when the model is too large to tell.
        steps: Ranks, and which bridges exist, at each step.
        limits: What each estimator tends to with unlimited data. `TabularMDP` is the ordinary one.
        variances: The variance of one episode's score at that limit.
        exact: `False` when something was approximated or left out; `notes` says what.
    """

    truth: float
    reduction: Reduction
    independent: bool
    identified: bool | None
    steps: tuple[StepCheck, ...] = ()
    limits: Mapping[str, float] = field(default_factory=dict)
    variances: Mapping[str, float] = field(default_factory=dict)
    exact: bool = True
    notes: tuple[str, ...] = ()

    @property
    def failed_step(self) -> int | None:
        """The first step, from 1, at which a bridge does not exist."""
        return next((check.step for check in self.steps if not (check.action_bridge and check.outcome_bridge)), None)

    def episodes_needed(self, error: float, estimator: str = "MarginalProximalDR") -> float:
        """The episodes that bring the root mean square error down to `error`; infinite when the bias is larger."""
        bias = self.limits[checks.one_of("estimator", estimator, self.limits)] - self.truth
        room = checks.positive("error", error) ** 2 - bias**2
        return math.ceil(self.variances[estimator] / room) if room > 0 else math.inf

    @property
    def verdict(self) -> str:
        """The finding, in words."""
        if self.identified is None:
            return "not known"
        if not self.independent:
            return "not identified: the policy reads more than the reduction allows"
        return "identified" if self.identified else f"not identified: a bridge fails at step {self.failed_step}"

    def __str__(self) -> str:
        lines = [f"{self.reduction!r}: {self.verdict}. True value {self.truth:.6g}."]
        for check in self.steps:
            lines.append(
                f"  step {check.step}: {check.hidden_states} hidden states; Z has rank {check.action_proxy_rank}, "
                f"W rank {check.outcome_proxy_rank}; weight bridge {'exists' if check.action_bridge else 'fails'}, "
                f"value bridge {'exists' if check.outcome_bridge else 'fails'}"
            )
        for name, limit in self.limits.items():
            bias, spread = round(limit - self.truth, 4) + 0.0, math.sqrt(self.variances[name])
            lines.append(f"  {name:<24} limit {limit:9.4f}   bias {bias:+8.4f}   score sd {spread:.3g}")
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])
