"""Every documented warning is raised on a log that deserves it, and not on a sound one."""

from functools import cache
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import FrameStackPolicy, Trajectories, collect, target_policy
from proxrl_eval import (
    VMM,
    Belief,
    Kernel,
    Linear,
    MarginalProximalDR,
    MeanReward,
    MedianVMM,
    NoProxy,
    PriorObservation,
    ProximalDR,
    SharedEmission,
    Tabular,
    TabularMDP,
    Twin,
)
from proxrl_eval.benchmark import FQE
from tests.eval.bridges.emission.test_learner import clinic
from tests.eval.estimators import logs
from tests.eval.roles.test_assumptions import FaultyWard
from tests.eval.roles.test_assumptions import logged as faulty
from tests.eval.screening.studies import two_readings, weighed
from tests.eval.twin import twins
from tests.helpers import always, changed, changes_frames, codes, two_state_env
from tests.interface import documented_codes, run

DOCUMENTED = documented_codes(Path(__file__).parents[2])
FIRST, SECOND = always(0), always(1)


def optim(observations):
    """NoisyObs's best policy."""
    return observations[:, 1].astype(int)


@cache
def logged(name="NoisyObs", n=10_000, **options):
    return collect(gym.make(f"ProxRL/{name}-v0", **options), n, seed=1 if name == "NoisyObs" else 0)


def warned(estimator, data, policy=optim):
    result = estimator.fit(data).estimate(policy)
    return codes(result) | codes(result.improvement())


def rebuilt(observations=None, **options):
    """The sound log without its prior step."""
    log = logged()
    return Trajectories(log.observations if observations is None else observations, log.actions, log.rewards, **options)


def blind():
    return rebuilt(np.ones((10_000, 3)), prior_observations=np.ones(10_000))


def second_action_at(rate):
    return collect(gym.make("ProxRL/NoisyObs-v0"), 10_000, policy=np.tile([1 - rate, rate], (3, 1)))


def a_private_view_that_merges_two_states():
    data = logged(private_noise=0.1)
    return changed(data, private=data.steps.private[:, 1:2], final_private=None)


def with_context(columns):
    return rebuilt(np.dstack([logged().observations, columns]), context=range(3, 3 + columns.shape[2]))


def six_continuous_contexts():
    return with_context(np.random.default_rng(0).random((10_000, 1, 6)).repeat(4, 1))[:3000]


def the_step_as_context():
    return with_context(np.tile(np.arange(4)[:, None], (10_000, 1, 1)))


def a_large_last_reward():
    return changed(logged(), rewards=(logged().rewards * [0, 0, 1]).ravel())


def a_small_distant_reward():
    rng = np.random.default_rng(0)
    actions, rewards = rng.integers(2, size=(3000, 30)), rng.standard_normal((3000, 30))
    rewards[:, -1] += 0.5 * actions[:, -1]
    return Trajectories(rng.integers(2, size=(3000, 30)), actions, rewards, context=[0])


def a_rare_action():
    """The second action is taken 4 times in 1,000 one-step episodes, so each carries a quarter of the weight."""
    actions = (np.arange(1000) % 250 == 0).astype(int)[:, None]
    return Trajectories(0 * actions, actions, np.random.default_rng(0).random((1000, 1)), context=[0])


def wide(columns):
    """300 one-step episodes."""
    rng = np.random.default_rng(0)
    seen, actions = rng.standard_normal((300, 1, columns)), rng.integers(2, size=(300, 1))
    return Trajectories(seen, actions, rng.standard_normal((300, 1)), context=range(columns))


