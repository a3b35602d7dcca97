"""Episodes run on copies, which are true to the user's environment and share nothing with it."""

import pickle
import sys
import tempfile
import threading
import types
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from proxrl_envs import collect, confound, policy_value
from tests.envs.simulation.test_confound import TAXI, first
from tests.envs.simulation.test_wrappers import NOISY, Fee


class Taping(gym.Wrapper):
    """Records as Minari's `DataCollector` does, which itself needs JAX."""

    def __init__(self, env):
        super().__init__(env)
        self.folder = tempfile.TemporaryDirectory()
        self.tape = Path(self.folder.name, "tape")

    def reset(self, **arguments):
        self.tape.write_text("reset")
        return super().reset(**arguments)

    def step(self, action):
        self.tape.write_text("step")
        return super().step(action)

    def close(self):
        self.folder.cleanup()


def simulate(env):
    return collect(env, 3), policy_value(env, n_episodes=3), collect(confound(env, first, horizon=3), 3)


@pytest.mark.parametrize(
    ("module", "name"),
    [("minari.data_collector.data_collector", "DataCollector"), ("stable_baselines3.common.monitor", "Monitor")],
)
def test_a_recorder_is_left_out(monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(**{name: Taping}))
    recorder = type("Subclass", (Taping,), {})(gym.make(NOISY))
    recorder.tape.write_text("mine")
    assert policy_value(recorder) == pytest.approx(3.75744)
    simulate(recorder), simulate(Fee(recorder))
    assert recorder.tape.read_text() == "mine"
    recorder.close()


def test_minaris_own_recorder_keeps_its_episodes(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = pytest.importorskip("minari").DataCollector(gym.make(NOISY))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    simulate(env), simulate(Fee(env))
    assert before
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


class Appending(gym.RewardWrapper):
    def reward(self, reward):
        with Path(self.path).open("a") as file:
            print(reward, file=file)
        return reward


def holding(kind, **attributes):
    vars(env := kind(gym.make(NOISY))).update(attributes)
    return env


def test_a_wrapper_whose_copies_would_share_a_resource_is_refused(tmp_path):
    with (tmp_path / "open").open("w") as file:
        folder, rows = tempfile.TemporaryDirectory(dir=tmp_path), []
        cases = {
            "Appending writes files": holding(Appending, path=str(tmp_path / "rewards")),
            "Fee holds a temporary folder": holding(Fee, store={"scratch": folder}),
            "Fee holds a method that adds to a list": holding(Fee, keep=rows.append),
            "holds an open file": gym.wrappers.TransformReward(gym.make(NOISY), lambda r: file.write(str(r))),
        }
        for message, env in cases.items():
            for call in (policy_value, lambda env: confound(env, first, horizon=3)):
                with pytest.raises(ValueError, match=message):
                    call(env)
        assert (file.tell(), (tmp_path / "rewards").exists(), Path(folder.name).is_dir()) == (0, False, True)
        folder.cleanup()


def test_a_copied_wrapper_is_never_closed(tmp_path):
    class Tidy(Fee):
        def close(self):
            tmp_path.rmdir()

    simulate(Tidy(gym.make(NOISY)))
    assert tmp_path.exists()


class Rebuilt(gym.Env, gym.utils.EzPickle):
    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def __init__(self, pay=1.0, engine=False):
        gym.utils.EzPickle.__init__(self, pay, engine=engine)
        self.pay, self.physics = pay, types.SimpleNamespace(bonus=np.zeros(1))
        self.engine = threading.Lock() if engine else None  # which cannot be copied, like Box2D's world

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.pay + self.physics.bonus[0], True, False, {}


def test_an_ezpickle_environment_keeps_its_changes():
    env = Rebuilt()
    env.pay, env.physics.bonus[0] = 5.0, 2
    task = confound(Fee(env), first, horizon=1, truth_episodes=3)
    env.pay = 0.0
    assert policy_value(task) == policy_value(pickle.loads(pickle.dumps(task))) == 5 + 2 - 1
    (env := Rebuilt(engine=True)).pay = 5.0
    with pytest.warns(UserWarning, match="Rebuilt get engine anew"):
        assert policy_value(confound(env, first, horizon=1, truth_episodes=3)) == 5
    env.view = np.frombuffer(bytearray(8))
    with pytest.raises(ValueError, match="view of another object's memory"):
        confound(env, first, horizon=1)


def test_the_action_mask_is_that_of_each_episodes_state():
    env, taxi = confound(TAXI, first, horizon=2), gym.make(TAXI).unwrapped
    envs = gym.make_vec(env.spec, 3)
    for info in (env.reset(seed=0)[1], env.step(1)[4]):
        np.testing.assert_array_equal(info["action_mask"], taxi.action_mask(info["state"].argmax()))
    for info in (envs.reset(seed=0)[1], *(envs.step([0, 1, 2])[4] for _ in range(4))):
        np.testing.assert_array_equal(info["action_mask"], [taxi.action_mask(s) for s in info["state"].argmax(1)])
        assert info["_action_mask"].all()


class Telling(Rebuilt):
    def step(self, action):
        info = {"cost": 0.5, "note": {"text": "high"}} if action else {"cost": 1}
        return *super().step(action)[:4], info | {"state": "its own", "previous_action": 7}


def test_our_keys_win_and_uneven_infos_are_masked():
    env = confound(gym.wrappers.RecordEpisodeStatistics(Telling()), first, horizon=1)
    (envs := gym.make_vec(env.spec, 2)).reset(seed=0)
    info = envs.step([0, 1])[4]
    assert (info["cost"].tolist(), info["_note"].tolist()) == ([1, 0.5], [False, True])
    assert (info["note"]["text"].tolist(), info["state"].shape) == ([None, "high"], (2, 1))
    (env := gym.wrappers.RecordEpisodeStatistics(env)).reset(seed=0)
    assert set(env.step(0)[4]) == {"cost", "state", "private", "logging_probabilities", "episode"}


def test_a_picture_of_letters_that_no_font_has_gives_no_warning():
    env = Rebuilt()
    env.observation_space = spaces.Dict({"体温": env.observation_space})
    env.reset = lambda **_: ({"体温": np.zeros(1, np.float32)}, {})
    env = confound(env, first, horizon=1, render_mode="rgb_array")
    for each in (env, gym.make_vec(env.spec, 1)):
        each.reset(seed=0)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            assert np.ndim(each.render()) >= 3
        assert not [str(w.message) for w in seen if "Glyph" in str(w.message)]
