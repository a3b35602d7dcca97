"""The estimators against slow transcriptions of their formulas, one step at a time."""

import numpy as np
import pytest

from proxrl_envs import collect
from proxrl_eval import Kernel, MarginalProximalDR, MeanReward, NoProxy, ProximalDR, TabularMDP
from proxrl_eval.decisions import Record
from proxrl_eval.roles.cells import Cells
from tests.helpers import changed, soft, two_state_env

GAMMA, N, H = 0.9, 300, 3
LOG = collect(two_state_env(), N, seed=5)
# The estimators centre the rewards, so the formulas are compared on a log that is centred already.
MEAN = LOG.rewards.mean()
DATA = changed(LOG, rewards=LOG.steps.rewards - MEAN, prior_rewards=LOG.prior_rewards - MEAN)
OBS, ACT, REW = DATA.observations.argmax(2), DATA.actions, DATA.rewards
PI = soft(np.eye(2))
FOLD = np.random.default_rng(0).permutation(N) % 5


def previous(i, t):
    if t:
        return OBS[i, t - 1], ACT[i, t - 1], REW[i, t - 1]
    return DATA.prior_observations[i].argmax(), DATA.prior_actions[i], DATA.prior_rewards[i]


Z_VALUES = sorted({previous(i, t) for i in range(N) for t in range(H)})
Z = np.array([[Z_VALUES.index(previous(i, t)) for t in range(H)] for i in range(N)])


def table(steps, value):
    sums = np.zeros((2, 2))
    for i, t in steps:
        sums[OBS[i, t], ACT[i, t]] += value(i, t)
    return sums


def posterior_mean(counts, sums):
    """Prior: a flat intercept, an effect for each action, and one for each cell; all in noise units."""
    precision = np.linalg.inv(np.eye(4) + np.tile(np.eye(2), (2, 2)))
    precision -= np.outer(precision.sum(1), precision.sum(0)) / precision.sum()
    return np.linalg.solve(precision + np.diag(counts.ravel()), sums.ravel()).reshape(2, 2)


def inverse(steps, weight, action, caution=1):
    """The regularised inverse of E[Z W'] for one action."""
    cross, mass, squares = np.zeros((len(Z_VALUES), 2)), np.zeros((len(Z_VALUES), 2)), 0
    for i, t in steps:
        if ACT[i, t] == action:
            cross[Z[i, t], OBS[i, t]] += weight(i, t)
            mass[Z[i, t], OBS[i, t]] += abs(weight(i, t))
            squares += weight(i, t) ** 2
    z_white, w_white = (np.linalg.pinv(np.diag(np.sqrt(mass.sum(axis)))) for axis in (1, 0))
    left, s, right = np.linalg.svd(z_white @ cross @ w_white, full_matrices=False)
    effective = mass.sum() ** 2 / squares / caution
    inflation = min((mass.any(1).sum() - 1) / effective, 0.1)
    gain = s / (np.sqrt((s**2 - inflation) ** 2 + inflation**2) + 2 / effective)
    return w_white @ right.T @ np.diag(gain) @ left.T @ z_white


def outcome_bridge(steps, y):
    quality = posterior_mean(table(steps, lambda i, t: 1), table(steps, y))
    h = PI * quality
    for action in range(2):
        moments = np.zeros(len(Z_VALUES))
        for i, t in steps:
            if ACT[i, t] == action:
                moments[Z[i, t]] += PI[OBS[i, t], action] * (y(i, t) - quality[OBS[i, t], action])
        h[:, action] += inverse(steps, lambda i, t: 1, action) @ moments
    return quality, h


def marginal_fold(train, held):
    steps = [(i, t) for i in train for t in range(H)]
    values, bridges = [np.zeros(2)], []
    for _ in range(H):
        bridges.insert(0, outcome_bridge(steps, lambda i, t: REW[i, t] + GAMMA * values[0][OBS[i, t + 1]]))
        values.insert(0, bridges[0][1].sum(1))
    scores, visits = values[0][OBS[held, 0]], np.bincount(OBS[train, 0])
    for step, (quality, h) in enumerate(bridges):
        u = np.array([visits @ inverse(steps, lambda i, t: 1, action) for action in range(2)])
        covered = table(steps, lambda i, t, u=u: u[ACT[i, t], Z[i, t]])
        v = posterior_mean(table(steps, lambda i, t: 1), PI * (visits[:, None] - covered))
        for k, i in enumerate(held):
            for t in range(H):
                o, a, y = OBS[i, t], ACT[i, t], REW[i, t] + GAMMA * values[step + 1][OBS[i, t + 1]]
                scores[k] += GAMMA**step * (u[a, Z[i, t]] * (PI[o, a] * y - h[o, a]) + v[o, a] * (y - quality[o, a]))
        visits = np.zeros(2)
        for i, t in steps:
            visits[OBS[i, t + 1]] += u[ACT[i, t], Z[i, t]] * PI[OBS[i, t], ACT[i, t]] + v[OBS[i, t], ACT[i, t]]
    return scores


