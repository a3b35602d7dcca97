"""The one form in which ProxRL calls a policy."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns, distinct_rows, one_hot
from proxrl_envs.data.doses import ActionSpace, DoseSpace
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies import batches, draws
from proxrl_envs.policies.algorithms import AlgorithmPolicy, is_algorithm, takes_tuples, within_bounds
from proxrl_envs.policies.models import ASK, ModelPolicy, as_array, is_model
from proxrl_envs.policies.protocol import History, HistoryPolicy, Policy, PolicyFunction, Reads, never_draws
from proxrl_envs.policies.shift import Shift

_AVERAGED = (
    "the policy samples its actions, so its probabilities are estimated from repeated calls. That is slower, and adds "
    "a little noise that no standard error includes. Return probabilities instead, for an exact and repeatable answer"
)
_AVERAGED_DOSES = "the policy samples its doses, so it is called many times for each observation, which is slower"
_SPREAD = 256  # rows of a batch, among which some are chosen for a test
_WRONG_TYPE = re.compile("double|float64|dtype", re.IGNORECASE)


@dataclass(frozen=True)
class FrameStackPolicy:
    """Adapts a policy that takes the last `k` observations as one flat vector, as d3rlpy stacks them.

    A policy of the whole history, such as a `TransformerPolicy`, is shown such a vector for each step.
    """

    policy: Policy
    k: int

    def __post_init__(self) -> None:
        checks.whole_number("k", self.k)
        if self.k > 1 and takes_tuples(getattr(self.policy, "algo", self.policy)):
            raise ValueError("d3rlpy stacks each part of a tuple apart; train on from_d3rlpy(buffer).to_d3rlpy(frames)")

    @property
    def reads(self) -> Reads:
        whole = isinstance(self.policy, HistoryPolicy) and self.policy.reads.window is None
        return Reads(window=None if whole else self.k)

    @property
    def _never_draws(self) -> bool:
        return never_draws(self.policy if isinstance(self.policy, HistoryPolicy) else as_function(self.policy))

    def act(self, history: History) -> ArrayLike:
        """The policy's actions or probabilities, when each observation is a stack of the last `k`."""
        if isinstance(self.policy, HistoryPolicy) and self.reads.window is None:
            m, length = history.observations.shape[:2]
            frames = np.pad(history.observations.reshape(m, length, -1), ((0, 0), (self.k - 1, 0), (0, 0)))
            stacks = np.concatenate([frames[:, i : i + length] for i in range(self.k)], axis=2)
            return self.policy.act(replace(history, observations=stacks))
        return as_function(self.policy)(as_columns(history.observations))


def as_function(policy: Policy) -> PolicyFunction:
    """A policy without memory as a function of a batch of observations."""
    if is_algorithm(policy):
        return AlgorithmPolicy(policy)
    if is_model(policy):
        return ModelPolicy(policy)
    if not callable(policy):
        raise TypeError(
            "policy must be a d3rlpy algorithm, a model of torch, Stable-Baselines3 or scikit-learn, a function of a "
            "batch of observations, or a HistoryPolicy; "
            f"got {policy!r}" + (". For a named policy use target_policy(env, name)" * isinstance(policy, str))
        )
    return policy


def in_its_precision(call: Callable[[Array], ArrayLike], observations: Array) -> ArrayLike:
    """A policy's answer. One that refuses float64, as a torch module does, is given float32."""
    try:
        return call(observations)
    except Exception as error:
        if observations.dtype != np.float64 or not _WRONG_TYPE.search(str(error)):
            raise
    return call(observations.astype(np.float32))


def _on_latest(function: PolicyFunction, history: History) -> ArrayLike:
    return function(history.observations[:, 0])


