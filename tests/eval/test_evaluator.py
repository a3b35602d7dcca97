"""The evaluators inside real training runs."""

import subprocess
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import AlgorithmPolicy, FrameStackPolicy, History, TransformerPolicy, collect, policy_value
from proxrl_eval import (
    ExactEvaluator,
    MarginalProximalDR,
    MeanReward,
    PriorObservation,
    ProximalDR,
    ProximalEvaluator,
    ProxRLWarning,
)
from tests.helpers import always, assert_near, without_prior

d3rlpy, torch = pytest.importorskip("d3rlpy"), pytest.importorskip("torch")
QUIET = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
SMALL = d3rlpy.models.VectorEncoderFactory([16])


def train(config, buffer, evaluators=None, epochs=2):
    d3rlpy.seed(0)
    algo = config.create()
    return algo, [m for _, m in algo.fit(buffer, 10 * epochs, 10, evaluators=evaluators, **QUIET)]


@pytest.mark.parametrize("name", ["DiscreteCQL", "DiscreteBCQ", "DQN", "DiscreteBC"])
@pytest.mark.parametrize("scaled", [False, True])
def test_scores_track_the_exact_value_and_leave_training_alone(noisy, log, name, scaled):
    def config():
        scaler = d3rlpy.preprocessing.StandardObservationScaler() if scaled else None
        return getattr(d3rlpy.algos, f"{name}Config")(observation_scaler=scaler, encoder_factory=SMALL)

    buffer, evaluator = log[:200].to_d3rlpy(), ProximalEvaluator(log)
    others = {"exact": ExactEvaluator(noisy), "paper": ProximalEvaluator(log, ProximalDR())}
    algo, scored = train(config(), buffer, evaluator.scorers() | others)
    assert [m["loss"] for m in scored] == [m["loss"] for m in train(config(), buffer)[1]]
    for metrics, checkpoint in zip(scored, evaluator.history, strict=True):
        assert_near(checkpoint.estimate, metrics["exact"], 0.18)
        assert (metrics["proximal_lower"], metrics["proximal_upper"]) == checkpoint.estimate.interval()
        assert metrics["proximal_improvement"] == pytest.approx(metrics["proximal"] - log.rewards.sum(1).mean())
    assert scored[-1]["exact"] == policy_value(noisy, algo.predict)


def test_the_best_checkpoint_comes_back(log, optim):
    evaluator = ProximalEvaluator(log, keep="lower")
    algo, _ = train(
        d3rlpy.algos.DQNConfig(learning_rate=0.3, encoder_factory=SMALL), log[:200].to_d3rlpy(), {"p": evaluator}, 6
    )
    lower = [checkpoint.estimate.interval()[0] for checkpoint in evaluator.history]
    algo.impl.modules.q_funcs[0]._fc.bias.data[1] += 1e6
    assert evaluator(algo) != evaluator.best.estimate.value
    evaluator.estimate(optim)  # a better policy that has no weights must not displace them
    best = evaluator.restore_best(algo)
    assert best.estimate.interval()[0] == max(lower)
    assert evaluator(algo) == best.estimate.value


def test_stochastic_targets_use_the_scaler(noisy, log):
    config = d3rlpy.algos.DiscreteSACConfig(observation_scaler=d3rlpy.preprocessing.StandardObservationScaler())
    algo, _ = train(config, log[:200].to_d3rlpy())
    seen = np.eye(3, dtype=np.float32)
    sampled = algo.sample_action(np.tile(seen, (4000, 1))).reshape(-1, 3).mean(0)
    assert AlgorithmPolicy(algo, stochastic=True)(seen)[:, 1] == pytest.approx(sampled, abs=4 * 0.5 / np.sqrt(4000))
    assert AlgorithmPolicy(algo, epsilon=0.2)(seen) == pytest.approx(0.8 * np.eye(2)[algo.predict(seen)] + 0.1)
    for acting in ({"stochastic": True}, {"epsilon": 0.3}):
        assert_near(ProximalEvaluator(log, **acting).estimate(algo), ExactEvaluator(noisy, **acting)(algo), 0.2)


def test_each_warning_is_shown_once(log):
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        train(d3rlpy.algos.DQNConfig(), log[:60].to_d3rlpy(), ProximalEvaluator(log[:60]).scorers(), epochs=3)
    assert [w.filename for w in shown if w.category is ProxRLWarning and "few_episodes" in str(w.message)] == [__file__]


def test_frame_stacking_is_noticed(noisy, log):
    evaluator = ProximalEvaluator(log)
    evaluators = {"p": evaluator, "exact": ExactEvaluator(noisy)}
    algo, metrics = train(d3rlpy.algos.DiscreteCQLConfig(), log[:200].to_d3rlpy(frames=2), evaluators)
    assert evaluator.history[-1].estimate.reduction == PriorObservation(2)
    assert metrics[-1]["exact"] == policy_value(noisy, FrameStackPolicy(algo, 2))
    assert_near(evaluator.history[-1].estimate, metrics[-1]["exact"], 0.25)
    with pytest.raises(ValueError, match="FrameStackPolicy"):
        policy_value(noisy, algo)


@dataclass
class Joining(d3rlpy.models.EncoderFactory):
    """One layer over the parts of a tuple."""

    def create(self, shapes):
        class Encoder(torch.nn.Linear):
            def forward(self, parts):
                return super().forward(torch.cat([part.flatten(1) for part in parts], 1))

        return Encoder(3, 8)

    @staticmethod
    def get_type():
        return "joining"


