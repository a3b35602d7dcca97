"""A masked cell is refused wherever it would count."""

import numpy as np
import pytest

from proxrl_envs import Trajectories
from proxrl_envs.data.steps import Steps
from proxrl_envs.policies.target import Target
from tests.helpers import assert_same_log

PADDED = {
    "observations": np.ones((2, 3, 1)),
    "private": np.ones((2, 4, 1)),
    "actions": np.ones((2, 3), int),
    "rewards": np.ones((2, 3)),
    "propensities": np.ones((2, 3)),
}
OTHERS = dict.fromkeys(["lengths", "terminated", "prior_actions", "prior_rewards", "clusters"], np.ones(2, int))
OTHERS |= dict.fromkeys(["prior_observations", "action_features"], np.ones((2, 1)))


def masked(array, place):
    array = np.ma.array(array, copy=True)
    array[place] = np.ma.masked
    return array


@pytest.mark.parametrize("held", [lambda array: array, list, lambda array: list(map(list, array))])
@pytest.mark.parametrize("name", PADDED)
def test_only_padding_may_be_masked(name, held):
    with pytest.raises(ValueError, match=f"{name} must have no masked cells; episode 1, step 2 has one"):
        Trajectories(**PADDED | {name: held(masked(PADDED[name], (1, 2)))})
    data = Trajectories(**PADDED | {name: held(masked(PADDED[name], (1, -1)))}, lengths=[3, 2])
    assert_same_log(data, Trajectories(**PADDED, lengths=[3, 2]))
    assert type(getattr(data.steps, name)) is np.ndarray


@pytest.mark.parametrize("name", OTHERS)
def test_other_arrays(name):
    Trajectories(**PADDED | OTHERS | {name: np.ma.array(OTHERS[name], mask=False)})
    with pytest.raises(ValueError, match=f"{name} must have no masked cells"):
        Trajectories(**PADDED | OTHERS | {name: masked(OTHERS[name], 1)})


def test_flat_arrays():
    with pytest.raises(ValueError, match="rewards must have no masked cells; episode 0, step 1"):
        Steps(np.array([0, 2]), np.ones((2, 1)), np.zeros(2, int), masked(np.ones(2), 1), n_actions=1)


@pytest.mark.parametrize(("answer", "bounds"), [([0, 1], None), ([[0.5, 0.5]] * 2, None), ([0.5, 1], (0, 1))])
def test_a_policy_s_answer(answer, bounds):
    steps = Trajectories(np.ones((2, 1, 1)), [[0], [1]], [[0], [1]], action_bounds=bounds).steps
    with pytest.raises(ValueError, match=r"the policy's \w+ must have no masked cells; the one at \[1"):
        Target.of(lambda _: masked(answer, 1), steps.action_space).probabilities(np.ones((2, 1, 1)), 0)


def test_a_selection_of_episodes():
    with pytest.raises(ValueError, match="the selection must have no masked cells"):
        Trajectories(**PADDED)[masked([0, 1], 1)]
