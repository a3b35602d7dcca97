"""A log in many files gives what it would in memory."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from proxrl_envs import FrameStackPolicy, Reads, Trajectories
from proxrl_eval import (
    Belief,
    Factored,
    Kernel,
    Linear,
    MarginalProximalDR,
    MeanReward,
    NoProxy,
    PreviousStep,
    PriorObservation,
    Proxies,
    ProximalDR,
    Tabular,
    TabularMDP,
    compare,
)
from tests.eval.bridges.belief.models import Clinic, study, treat
from tests.eval.streaming.logs import logged, sharded, soft


@dataclass(frozen=True)
class Late:
    """It changes its mind at the second step, and only in rare states: most pieces cannot tell."""

    n_actions: int
    reads = Reads(step=True)

    def act(self, history):
        seen = history.observations[:, -1]
        table = soft(self.n_actions)(seen)
        return np.where((history.step > 0) & (seen[:, -1:] > 0.9), table[:, ::-1], table)


def cut_off(data, seed=0):
    """With a third of the episodes stopped after their second step."""
    stopped = (np.random.default_rng(seed).random(len(data)) < 0.3) & (data.lengths > 2)
    lengths, ended = np.where(stopped, 2, data.lengths), data.steps.ended_early & ~stopped
    arrays = data.observations[:, :-1], data.actions, data.rewards
    return Trajectories(*arrays, lengths=lengths, terminated=ended, private=data.private[:, :-1], context=data.context)


def clustered(data):
    return Trajectories.from_steps(replace(data.steps, clusters=np.arange(len(data)) % 60), data.labels)


def assert_same(streamed, held, tolerance=1e-7):
    np.testing.assert_allclose(streamed.scores, held.scores, atol=tolerance * np.abs(held.scores).max())
    np.testing.assert_allclose(streamed.logged.returns, held.logged.returns)
    assert streamed.logged.notes == held.logged.notes
    assert streamed.interval() == pytest.approx(held.interval(), rel=10 * tolerance)
    for name in ("effective_sample_size", "max_weight", "forms", "form_gap"):
        assert getattr(streamed.diagnostics, name) == pytest.approx(
            getattr(held.diagnostics, name), rel=100 * tolerance
        )


NOISY, WARD = ("NoisyObs", 3000), ("Ward", 900)
EXACT = {
    "tables": (NOISY, {"bridges": Tabular()}),
    "nothing set": (NOISY, {"gamma": 0.8, "horizon": 5}),
    "tables, apart": (NOISY, {"bridges": Tabular(), "stationary": False, "horizon": 2}),
    "tables, a window": (NOISY, {"bridges": Tabular(), "reduction": PriorObservation(2)}),
    "rare cells": (("Sepsis", 3000), {"bridges": Tabular(), "score": "is"}),
    "linear": (WARD, {"bridges": Linear(), "gamma": 0.9}),
    "linear, apart": (WARD, {"bridges": Linear(additive=True), "stationary": False, "horizon": 3}),
    "linear, discrete": (NOISY, {"bridges": Linear()}),
    "two-stage least squares": (("PointTreatment", 3000), {"bridges": Linear(additive=True), "folds": 1}),
}


@pytest.mark.parametrize("case", EXACT)
def test_summed_moments_give_the_scores_of_the_log_in_memory(case, tmp_path, small_sample):
    small_sample(2000)
    data, estimator = logged(*EXACT[case][0]), MarginalProximalDR(**EXACT[case][1])
    streamed, held = estimator.fit(sharded(data, tmp_path)), estimator.fit(data)
    assert len(streamed.problem.data) < 0.8 * len(data)
    for policy in soft(data.n_actions), Late(data.n_actions):
        ours, theirs = streamed.estimate(policy), held.estimate(policy)
        assert_same(ours, theirs)
        bounds = [each.sensitivity(outcome=0.05, action=0.05).interval() for each in (ours, theirs)]
        assert bounds[0] == pytest.approx(bounds[1], rel=0.02)


@pytest.mark.parametrize(("log", "bridges"), [(NOISY, Tabular()), (("PointTreatment", 3000), Linear())])
def test_clusters_subgroups_and_comparisons(log, bridges, tmp_path, small_sample):
    small_sample(2000)
    data, found = clustered(logged(*log)), []
    for source in sharded(data, tmp_path), data:
        fitted, means = MarginalProximalDR(bridges=bridges).fit(source), MeanReward().fit(source)
        first, second = (
            fitted.estimate(policy, where=lambda first: first[:, 0] > 0.2)
            for policy in (soft(2), lambda seen: np.zeros(len(seen), int))
        )
        gap, mean = compare(first, second), means.estimate(where=lambda first: first[:, 0] > 0.2)
        found.append([*gap.interval(), gap.robustness, *first.improvement().interval(), *mean.interval()])
        assert len(np.unique(gap.clusters)) == 60
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_files_that_differ_in_their_episodes_lengths_share_one_clock(tmp_path):
    """Alone, a file of short episodes would take its longest for the horizon, and miss those that were cut off."""
    data = cut_off(logged(*WARD))
    data = data[np.argsort(data.lengths, kind="stable")]
    estimator = MarginalProximalDR(bridges=Linear(), reduction=PreviousStep())
    streamed, held = (estimator.fit(each).estimate(soft(3)) for each in (sharded(data, tmp_path, 6), data))
    assert_same(streamed, held)
    assert streamed.horizon == 10


def skewed(data):
    observations = np.exp(data.observations / 2)
    return Trajectories(observations, data.actions, data.rewards, private=np.exp(data.private), context=data.context)


BELIEFS = {
    "ward": (lambda: cut_off(logged(*WARD)), {}, soft(3)),
    "no private view": (
        lambda: logged(*WARD, private=False),
        {"reduction": PriorObservation(2)},
        FrameStackPolicy(soft(3), 2),
    ),
    "skewed, apart": (lambda: skewed(Clinic().log(900, True)), {"stationary": False}, Late(2)),
    "no proxies": (lambda: logged("NoisyCartPole", 100), {"reduction": NoProxy(), "horizon": 20}, soft(2)),
    "the past matters": (lambda: study(False, dose=0.5, n=1500), {}, treat),
    "one step": (lambda: logged("PointTreatment", 3000), {}, soft(2)),
}


@pytest.mark.parametrize("case", BELIEFS)
def test_the_belief_does_to_each_piece_what_it_learned_on_the_sample(case, tmp_path):
    """Here the sample is the whole log, so nothing may differ but rounding."""
    log, options, policy = BELIEFS[case]
    data, estimator = log(), MarginalProximalDR(bridges=Belief(), **options)
    parts = np.split(np.arange(len(data)), [1, len(data) // 3])
    shards = sharded(data, tmp_path, parts)
    assert len(shards.sample()) == len(data)
    streamed, held = (estimator.fit(each).estimate(policy) for each in (shards, data))
    assert streamed.settings == held.settings
    assert_same(streamed, held, 1e-3)


@pytest.mark.parametrize(("log", "bridges"), [(("Ward", 8000), None), (("Sepsis", 8000), Kernel())])
def test_choices_made_on_a_small_sample_cost_less_than_the_noise(log, bridges, tmp_path, small_sample):
    small_sample(7000)
    data, estimator = logged(*log), MarginalProximalDR(bridges=bridges)
    streamed, held = (estimator.fit(each).estimate(soft(data.n_actions)) for each in (sharded(data, tmp_path), data))
    assert streamed.value == pytest.approx(held.value, abs=0.08)
    assert streamed.stderr == pytest.approx(held.stderr, rel=0.3)


def test_a_long_log_is_kept_in_single_precision(tmp_path, monkeypatch):
    monkeypatch.setattr("proxrl_eval.results.batches._LONG", 100)
    data = logged(*NOISY)
    for scale in 1.0, 1e30:
        paid = Trajectories.from_steps(replace(data.steps, rewards=scale * (data.steps.rewards + 1e6)))
        streamed, held = (MarginalProximalDR().fit(each).estimate(soft(2)) for each in (sharded(paid, tmp_path), paid))
        assert streamed.value - held.value == pytest.approx(0, abs=1e-5 * scale)
        assert streamed.exposure.scores.dtype == (np.float32 if scale == 1 else np.float64)


def test_too_many_transitions_to_count(tmp_path, monkeypatch):
    monkeypatch.setattr("proxrl_eval.bridges.tally.MAX_ENTRIES", 50)
    shards = sharded(logged(*NOISY), tmp_path)
    with pytest.raises(ValueError, match=r"over 50 distinct transitions; use bridges=Belief\(\)"):
        MarginalProximalDR(bridges=Tabular()).fit(shards)
    assert MarginalProximalDR().fit(shards).estimate(soft(2)).settings["bridges"] == "belief"


class Centred(PreviousStep):
    def proxies(self, data):
        values = super().proxies(data).action_proxy
        return Proxies(values - values.mean(0))


@pytest.mark.parametrize(
    "estimator",
    [ProximalDR(), TabularMDP(), MarginalProximalDR(bridges=Factored()), MarginalProximalDR(reduction=Centred())],
)
def test_what_cannot_stream_says_how_to_go_on(estimator, tmp_path):
    with pytest.raises(TypeError, match=r"cannot stream .* shards\.load\(\) .* shards\.sample\(\)"):
        estimator.fit(sharded(logged(*NOISY), tmp_path))
