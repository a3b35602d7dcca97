"""A policy must judge each row alone, and sees float64 if it can take it."""

import numpy as np
import pytest

from proxrl_envs import Reads, Trajectories
from proxrl_envs.policies.target import Target

SEEN = np.random.default_rng(0).normal(size=(3000, 1, 3))
RULES = {
    "mean": lambda o: o[:, 0] > o[:, 0].mean(),
    "median": lambda o: o[:, 0] >= np.median(o[:, 0]),
    "rank": lambda o: o[:, 0].argsort().argsort() < len(o) / 4,
    "maximum": lambda o: o[:, 0] == o[:, 0].max(),
    "share of the maximum": lambda o: o[:, 0] > 0.5 * o[:, 0].max(),
    "size": lambda o: (o[:, 0] > 0) ^ (len(o) > 1000),
    "in part": lambda o: (o[:, 1] > 0) & (o[:, 0] > o[:, 0].mean()),
    "z-score": lambda o: 0.5 + np.outer(np.tanh((o[:, 0] - o[:, 0].mean()) / o[:, 0].std()), [0.5, -0.5]),
}


@pytest.mark.parametrize("size", [12, 3000])
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_that_reads_its_batch_is_refused(rule, size):
    with pytest.raises(ValueError, match="its batch"):
        Target.of(RULES[rule], 2).probabilities(SEEN[:size], 0)


def test_so_is_one_that_does_at_a_later_step():
    class Late:
        reads = Reads(step=True)

        def act(self, history):
            now = history.observations[:, -1, 0]
            return now > (now.mean() if history.step == 2 else 0)

    at = Target.of(Late(), 2).by_step(SEEN)
    assert (at(0) == at(1)).all()
    with pytest.raises(ValueError, match="work out a mean"):
        at(2)


def test_a_near_tie_is_not_and_nothing_global_is_drawn():
    seen = np.array([-1.0, 0, 1]).reshape(3, 1, 1)
    before = np.random.get_state()[1:3]  # noqa: NPY002
    assert Target.of(lambda o: o[:, 0] + 1e-9 * (len(o) - 100) > 0, 2).probabilities(seen, 0)[:, 1].tolist() == [
        0,
        0,
        1,
    ]
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_a_torch_module_takes_float64_rows_and_must_be_in_eval_mode():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.BatchNorm1d(8), torch.nn.Linear(8, 2))

    def policy(seen):
        return net(torch.as_tensor(seen)).argmax(1)

    with pytest.raises(ValueError, match=r"\.eval\(\)"):
        Target.of(policy, 2).probabilities(SEEN, 0)
    net.eval()
    assert Target.of(policy, 2).probabilities(SEEN, 0)[:, 1].tolist() == policy(SEEN[:, 0].astype("f4")).tolist()


def test_d3rlpy_takes_a_float64_log():
    d3rlpy = pytest.importorskip("d3rlpy")
    algo = d3rlpy.algos.DQNConfig().create()
    algo.build_with_dataset(Trajectories(SEEN, SEEN[..., 0] > 0, SEEN[..., 1]).to_d3rlpy())
    assert (Target.of(algo, 2).probabilities(SEEN[:50], 0)[:, 1] == algo.predict(SEEN[:50, 0].astype("f4"))).all()
