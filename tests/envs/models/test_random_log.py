"""RandomLog draws every kind of task, and each is one that proxies can identify."""

from dataclasses import astuple

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import collect, target_policy
from proxrl_envs.models.random_log import RandomLog

ID = "ProxRL/RandomLog-v0"
MODELS = [RandomLog(instance) for instance in range(200)]


def test_an_instance_never_changes():
    assert astuple(MODELS[0].kind) == (
        "thresholds",
        "linear",
        "continuous",
        1,
        "counts",
        False,
        "rare",
        False,
        12,
        3,
        11,
    )
    state = np.linspace(-1, 1, MODELS[0].start(1, np.random.default_rng(0)).size)[None]
    assert MODELS[0].logging(state)[0] == pytest.approx([0.9112, 0.0444, 0.0444], abs=1e-4)


def test_every_kind_is_drawn():
    kinds = [model.kind for model in MODELS]
    assert {(kind.hidden, kind.n_hidden) for kind in kinds} == {("none", 0)} | {
        (hidden, size) for hidden, least in (("continuous", 1), ("classes", 2)) for size in range(least, 5)
    }
    assert len({(kind.logging, kind.values, kind.proxies) for kind in kinds if kind.n_hidden}) == 3 * 2 * 4
    assert len({(kind.private, kind.rewards, kind.endings, kind.n_actions) for kind in kinds}) > 28
    horizons = [kind.horizon for kind in kinds]
    assert (min(horizons), 8 < np.median(horizons) < 25, 170 < max(horizons) <= 200) == (1, True, True)
    assert all(kind.private for kind in kinds if kind.horizon == 1 and kind.n_hidden)


@pytest.mark.parametrize("instance", range(25))
def test_a_long_log_is_stable_and_tries_every_action(instance):
    env, kind = gym.make(ID, instance=instance, horizon=200), MODELS[instance].kind
    data = collect(env, 30)
    seen, states = data.steps.observations, data.oracle.states
    assert np.abs(states).max() < 7
    assert data.context == tuple(range(kind.n_context))
    assert (seen[:, : kind.n_context] == states[:, : kind.n_context].astype(np.float32)).all()
    assert MODELS[instance].logging(states).min() >= 0.03
    assert (set(data.steps.rewards) <= {0, 1}) == (kind.rewards == "rare")
    assert target_policy(env, "usual")(seen).sum(1) == pytest.approx(1)


def unexplained(columns, by):
    by = np.column_stack([np.ones(len(by)), by])
    return columns - by @ np.linalg.lstsq(by, columns, rcond=None)[0]


def test_both_proxies_read_every_hidden_dimension_and_the_log_is_confounded():
    rng, confounded = np.random.default_rng(0), []
    for model in (model for model in MODELS[:60] if model.kind.n_hidden):
        before, width = model.start(3000, rng), model.kind.n_context
        actions = (model.logging(before).cumsum(1)[:, :-1] < rng.random((3000, 1))).sum(1)
        states = model.step(before, actions, rng).states
        second = model.observe_private(states, rng) if model.kind.private else model.observe(before, rng)
        hidden = np.linalg.qr(unexplained(states[:, width:], states[:, :width]))[0]
        for view in (model.observe(states, rng), second):
            rest = unexplained(hidden, np.hstack([states[:, :width], view]))
            assert np.linalg.norm(rest, 2) ** 2 < 0.88
        chance = unexplained(model.logging(states)[:, -1], states[:, :width])
        confounded.append(np.linalg.norm(chance @ hidden) / np.sqrt(3000) > 0.08)
    assert np.mean(confounded) > 0.8


def test_the_horizon_and_the_private_view_override_the_draw():
    instance = next(i for i, m in enumerate(MODELS) if m.kind.n_hidden and not (m.kind.private or m.kind.endings))
    for options, horizon, private in (
        ({}, MODELS[instance].kind.horizon, False),
        ({"horizon": 1}, 1, True),
        ({"horizon": 7, "private": True}, 7, True),
    ):
        steps = collect(gym.make(ID, instance=instance, **options), 3).steps
        assert (steps.longest, steps.private is not None) == (horizon, private)
    with pytest.raises(ValueError, match="no previous step"):
        gym.make(ID, instance=instance, horizon=1, private=False)
