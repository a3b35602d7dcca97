"""What a log can say against its proxies: a column that was read, and an error that carries over."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit, softmax

from proxrl_envs import Trajectories, collect, environment_ids
from proxrl_envs.env import POMDPEnv
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.models.ward import Ward
from proxrl_eval import MarginalProximalDR, Options, Problem


class FaultyWard(Ward):
    """The state ends with the labs' errors, which may carry over; the doctor may read the labs."""

    def __init__(self, read=0.0, carry=0.0, **options):
        super().__init__(**options)
        self.labs = 2 * self._n_hidden
        self.read, self.carry = np.broadcast_to(read, self.labs), np.broadcast_to(carry, self.labs)

    def start(self, n, rng):
        return np.hstack([super().start(n, rng), rng.normal(size=(n, self.labs))])

    def step(self, states, actions, rng):
        outcome = super().step(states[:, : -self.labs], actions, rng)
        fresh = np.sqrt(1 - self.carry**2) * rng.normal(size=(len(states), self.labs))
        return outcome._replace(states=np.hstack([outcome.states, self.carry * states[:, -self.labs :] + fresh]))

    def observe(self, states, rng):
        context, severity = self._split(states)
        exact = severity @ self._shown.on_severity + context @ self._shown.on_context
        return np.hstack([context, exact + self._noise * states[:, -self.labs :]], dtype=np.float32)

    def logging(self, states):
        urge = self.observe(states, None)[:, -self.labs :] @ self.read
        return softmax(np.log(super().logging(states)) + np.outer(urge, [-0.8, 0, 0.8]), axis=1)

    def _split(self, states):
        return states[:, : self._n_context], states[:, self._n_context : self._n_context + self._n_hidden]


class Swabs:
    """An infection, and three swabs that are each wrong one time in five. The state ends with which are wrong."""

    action_names = ("wait", "treat")

    def __init__(self, read=(0, 0, 0), carry=0.0, one_hot=False):
        self.read, self.carry, self.one_hot = np.array(read), carry, one_hot
        self.columns = Columns(observation=[f"swab_{i}" for i in range(6 if one_hot else 3)])
        self.policies = {"always": lambda seen: np.ones(len(seen), int), "never": lambda seen: np.zeros(len(seen), int)}

    def start(self, n, rng):
        return rng.random((n, 4)) < [0.5, 0.2, 0.2, 0.2]

    def step(self, states, actions, rng):
        ill, n = states[:, 0], len(states)
        reached = np.where(rng.random((n, 4)) < self.carry, states, self.start(n, rng))
        reached[:, 0] = rng.random(n) < 0.15 + 0.75 * ill - 0.1 * actions
        return Outcome(reached, -2.0 * ill + actions * (ill - 0.4) + 0.5 * rng.normal(size=n))

    def observe(self, states, rng):
        swabs = states[:, :1] ^ states[:, 1:]
        return (np.hstack([swabs, ~swabs]) if self.one_hot else swabs).astype(np.float32)

    def logging(self, states):
        treat = expit(2.5 * (states[:, 0] - 0.5) + (self.observe(states, None)[:, :3] - 0.5) @ self.read)
        return np.column_stack([1 - treat, treat])


class Visit:
    """One decision. The state is two contexts, the confounder, and the errors of two readings."""

    action_names = ("wait", "treat")
    columns = Columns(observation=["x1", "x2", "w1", "w2"], context=[0, 1], private=["z"])

    def __init__(self, read=(0, 0), shape="straight"):
        self.read, self.shape = np.array(read), shape
        self.policies = Swabs().policies

    def start(self, n, rng):
        return rng.normal(size=(n, 5))

    def step(self, states, actions, rng):
        return Outcome(states, actions + states[:, 0] - 2 * states[:, 2] + rng.normal(size=len(states)))

    def observe(self, states, rng):
        x1, x2, u, e1, e2 = states.T
        second = {
            "straight": u + 0.7 * e2,
            "skewed": np.exp(u + 0.5 * e2),
            "curved in the state": u + u**2 + 0.7 * e2,
            "curved in the context": u + x1 * x2 + x1**2 + 0.7 * e2,
            "a flag on the first": u + 0.5 * x1 + 0.7 * e1 > 1,
            "scaled by the context": (2 + u + 0.7 * e2) * np.exp(x2 / 2),
        }[self.shape]
        return np.column_stack([x1, x2, u + 0.5 * x1 + 0.7 * e1, second])

    def observe_private(self, states, rng):
        return states[:, 2:3] + 0.7 * rng.normal(size=(len(states), 1))

    def logging(self, states):
        x1, x2, u = states.T[:3]
        treat = expit(u + 0.5 * (x1 * x2 + x1**2 + x2) - 1 + self.observe(states, None)[:, 2:] @ self.read)
        return np.column_stack([1 - treat, treat])


def logged(model, n=3000, horizon=10):
    return collect(POMDPEnv(model, horizon=horizon), n, seed=0)


def found(data):
    return {each.code: each.message for each in Problem.of(MarginalProximalDR(), data)._breaches}


@pytest.mark.parametrize(
    ("model", "horizon", "column"),
    [(FaultyWard(read=[0, 1]), 10, "lab_2"), (Swabs(read=(0, 0, 2)), 10, "swab_2"), (Visit(read=(1, 0)), 1, "w1")],
)
def test_a_column_that_was_read_is_named_first(model, horizon, column):
    assert f"The part of '{column}'" in found(logged(model, horizon=horizon))["proxy_was_read"]


@pytest.mark.parametrize("model", [FaultyWard(carry=0.7, private=False), Swabs(carry=0.8)])
def test_an_error_that_lasts_is_found(model):
    assert set(found(logged(model))) == {"error_carries_over"}


def test_a_private_view_makes_a_lasting_error_harmless():
    assert found(logged(FaultyWard(carry=0.7))) == {}


@pytest.mark.parametrize(
    "shape", ["skewed", "curved in the state", "curved in the context", "a flag on the first", "scaled by the context"]
)
def test_a_curved_proxy_is_not_taken_for_one_that_was_read(shape):
    assert found(logged(Visit(shape=shape), 10_000, horizon=1)) == {}


@pytest.mark.parametrize("model", [FaultyWard(private=False), Swabs(), Swabs(one_hot=True)])
def test_sound_proxies_pass(model):
    assert found(logged(model)) == {}


@pytest.mark.parametrize("name", [name for name in environment_ids() if "RandomPOMDP" not in name])
@pytest.mark.parametrize("size", [3, 500])
def test_the_registered_tasks_pass(name, size):
    assert found(collect(gym.make(name), size, seed=0)) == {}


def test_a_category_given_by_its_code_passes():
    data = collect(gym.make("ProxRL/NoisyObs-v0"), 5000, seed=0)
    assert found(Trajectories(data.observations[:, :3].argmax(2), data.actions, data.rewards)) == {}


@pytest.mark.parametrize("instance", [1, 4, 7])
def test_a_faint_second_dimension_with_no_context_is_not_taken_for_a_read_error(instance):
    env = gym.make("ProxRL/RandomPOMDP-v0", instance=instance, n_observations=6, n_actions=4)
    for seed in range(3):
        data = collect(env, 10_000, seed)
        assert not Problem.of(Options(), data)._breaches
