"""Policies worth trying: from the twin, from the belief's Q-values, and nearer to the log."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from proxrl_envs import Reads, Trajectories
from proxrl_envs._util.arrays import as_columns
from proxrl_envs.models.scenario import Scenario
from proxrl_eval._util.threads import single_threaded
from proxrl_eval.bridges.belief.learner import Belief
from proxrl_eval.estimators.marginal import MarginalProximalDR
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.learning.preferences import Preferences, Softened, windows_of
from proxrl_eval.learning.simulated import Goal, Proposal, improve
from proxrl_eval.roles.weights import sampling_weights
from proxrl_eval.twin.estimator import Twin

_UPDATES = 1500
_TEMPERATURES = 0.6, 0.3, 0.15, 0.1  # of each round of policy iteration on the belief
_CAUTION = 0.5  # the spread of the logged actions' logits in a cautious policy, over that of the advantages
WITHOUT_TORCH = (
    "No twin was fitted, for torch is not installed. The twin extra, proxrl[twin], would add policies that are trained "
    "in a simulator of the log, which are often better."
)


@dataclass(frozen=True, eq=False)
class Proposer:
    """`notes` gathers the reasons for any kind of proposal that could not be made."""

    data: Trajectories
    estimator: MarginalProximalDR
    goal: Goal
    effort: float
    progress: bool
    notes: list[str]

    def __call__(self) -> dict[str, Proposal]:
        """By name. All have one scaler, and those from advantages have one unit."""
        steps, rng = self.data.steps, np.random.default_rng(self.estimator.seed)
        seen, weights = windows_of(steps.observations, steps.step, self.goal.window), sampling_weights(steps)
        menu = self.goal.menu
        taken, count = (menu.nearest(steps.actions), len(menu.doses)) if menu else (steps.actions, steps.n_actions)
        start = Proposal(Preferences.new(seen, count, rng), seen, weights)
        with single_threaded():
            clone = start.preferences.cloned(seen, taken, weights, self._updates, rng)
            found = {"the twin": self._in_the_twin(start, rng), "the belief": self._on_the_belief(start, clone, rng)}
        proposals = {name: proposal for name, proposal in found.items() if proposal}
        if len(proposals) > 1:
            twin, belief = proposals.values()
            proposals["the twin and the belief"] = twin._replace(
                preferences=twin.preferences.plus(belief.preferences, 1)
            )
        for name, own in list(proposals.items())[-1:]:
            weight = _CAUTION * own.preferences.spread(seen) / max(clone.spread(seen), _CAUTION)
            proposals[f"{name}, near the log"] = own._replace(preferences=own.preferences.plus(clone, weight))
        return proposals | {"the usual logged action": start._replace(preferences=clone)}

    @property
    def _updates(self) -> int:
        return int(_UPDATES * min(self.effort, 1))

    def _in_the_twin(self, start: Proposal, rng: np.random.Generator) -> Proposal | None:
        if not _has_torch():
            self.notes.append(WITHOUT_TORCH)
            return None
        options = {name: getattr(self.estimator, name) for name in ("gamma", "horizon", "reduction", "seed")}
        try:
            twin = Twin(**options, effort=self.effort, progress=self.progress).fit(self.data)
        except ValueError as error:
            self.notes.append(f"No twin was fitted: {str(error).partition(';')[0]}.")
            return None
        with single_threaded():
            return improve(
                Scenario(twin.simulator, twin.horizon, index=False), start.preferences, self.goal, self.effort, rng
            )

    def _on_the_belief(self, start: Proposal, clone: Preferences, rng: np.random.Generator) -> Proposal | None:
        """The belief reads the private view and the logged action, which the regression then averages out."""
        options, reads, (preferences, seen, weights) = self.estimator, Reads(self.goal.window), start
        problem = next(Problem.of(options, self.data)._imputations())._levelled().centred()
        sample = problem.sample(options.assign_folds(len(self.data), problem.clusters), self.goal.window, None)
        try:
            bridges = Belief()._bridges(sample)[0]
        except ValueError as error:
            self.notes.append(f"{str(error).partition(';')[0]}.")
            return None
        step, menu = self.data.steps.step, self.goal.menu
        policy, doses = Softened(clone, 1.0, reads, menu), as_columns(menu.doses) if menu else None
        weights = weights * (self.goal.gamma**step * (step < problem.horizon) + 1e-6)
        for temperature in _TEMPERATURES:
            q = self.goal.worth * bridges.q_values(problem.target(policy), sample, doses)
            preferences = preferences.fitted(seen, q - q.mean(1, keepdims=True), weights, self._updates // 2, rng)
            policy = Softened(preferences, temperature * preferences.spread(seen), reads, menu)
        return Proposal(preferences, seen, weights)


def _has_torch() -> bool:
    try:
        return find_spec("torch") is not None
    except ValueError:  # it is blocked in sys.modules
        return False
