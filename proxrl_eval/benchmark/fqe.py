"""d3rlpy's fitted Q evaluation, trained for as long as the horizon needs."""

import contextlib
import importlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns, informative
from proxrl_envs._util.sampling import draw_actions
from proxrl_envs.policies.protocol import Policy
from proxrl_eval import caveats
from proxrl_eval.estimators.base import Fitted, Options
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.results.estimate import Estimate
from proxrl_eval.roles.levels import with_rewards
from proxrl_eval.roles.reductions import NoProxy
from proxrl_eval.roles.weights import sampling_weights

_BASE_HORIZON = 20  # beyond it, the gradient steps grow in proportion
_SWEEPS = 3  # target updates for each step of the horizon: one carries a reward back a single step, and only roughly
_LEAST_UPDATES = 20
_BATCH = 100  # d3rlpy's default
_CHUNK = 8192  # rows predicted at a time


@dataclass(frozen=True, kw_only=True)
class FQE(Options):
    """d3rlpy's `DiscreteFQE`, or for doses its `FQE`, given the step as a further column.

    Its interval ignores all error in the fit.

    Args:
        n_steps: Gradient steps for each policy, up to a horizon of 20. A longer one gets more in proportion.
    """

    takes_doses: ClassVar[bool] = True
    n_steps: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("n_steps", self.n_steps)

    def fit(self, data: Trajectories) -> Fitted:
        """Prepare the transitions. The result's `estimate(policy)` trains a network for that policy."""
        checks.require("d3rlpy", "d3rlpy")
        problem = Problem.of(self, data, NoProxy())
        if problem.horizon != data.steps.longest:
            raise ValueError("FQE estimates the value over the log's own horizon only")
        return _TrainingSet.of(problem._levelled().centred(), self.n_steps)


