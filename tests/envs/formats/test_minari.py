"""Minari datasets."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from proxrl_envs import Trajectories, collect
from tests.envs.formats.test_version_2 import assert_whole, extended
from tests.helpers import assert_same_log, changed

STORED = Path(__file__).parents[2] / "data"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")


def test_minari_holds_everything(minari, proxrl, tmp_path):
    data = collect(gym.make("ProxRL/NoisyObs-v0", private_noise=0.1), 12)
    episode = data.to_minari("proxrl/noisy-v0")[1]
    assert episode.rewards.tolist() == data.rewards[1].tolist()
    assert episode.infos["state"][:3].tolist() == data.oracle.states[3:6].tolist()
    for source in ("proxrl/noisy-v0", tmp_path / "minari" / "proxrl" / "noisy-v0"):
        back = Trajectories.from_minari(source)
        assert_same_log(back, data)
        assert (back.labels, back.oracle.propensities.tolist()) == (data.labels, data.oracle.propensities.tolist())
    with pytest.raises(ValueError, match="exists already"):
        data.to_minari("proxrl/noisy-v0")
    with pytest.raises(ValueError, match="ends in a version"):
        data.to_minari("noisy")
    (tmp_path / "minari_rules.py").write_text("def first(o): return 0 * o.argmax(1)")
    assert json.loads(proxrl("evaluate proxrl/noisy-v0 --policy minari_rules:first --json"))["log"]["episodes"] == 12


def test_minari_does_not_invent_a_final_observation(minari):
    data = Trajectories(np.arange(6).reshape(2, 3), np.zeros((2, 3)), np.arange(6).reshape(2, 3), lengths=[1, 3])
    assert_same_log(Trajectories.from_minari(data.to_minari("short-v0")), data)


def recorded(minari, env, name="recorded-v0", with_infos=True, actions=(0, 1, 0)):
    """As Minari's `DataCollector` records, which needs jax."""
    buffers = []
    for seed in range(3):
        first, info = env.reset(seed=seed)
        later, rewards, terminations, truncations, infos = zip(*map(env.step, actions), strict=True)
        by_key = {key: np.array([each[key] for each in (info, *infos)]) for key in info if with_infos}
        episode = (*map(np.array, ([first, *later], actions, rewards, terminations, truncations)), by_key)
        buffers.append(minari.data_collector.EpisodeBuffer(seed, None, None, *episode))
    return minari.create_dataset_from_buffers(name, buffers, env=env)


def test_a_foreign_minari_dataset_is_aligned(minari):
    dataset = recorded(minari, gym.make("ProxRL/NoisyObs-v0", noise=0))
    data, seen = Trajectories.from_minari(dataset), [episode.observations for episode in dataset]
    np.testing.assert_array_equal(data.observations, seen)
    paid = np.array([[3, 0], [1, -2], [8, -2]])[data.observations[:, :3].argmax(2), data.actions]
    np.testing.assert_array_equal(data.rewards, paid)
    assert data.prior_actions is not None


def test_a_minari_dataset_of_version_1_opens(minari):
    stored, back = Trajectories.load(STORED / "format_v1.npz")[:2], Trajectories.from_minari(STORED / "minari_v1")
    assert_same_log(back, stored)
    assert (back.labels, back.oracle.states.tolist()) == (stored.labels, stored.oracle.states.tolist())


def test_what_is_written_is_version_3_and_a_newer_is_refused(minari):
    dataset, stored = extended().to_minari("new-v0"), minari.MinariDataset(STORED / "minari_v3" / "data")
    assert_whole(Trajectories.from_minari(dataset))
    assert dataset.storage.metadata["proxrl"] == stored.storage.metadata["proxrl"]
    assert {k: v.tolist() for k, v in dataset[1].infos.items()} == {k: v.tolist() for k, v in stored[1].infos.items()}
    dataset.storage.update_metadata({"proxrl": json.dumps({"version": 5})})
    with pytest.raises(ValueError, match="newer"):
        Trajectories.from_minari("new-v0")


def relabelled(data, **labels):
    return Trajectories.from_steps(data.steps, replace(data.labels, **labels), data.oracle)


def merged(minari, *parts):
    """With the parts deleted afterwards."""
    dataset = minari.combine_datasets([part.to_minari(f"part-v{i}") for i, part in enumerate(parts)], "all-v0")
    for i in range(len(parts)):
        minari.delete_dataset(f"part-v{i}")
    return dataset


def test_a_merger_and_its_parts_keep_everything(minari):
    other = relabelled(extended(), episodes=("c", "a"), clusters=("Süd", "West"))
    dataset, twice = merged(minari, extended(), other), extended()[[0, 1, 0, 1]]
    back = Trajectories.from_minari(dataset)
    assert_same_log(back, changed(twice, clusters=[1, 0, 2, 1]))
    assert back.labels == replace(twice.labels, episodes=("a", "b", "c", "a (2)"), clusters=("=Nord", "Süd", "West"))
    assert back.action_features.tolist() == twice.action_features.tolist()
    assert back.oracle.states.tolist() == twice.oracle.states.tolist()
    part = Trajectories.from_minari(dataset.filter_episodes(lambda episode: episode.id == 2))
    assert (part.labels.episodes, part.labels.clusters[part.clusters[0]], part.context) == (("c",), "West", (1,))


