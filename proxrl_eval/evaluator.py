"""Scorers for d3rlpy's training loop. Nothing here imports d3rlpy."""

import io
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from proxrl_envs import FrameStackPolicy, History, Reads, Shards, Trajectories, policy_value
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.callers import caller_level
from proxrl_envs.models.scenario import Scenario
from proxrl_envs.policies.algorithms import AlgorithmPolicy, TransformerPolicy, is_algorithm, is_transformer
from proxrl_envs.policies.protocol import Policy
from proxrl_eval.caveats import ProxRLWarning
from proxrl_eval.estimators.base import Estimator, Fitted, Options, check_instance
from proxrl_eval.estimators.marginal import MarginalProximalDR
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.estimators.sequential import ProximalDR
from proxrl_eval.results.estimate import Bounds, Estimate, normal_quantile
from proxrl_eval.results.exposure import check_shares
from proxrl_eval.roles.encoding import ImageEncoder
from proxrl_eval.roles.previous_action import reads_of
from proxrl_eval.roles.reductions import Reduction, default_reduction

Scorer = Callable[[Any, Any], float]


@dataclass(frozen=True)
class _Acting:
    """How an algorithm will act once deployed, which is the policy to score."""

    epsilon: float
    stochastic: bool | None
    target_return: float | None
    frames: int

    def __post_init__(self) -> None:
        checks.whole_number("frames", self.frames)
        checks.probability("epsilon", self.epsilon)
        if self.target_return is not None:
            checks.number("target_return", self.target_return)
            if self.epsilon:
                raise ValueError("epsilon does not apply to a Decision Transformer; it samples from its own softmax")

    def policy(self, algo: Any, dataset: Any) -> Policy:
        policy: Policy
        if is_transformer(algo):
            if self.target_return is None:
                raise ValueError("a Decision Transformer needs the evaluator's target_return=")
            policy = TransformerPolicy(algo, self.target_return, self.stochastic is not False)
        elif not is_algorithm(algo):
            if self.epsilon or self.stochastic:
                raise ValueError("epsilon and stochastic apply to a d3rlpy algorithm; pass the algorithm itself")
            return cast(Policy, algo)
        else:
            policy = AlgorithmPolicy(algo, self.epsilon, bool(self.stochastic))
        picker = getattr(dataset, "transition_picker", None)
        frames = getattr(picker, "_n_frames", self.frames)  # d3rlpy has no public way to ask
        return FrameStackPolicy(policy, frames) if frames > 1 else policy


@dataclass(frozen=True)
class _Probe:
    """Any policy that reads this much, to learn before training whether the estimator would refuse it."""

    reads: Reads
    action: Array

    def act(self, history: History) -> Array:
        return np.repeat(self.action, len(history.observations), axis=0)


@dataclass(frozen=True)
class Checkpoint:
    """The estimate of an algorithm after `step` gradient steps."""

    step: int
    estimate: Estimate