def a_state_that_runs_away():
    """The second action multiplies the state by 1.5, and the first halves it."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(500, 3))
    states = rng.normal(2, 1, (500, 1)) * np.cumprod(np.column_stack([np.ones(500), 0.5 + actions[:, :2]]), 1)
    return Trajectories(states[..., None], actions, states, context=[0])


def high_rewards():
    """One early termination keeps the rewards from being centred, so a large penalty pulls values below them."""
    log = logged()[:500]
    lengths = [2] + [3] * 499
    return Trajectories(
        log.observations, log.actions, log.rewards + 20, lengths=lengths, prior_observations=log.prior_observations
    )


def one_episode_reaches_the_horizon():
    return rebuilt(lengths=[3] + [2] * 9999, terminated=[False] * 10_000)


def sepsis_with_one_action():
    return collect(gym.make("ProxRL/Sepsis-v0"), 1000, policy=FIRST)


def on_sepsis(estimator, n, policy):
    return warned(estimator, logged("Sepsis", n), target_policy(gym.make("ProxRL/Sepsis-v0"), policy))


def from_a_policy_column(column):
    data = logged()[:2000]
    seen = data.steps.observations.argmax(1)
    rows = np.column_stack(
        [data.steps.episode, data.steps.step, seen, data.steps.actions, data.steps.rewards, seen % 2]
    )
    np.savetxt("log.csv", rows, "%d", ",", header="episode,step,seen,action,reward,rule", comments="")
    found = run(f"evaluate log.csv --policy-column {column}" + " --ignore rule" * (column != "rule"))
    return {warning["code"] for warning in found["warnings"]}


def fqe_after_one_step():
    pytest.importorskip("d3rlpy")
    return warned(FQE(n_steps=1), logged(n=300))


MARGINAL, SEQUENTIAL, POOLED = MarginalProximalDR(), ProximalDR(), MarginalProximalDR(stationary=True)
BOTH = (MARGINAL, SEQUENTIAL)
BELIEF, LINEAR = MarginalProximalDR(bridges=Belief()), MarginalProximalDR(bridges=Linear())
STACKED = FrameStackPolicy(changes_frames, 2)
CRUSHED = MedianVMM(alpha_q=[1], lambda_q=[1e6], alpha_h=[1], lambda_h=[1e6, 1e7])

# For each code, cases that must all raise it. Each gives the codes of one or more estimates.
DESERVED = {
    "weak_proxies": lambda: [
        warned(e, data, p) for e in BOTH for data, p in [(logged(noise=2 / 3), optim), (blind(), FIRST)]
    ],
    "unresolved_confounding": lambda: [warned(MARGINAL, a_private_view_that_merges_two_states())],
    "coarse_context": lambda: [warned(MarginalProximalDR(bridges=Kernel()), six_continuous_contexts(), FIRST)],
    "no_first_step_proxy": lambda: [warned(MARGINAL, the_step_as_context(), FIRST)],
    "hidden_state": lambda: [
        warned(MarginalProximalDR(reduction=NoProxy()), logged()),
        warned(MarginalProximalDR(reduction=NoProxy()), logged("Ward", 300, private=False), FIRST),
    ],
    "proxy_was_read": lambda: [warned(MARGINAL, faulty(FaultyWard(read=[0, 1]), 500), FIRST)],
    "error_carries_over": lambda: [warned(MARGINAL, faulty(FaultyWard(carry=0.7, private=False), 500), FIRST)],
    "roles_swapped": lambda: [warned(MARGINAL, two_readings(steps=3, swapped=True), FIRST)],
    "outcome_given_away": lambda: [warned(MARGINAL, weighed(context="*"), FIRST)],
    "extrapolation": lambda: [
        warned(MARGINAL, logged("NoisyCartPole", 300), target_policy(gym.make("ProxRL/NoisyCartPole-v0"), "by-angle"))
    ],
    "biased_reduction": lambda: [warned(ProximalDR(reduction=PriorObservation(2, paper=True)), logged(), STACKED)],
    "emission_varies": lambda: [warned(MarginalProximalDR(bridges=SharedEmission()), clinic(drift=0.3), FIRST)],
    "too_many_columns": lambda: [warned(BELIEF, wide(110), FIRST)],
    "unstable_values": lambda: [warned(MarginalProximalDR(horizon=40), a_state_that_runs_away(), SECOND)],
    "unsupported_actions": lambda: [warned(e, second_action_at(rate), SECOND) for e in BOTH for rate in (0, 0.001)],
    "sparse_tables": lambda: [on_sepsis(e, 3000, "mdp-greedy") for e in (ProximalDR(bridges=Tabular()), TabularMDP())],
    "smoothing_bias": lambda: [warned(MarginalProximalDR(bridges=Kernel()), sepsis_with_one_action(), always(7))],
    "penalty_bias": lambda: [warned(ProximalDR(solver=VMM(n_critics=4)), logged())],
    "low_effective_sample": lambda: [warned(SEQUENTIAL, logged(n=1000, horizon=40))],
    "extreme_weight": lambda: [warned(e, a_rare_action(), SECOND) for e in BOTH],
    "few_episodes": lambda: [warned(e, logged(n=299)) for e in BOTH],
    "few_clusters": lambda: [warned(MeanReward(), rebuilt(clusters=np.arange(10_000) % 19))],
    "shared_fit": lambda: [
        codes(MarginalProximalDR().fit(logged("GaussianObs", 1000)).estimate(FIRST, where=lambda x: x[:, 0] > 1))
    ],
    "forms_disagree": lambda: [warned(ProximalDR(solver=VMM(lambda_q=1, lambda_h=1)), logged())],
    "steps_differ": lambda: [warned(POOLED, a_large_last_reward()), warned(POOLED, a_small_distant_reward(), SECOND)],
    "long_horizon": lambda: [warned(MARGINAL, one_episode_reaches_the_horizon(), FIRST)],
    "not_converged": lambda: [fqe_after_one_step()],
    "out_of_range": lambda: [warned(ProximalDR(solver=VMM(lambda_q=1e6, lambda_h=1e6)), high_rewards())],
    "no_estimate_in_range": lambda: [warned(ProximalDR(solver=CRUSHED), high_rewards())],
    "cut_off_episodes": lambda: [warned(e, one_episode_reaches_the_horizon(), FIRST) for e in (MARGINAL, MeanReward())],
    "imbalance": lambda: [warned(MARGINAL, logs.finely_striped(), SECOND)],
    "rough_belief": lambda: [warned(MARGINAL, logs.mountain_car(), logs.with_the_slope(0.5))],
    "curved_confounding": lambda: [warned(MARGINAL, logs.signs_of_a_level(), SECOND)],
    "nonlinear_values": lambda: [warned(LINEAR, logged("Ward", 5000), FIRST)],
    "missing_context": lambda: [warned(e, logs.a_blank_confounder("indicate"), FIRST) for e in BOTH],
    "missing_proxies": lambda: [
        warned(LINEAR, logs.read(logs.blanked(logs.visits(), logs.READINGS, 0.2), missing="impute"), FIRST)
    ],
    "propensities_disagree": lambda: [warned(LINEAR, logs.banded(recorded=True), SECOND)],
    "inconsistent_proposals": lambda: [from_a_policy_column("action")],
    "poor_twin": lambda: [warned(Twin(classes=1, effort=0.02), twins.clinic(), FIRST)],
    "beyond_the_log": lambda: [warned(twins.ROUGH, changed(twins.clinic(), n_actions=3), always(2))],
    "unrelated_proxies": lambda: [warned(twins.ROUGH, Trajectories.from_table(twins.visits(strength=0)), FIRST)],
    "poor_imitation": lambda: [beside_a_twin("--policy-column coin")],
    "twin_disagrees": lambda: [beside_a_twin("--always treat --ignore coin --estimator Ordinary")],
}


def beside_a_twin(flags):
    table = twins.visits()
    table.assign(coin=np.random.default_rng(0).choice(["treat", "wait"], len(table))).to_csv("log.csv", index=False)
    with mock.patch.object(Twin, "fit", return_value=twins.clinic_twin()):
        found = run(f"evaluate log.csv {flags} --twin")
    return {warning["code"] for warning in found["warnings"] + found["twin"]["warnings"]}


def near_the_sepsis_log():
    model = gym.make("ProxRL/Sepsis-v0").unwrapped.scenario.model
    return warned(MARGINAL, logged("Sepsis"), lambda o: model.logging[model.observation.read(o)])


# The nearest sound neighbours of the cases above, so that every rule is reached and stays silent.
SOUND = {
    "marginal": lambda: warned(MARGINAL, logged()),
    "sequential": lambda: warned(SEQUENTIAL, logged()),
    "enough episodes for the columns": lambda: warned(BELIEF, wide(5), FIRST),
    "linear outcomes": lambda: warned(LINEAR, logs.read(logs.visits().drop(columns="lab_2")), FIRST),
    "drop-out that leaves enough": lambda: warned(MARGINAL, logs.cohort()[1], FIRST),
    "tables": lambda: warned(TabularMDP(), logged()),
    "300 episodes": lambda: warned(TabularMDP(), logged(n=300), FIRST),
    "pooled, with no prior step": lambda: warned(POOLED, rebuilt()),
    "a whole private view": lambda: warned(MARGINAL, logged(private_noise=0.1)),
    "one binary context": lambda: warned(
        MARGINAL, with_context(np.tile(np.arange(10_000)[:, None, None] % 2, (1, 4, 1))), FIRST
    ),
    "no hidden state": lambda: warned(MarginalProximalDR(reduction=NoProxy()), logged(noise=0), FIRST),
    "a window of two": lambda: warned(
        MarginalProximalDR(reduction=PriorObservation(2)), collect(two_state_env(), 40_000), STACKED
    ),
    "a critic for each observation and action": lambda: warned(ProximalDR(solver=VMM(n_critics=6)), logged()),
    "the median of mild penalties": lambda: warned(
        ProximalDR(solver=MedianVMM(alpha_q=[0.01], lambda_q=[1e-4], alpha_h=[0.01], lambda_h=[1e-4])), logged()
    ),
    "smoothing near the log": near_the_sepsis_log,
    "proposals that follow the observation": lambda: from_a_policy_column("rule"),
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_documented_code_has_a_case():
    assert sorted(DESERVED) == sorted(DOCUMENTED)


@pytest.mark.parametrize("code", DESERVED)
def test_a_log_that_deserves_a_warning_gets_it(code):
    raised = DESERVED[code]()
    assert raised
    assert all(code in each for each in raised), raised


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_log_gets_no_warning(case):
    assert SOUND[case]() == set()
