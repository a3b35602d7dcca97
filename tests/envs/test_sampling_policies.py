"""A policy that samples its actions is worth its mixture."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import FrameStackPolicy, Reads, Target, collect, confound, monte_carlo_value, policy_value
from proxrl_envs.policies import draws
from proxrl_eval import MarginalProximalDR, ProximalDR, TabularMDP, TimeIndependentSampling, audit
from tests.helpers import Grudge, changes_frames

pytestmark = pytest.mark.filterwarnings("ignore:the policy samples")
SYMBOLS = np.eye(3)[:, None]


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(draws, "MOST_DRAWS", 1 << 17)


def mixture(seen):
    return np.tile([0.8, 0.2], (len(seen), 1))


def sampler(chance=0.2):
    rng = np.random.default_rng(0)
    return lambda seen: 1 * (rng.random(len(seen)) < chance)


class Slips:
    """A policy with memory that takes the other action a fifth of the time, from its third step."""

    def __init__(self, policy, rng=None):
        self.policy, self.rng, self.reads = policy, rng, Reads(policy.reads.window, step=True)

    def act(self, history):
        actions = self.policy.act(history)
        chance = np.abs(actions - 0.2 * (history.step >= 2))
        return 1 * (self.rng.random(len(actions)) < chance) if self.rng else np.column_stack([1 - chance, chance])


@pytest.mark.parametrize("estimator", [MarginalProximalDR, ProximalDR, TabularMDP, TimeIndependentSampling])
def test_estimators_value_the_mixture(log, estimator):
    fitted = estimator().fit(log)
    with pytest.warns(UserWarning, match="Return probabilities"):
        found = fitted.estimate(sampler())
    exact = fitted.estimate(mixture)
    assert found.value == pytest.approx(exact.value, abs=exact.stderr / 2)


def test_the_truth_is_the_mixtures(noisy):
    assert policy_value(noisy, sampler()) == pytest.approx(5.335, abs=0.03)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # simulation needs no average
        simulated = monte_carlo_value(noisy, sampler(), seed=0)  # the seed of the policy's own generator too
    assert simulated.value == pytest.approx(5.335, abs=3 * simulated.stderr)
    found = audit(noisy, sampler())
    assert (found.limits["ProximalDR"], found.exact) == (pytest.approx(5.335, abs=0.03), False)


@pytest.mark.parametrize("policy", [FrameStackPolicy(changes_frames, 2), Grudge()])
def test_a_policy_with_memory_that_draws_only_later(noisy, policy):
    expected = policy_value(noisy, Slips(policy))
    assert policy_value(noisy, Slips(policy, np.random.default_rng(0))) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("draw", "chance"),
    [
        (lambda rng, m: 1 * (rng.random(m) < 0.005), 0.005),
        (lambda rng, m: np.eye(2)[1 * (rng.random(m) < 0.3)], 0.3),
        (lambda rng, m: rng.dirichlet([3, 1], m), 0.25),
    ],
)
def test_rare_draws_one_hot_draws_and_noisy_probabilities(draw, chance):
    rng = np.random.default_rng(1)
    table = Target.of(lambda seen: draw(rng, len(seen)), 2).probabilities(SYMBOLS, 0)
    np.testing.assert_allclose(table[:, 1], chance, atol=4 * np.sqrt(chance / 40_000))


def test_a_log_records_the_chance_of_each_action(noisy):
    cart = confound("CartPole-v1", sampler(), horizon=2)
    for data in (collect(noisy, 200, policy=sampler()), collect(cart, 20)):
        np.testing.assert_allclose(data.oracle.propensities, np.where(data.steps.actions, 0.2, 0.8), atol=0.05)


def test_draws_that_depend_on_each_other_are_refused(noisy):
    rng = np.random.default_rng(0)
    faults = {
        "one draw for a whole batch": lambda seen: rng.integers(2, size=len(seen)) * (rng.random() < 0.01),
        "same draws at every call": lambda seen: sampler()(seen),
    }
    for fault, policy in faults.items():
        for value in (policy_value, monte_carlo_value):
            with pytest.raises(ValueError, match=f"{fault}.*Return its probabilities"):
                value(noisy, policy)


def test_rounding_that_depends_on_the_batch_is_no_draw_and_the_test_is_small():
    sizes = []

    def tied(seen):
        sizes.append(len(seen))
        return np.full(len(seen), len(seen) % 3 == 0, int)

    target, seen = Target.of(tied, 2), np.random.default_rng(0).random((30_000, 1, 2))
    assert (target.probabilities(seen, 0) == [0, 1]).all()
    assert not target.samples
    assert sum(sizes) < 36_000


def test_d3rlpys_random_policy_is_uniform_and_its_greedy_ones_are_asked_once(d3rlpy, noisy, monkeypatch):
    uniform, greedy = d3rlpy.algos.DiscreteRandomPolicyConfig().create(), d3rlpy.algos.DQNConfig().create()
    with pytest.raises(ValueError, match="not built"):
        policy_value(noisy, uniform)
    uniform.build_with_env(noisy)
    monkeypatch.setattr(np.random, "randint", None)
    assert policy_value(noisy, uniform) == policy_value(noisy, lambda seen: np.full((len(seen), 2), 0.5))
    greedy.build_with_env(gym.make("ProxRL/NoisyObs-v0"))
    sizes = []
    monkeypatch.setattr(type(greedy), "predict", lambda self, seen: sizes.append(len(seen)) or np.zeros(len(seen)))
    policy_value(noisy, greedy)
    assert sizes == [3]
    greedy.predict = sampler()
    assert policy_value(noisy, greedy) == pytest.approx(5.335, abs=0.03)