class ProximalEvaluator:
    """Scores an algorithm on a log at each epoch: `fit(..., evaluators={"proximal": ProximalEvaluator(data)})`.

    The estimator is fitted at once, so a log that cannot serve is refused before training starts. Each
    warning is shown once. Scoring on the training episodes is optimistic; see `Trajectories.split`.

    Args:
        data: The log, as `Trajectories` or `Shards`, or as a d3rlpy buffer or list of episodes.
        estimator: Any estimator. Default: the one that suits the log and the algorithm's memory.
        gamma: The default estimator's discount. It is 1, not the algorithm's 0.99.
        horizon: The default estimator's horizon.
        reduction: The default estimator's reduction.
        seed: The default estimator's seed.
        encoder: The default estimator's function from images to a few numbers.
        epsilon: Score the epsilon-greedy policy.
        stochastic: Score DiscreteSAC's or DiscreteBC's own probabilities. A Decision Transformer is scored as
            it samples, unless this is `False`.
        target_return: For a Decision Transformer, the return that it is asked to reach.
        frames: For a frame-stacked algorithm, to fit and check for it at once. Default: found at the first epoch,
            except by `callback`, which d3rlpy shows no buffer.
        keep: Keep the weights of the best checkpoint, by `"value"` or by `"lower"` bound.
        level: Of the bounds.
        sensitivity: `(outcome, action)`, the shares of hidden confounding for a further scorer, `NAME_robust_lower`.

    Attributes:
        history: A `Checkpoint` for each epoch.
        best: The kept `Checkpoint` of the algorithm that was scored last.
    """

    def __init__(
        self,
        data: Trajectories | Shards | Any,
        estimator: Estimator | None = None,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        reduction: Reduction | None = None,
        seed: int | None = None,
        epsilon: float = 0.0,
        stochastic: bool | None = None,
        target_return: float | None = None,
        frames: int = 1,
        keep: str = "value",
        level: float = 0.95,
        sensitivity: tuple[float, float] | None = None,
        encoder: ImageEncoder | None = None,
    ) -> None:
        data = data if isinstance(data, Trajectories | Shards) else Trajectories.from_d3rlpy(data)
        given = {"gamma": gamma, "horizon": horizon, "reduction": reduction, "seed": seed, "encoder": encoder}
        self._options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        if estimator is not None:
            check_instance(estimator)
        if estimator is not None and self._options:
            raise ValueError(f"give {' and '.join(self._options)} to the estimator itself when you pass one")
        normal_quantile(level)
        if sensitivity is not None:
            if np.shape(sensitivity) != (2,):
                raise ValueError(f"sensitivity must be two shares, such as (0.03, 0.03); got {sensitivity!r}")
            check_shares(*sensitivity)
        self._sensitivity = sensitivity
        self._data: Any = data if isinstance(data, Shards) else data.without_oracle()
        self._estimator, self._level = estimator, level
        self._acting = _Acting(epsilon, stochastic, target_return, frames)
        self._keep = checks.one_of("keep", keep, ["value", "lower"])
        self._fits: dict[int | None, Fitted] = {}
        self._shown: set[str] = set()
        self._scored: object = None
        self._kept: dict[Any, tuple[Checkpoint, bytes]] = {}  # by algorithm
        self.history: list[Checkpoint] = []
        self.best: Checkpoint | None = None
        reads = Reads(frames if target_return is None else None)
        fitted = self._fitted(reads)
        if sensitivity is not None:
            Bounds(fitted.estimate(_Probe(reads, self._sample.steps.actions[:1])), *sensitivity)
        elif (estimator or reduction) and reads != Reads():
            fitted.estimate(_Probe(reads, self._sample.steps.actions[:1]))

    @cached_property
    def _sample(self) -> Trajectories:
        if isinstance(self._data, Trajectories):
            return self._data
        options = self._estimator if isinstance(self._estimator, Options) else MarginalProximalDR(**self._options)
        return Problem.of_any(options, self._data).data  # by the same first pass as the fit

    def _fitted(self, reads: Reads) -> Fitted:
        key = None if self._estimator else reads.window
        if key not in self._fits:
            kind = ProximalDR if reads.window is None else MarginalProximalDR
            options = dict(self._options)
            if not self._estimator and "reduction" not in options:
                options["reduction"] = default_reduction(self._sample, reads)
            estimator = self._estimator or kind(**options)
            self._fits[key] = estimator.fit(self._data)
        return self._fits[key]

    def estimate(self, algo: Any, dataset: Any = None) -> Estimate:
        """The full result. Asking again for the same weights costs nothing."""
        policy = self._acting.policy(algo, dataset)
        reads = reads_of(policy, self._sample)
        state = (reads, _fingerprint(algo))
        if state != self._scored:
            estimate = self._fitted(reads).estimate(policy)
            self._record(algo, Checkpoint(getattr(algo, "grad_step", len(self.history)), estimate))
            self._scored = state
        return self.history[-1].estimate

    def _record(self, algo: Any, checkpoint: Checkpoint) -> None:
        if self.history and (diagnostics := self.history[-1].estimate.diagnostics):
            # A weight for every step of every epoch would add up, so only the latest keeps them all.
            stride = 1 + len(diagnostics.weights) // 10_000
            thinned = replace(diagnostics, weights=diagnostics.weights[::stride].copy())
            last = self.history[-1]
            exposure = last.estimate.exposure and last.estimate.exposure.thinned()
            self.history[-1] = replace(last, estimate=replace(last.estimate, diagnostics=thinned, exposure=exposure))
        self.history.append(checkpoint)
        self._warn(checkpoint.estimate)
        if not getattr(algo, "impl", None):
            return
        if algo not in self._kept or self._merit(checkpoint) > self._merit(self._kept[algo][0]):
            algo.impl.save_model(weights := io.BytesIO())
            self._kept[algo] = checkpoint, weights.getvalue()
        self.best = self._kept[algo][0]

    def _merit(self, checkpoint: Checkpoint) -> float:
        return checkpoint.estimate.interval(self._level)[0] if self._keep == "lower" else checkpoint.estimate.value

    def _warn(self, estimate: Estimate) -> Estimate:
        for caveat in estimate.warnings:
            if caveat.code not in self._shown:
                self._shown.add(caveat.code)
                warnings.warn(f"{estimate.estimator}: {caveat}", ProxRLWarning, stacklevel=caller_level())
        return estimate

    def __call__(self, algo: Any, dataset: Any = None) -> float:
        return self.estimate(algo, dataset).value

    def scorers(self, name: str = "proximal") -> dict[str, Scorer]:
        """For `evaluators=`: the value, its bounds and the improvement over the log, from one estimate an epoch."""
        if "/" in name:
            raise ValueError(f"name must not contain '/', for d3rlpy makes a file of it; got {name!r}")
        scorers: dict[str, Scorer] = {
            name: self,
            f"{name}_lower": lambda algo, dataset: self.estimate(algo, dataset).interval(self._level)[0],
            f"{name}_upper": lambda algo, dataset: self.estimate(algo, dataset).interval(self._level)[1],
            f"{name}_improvement": lambda algo, dataset: self._warn(self.estimate(algo, dataset).improvement()).value,
        }
        if (shares := self._sensitivity) is not None:
            scorers[f"{name}_robust_lower"] = lambda algo, dataset: Bounds(
                self.estimate(algo, dataset), *shares
            ).interval(self._level)[0]
        return scorers

    def callback(self, every: int) -> Callable[[Any, int, int], None]:
        """For the `callback=` of a Decision Transformer, whose `fit` takes no evaluators. Results go to `history`."""
        checks.whole_number("every", every)

        def score(algo: Any, epoch: int, total_step: int) -> None:
            if total_step % every == 0:
                self.estimate(algo)

        return score

    def restore_best(self, algo: Any) -> Checkpoint:
        """Put the kept weights back into the algorithm."""
        if algo not in self._kept:
            raise ValueError("there is no checkpoint to restore: this evaluator has not scored this algorithm")
        checkpoint, weights = self._kept[algo]
        algo.impl.load_model(io.BytesIO(weights))
        return checkpoint