@dataclass
class _Watch:
    """What a `Target` has learned of whether its policy draws at random."""

    trusted: bool = False
    samples: bool = False
    most_draws: int = draws.MOST_DRAWS  # for each row that is asked about
    calls: int = 0
    steps: set[int] = field(default_factory=set)

    def due(self, step: int) -> bool:
        """A policy may draw only at some steps or in some observations, so tests recur, ever more rarely."""
        self.calls += 1
        is_new = step not in self.steps
        self.steps.add(step)
        return not (self.trusted or self.samples) and (is_new or self.calls.bit_count() == 1)


@dataclass(frozen=True)
class Target:
    """Any policy as checked probabilities. It is handed only what it says it reads.

    A policy that samples its actions is found out by asking it twice, and then averaged over many draws. One whose
    answer for a row depends on the rest of its batch is refused.

    Attributes:
        reads: What the policy reads, for an estimator to check against what it can evaluate.
        doses: The space of continuous actions. In place of probabilities there is then the mean code of the doses.
        reads_dose: Whether it is to be shown the logged dose, after the observation's columns.
    """

    reads: Reads
    act: Callable[[History], ArrayLike]
    n_actions: int
    doses: DoseSpace | None = field(default=None, kw_only=True)
    reads_dose: bool = field(default=False, kw_only=True)
    _watch: _Watch = field(default_factory=_Watch, kw_only=True, repr=False, compare=False)
    _local: Callable[[Steps], Policy] | None = field(default=None, kw_only=True, repr=False, compare=False)

    @classmethod
    def of(cls, policy: Policy, n_actions: ActionSpace) -> "Target":
        """From a function, a d3rlpy algorithm or a `HistoryPolicy`."""
        if isinstance(policy, Shift):
            policy._space(n_actions)
            raise ValueError("a shift reads the dose that would have been given; use MarginalProximalDR or Twin")
        doses, size = (n_actions, 1) if isinstance(n_actions, DoseSpace) else (None, n_actions)
        policy = (
            replace(policy, policy=within_bounds(policy.policy, doses))
            if isinstance(policy, FrameStackPolicy) and doses
            else within_bounds(policy, doses)
        )
        if isinstance(policy, HistoryPolicy):
            if not isinstance(policy.reads, Reads):
                raise TypeError(f"a policy's `reads` must be a proxrl_envs.Reads, got {policy.reads!r}")
            return cls(policy.reads, policy.act, size, doses=doses, _watch=_Watch(never_draws(policy)))
        function = as_function(policy)
        watch, local = (
            _Watch(never_draws(function)),
            getattr(function, "_within", None) if never_draws(function) else None,
        )
        return cls(Reads(), partial(_on_latest, function), size, doses=doses, _watch=watch, _local=local)

    def within(self, steps: Steps) -> "Target":
        """For a batch of a log in many files, which brings its own proposals if the policy is a column of that log.

        Returns:
            The target to use on these steps, which for any other policy is this one.
        """
        return Target.of(self._local(steps), self.doses or self.n_actions) if self._local else self

    @property
    def samples(self) -> bool:
        """Whether the policy has been seen to sample its actions."""
        return self._watch.samples

    def trusted(self) -> "Target":
        """The same policy, which is known never to draw, and to judge each row alone."""
        return replace(self, _watch=_Watch(trusted=True))

    def coding(self, doses: DoseSpace) -> "Target":
        """The same policy, with its doses in a longer code."""
        return replace(self, doses=doses)

    def averaging(self, most_draws: int) -> "Target":
        """The same policy, with fewer draws for each row if it samples. To act on an answer, one is enough."""
        return replace(self, _watch=_Watch(self._watch.trusted, most_draws=most_draws))

    def probabilities(
        self, observations: Array, step: int, actions: Array | None = None, rewards: Array | None = None
    ) -> Array:
        """`(m, n_actions)`, from observations `(m, frames, ...)` that end with the current one."""
        m, watch = len(observations), self._watch
        if self.reads.window is not None:
            observations, actions, rewards = observations[:, -self.reads.window :], None, None

        def ask(rows: Array) -> Array:
            some = (None if part is None else part[rows] for part in (actions, rewards))
            return self._answer(observations[rows], step, *some)

        answer = self._answer(observations, step, actions, rewards)
        if m and watch.due(step):
            # A policy that cannot tell one step from another has had its full test at the first.
            is_first = watch.calls == 1
            pairs = draws.PAIRS if is_first or self.reads != Reads() else min(m, draws.PAIRS)
            most_rows = draws.batch_size(observations[0].size)
            watch.samples = draws.draws_at_random(ask, m, min(pairs, most_rows // 2), self.act if is_first else None)
            if not watch.samples:
                # Each action's likeliest row is among them, however rare the action is.
                rows = np.union1d(np.arange(0, m, 1 + m // _SPREAD), answer.argmax(0))
                shown = [as_columns(part[rows]) for part in (observations, actions, rewards) if part is not None]
                distinct = rows[distinct_rows(np.hstack(shown)).first]
                batches.check_rows_are_judged_alone(ask, answer, distinct, most_rows, is_first)
            if watch.samples and watch.most_draws > 1:
                warnings.warn(_AVERAGED_DOSES if self.doses else _AVERAGED, stacklevel=2)
        if not (m and watch.samples and watch.most_draws > 1):
            return answer
        past = [as_columns(part) for part in (observations, actions, rewards) if part is not None]
        codes, first = distinct_rows(np.hstack(past))
        count = max(
            min(draws.MOST_DRAWS, watch.most_draws * m) // len(first), draws.FEWEST_DRAWS // (4 if self.doses else 1)
        )
        return np.asarray(draws.average(ask, first, count, draws.batch_size(observations[0].size))[codes])

    def by_step(self, observations: Array) -> Callable[[int], Array]:
        """The probabilities for the same windows at any step, from as few calls to the policy as can be."""
        if self.reads.step:
            return cache(partial(self.probabilities, observations))
        table = self.probabilities(observations, 0)
        return lambda step: table

    def _answer(self, observations: Array, step: int, actions: Array | None, rewards: Array | None) -> Array:
        output = in_its_precision(lambda seen: self.act(self._history(seen, step, actions, rewards)), observations)
        output = as_array(output)
        if self.doses:
            return self.doses.code(self.doses.checked("the policy's doses", output, len(observations)))
        return as_probabilities(output, len(observations), self.n_actions)

    def _history(self, observations: Array, step: int, actions: Array | None, rewards: Array | None) -> History:
        window = self.reads.window
        # The policy gets copies, for it may well scale its input in place.
        if window is None:
            assert actions is not None
            assert rewards is not None
            return History(observations.copy(), actions.copy(), rewards.copy(), step)
        frames = np.zeros((len(observations), window, *observations.shape[2:]), observations.dtype)
        frames[:, -observations.shape[1] :] = observations
        return History.of_windows(frames, step if self.reads.step else None)


def as_probabilities(output: ArrayLike, m: int, n_actions: int) -> Array:
    answer = checks.numeric_array("the policy's output", output)
    if answer.shape == (m, n_actions):
        try:
            return checks.distributions("the policy's probabilities", answer)
        except ValueError as error:
            raise ValueError(f"{error}. {ASK}") from None
    if answer.shape == (m, 1) and answer.dtype.kind in "biu":
        answer = answer[:, 0]
    if answer.shape != (m,):
        raise ValueError(
            f"given {m} observations, the policy must return actions of shape ({m},) or probabilities of "
            f"shape ({m}, {n_actions}); got shape {answer.shape}" + f". {ASK}" * (answer.shape == (m, 1))
        )
    valid = (answer >= 0) & (answer < n_actions) & (answer == np.floor(answer.astype(float)))
    if not valid.all():
        raise ValueError(
            f"the policy's actions must be whole numbers from 0 to {n_actions - 1}, got {answer[~valid][0]}. "
            "A number is a place among the actions, not a label. If the log lacks an action that exists, give its "
            "n_actions, or for a table its actions"
        )
    return one_hot(answer, n_actions)
