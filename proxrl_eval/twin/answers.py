"""What a twin can tell beyond a mean: the distribution of returns, and how an estimator fares on logs like this one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_eval.caveats import Caveat
from proxrl_eval.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Returns:
    """The returns of a policy in a twin.

    Attributes:
        values: One for each simulated episode, in increasing order.
        logged: Evenly spaced quantiles of the log's own returns, as far as its episodes were followed.
        warnings: Reasons not to believe them; empty when nothing is wrong.
    """

    values: Array
    logged: Array
    warnings: tuple[Caveat, ...]

    @property
    def mean(self) -> float:
        """The policy's value."""
        return float(self.values.mean())

    def quantile(self, share: float) -> float:
        """The return that this share of the episodes fall below."""
        return float(np.quantile(self.values, checks.probability("share", share)))

    def cvar(self, share: float) -> float:
        """The conditional value at risk: the mean return of this share of the episodes, from the lowest up."""
        count = round(checks.probability("share", share) * len(self.values))
        return float(self.values[: max(count, 1)].mean())

    def plot(self) -> "Figure":
        """Draw their distribution beside the log's."""
        from proxrl_eval.twin.pictures import plot_returns

        return plot_returns(self)

    def __repr__(self) -> str:
        low, middle, high = (self.quantile(share) for share in (0.1, 0.5, 0.9))
        head = (
            f"Returns: mean {self.mean:.4g}, median {middle:.4g}. A tenth are below {low:.4g}, with a mean of "
            f"{self.cvar(0.1):.4g}, and a tenth are above {high:.4g}."
        )
        return "\n".join([head, *map(str, self.warnings)])


@dataclass(frozen=True, eq=False, repr=False)
class Rehearsal:
    """An estimator's answers on logs that a twin simulated, where the truth is known.

    Attributes:
        truth: The policy's value in the twin.
        estimates: One for each log.
        warnings: The twin's own, which are reasons not to take these logs for the real one.
    """

    truth: float
    estimates: tuple[Estimate, ...]
    warnings: tuple[Caveat, ...]

    @property
    def _errors(self) -> Array:
        return np.array([estimate.value - self.truth for estimate in self.estimates])

    @property
    def bias(self) -> float:
        """The mean estimate less the truth."""
        return float(self._errors.mean())

    @property
    def bias_stderr(self) -> float:
        """The standard error of `bias`, which more logs would shrink."""
        return float(self._errors.std(ddof=1) / np.sqrt(len(self.estimates)))

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return float(np.sqrt(np.mean(self._errors**2)))

    @property
    def coverage(self) -> float:
        """The share of the 95% intervals that hold the truth."""
        return float(np.mean([low <= self.truth <= high for low, high in (e.interval() for e in self.estimates)]))

    def __repr__(self) -> str:
        count, warned = len(self.estimates), sum(bool(estimate.warnings) for estimate in self.estimates)
        head = (
            f"On {count} logs from the twin, where the truth is {self.truth:.4g}, {self.estimates[0].estimator} has a "
            f"bias of {self.bias:+.3g} (standard error {self.bias_stderr:.2g}) and an RMSE of {self.rmse:.3g}. "
            f"Its interval holds the truth in {self.coverage:.0%} of them, and it warns in {warned / count:.0%}."
        )
        return "\n".join([head, *map(str, self.warnings)])
