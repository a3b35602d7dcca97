"""The baselines against their formulas, written out slowly, and against the truth where nothing is hidden."""

from collections import defaultdict
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit

from proxrl_envs import Steps, Trajectories, collect, policy_value
from proxrl_eval import check_estimator
from proxrl_eval.benchmark import MarginalIS, ModelBased, PerDecisionIS, WeightedDR, WeightedIS
from tests.helpers import Grudge, always, assert_near, changed, soft, two_state_env

KINDS = [WeightedIS, WeightedDR, MarginalIS, ModelBased]
GAMMA, HORIZON = 0.9, 4
POLICY = np.array([[0.9, 0.1], [0.3, 0.7], [0.5, 0.5]])


@cache
def episodes():
    """Lists of (observation, action, reward, propensity). Some terminate early."""
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        s, steps = rng.integers(3), []
        while len(steps) < HORIZON and (not steps or rng.random() < 0.8):
            a = int(rng.random() < (p := rng.uniform(0.3, 0.7)))
            steps.append((s, a, s - a + rng.normal(), p if a else 1 - p))
            s = (s + a + (rng.random() < 0.3)) % 3
        found.append(steps)
    return found


def model_values():
    """Q at each step, in the model of counts. The last step says nothing of what follows it."""
    q = np.zeros((HORIZON + 1, 3, 2))
    for t in reversed(range(HORIZON)):
        paid, later = defaultdict(list), defaultdict(list)
        for steps in episodes():
            for k, (s, a, r, _) in enumerate(steps):
                paid[s, a].append(r)
                if k < HORIZON - 1:
                    later[s, a].append(sum(POLICY[x[0]] @ q[t + 1, x[0]] for x in steps[k + 1 : k + 2]))
        for pair in paid:
            q[t][pair] = np.mean(paid[pair]) + GAMMA * np.mean(later[pair])
    return q


def literal(kind):
    q = model_values() * (kind in (WeightedDR, ModelBased))
    if kind is ModelBased:
        return np.mean([POLICY[steps[0][0]] @ q[0, steps[0][0]] for steps in episodes()])
    total, weights = 0.0, np.ones(len(episodes()))
    for t in range(HORIZON):
        alive, before = {i: steps[t] for i, steps in enumerate(episodes()) if t < len(steps)}, weights.copy()
        for i, (s, a, _, p) in alive.items():
            alike = [j for j in alive if alive[j][0] == s] if kind is MarginalIS else [i]
            weights[i] = before[alike].mean() * POLICY[s, a] / p
        for i, (s, a, r, _) in alive.items():
            value = before[i] / before.sum() * POLICY[s] @ q[t, s]
            total += GAMMA**t * (weights[i] / weights.sum() * (r - q[t, s, a]) + value)
    return total


@pytest.mark.parametrize("kind", KINDS)
def test_each_is_its_formula_with_the_recorded_propensities(kind):
    s, a, r, p = map(np.array, zip(*(step for steps in episodes() for step in steps), strict=True))
    offsets = np.cumsum([0, *map(len, episodes())])
    arrays = {"observations": s, "actions": a, "rewards": r, "propensities": p, "terminated": np.ones(200, bool)}
    data = Trajectories.from_steps(Steps(offsets, n_actions=2, **arrays))
    assert kind(gamma=GAMMA).fit(data).estimate(POLICY.__getitem__).value == pytest.approx(literal(kind), abs=1e-5)


@pytest.mark.parametrize(("kind", "tolerance"), list(zip(KINDS, [0.2, 0.012, 0.2, 0.012], strict=True)))
def test_each_is_right_on_a_table_without_confounding(kind, tolerance):
    env = two_state_env(observation=np.eye(2))
    assert_near(kind().fit(collect(env, 5000)).estimate(soft), policy_value(env, soft), tolerance)
    check_estimator(kind())


@cache
def walk(banded):
    """x moves to x / 2 + a + noise, and pays x + a. Always taking action 1 is worth 1 + 2 + 2.5."""
    rng = np.random.default_rng(1)
    x, parts = rng.normal(size=(3000, 2)), []
    for _ in range(3):
        a = rng.random(3000) < (np.where(np.sin(4 * x[:, 0]) > 0, 0.85, 0.3) if banded else expit(0.7 * x[:, 0]))
        parts.append((x, a.astype(int), x[:, 0] + a))
        x = x / 2 + a[:, None] + rng.normal(size=x.shape)
    return Trajectories(*(np.stack(each, 1) for each in zip(*parts, strict=True)))


@pytest.mark.parametrize(
    ("kind", "tolerance"), list(zip([PerDecisionIS, *KINDS], [0.6, 0.4, 0.3, 0.3, 0.2], strict=True))
)
def test_each_is_right_on_continuous_observations(kind, tolerance):
    assert walk(False).steps.returns().mean() < 4
    assert_near(kind().fit(walk(False)).estimate(always(1)), 5.5, tolerance)


def test_estimated_propensities_follow_bands():
    steps = walk(True).steps
    chance = np.where(np.sin(4 * steps.observations[:, 0]) > 0, 0.85, 0.3)
    found = WeightedIS().fit(walk(True)).propensity
    assert np.abs(found - np.where(steps.actions, chance, 1 - chance)).mean() < 0.08


@pytest.mark.parametrize("kind", KINDS)
def test_whole_sampling_weights_count_as_copies(kind):
    data, counts = collect(two_state_env(), 400, propensities=True), np.arange(400) % 4
    logs = changed(data, weights=counts), data[np.arange(400).repeat(counts)]
    weighted, copied = (kind().fit(each).estimate(soft).value for each in logs)
    assert weighted == pytest.approx(copied, abs=1e-5)


def test_what_they_cannot_do_is_said():
    data = collect(two_state_env(), 300)
    assert WeightedIS().fit(data).estimate(Grudge()).stderr > 0
    with pytest.raises(ValueError, match="reads the whole history; use WeightedIS"):
        MarginalIS().fit(data).estimate(Grudge())
    with pytest.raises(ValueError, match="needs discrete actions"):
        ModelBased().fit(collect(gym.make("ProxRL/WardDose-v0"), 20))