def test_an_algorithm_and_episodes_with_tuple_observations(noisy, log):
    def parts(rows):
        return [rows[:, :1], rows[:, 1:, None]]

    episodes = [replace(each, observations=parts(each.observations)) for each in log[:2000].to_d3rlpy().episodes]
    buffer, evaluator = d3rlpy.dataset.create_infinite_replay_buffer(episodes), ProximalEvaluator(episodes)
    config = d3rlpy.algos.DiscreteBCConfig(encoder_factory=Joining(), learning_rate=0.1)
    algo, metrics = train(config, buffer, {"p": evaluator, "exact": ExactEvaluator(noisy)})
    chosen = algo.predict(parts(np.eye(3, dtype=np.float32)))
    assert len(set(chosen)) == 2
    assert metrics[-1]["exact"] == policy_value(noisy, lambda seen: seen @ chosen)
    assert metrics[-1]["p"] == evaluator(lambda seen: seen @ chosen)
    assert AlgorithmPolicy(algo, stochastic=True)(np.eye(3)).argmax(1).tolist() == chosen.tolist()
    with pytest.raises(ValueError, match="3 columns in all"):
        AlgorithmPolicy(algo)(np.eye(4))
    with pytest.raises(ValueError, match="each part of a tuple"):
        FrameStackPolicy(algo, 2)


@pytest.mark.parametrize(("context_size", "frames"), [(2, 1), (4, 2)])
def test_a_decision_transformer(context_size, frames):
    env = gym.make("ProxRL/NoisyObs-v0", private_noise=0.2)
    data = collect(env, 5000)
    evaluator = ProximalEvaluator(data, target_return=9, frames=frames)
    d3rlpy.seed(0)
    algo = d3rlpy.algos.DiscreteDecisionTransformerConfig(
        context_size=context_size, num_layers=1, num_heads=2, batch_size=8, encoder_factory=SMALL,
        reward_scaler=d3rlpy.preprocessing.MultiplyRewardScaler(0.5),
    ).create()  # fmt: skip
    algo.fit(data[:200].to_d3rlpy(frames), 10, 5, callback=evaluator.callback(every=5), **QUIET)
    policy = TransformerPolicy(algo, 9)
    if frames > 1:
        with pytest.raises(ValueError, match="frames=k"):
            policy_value(env, policy)
        policy = FrameStackPolicy(policy, frames)
    assert len(evaluator.history) == 2
    assert_near(evaluator.history[-1].estimate, policy_value(env, policy), 0.55)

    logits, episode = [], data[:1]
    wrapper = algo.as_stateful_wrapper(
        9, lambda output: logits.append(output) or int(episode.actions[0, len(logits) - 1])
    )
    buffer = episode.to_d3rlpy(frames)
    stacks = buffer.trajectory_slicer(buffer.episodes[0], 2, 3).observations.astype(np.float32)
    for t in range(3):
        wrapper.predict(stacks[t], episode.rewards[0, t - 1] if t else 0.0)
        history = History(episode.observations[:, : t + 1], episode.actions[:, :t], episode.rewards[:, :t], t)
        assert policy.act(history)[0] == pytest.approx(np.exp(logits[t]) / np.exp(logits[t]).sum(), abs=1e-5)


def of_doses():
    (algo := d3rlpy.algos.SACConfig().create()).create_impl((3,), 1)
    return algo


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: ProximalEvaluator(log)(d3rlpy.algos.DQNConfig().create()), "not built"),
        (lambda log: ProximalEvaluator(log)(of_doses()), "continuous"),
        (lambda log: ProximalEvaluator(log[:3]), "too few"),
        (lambda log: ProximalEvaluator(log, target_return=5), "no private view"),
        (lambda log: ProximalEvaluator(without_prior(log), frames=2), "prior step"),
        (lambda log: ProximalEvaluator(log, MarginalProximalDR(), gamma=0.9), "to the estimator"),
        (lambda log: ProximalEvaluator(log, MeanReward), "instance"),
        (lambda log: ProximalEvaluator(log, MarginalProximalDR(), frames=2), "PriorObservation"),
        (lambda log: ProximalEvaluator(log, epsilon=0.1)(always(0)), "algorithm itself"),
    ],
)
def test_refusals(log, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(log)


def test_the_number_of_episodes_applies_to_a_monte_carlo_truth_only(noisy, optim):
    sizes = set()

    def never(observations):
        sizes.add(len(observations))
        return np.zeros(len(observations), int)

    env = gym.make("ProxRL/PointTreatment-v0")
    value = ExactEvaluator(env, n_episodes=5000)(never)
    assert max(sizes) == 5000
    assert value == pytest.approx(policy_value(env, never), abs=0.2)
    assert ExactEvaluator(noisy, n_episodes=2)(optim) == policy_value(noisy, optim)
    with pytest.raises(ValueError, match="n_episodes must be"):
        ExactEvaluator(env, n_episodes=1)


def test_the_demo(tmp_path):
    demo = Path(__file__).parents[2] / "examples" / "demo.py"
    command = [sys.executable, demo, "--episodes", "500", "--epochs", "2", "--steps", "5", "--fqe-steps", "5"]
    command += ["--effort", "0.02"]
    assert subprocess.check_output(command, cwd=tmp_path, text=True).count("Its true value is") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["demo.png"]