def test_marginal():
    expected = np.zeros(N)
    for k in range(5):
        expected[k == FOLD] = marginal_fold(np.flatnonzero(k != FOLD), np.flatnonzero(k == FOLD))
    np.testing.assert_allclose(MarginalProximalDR(gamma=GAMMA).fit(DATA).estimate(soft).scores, expected, atol=1e-6)


def paper_scores(eta, q, h):
    """Equation psi_DR, and its two companions, from `eta[i, t]`, `q[i, t]` and `h[t][o, a]`."""
    scores = {"is": np.zeros(N), "reg": h[0].sum(1)[OBS[:, 0]], "dr": np.zeros(N)}
    for i in range(N):
        for t in range(H):
            o, a = OBS[i, t], ACT[i, t]
            scores["is"][i] += GAMMA**t * eta[i, t + 1] * REW[i, t]
            scores["dr"][i] += GAMMA**t * (
                eta[i, t + 1] * REW[i, t] + eta[i, t] * (h[t][o].sum() - q[i, t] * h[t][o, a])
            )
    return scores


def sequential_fold(train):
    eta, q, chosen = np.ones((N, H + 1)), np.zeros((N, H)), PI[OBS[:, :H], ACT]
    for step in range(H):
        steps, visits = [(i, step) for i in train], np.bincount(OBS[train, step], eta[train, step])
        u = np.array([visits @ inverse(steps, lambda i, t: eta[i, t], action, caution=4) for action in range(2)])
        q[:, step] = u[ACT[:, step], Z[:, step]]
        q[:, step] *= eta[train, step].sum() / (eta[:, step] * chosen[:, step] * q[:, step])[train].sum()
        eta[:, step + 1] = eta[:, step] * chosen[:, step] * q[:, step]
    h = [np.zeros((2, 2))]
    for step in reversed(range(H)):
        steps = [(i, step) for i in train]
        h.insert(0, outcome_bridge(steps, lambda i, t: REW[i, t] + GAMMA * h[0][OBS[i, t + 1]].sum())[1])
    return paper_scores(eta, q, h)


@pytest.mark.parametrize("score", ["dr", "is", "reg"])
def test_sequential(score):
    expected = np.array([sequential_fold(np.flatnonzero(k != FOLD))[score] for k in range(5)])[FOLD, np.arange(N)]
    result = ProximalDR(gamma=GAMMA, score=score).fit(DATA).estimate(soft)
    assert result.value == pytest.approx(expected.mean(), abs=1e-6)
    if score == "dr":
        np.testing.assert_allclose(result.scores, expected, atol=1e-5)


def test_baselines():
    steps, moved = [(i, t) for i in range(N) for t in range(H)], [(i, t) for i in range(N) for t in range(H - 1)]
    values = np.zeros(2)
    for _ in range(H):
        onward = table(moved, lambda i, t, v=values: v[OBS[i, t + 1]]) / table(moved, lambda i, t: 1)
        values = (PI * (table(steps, lambda i, t: REW[i, t]) / table(steps, lambda i, t: 1) + GAMMA * onward)).sum(1)
    assert TabularMDP(gamma=GAMMA).fit(DATA).estimate(soft).value == pytest.approx(values[OBS[:, 0]].mean())
    np.testing.assert_allclose(MeanReward(gamma=GAMMA).fit(DATA).estimate(soft).scores, REW @ GAMMA ** np.arange(H))


def test_the_kernel_regression_is_a_gaussian_process_posterior(sepsis):
    data = collect(sepsis, 30, seed=0)
    cells = Cells.of(data.steps, NoProxy().proxies(data))
    model = Kernel(n_features=40).basis(cells, 90, np.random.default_rng(0), Record()).regression
    design = np.column_stack(
        [
            np.outer(model.features[:, i], model.actions[:, j]).ravel()
            for j, span in enumerate(model.spans)
            for i in range(span.start, span.stop)
        ]
    )
    prior = design[:, 1:] @ design[:, 1:].T / model.ridge + 1e6 + model.nugget * np.eye(len(design))
    expected = prior[:, cells.pair] @ np.linalg.solve(
        prior[np.ix_(cells.pair, cells.pair)] + np.eye(90), data.steps.rewards
    )
    fitted = model.smoother(cells.counts)(cells.table(cells.pair, data.steps.rewards))
    np.testing.assert_allclose(fitted.ravel(), expected, atol=1e-4)
