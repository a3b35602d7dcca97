from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from proxrl_envs import Trajectories, collect
from proxrl_eval import Estimate, MarginalProximalDR, MeanReward, ProximalDR, compare, rank


def clustered(data, clusters):
    return Trajectories.from_steps(replace(data.steps, clusters=clusters))


def test_equal_clusters_give_students_interval_of_their_means():
    scores = np.random.default_rng(0).normal(size=(8, 5))
    estimate = Estimate(scores.ravel(), clusters=np.repeat(list("hgfedcba"), 5))
    assert estimate.interval(0.9) == pytest.approx(tuple(stats.ttest_1samp(scores.mean(1), 0).confidence_interval(0.9)))


def test_intervals_cover_when_clusters_share_an_effect():
    rng, covered = np.random.default_rng(1), np.zeros(2)
    for _ in range(400):
        clusters = rng.integers(30, size=600)
        scores = rng.normal(size=30)[clusters] + rng.normal(size=600)
        intervals = [Estimate(scores, clusters=each).interval() for each in (clusters, None)]
        covered += [low < 0 < high for low, high in intervals]
    assert 0.92 < covered[0] / 400 < 0.98
    assert covered[1] / 400 < 0.6


@pytest.mark.parametrize("estimator", [MarginalProximalDR(), ProximalDR(), MeanReward()], ids=repr)
def test_copies_of_an_episode_add_no_certainty(noisy, optim, estimator):
    data = collect(noisy, 4000, seed=4)
    copies = np.repeat(np.arange(4000), 4)
    once, repeated = (estimator.fit(each).estimate(optim) for each in (data, clustered(data[copies], 3 * copies)))
    assert repeated.stderr == pytest.approx(once.stderr, rel=0.3)
    assert Estimate(repeated.scores).stderr == pytest.approx(
        Estimate(repeated.scores, clusters=copies).stderr / 2, rel=0.01
    )
    assert np.array_equal(repeated.improvement().clusters, copies)


def test_comparisons_and_rankings_keep_the_clusters():
    clusters = np.repeat(np.arange(10), 50)
    gap = 0.3 + np.repeat([1.0, -1.0] * 5, 50)
    for each, contender in ((None, False), (clusters, True)):
        ranking = rank({"a": Estimate(gap, clusters=each), "b": Estimate(np.zeros(500))})
        assert ranking.places[1].contender == contender
    with pytest.raises(ValueError, match="different clusters"):
        compare(Estimate(gap, clusters=clusters), Estimate(gap, clusters=clusters // 2))


def test_a_cluster_lies_in_one_fold():
    clusters = 7 * np.random.default_rng(0).integers(23, size=500)
    fold = MarginalProximalDR().assign_folds(500, clusters)
    assert len(set(zip(clusters, fold, strict=True))) == 23
    assert set(fold) == set(range(5))


def test_few_clusters_warn_and_one_is_refused(log):
    def codes(count):
        result = MeanReward().fit(clustered(log, np.arange(len(log)) % count)).estimate()
        return [warning.code for warning in result.warnings]

    assert (codes(19), codes(20)) == (["few_clusters"], [])
    with pytest.raises(ValueError, match="one cluster"):
        codes(1)
    fewer_than_folds = MarginalProximalDR().fit(clustered(log, np.arange(len(log)) % 3))
    assert fewer_than_folds.estimate(lambda seen: np.zeros(len(seen))).warnings[0].code == "few_clusters"