@dataclass(frozen=True, eq=False)
class _TrainingSet:
    """A log as the network takes it. Each array has a row for each step."""

    problem: Problem
    n_steps: int
    inputs: Array  # the observation and the step, standardised
    rewards: Array  # less the problem's offset, in `unit`s
    unit: float
    ends: Array  # whether no reward follows
    following: Array  # the next step's row; at an episode's last, its own
    known: Array  # the rows whose sequel was logged: all but the last of a cut-off episode

    @classmethod
    def of(cls, problem: Problem, n_steps: int) -> "_TrainingSet":
        steps, horizon = problem.data.steps, problem.horizon
        inputs = np.column_stack([as_columns(steps.observations), steps.step])
        inputs = z_scores(inputs[:, np.union1d(informative(inputs), steps.n_columns)]).astype(np.float32)
        # d3rlpy's loss is Huber's, which fits a mean only while the errors stay below 1.
        rewards = with_rewards(steps, problem._levels, problem.offset).rewards
        unit = float(max(np.abs(rewards).max(), np.ptp(problem.logged.returns) / 2)) or 1.0
        last = np.zeros(len(rewards), bool)
        last[steps.last] = True
        ends = last & (steps.ended_early | (steps.lengths == horizon))[steps.episode]
        shown = problem._follow_up.transform(steps)[0] > 0
        following, known = np.arange(len(last)) + ~last, np.flatnonzero((ends | ~last) & shown)
        return cls(problem, n_steps, inputs, rewards / unit, unit, ends, following, known)

    def estimate(self, policy: Policy) -> Estimate:
        problem, steps = self.problem, self.problem.data.steps
        reads = problem.target(policy).reads
        if reads.window != 1 or reads.step:
            raise ValueError("FQE evaluates only policies that read the current observation alone")
        probabilities = problem.probabilities(policy)
        with seeded_torch(problem.seed):
            values, logged = self._values(self._train(probabilities), probabilities)
        discounts = problem.gamma ** np.arange(problem.horizon)
        level = problem.offset * discounts.sum() + problem._levels.total
        scores = problem.logged.among(self.unit * values[steps.first] + level)
        weights = sampling_weights(steps)
        # What further updates would add to the value, were the policy's steps like the logged ones.
        targets = self.rewards + problem.gamma * ~self.ends * values[self.following]
        errors = discounts[steps.step] * (targets - logged)
        drift = self.unit * (weights * errors)[self.known].sum() / weights[steps.first].sum()
        size = max(abs(scores.mean()), problem.logged.returns.std()) or self.unit
        warnings = caveats.NOT_CONVERGED.check(abs(drift) / size, n_steps=self.n_steps)
        method = ("FQE", NoProxy(), problem.gamma, problem.horizon)
        return Estimate(scores, warnings, *method, logged=problem.logged, clusters=steps.clusters)

    def _train(self, probabilities: Array) -> Any:
        d3rlpy, torch = importlib.import_module("d3rlpy"), importlib.import_module("torch")
        problem, steps, rng = self.problem, self.problem.data.steps, np.random.default_rng(self.problem.seed)
        n_steps = math.ceil(self.n_steps * max(1, problem.horizon / _BASE_HORIZON))
        adam = d3rlpy.optimizers.AdamFactory(lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(n_steps))
        every = max(1, n_steps // max(_SWEEPS * problem.horizon, _LEAST_UPDATES))
        settings = {"gamma": problem.gamma, "learning_rate": 1e-3, "target_update_interval": every}
        config = d3rlpy.ope.FQEConfig(optim_factory=adam, **settings)

        def next_actions(_: Any) -> Any:
            """For the batch in hand. It is all that FQE asks of its algorithm."""
            table = probabilities[self.following[rows]]
            return torch.as_tensor(_centred(table) if steps.doses else draw_actions(table, rng))

        kind = d3rlpy.ope.FQE if steps.doses else d3rlpy.ope.DiscreteFQE
        model = kind(SimpleNamespace(impl=SimpleNamespace(predict_best_action=next_actions)), config)
        model.create_impl(self.inputs.shape[1:], steps.doses.size if steps.doses else steps.n_actions)
        taken = _centred(steps.doses.code(steps.actions)) if steps.doses else steps.actions
        # A replay buffer would spend most of the time picking transitions one by one.
        actions, rewards, ends = (as_columns(each).astype(np.float32) for each in (taken, self.rewards, self.ends))
        weights = sampling_weights(steps)[self.known]
        for rows in rng.choice(self.known, (n_steps, _BATCH), p=weights / weights.sum()):
            later = self.following[rows]
            batch = d3rlpy.dataset.TransitionMiniBatch(
                observations=self.inputs[rows],
                actions=actions[rows],
                rewards=rewards[rows],
                next_observations=self.inputs[later],
                next_actions=actions[later],
                terminals=ends[rows],
                intervals=np.ones((_BATCH, 1), np.float32),
                transitions=[],
            )
            model.update(batch)
        return model

    def _values(self, model: Any, probabilities: Array) -> tuple[Array, Array]:
        """`(steps,)` each: the Q-value under the policy, and that of the logged action."""
        torch, network = importlib.import_module("torch"), model.impl.modules.q_funcs[0].eval()

        def predicted(*inputs: Array) -> Array:
            with torch.no_grad():
                chunks = zip(*(torch.as_tensor(each).split(_CHUNK) for each in inputs), strict=True)
                return np.asarray(torch.cat([network(*chunk).q_value for chunk in chunks]).double().numpy())

        if doses := (steps := self.problem.data.steps).doses:
            ours, logged = (predicted(self.inputs, _centred(x)) for x in (probabilities, doses.code(steps.actions)))
            return ours[:, 0], logged[:, 0]
        return ((q := predicted(self.inputs)) * probabilities).sum(1), q[np.arange(len(q)), steps.actions]


def _centred(codes: Array) -> Array:
    """Doses from -1 to 1. A policy that draws them counts by their mean."""
    return np.asarray(2 * codes[:, 1:] - 1, np.float32)


@contextlib.contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """The network starts from torch's global generator, which is put back afterwards."""
    torch = importlib.import_module("torch")
    threads = torch.get_num_threads()
    with torch.random.fork_rng([]):
        try:
            torch.set_num_threads(1)
            torch.manual_seed(seed)
            yield
        finally:
            torch.set_num_threads(threads)
