"""What every learner gets from the one recursion: a transpose, Q-values, and several outcomes in one pass."""

import numpy as np
import pytest

from proxrl_envs import collect
from proxrl_envs.policies.support import Support
from proxrl_eval import Belief, Factored, Kernel, Linear, MarginalProximalDR, Problem, SharedEmission, Tabular, Target
from proxrl_eval.bridges.recursion import Sum, backward, forward
from proxrl_eval.bridges.transitions import TableOperator
from tests.eval.bridges.belief.models import Clinic, fitted, treat
from tests.eval.bridges.emission.test_learner import clinic
from tests.eval.bridges.factored.models import Plant
from tests.eval.streaming.logs import logged, sharded, soft
from tests.helpers import always, changed, two_state_env

LOGS = {
    "tables": (Tabular(), lambda: logged("NoisyObs", 1000)),
    "kernel": (Kernel(), lambda: logged("Sepsis", 300)),
    "linear": (Linear(), lambda: logged("Ward", 500)),
    "belief": (Belief(), lambda: Clinic(discharges=True).log(500, True)),
    "classes": (SharedEmission(), lambda: clinic(600)),
    "factored": (Factored(), lambda: Plant().log(500)),
}


def further(steps):
    return np.column_stack([steps.actions == 1, 3 * steps.rewards - (steps.actions == 1)])


def by_outcome(learner, source, n_actions):
    problem = Problem.of_any(MarginalProximalDR(gamma=0.9), source)
    sample = problem.sample(np.arange(len(source)) % 5, 1, True, further)
    found = learner.marginal(sample).evaluate(Target.of(soft(n_actions), n_actions), [Sum(each) for each in range(3)])
    return [scores.forms for scores in found]


@pytest.mark.parametrize("case", LOGS)
def test_several_outcomes_share_their_weights_and_add_up(case):
    learner, data = LOGS[case][0], LOGS[case][1]()
    reward, treated, mixed = by_outcome(learner, data, data.n_actions)
    # The factored model splits each outcome in the way that suits it, and only the weighting form is linear there.
    for form in ["is"] if case == "factored" else reward:
        np.testing.assert_allclose(mixed[form], 3 * reward[form] - treated[form], atol=2e-3)
    assert 0 < treated["dr"].mean() < data.steps.longest


@pytest.mark.parametrize("case", ["tables", "linear"])
def test_a_further_outcome_is_valued_as_a_reward_would_be(case):
    learner, data = LOGS[case][0], LOGS[case][1]()
    data = changed(data, private=data.steps.observations[::-1] + data.steps.observations, final_private=None)
    paid = changed(data, rewards=further(data.steps)[:, 0])
    alone, beside = (by_outcome(learner, each, data.n_actions)[place] for each, place in ((paid, 0), (data, 1)))
    np.testing.assert_allclose(beside["dr"], alone["dr"], atol=1e-8)


@pytest.mark.parametrize("case", ["tables", "linear", "belief"])
def test_several_outcomes_stream(case, tmp_path):
    learner, data = LOGS[case][0], LOGS[case][1]()
    streamed, held = (by_outcome(learner, each, data.n_actions) for each in (sharded(data, tmp_path), data))
    np.testing.assert_allclose([each["dr"] for each in streamed], [each["dr"] for each in held], atol=0.02)


def operator_of(fit, target):
    """One fold's, or all folds', with its first visits."""
    bridges = fit.evaluate.__self__
    if hasattr(bridges, "tables"):
        fold = bridges.tables.folds[0]
        return TableOperator(bridges.tables.rows, fold, bridges.tables.ask(target)), fold.starts
    found = bridges.forward(target)
    return found.operator, found.visits[0]


@pytest.mark.parametrize("case", ["tables", "kernel", "belief"])
def test_the_push_is_the_transpose_of_the_backup(case):
    learner, data = LOGS[case][0], LOGS[case][1]()
    fit = MarginalProximalDR(bridges=learner).fit(data).bridges(1)
    operator, starts = operator_of(fit, Target.of(soft(data.n_actions), data.n_actions))
    visits, following = np.random.default_rng(0).random((2, *starts.shape))
    added = np.subtract(*(operator.values(0, operator.backup(0, each, 0)) for each in (following, 0 * following)))
    assert np.vdot(operator.push(0, operator.weights(0, visits)), following) == pytest.approx(np.vdot(visits, added))


def test_q_values_are_those_of_dynamic_programming():
    env = two_state_env(observation=np.eye(2))
    model = env.scenario.model
    result = MarginalProximalDR(bridges=Tabular(), gamma=0.9).fit(changed(collect(env, 30_000), context=(0, 1)))
    operator, starts = operator_of(result.bridges(1), Target.of(always(1), 2))
    state, exact = operator.rows.sample.cells.values.argmax(1), np.zeros((2, 2))
    assert len(list(forward(operator, starts, 0.9, 3))) == 3
    for backup in backward(operator, starts, 0.9, 3):
        exact = model.reward - result.problem.offset + 0.9 * (model.transition @ exact[:, 1]).reshape(2, 2)
        np.testing.assert_allclose(sum(regression for regression, _ in backup.q), exact[state], atol=0.1)


def test_the_belief_gives_q_values_for_episodes_that_it_has_not_seen():
    """At the last step, treating gains 0.5 plus 0.3 times the severity, which the private view reads."""
    bridges, new = fitted(True).bridges(1).evaluate.__self__, Clinic().log(2000, True, seed=5)
    sample = bridges.batches.sample.sample._encoder.transform(new, np.zeros(2000))
    q = bridges.q_values(Target.of(treat, 2), sample)
    last, first = new.steps.last, new.steps.first
    slope, level = np.polyfit(new.steps.private[last, 0], q[last, 1] - q[last, 0], 1)
    assert (level, slope) == pytest.approx((0.5, 0.3 / 1.36), abs=0.1)
    worth = q[first, 1].mean() + 4 * fitted(True).problem.offset
    assert worth == pytest.approx(Clinic().value(lambda seen: 1), abs=0.4)


def test_a_fitted_map_does_to_an_episode_what_it_did_in_the_sample():
    bridges, data = fitted(True).bridges(1).evaluate.__self__, Clinic().log(private=True)
    whole, sample = bridges.batches.sample.rows.blocks, bridges.batches.sample.sample
    some = sample._encoder.transform(data[[7, 3]], sample.fold[[7, 3]])
    expected = whole.features[whole.place[data.steps.rows_of(np.array([7, 3]))]]
    np.testing.assert_allclose(bridges.encoder.model.transform(some).features, expected, atol=1e-3)


def test_a_support_is_as_narrow_as_the_policy_allows():
    table = np.array([[0, 0.25, 0, 0.75], [0, 0, 1, 0], [0, 0, 0, 0]])
    for rows, width in (table, 2), (table[1:], 1), (np.full((2, 4), 0.25), 4):
        support = Support.of(rows)
        assert support.actions.shape == (len(rows), width)
        np.testing.assert_array_equal(support.table(4), rows)
        np.testing.assert_array_equal(support.chance_of(np.full(len(rows), 3)), rows[:, 3])
        np.testing.assert_allclose(support.mean(np.tile(np.arange(4), (len(rows), 1))), rows @ np.arange(4))