def test_split_and_filtered_datasets_keep_their_own_names(minari):
    dataset = extended().to_minari("whole-v0")
    for part in [*minari.split_dataset(dataset, [1, 1], seed=0), dataset.filter_episodes(lambda each: each.id == 1)]:
        back, expected = Trajectories.from_minari(part), extended()[part.episode_indices]
        assert_same_log(back, expected)
        assert back.labels == expected.labels


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda data: relabelled(data, actions=("treat", "wait", "refer")), "name their actions differently"),
        (lambda data: Trajectories.from_steps(replace(data.steps, context=()), data.labels), "context="),
        (lambda data: Trajectories.from_steps(replace(data.steps, prior_rewards=None), data.labels), "only 2 of"),
        (lambda data: relabelled(data, clusters=()), "named clusters"),
    ],
)
def test_a_merger_of_unlike_logs_is_refused(minari, other, message):
    with pytest.raises(ValueError, match=message):
        Trajectories.from_minari(merged(minari, extended(), other(extended())))


def test_a_merger_invents_nothing_and_has_every_action(minari):
    few, many = Trajectories([[0, 1]], [[0, 1]], [[1, 2]]), Trajectories([[2, 3, 4]], [[2, 0]], [[3, 4]])
    both = Trajectories([[0, 1], [2, 3]], [[0, 1], [2, 0]], [[1, 2], [3, 4]])
    assert_same_log(Trajectories.from_minari(merged(minari, few, many)), both)


@pytest.mark.parametrize("version", [1, 2])
def test_a_merger_of_earlier_versions_is_read_through_its_parts(minari, tmp_path, version):
    name = minari.MinariDataset(STORED / f"minari_v{version}" / "data").id
    folder = shutil.copytree(STORED / f"minari_v{version}", tmp_path / "minari" / name)
    dataset, twice = minari.combine_datasets([minari.load_dataset(name)] * 2, "all-v0"), Trajectories.from_minari(name)
    back, twice = Trajectories.from_minari(dataset), twice[[0, 1, 0, 1]]
    assert_same_log(back, twice)
    assert back.labels == replace(twice.labels, episodes=("a", "b", "a (2)", "b (2)"))
    shutil.rmtree(folder)
    if version == 1:
        with pytest.warns(UserWarning, match="lost its context"):
            assert Trajectories.from_minari(dataset).steps.private.tolist() == twice.steps.private.tolist()
    else:
        with pytest.raises(ValueError, match="clusters cannot be told apart"):
            Trajectories.from_minari(dataset)


@pytest.mark.parametrize("shape", [(32, 32), (32, 40, 3), (32, 32, 5)])
def test_images_come_back_equal_even_after_a_merger(minari, shape):
    pixels = np.random.default_rng(0).integers(0, 256, (1, 3, *shape), dtype=np.uint8)
    back = Trajectories.from_minari(merged(minari, Trajectories(pixels, [[0, 1]], [[0, 1]]))).observations
    np.testing.assert_array_equal(back, pixels, strict=True)


@pytest.mark.parametrize(("flat", "infos"), [(False, True), (True, True), (False, False)])
def test_a_recording_of_stacked_frames_holds_each_once(minari, flat, infos):
    stacked = wrappers.FrameStackObservation(gym.make("ProxRL/NoisyObs-v0"), 3)
    dataset = recorded(minari, wrappers.FlattenObservation(stacked) if flat else stacked, with_infos=infos)
    with pytest.warns(UserWarning, match=r"FrameStackPolicy\(policy, 3\)"):
        back = Trajectories.from_minari(dataset)
    assert_same_log(back, Trajectories.from_minari(recorded(minari, gym.make("ProxRL/NoisyObs-v0"), "plain-v0", infos)))
    assert (back.prior_observations is not None) == infos


def test_another_environments_stacks_stay_as_recorded(minari):
    dataset = recorded(minari, wrappers.FrameStackObservation(gym.make("CartPole-v1"), 2))
    with pytest.warns(UserWarning, match="not valid proxies"):
        np.testing.assert_array_equal(Trajectories.from_minari(dataset)[0].observations[0], dataset[0].observations)


def test_a_prior_step_in_other_units_is_left_out(minari):
    dataset = recorded(minari, wrappers.ClipReward(gym.make("ProxRL/NoisyObs-v0"), -0.5, 0.5))
    with pytest.warns(UserWarning, match="prior step was left out"):
        assert Trajectories.from_minari(dataset).prior_rewards is None


@pytest.mark.parametrize(
    ("space", "seen", "columns"),
    [
        (spaces.Discrete(5), np.array([3, 4]), {"state": 3}),
        (
            spaces.Dict(
                ward=spaces.Discrete(5), labs=spaces.Tuple([spaces.Box(0, 9, (2,)), spaces.MultiDiscrete([9])])
            ),
            {"ward": np.array([3, 4]), "labs": (np.array([[1.0, 2], [0, 0]]), np.array([[7], [0]]))},
            {"labs[0][0]": 1, "labs[0][1]": 2, "labs[1]": 7, "ward": 3},
        ),
    ],
)
def test_columns_are_named_after_their_space(minari, space, seen, columns):
    episode = minari.data_collector.EpisodeBuffer(0, None, None, seen, np.array([0]), [1.0], [True], [False], {})
    both = {"observation_space": space, "action_space": spaces.Discrete(2)}
    data = Trajectories.from_minari(minari.create_dataset_from_buffers("named-v0", [episode], **both))
    assert dict(zip(data.labels.observations, data.steps.observations.ravel(), strict=True)) == columns
