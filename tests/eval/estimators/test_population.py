"""Limits, on exact moments: no sampling error hides a bias here."""

from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from proxrl_envs import FrameStackPolicy, Trajectories, policy_value, target_policy
from proxrl_envs.policies.target import Target
from proxrl_eval import (
    Linear,
    MarginalProximalDR,
    NoProxy,
    Options,
    PreviousStep,
    PriorObservation,
    Problem,
    ProximalDR,
    Tabular,
    TabularMDP,
    TwoViews,
)
from proxrl_eval.bridges.canonical.solver import CanonicalSolver
from proxrl_eval.decisions import Record
from proxrl_eval.estimators.passes import backward, forward
from proxrl_eval.roles.cells import Cells
from proxrl_eval.roles.stages import on_stages, stages_of
from tests.helpers import ByStep, Grudge, changed, changes_frames, soft, two_state_env
from tests.population import ExactStep, population

ENVS = {
    "past": two_state_env(),
    "views": two_state_env(private=True),
    "seen": two_state_env(observation=np.eye(2)),
    "noisy": gym.make("ProxRL/NoisyObs-v0"),
}
STACKED = FrameStackPolicy(changes_frames, 2)
OPTIM = target_policy(ENVS["noisy"], "optim")
WINDOWED = [
    ("past", PreviousStep(), soft),
    ("past", PreviousStep(), ByStep((1, 0, 1))),
    ("past", PreviousStep(observation_only=True), soft),
    ("noisy", PreviousStep(), OPTIM),
    ("past", PriorObservation(2), soft),
    ("past", PriorObservation(2), STACKED),
    ("views", TwoViews(), soft),
    ("views", TwoViews(), STACKED),
    ("seen", NoProxy(), soft),
]


@cache
def listed(name):
    return population(ENVS[name])


def sequential_limits(name, reduction, policy, gamma=1.0, spoil=None):
    data, p = listed(name)
    cells = Cells.of(data.steps, reduction.proxies(data), reduction.allows.window or 1)
    stages = stages_of(cells, 3)
    solvers = [ExactStep(cells, stage, p, spoil) for stage in stages]
    passes = forward(stages, solvers, on_stages(Target.of(policy, 2), cells, stages), False, np.zeros(len(p)), 1)
    return {form: p @ scores for form, scores in backward(stages, solvers, passes, gamma).items()}


def on_exact_moments(bridges, p, target):
    """The scores of the same recursion, refitted as if on a trillion episodes."""
    rows, basis, fold = bridges.tables.rows, bridges.basis, bridges.tables.folds[0]
    cells, weight, solvers = rows.sample.cells, 1e12 * np.repeat(p, 3), []
    for censoring in [1, cells.censoring][: len(fold.solvers[0])]:
        counts = np.bincount(rows.of_step, weight * censoring)
        smooth = basis.regression.smoother(cells.table(rows.pair, counts))
        correction = bridges.instruments and bridges.instruments.correction(counts, counts)
        solvers.append(CanonicalSolver(rows.pair, counts, smooth, correction))
    rewards = np.bincount(rows.of_step, weight * cells.steps.rewards)
    starts = np.bincount(cells.cell[::3], weight[::3], cells.size)
    exact = replace(bridges.tables, folds=[fold._replace(solvers=[solvers], outcomes=[[rewards]], starts=starts)])
    return exact.scores(exact.ask(target))[0][0]


@pytest.mark.parametrize("gamma", [1.0, 0.7])
@pytest.mark.parametrize(("name", "reduction", "policy"), [*WINDOWED, ("views", TwoViews(), Grudge())])
def test_each_sequential_score_is_unbiased(name, reduction, policy, gamma):
    truth = policy_value(ENVS[name], policy, gamma)
    assert sequential_limits(name, reduction, policy, gamma) == pytest.approx(dict.fromkeys(["dr", "is", "reg"], truth))


@pytest.mark.parametrize("final", [True, False])
@pytest.mark.parametrize(("name", "reduction", "policy"), WINDOWED)
def test_each_marginal_score_is_unbiased(name, reduction, policy, final):
    (data, p), target = listed(name), Target.of(policy, 2)
    steps = data.steps if final else replace(data.steps, final_observations=None)
    problem = Problem.of(Options(gamma=0.7), Trajectories.from_steps(steps), reduction)
    sample = problem.sample(np.zeros(len(p), int), reduction.allows.window or target.reads.window, stationary=True)
    scores = on_exact_moments(Tabular().bridges(sample, Record()), p, target)
    limits = [p @ form for form in scores.forms.values()]
    assert limits == pytest.approx([policy_value(ENVS[name], policy, 0.7)] * 3, abs=1e-4)


@pytest.mark.parametrize("kind", [MarginalProximalDR, ProximalDR])
@pytest.mark.parametrize("bridges", [Tabular(), Linear()])
def test_the_population_as_weighted_episodes_gives_the_truth(kind, bridges):
    """Each trajectory stands many times, and has its probability as its weight."""
    data, p = listed("past")
    copies = np.tile(np.arange(len(p)), 30)
    weighted = changed(data[copies], weights=p[copies], clusters=np.arange(30).repeat(len(p)))
    result = kind(bridges=bridges).fit(weighted).estimate(soft)
    assert result.value == pytest.approx(policy_value(ENVS["past"], soft), abs=0.01)


@pytest.mark.parametrize(("spoil", "broken"), [("q", "is"), ("h", "reg")])
def test_double_robustness(spoil, broken):
    limits = sequential_limits("noisy", PreviousStep(), OPTIM, spoil=spoil)
    assert limits["dr"] == pytest.approx(6.82228)
    assert abs(limits[broken] - 6.82228) > 0.5


def test_two_wrong_bridges_are_wrong():
    assert abs(sequential_limits("noisy", PreviousStep(), OPTIM, spoil="both")["dr"] - 6.82228) > 0.5


def test_the_papers_own_proxies_are_biased():
    limit = sequential_limits("past", PriorObservation(2, paper=True), STACKED)["dr"]
    assert abs(limit - policy_value(ENVS["past"], STACKED)) > 0.05
    assert abs(sequential_limits("noisy", PreviousStep(observation_only=True), OPTIM)["dr"] - 6.82228) > 0.01


@pytest.mark.parametrize(("name", "bias"), [("easy", -0.152), ("hard", -2.762), ("optim", -4.178)])
def test_the_bias_of_the_tabular_mdp(name, bias):
    (data, p), policy = listed("noisy"), target_policy(ENVS["noisy"], name)
    scores = on_exact_moments(TabularMDP().fit(data).bridges, p, Target.of(policy, 2))
    assert p @ scores.forms["dr"] - policy_value(ENVS["noisy"], policy) == pytest.approx(bias, abs=5e-4)
