"""The likelihood against slow literal versions, and against the simulator, which is written apart from it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from proxrl_envs import Trajectories, collect
from proxrl_envs._util.arrays import distinct_rows
from proxrl_envs.simulation.registry import environment_of
from proxrl_eval.twin.fitting import _named
from proxrl_eval.twin.schema import Schema
from proxrl_eval.twin.simulator import Learned, Starts
from proxrl_eval.twin.start import Start
from proxrl_eval.twin.training import Plan, Trainer
from tests.eval.twin.twins import clinic

torch = pytest.importorskip("torch")


def started(data, size, classes):
    schema = Schema.fit(data.steps, data.context, data.private is not None)
    return schema, Start.of(schema, schema.transform(data.steps)).model(size, classes, np.random.default_rng(0))


def shaken(model, by, seed):
    rng = np.random.default_rng(seed)
    noise = {name: by * rng.normal(size=x.shape) * ("fixed" not in name) for name, x in model.parameters.items()}
    return replace(model, parameters={name: np.float32(x + noise[name]) for name, x in model.parameters.items()})


def simulated(data, schema, model, n):
    starts = Starts(schema.first_contexts(data.steps), np.ones((1, len(data))))
    simulator = Learned(schema, (model,), starts, _named(data, schema), drop_out=True)
    return collect(environment_of("Twin", simulator, schema.longest), n, 0).steps


def log_likelihood(schema, model, steps):
    return Trainer(schema, schema.transform(steps)).held_out(model, np.arange(steps.n_episodes))


@pytest.mark.parametrize("size", [1, 2])
def test_a_linear_gaussian_model_has_the_kalman_filters_likelihood(size):
    rng = np.random.default_rng(0)
    seen = rng.normal(size=(200, 4, 2)).cumsum(1) @ rng.normal(size=(2, 3)) + rng.normal(size=(200, 4, 3))
    data = Trajectories(seen, np.zeros((200, 4), int), np.zeros((200, 4)), n_actions=1)
    schema, model = started(data, size, classes=False)
    p, scores = model.parameters, schema.transform(data.steps).views.score.reshape(200, 4, 3)
    loadings, noise = p["views.loadings"].T, np.diag(np.exp(2 * p["views.noise"]))
    expected = np.zeros(5)
    for episode in range(5):
        mean, covariance = p["start.bias"][:size], np.diag(np.exp(2 * p["start.bias"][size:]))
        for row in scores[episode] - p["views.bias"]:
            total = loadings @ covariance @ loadings.T + noise
            expected[episode] += stats.multivariate_normal.logpdf(row, loadings @ mean, total)
            gain = covariance @ loadings.T @ np.linalg.inv(total)
            mean, covariance = mean + gain @ (row - loadings @ mean), covariance - gain @ loadings @ covariance
            mean, covariance = (
                mean @ p["fixed.carry"] + p["fixed.level"] + p["fixed.by_code"][0],
                p["fixed.carry"].T @ covariance @ p["fixed.carry"],
            )
            covariance = covariance + np.diag((p["fixed.spread"] * np.exp(p["move.scale.noise"])) ** 2)
    assert log_likelihood(schema, model, data.steps)[:5] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("size", "classes"), [(3, True), (1, False)])
def test_each_discrete_episode_is_simulated_as_often_as_its_likelihood_says(size, classes):
    rng = np.random.default_rng(0)
    state = rng.integers(3, size=(500, 2))
    seen = np.where(rng.random((500, 2)) < 0.7, state, rng.integers(3, size=(500, 2)))
    actions, rewards, lengths = rng.integers(2, size=(500, 2)), 1.0 * (state > 0), rng.integers(1, 3, 500)
    data = Trajectories(seen, actions, rewards, lengths=lengths)
    schema, model = started(data, size, classes)
    model = shaken(model, 0.1, 0)
    steps = simulated(data, schema, model, 60_000)
    table = np.zeros((steps.n_episodes, 2, 3))
    table[steps.episode, steps.step] = 1 + np.column_stack([steps.observations, steps.actions, steps.rewards])
    codes, first = distinct_rows(table.reshape(-1, 6))
    chances, shares = np.exp(log_likelihood(schema, model, steps.select(first))), np.bincount(codes) / len(codes)
    assert chances.sum() == pytest.approx(1, abs=0.02)
    assert np.abs(chances - shares).sum() < 0.06


@pytest.mark.parametrize(("size", "classes"), [(2, True), (1, False), (2, False)])
def test_likelihood_ratios_average_one_on_simulated_columns_of_every_kind(size, classes):
    """That holds only if the likelihood is normalised, and is that of what the simulator draws."""
    schema, model = started(clinic(), size, classes)
    model = shaken(model, 0.04, 0)
    steps = simulated(clinic(), schema, model, 12_000)
    own = log_likelihood(schema, model, steps)
    for seed in (1, 2):
        ratios = np.exp(log_likelihood(schema, shaken(model, 0.01, seed), steps) - own)
        assert ratios.std() > 0.2
        assert ratios.mean() == pytest.approx(1, abs=0.03)


def test_a_sharp_reading_of_a_gaussian_state_has_its_exact_chance():
    from proxrl_eval.twin.intervals import Intervals

    low, high, mean, variance = (torch.tensor([x]) for x in ([0.5, -1e3], [1.5, 0.0], [0.2, 0.3], [2.0, 1.0]))
    sites, constant = Intervals(low, high, torch.full((1, 2), 1e-4), torch.ones(1, 2)).sites(mean, variance)
    grid = np.linspace(-12, 12, 20_001)[:, None]
    density = stats.norm.pdf(grid, mean, variance.sqrt()) * (grid[1] - grid[0])
    exact = density * ((grid > low.numpy()) & (grid < high.numpy()))
    stand_in = density * np.exp(sites.pull.numpy() * grid - sites.precision.numpy() * grid**2 / 2)
    assert np.log(stand_in.sum(0)).sum() + float(constant) == pytest.approx(np.log(exact.sum(0)).sum(), abs=0.01)
    for power in (1, 2):
        moments = [(each * grid**power).sum(0) / each.sum(0) for each in (exact, stand_in)]
        assert moments[0] == pytest.approx(moments[1], abs=0.01)


def test_a_fit_whose_likelihood_is_not_finite_gives_no_model():
    schema, model = started(clinic(), 1, classes=False)
    broken = replace(model, parameters={**model.parameters, "fixed.level": np.float32([np.nan])})
    trainer = Trainer(schema, schema.transform(clinic().steps))
    assert trainer.train(broken, np.ones(len(clinic())), Plan(3, 0.01, 0.1, 0)) is None
