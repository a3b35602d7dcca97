"""Blank proxies and blank context."""

import numpy as np
import pytest
from scipy.special import expit

from proxrl_eval import MarginalProximalDR
from proxrl_eval.numerics.imputation import Imputer
from tests.eval.estimators.logs import READINGS, a_blank_confounder, blanked, read, visits
from tests.eval.streaming.logs import sharded
from tests.helpers import always, assert_near, codes

SECOND = always(1)
PATTERNS = {
    "whole panels": lambda table: blanked(table, READINGS, 0.3),
    "single cells": lambda table: blanked(table, READINGS, 0.3, together=False),
    "by the context": lambda table: blanked(table, READINGS, expit(table["context:x"].to_numpy() - 1)),
    "no private view": lambda table: blanked(table.drop(columns=READINGS[2:]), READINGS[:2], 0.2),
}


@pytest.mark.parametrize("missing", ["indicate", "impute"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_belief_rests_on_the_proxies_that_are_left(pattern, missing):
    result = MarginalProximalDR().fit(read(PATTERNS[pattern](visits()), missing=missing)).estimate(SECOND)
    assert_near(result, 3, 0.35)
    assert (result.diagnostics.hidden_dimensions, result.warnings) == (1, ())


def test_a_named_code_is_a_blank():
    table = PATTERNS["whole panels"](visits(500))
    logs = read(table, missing="impute"), read(table.fillna(9999), missing="impute", missing_codes=[9999])
    blank, coded = (MarginalProximalDR().fit(data).estimate(SECOND) for data in logs)
    np.testing.assert_array_equal(blank.scores, coded.scores)


def test_an_imputed_confounder_is_removed_and_a_marked_one_warns():
    fits = {name: MarginalProximalDR().fit(a_blank_confounder(name)) for name in ("impute", "indicate")}
    effects = {name: fit.estimate(SECOND).value - fit.estimate(always(0)).value for name, fit in fits.items()}
    assert abs(effects["impute"]) < 0.12 < 0.4 < effects["indicate"]
    drawn = fits["impute"].estimate(SECOND)
    assert (drawn.settings["imputations"], codes(drawn)) == (5, set())
    assert drawn.stderr > np.mean([fit.estimate(SECOND).stderr for fit in fits["impute"].fits])
    assert codes(fits["indicate"].estimate(SECOND)) == {"missing_context"}


def test_each_pattern_gets_its_own_gaussian_regression():
    rng, covariance = np.random.default_rng(0), 0.6 + 0.4 * np.eye(3)
    known = np.column_stack([np.ones(20_000), rng.standard_normal(20_000)])
    means = known @ [[0, 0.5, 1], [1, 0, -1]]
    columns, blank = means + rng.multivariate_normal(np.zeros(3), covariance, 20_000), rng.random((20_000, 3)) < 0.3
    filled = Imputer.fit(columns, blank, known, np.ones(20_000), rng).transform(columns, blank, known)
    for row, mean, gap, found in zip(columns[:200], means, blank, filled, strict=False):
        given = covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], (row - mean)[~gap])
        np.testing.assert_allclose(found[gap], mean[gap] + given, atol=0.1)
        np.testing.assert_array_equal(found[~gap], row[~gap])


@pytest.mark.parametrize("columns", [READINGS, ["context:x"]], ids=["proxies", "context"])
def test_they_stream(columns, tmp_path):
    data = read(blanked(visits(1000), columns, 0.2), missing="impute")
    streamed, whole = (MarginalProximalDR().fit(x).estimate(SECOND) for x in (sharded(data, tmp_path), data))
    assert streamed.value == pytest.approx(whole.value, abs=0.1)
    assert streamed.stderr == pytest.approx(whole.stderr, rel=0.25)
