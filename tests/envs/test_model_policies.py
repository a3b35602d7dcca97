"""Policies as people have them, against the real libraries."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from proxrl_envs import ModelPolicy, Trajectories, collect, policy_value
from proxrl_eval import MarginalProximalDR, Problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RNG.uniform(20, 90, 300), "ward": RNG.choice(["east", "west"], 300), "reward": 1.0})
WANTED = (TABLE.age > 60) | (TABLE.ward == "west")
TABLE["action"] = np.where(WANTED, "treat", "wait")


def asked(policy, table=TABLE, **options):
    """Its probabilities at each row of a table."""
    return Problem.of(None, Trajectories.from_table(table, **options)).probabilities(policy)


def on(data, policy):
    return Problem.of(MarginalProximalDR(), data).probabilities(policy)


def test_a_function_of_a_frame_sees_the_tables_own_columns_and_answers_in_its_labels():
    for policy in (
        lambda frame: np.where((frame["age"] > 60) | (frame["ward"] == "west"), "treat", "wait"),
        lambda frame: frame.apply(lambda row: "treat" if row.age > 60 or row.ward == "west" else "wait", axis=1),
    ):
        assert np.array_equal(asked(policy)[:, 0], WANTED)
    doses = TABLE.assign(action=np.where(WANTED, 2, 1), age=TABLE.age.mask(TABLE.index < 5))
    assert asked(lambda frame: 1 + frame.age.isna(), doses, missing="indicate")[:, 1].sum() == 5
    assert np.array_equal(asked(lambda frame: frame.age > 60, TABLE.assign(action=1 * WANTED))[:, 1], TABLE.age > 60)
    with pytest.warns(UserWarning, match="numbers are read 0 as .treat., 1 as .wait."):
        assert np.array_equal(asked(lambda frame: 1 * (frame.age > 60))[:, 1], TABLE.age > 60)
    with pytest.raises(ValueError, match="gives False, which is not an action"):
        asked(lambda frame: frame.age > 60)
    with pytest.raises(ValueError, match="reads 'reward', but it sees only the observation columns"):
        asked(lambda frame: frame["reward"] > 0)


def test_scikit_learn_finds_its_columns_and_labels_by_name():
    encode = make_column_transformer((OneHotEncoder(), ["ward"]), remainder="passthrough")
    pipeline = make_pipeline(encode, LogisticRegression(max_iter=500)).fit(TABLE[["ward", "age"]], TABLE.action)
    assert np.array_equal(asked(pipeline)[:, 0], pipeline.predict(TABLE) == "treat")
    chances = asked(ModelPolicy(pipeline, stochastic=True), actions=["call"])
    np.testing.assert_allclose(chances[:, 1:], pipeline.predict_proba(TABLE), atol=1e-6)
    dummies = pd.get_dummies(TABLE[["ward", "age"]], drop_first=True)
    model = LogisticRegression().fit(dummies, np.where(WANTED, 10, 5))
    assert np.array_equal(
        asked(model, TABLE.assign(action=np.where(WANTED, 10, 5)))[:, 1], model.predict(dummies) == 10
    )
    with pytest.raises(ValueError, match="reads 'age'"):
        asked(pipeline, ignore="age")


def test_a_regressor_gives_doses_or_q_values_but_only_if_it_is_told_to(log):
    seen, doses = log.steps.observations, collect(gym.make("ProxRL/WardDose-v0"), 20)
    q = LinearRegression().fit(seen, seen @ RNG.normal(size=(3, 2)))
    with pytest.raises(ValueError, match="Say what they are"):
        on(log, q)
    assert np.array_equal(on(log, ModelPolicy(q, "q_values")).argmax(1), q.predict(seen).argmax(1))
    dose = LinearRegression().fit(doses.steps.observations[:, :], 0.5 + 0.01 * doses.steps.observations[:, 0])
    np.testing.assert_allclose(on(doses, dose)[:, 1], 0.5 + 0.01 * doses.steps.observations[:, 0], atol=1e-5)


@pytest.mark.parametrize("scripted", [False, True])
def test_a_torch_module_runs_in_evaluation_mode_and_is_left_as_it_was(log, scripted):
    torch, nn = pytest.importorskip("torch"), pytest.importorskip("torch.nn")
    net = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2))
    net[0].eval()
    model = torch.jit.script(net) if scripted else net
    before = [each.training for each in model.modules()], [x.clone() for x in model.state_dict().values()]
    found = on(log, ModelPolicy(model, outputs="logits"))
    with pytest.raises(ValueError, match="Say what they are"):
        on(log, model)
    assert [each.training for each in model.modules()] == before[0]
    assert all(map(torch.equal, model.state_dict().values(), before[1]))
    logits = net.eval()(torch.tensor(log.steps.observations)).detach().numpy()
    np.testing.assert_allclose(found, softmax(logits, axis=1), atol=1e-6)
    for policy in (nn.Sequential(net, nn.Softmax(-1)), lambda seen: net(torch.as_tensor(seen)).softmax(-1)):
        np.testing.assert_allclose(on(log, policy), found, atol=1e-6)
    np.testing.assert_allclose(on(log, nn.Sequential(net, nn.Softmax(-1)).bfloat16()), found, atol=0.02)


def test_other_forms_of_an_answer(log):
    assert on(log, lambda seen: (np.ones(len(seen), int), None))[:, 1].all()
    np.testing.assert_allclose(
        on(log, lambda seen: np.tile(np.float16([0.3, 0.7]), (len(seen), 1)))[0], [0.3, 0.7], atol=1e-3
    )
    assert on(log, ModelPolicy(lambda seen: np.ones((len(seen), 1)), "logits"))[0, 1] == expit(1)
    with pytest.raises(ValueError, match="Say what they are"):
        on(log, lambda seen: np.full((len(seen), 1), 0.3))


@pytest.mark.parametrize(("name", "task"), [("PPO", "NoisyObs"), ("DQN", "NoisyObs"), ("SAC", "WardDose")])
def test_stable_baselines3_models_act_as_they_predict(name, task):
    baselines, env = pytest.importorskip("stable_baselines3"), gym.make(f"ProxRL/{task}-v0")
    model = getattr(baselines, name)("MlpPolicy", env, seed=0, **({} if name == "PPO" else {"buffer_size": 10}))
    model.policy.set_training_mode(True)
    value = policy_value(env, model, n_episodes=200)
    assert model.policy.training
    assert value == policy_value(env, lambda seen: model.predict(seen, deterministic=True), n_episodes=200)
    if name == "PPO":
        np.testing.assert_allclose(on(collect(env, 9), ModelPolicy(model, stochastic=True)), 0.5, atol=0.05)


def test_the_command_takes_them_by_name(proxrl, tmp_path):
    TABLE.to_csv("log.csv", index=False)
    (tmp_path / "framed.py").write_text(
        "def rule(frame):\n    return frame.ward.map({'east': 'wait', 'west': 'treat'})\n"
    )
    assert "framed:rule" in proxrl("evaluate log.csv --policy framed:rule")
