"""Logs end to end."""

from dataclasses import replace

import numpy as np
import pytest

from proxrl_envs import Oracle, Trajectories
from tests.envs.formats.test_weights import weighted
from tests.helpers import assert_same_log


def variant(labels=None, **arrays):
    data = weighted()
    return Trajectories.from_steps(replace(data.steps, **arrays), replace(data.labels, **labels or {}), data.oracle)


def test_parts_make_the_whole_again():
    data = weighted()
    back = Trajectories.concatenate(data[i] for i in range(2))
    assert_same_log(back, data)
    assert (back.labels, back.action_features.tolist()) == (data.labels, data.action_features.tolist())
    np.testing.assert_equal(vars(back.oracle), vars(data.oracle))
    assert Trajectories.concatenate([data, data.without_oracle()]).oracle is None


def test_clusters_are_matched_and_episodes_told_apart():
    other = variant({"episodes": ("c", "a"), "clusters": ("Süd", "West")})
    whole = Trajectories.concatenate([weighted(), other, variant({"episodes": ()})])
    assert whole.labels.episodes == ("a", "b", "c", "a (2)", "4", "5")
    assert (whole.labels.clusters, whole.clusters.tolist()) == (("=Nord", "Süd", "West"), [1, 0, 2, 1, 1, 0])


def test_actions_are_matched_by_name():
    first = weighted()
    other = variant({"actions": ("treat", "cut", "wait")}, action_features=[[2.5, 1], [9, 9], [0, 0]])
    whole = Trajectories.concatenate([first, other])
    assert whole.labels.actions == ("wait", "treat", "refer", "cut")
    assert whole.action_features.tolist() == [[0, 0], [2.5, 1], [-1, 1], [9, 9]]
    for name in ("actions", "prior_actions"):
        expected = [log.labels.actions[a] for log in (first, other) for a in getattr(log.steps, name)]
        assert [whole.labels.actions[a] for a in getattr(whole.steps, name)] == expected


def test_unnamed_actions_keep_their_numbers():
    whole = Trajectories.concatenate([Trajectories([[0]], [[0]], [[1]]), Trajectories([[0.5, 2]], [[2, 1]], [[2, 3]])])
    assert_same_log(whole, Trajectories([[0, 0], [0.5, 2]], [[0, 0], [2, 1]], [[1, 0], [2, 3]], lengths=[1, 2]))
    assert whole.labels.episodes == ()


@pytest.mark.parametrize(
    ("labels", "arrays", "message"),
    [
        ({"observations": ("âge", "pulse")}, {}, "the columns of its observations"),
        ({"actions": ()}, {}, "names for its actions"),
        ({"actions": ("wait", "wait", "refer")}, {}, "two actions one name"),
        ({}, {"context": ()}, "context"),
        ({"private": ()}, {"private": None, "final_private": None}, "a private view"),
        ({}, {"prior_observations": None, "prior_actions": None, "prior_rewards": None}, "a prior step"),
        ({"action_features": ()}, {"action_features": None}, "action features"),
        ({}, {"action_features": np.ones((3, 2))}, "action wait other features"),
        ({}, {"weights": None}, "sampling weights"),
        ({"clusters": ()}, {"clusters": None}, "clusters"),
        ({}, {"terminated": None}, "how episodes ended"),
    ],
)
def test_unlike_logs_are_refused(labels, arrays, message):
    with pytest.raises(ValueError, match=f"log 2 .*{message}"):
        Trajectories.concatenate([weighted(), weighted(), variant(labels, **arrays)])


def test_other_refusals():
    data, steps = weighted(), weighted().steps
    wider = Trajectories.from_steps(steps, data.labels, Oracle(np.ones((3, 7)), np.ones(3), np.ones((2, 7))))
    for logs, error, message in (
        ([], ValueError, "at least one log"),
        (data, TypeError, r"as in \[a, b\]"),
        ([data, steps], TypeError, "log 1 is a Steps"),
        ([data, wider], ValueError, "hidden states differ in shape"),
        ([Trajectories(np.ones((1, 1, k)), [[0]], [[0]]) for k in (1, 2)], ValueError, "shape of its observations"),
    ):
        with pytest.raises(error, match=message):
            Trajectories.concatenate(logs)