def _fingerprint(algo: Any) -> object:
    """Equal for the same algorithm at the same step with the same weights, and for nothing else."""
    if not is_algorithm(algo) or algo.impl is None:
        return object()
    checksum = 0
    for module in algo.impl.modules.get_torch_modules().values():
        for tensor in module.state_dict().values():
            checksum = zlib.crc32(tensor.cpu().numpy().tobytes(), checksum)
    return id(algo), algo.grad_step, checksum


@dataclass(frozen=True)
class ExactEvaluator:
    """The true value of an algorithm in a ProxRL environment, for benchmarking.

    Args:
        env: The environment. The other arguments are as `ProximalEvaluator`'s, except:
        n_episodes: How many episodes to average where the truth is Monte Carlo, with the same seed at each epoch.
            Default: as many as `policy_value` does. It has no effect on an exact value.
    """

    env: Any
    gamma: float = field(default=1.0, kw_only=True)
    epsilon: float = field(default=0.0, kw_only=True)
    stochastic: bool | None = field(default=None, kw_only=True)
    target_return: float | None = field(default=None, kw_only=True)
    frames: int = field(default=1, kw_only=True)
    n_episodes: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        Scenario.of(self.env)
        checks.probability("gamma", self.gamma)
        if self.n_episodes is not None:
            checks.whole_number("n_episodes", self.n_episodes, 2)
        _Acting(self.epsilon, self.stochastic, self.target_return, self.frames)

    def __call__(self, algo: Any, dataset: Any = None) -> float:
        policy = _Acting(self.epsilon, self.stochastic, self.target_return, self.frames).policy(algo, dataset)
        return policy_value(self.env, policy, self.gamma, n_episodes=self.n_episodes)
