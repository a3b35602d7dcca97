"""The belief's influence terms, against refits in which some steps weigh a little more."""

from dataclasses import replace

import numpy as np
import pytest

from proxrl_eval import MarginalProximalDR, Problem, Target
from proxrl_eval.decisions import Record
from proxrl_eval.features.belief import BeliefFilter, Influence
from proxrl_eval.features.columns import ColumnMap
from proxrl_eval.numerics.blocks import FoldRidge
from tests.eval.bridges.belief.models import Clinic, fitted, treat


@pytest.mark.parametrize("through", ["forecast", "gain"])
def test_the_influence_is_a_finite_difference(through):
    data = Clinic(horizon=2).log(20_000, True)
    sample = Problem.of(MarginalProximalDR(), data).sample(np.arange(20_000) % 5, 1, True)
    columns = ColumnMap.fit(sample).transform(sample)

    def fit(weights):
        return BeliefFilter.fit(replace(columns, weights=weights), np.arange(2), lambda *_: None, Record())[1:]

    own, beliefs = fit(np.ones(40_000))
    # A value that is linear in the belief. One gradient is known before the outcome proxy is read, and one is not.
    gradient = beliefs.innovation if through == "gain" else columns.actions[:, 1:] - columns.context
    influence = Influence.fit(own, beliefs, FoldRidge.of(beliefs.design, np.ones(40_000), own.ridge), gradient)
    if through == "gain":
        influence = influence._replace(in_forecast=0 * influence.in_forecast)
    direction = np.sign(by_step := influence.transform(beliefs))

    def value(step):
        moved, found = fit(1 + step * direction)
        if through == "gain":
            return np.einsum("rk,rkj,rj", beliefs.innovation, moved.gain.by_age[beliefs.age], gradient)
        return np.vdot(gradient, found.belief - columns.outcome_proxy @ moved.axes)

    assert by_step @ direction == pytest.approx((value(0.005) - value(-0.005)) / 0.01, rel=0.15)


def test_each_score_holds_its_episodes_influence(monkeypatch):
    fit, target = fitted(True).bridges(1), Target.of(treat, 2)
    marker, found = np.random.default_rng(0).normal(size=(3000, 4)), []
    for each in marker, 0 * marker:
        monkeypatch.setattr(Influence, "transform", lambda *_, each=each: each.ravel())
        found.append(fit.scores(target).forms["dr"])
    np.testing.assert_allclose(found[0] - found[1], marker.sum(1), atol=1e-9)
