"""Comparing and ranking estimates."""

import pytest

from proxrl_envs import collect, target_policy
from proxrl_eval import MarginalProximalDR, MeanReward, compare, rank
from tests.helpers import assert_near


def test_decisions_are_paired(noisy, log):
    fitted = MarginalProximalDR().fit(log)
    results = {name: fitted.estimate(target_policy(noisy, name)) for name in ("easy", "hard", "optim")}
    assert_near(compare(results["optim"], results["easy"]), 6.82228 - 4.6947, 0.55)
    assert_near(results["hard"].improvement(), 2.8605 - 3.75744, 0.4)
    assert compare(results["easy"], results["easy"]).stderr == 0
    ranking = rank(results | {"twin": results["optim"]})
    assert [(place.name, place.contender) for place in ranking.places] == [
        ("optim", True), ("twin", True), ("easy", False), ("hard", False),
    ]  # fmt: skip
    assert "clearly" in str(ranking)
    with pytest.raises(ValueError, match="different logs"):
        compare(results["easy"], MeanReward().fit(collect(noisy, len(log), seed=9)).estimate(None))
