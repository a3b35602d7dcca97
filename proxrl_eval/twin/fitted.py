"""A fitted twin, and all that can be asked of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from proxrl_envs import Trajectories, collect
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs._util.files import PathLike
from proxrl_envs._util.progress import with_progress
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.simulation.registry import environment_of
from proxrl_eval import caveats
from proxrl_eval._util import records
from proxrl_eval.caveats import Caveat
from proxrl_eval.decisions import Decision
from proxrl_eval.estimators.base import Estimator, Options, check_instance, estimate_with
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.results.logged import Logged
from proxrl_eval.twin import resampling
from proxrl_eval.twin.answers import Rehearsal, Returns
from proxrl_eval.twin.check import TwinCheck
from proxrl_eval.twin.rollouts import Coverage, Rollouts, episodes
from proxrl_eval.twin.simulator import Learned

FORMAT = records.Format("twin", version=1)
_LEAST_EPISODES = 25 * resampling.MEMBERS


@dataclass(frozen=True, eq=False, repr=False)
class FittedTwin:
    """A simulator of the task behind a log, from `Twin.fit` or `Twin.load`.

    Attributes:
        gamma: The discount.
        horizon: The number of steps in an episode.
        settings: The form of the model that was chosen.
        decisions: Each choice that was made from the log, in order.
        warnings: Those that every answer carries.
    """

    simulator: Learned
    gamma: float
    horizon: int
    seed: int
    n_simulated: int
    settings: Mapping[str, str]
    decisions: tuple[Decision, ...]
    warnings: tuple[Caveat, ...]
    support: Coverage
    held_out: TwinCheck
    logged: Logged
    logged_quantiles: Array
    clusters: Array | None
    halves: Array
    allowance: float = 0.0

    def env(self, *, policies: Mapping[str, Policy] | None = None, render_mode: str | None = None) -> gym.Env[Any, Any]:
        """A new ProxRL environment, whose episodes start in the first contexts of the log's.

        Args:
            policies: Target policies by name, for `target_policy` and for a benchmark's `Task`.
            render_mode: `"ansi"` or `"rgb_array"`.

        Returns:
            An environment for `collect`, `policy_value`, `register`, `Task`, or any library that trains online.
        """
        return environment_of("Twin", self.simulator.naming(policies or {}), self.horizon, render_mode)

    def _run(self, policy: Policy | None, n_episodes: int | None) -> tuple[Rollouts, tuple[Caveat, ...]]:
        n = self.n_simulated if n_episodes is None else checks.whole_number("n_episodes", n_episodes, _LEAST_EPISODES)
        runs = episodes(self.simulator, self.horizon, policy, n, self.seed)
        found = Rollouts.of(self.simulator, self.support, self.gamma, runs)
        return found, self.warnings + caveats.BEYOND_THE_LOG.check(found.outside)

    def estimate(self, policy: Policy | None, *, n_episodes: int | None = None) -> Estimate:
        """The mean return of any policy, over `n_episodes` simulated ones. `None` is the twin's logging policy.

        Returns:
            An estimate whose interval holds the error of the fit and of the simulation, but not that of a wrong model.
        """
        found, warnings = self._run(policy, n_episodes)
        scores = resampling.scores(found.returns, found.member, self.halves, self.clusters)
        method = "Twin", None, self.gamma, self.horizon, dict(self.settings)
        return Estimate(
            scores, warnings, *method, None, self.logged, self.clusters, None, self.decisions, self.allowance
        )

    def returns(self, policy: Policy | None, *, n_episodes: int | None = None) -> Returns:
        """The distribution of a policy's discounted returns.

        Returns:
            An object with `quantile`, `cvar` and `plot`.
        """
        found, warnings = self._run(policy, n_episodes)
        return Returns(np.sort(found.returns), self.logged_quantiles, warnings)

    def check(self) -> TwinCheck:
        """Held-out episodes beside those of the twin as it was before it saw them.

        Returns:
            The figures, which print as a table and have a `plot`.
        """
        return self.held_out

    def rehearse(self, estimator: Estimator, policy: Policy, *, n_logs: int = 10, progress: bool = True) -> Rehearsal:
        """Try an estimator on simulated logs that have the real one's size, drop-out and blanks.

        Their episodes are independent and equally weighted. The truth is under the estimator's discount and horizon.

        Returns:
            Its `bias` and `coverage` there.
        """
        check_instance(estimator)
        n_logs = checks.whole_number("n_logs", n_logs, 2)
        options = estimator if isinstance(estimator, Options) else Options()
        longest = self.simulator.schema.longest
        found, warnings = replace(self, gamma=options.gamma, horizon=options.horizon or longest)._run(policy, None)
        logs = with_progress(range(n_logs), n_logs, "Rehearsing", progress)
        estimates = [estimate_with(estimator.fit(self._log(self.seed + 1 + number)), policy) for number in logs]
        return Rehearsal(float(found.returns.mean()), tuple(estimates), warnings)

    def _log(self, seed: int) -> Trajectories:
        simulator = replace(self.simulator, drop_out=True)
        data = collect(environment_of("Twin", simulator, simulator.schema.longest), len(self.halves), seed)
        return Trajectories.from_steps(simulator.schema.flagged(data.steps), data.labels)

    def save(self, path: PathLike) -> None:
        """Write one file, with no pickle. It holds rows of the log: each episode's first context and its return."""
        FORMAT.save(self, path)

    def __repr__(self) -> str:
        head = f"<Twin of {len(self.halves):,} episodes: {self.settings['state']}, horizon {self.horizon}>"
        return "\n".join([head, *map(str, self.warnings)])
