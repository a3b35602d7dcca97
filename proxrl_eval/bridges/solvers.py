"""The settings of the paper's solver, the sequential variational method of moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from proxrl_envs._util import checks

_PENALTIES = ("alpha_q", "lambda_q", "alpha_h", "lambda_h")
_SHARED = ("rounds", "n_critics", "squared_penalty", "factor_policy")
_PAPER_GRID = (1e-2, 1e-3, 1e-4)


@dataclass(frozen=True, kw_only=True)
class VMM:
    """Algorithm 1, with kernel critics and optimal weighting. `q` is the weight bridge, `h` the value bridge.

    Args:
        alpha_q: The penalty on the critic's norm.
        lambda_q: The penalty on the bridge's mean square.
        alpha_h: As `alpha_q`.
        lambda_h: As `lambda_q`.
        rounds: The first weights the moments by a prior estimate of 0, and each other by the round before it.
        n_critics: The rank of the critics' kernel. It is exact up to this many distinct inputs.
        squared_penalty: `False` puts the lambdas on the root mean square, as the paper does.
        factor_policy: When every column is context and the policy reads only its window, write h and the critics
            of q as the policy times a function in the class. `False` leaves the class to learn the policy too, as
            the paper does.
    """

    alpha_q: float = 1e-2
    lambda_q: float = 1e-4
    alpha_h: float = 1e-2
    lambda_h: float = 1e-4
    rounds: int = 2
    n_critics: int = 200
    squared_penalty: bool = True
    factor_policy: bool = True

    def __post_init__(self) -> None:
        for name in _PENALTIES:
            checks.positive(name, getattr(self, name))
        checks.whole_number("rounds", self.rounds)
        checks.whole_number("n_critics", self.n_critics, 2, 10_000)
        checks.flag("squared_penalty", self.squared_penalty)
        checks.flag("factor_policy", self.factor_policy)


@dataclass(frozen=True, kw_only=True)
class MedianVMM:
    """The paper's automatic choice: the median over a grid of `VMM` settings, of the estimates that are possible.

    The interval is that of the median setting. It covers sampling error there, and not the choice of setting;
    the result's `settings["spread"]` shows how much the possible estimates differ.

    Args:
        alpha_q: The values to try; likewise the other three. The defaults are the paper's 81 settings.
        rounds: As for `VMM`; likewise `n_critics`, `squared_penalty` and `factor_policy`.
        n_jobs: Threads; -1 is one for each core.
        progress: Show a progress bar on a terminal.
    """

    alpha_q: Sequence[float] = _PAPER_GRID
    lambda_q: Sequence[float] = _PAPER_GRID
    alpha_h: Sequence[float] = _PAPER_GRID
    lambda_h: Sequence[float] = _PAPER_GRID
    rounds: int = 2
    n_critics: int = 200
    squared_penalty: bool = True
    factor_policy: bool = True
    n_jobs: int = -1
    progress: bool = True

    def __post_init__(self) -> None:
        for name in _PENALTIES:
            if not hasattr(getattr(self, name), "__len__") or not len(getattr(self, name)):
                raise ValueError(f"{name} must list the values to try, got {getattr(self, name)!r}")
        if self.n_jobs != -1:
            checks.whole_number("n_jobs", self.n_jobs)
        self.grid()

    def grid(self) -> list[list[VMM]]:
        """A row for each setting of the weight bridge, which the settings in that row share."""
        shared = {name: getattr(self, name) for name in _SHARED}
        row = [{"alpha_h": alpha, "lambda_h": size, **shared} for alpha, size in product(self.alpha_h, self.lambda_h)]
        return [[VMM(alpha_q=a, lambda_q=b, **rest) for rest in row] for a, b in product(self.alpha_q, self.lambda_q)]
