"""Biases that the interval holds, and shifts that are weighed against the standard error."""

import numpy as np
import pytest

from proxrl_eval import Estimate, Options, Problem, compare
from proxrl_eval.results import diagnostics
from proxrl_eval.results.diagnostics import Diagnostics
from proxrl_eval.results.scores import Scores


@pytest.mark.parametrize(
    ("figures", "factor"),
    [
        ({}, 1),
        ({"smoothing": 0.75}, 1.25),
        ({"smoothing": 1.5, "extrapolation": 3}, 3.5),
        ({"smoothing": 9}, 3.25**0.5),
    ],
)
def test_expected_biases_widen_the_interval_in_quadrature_and_leave_the_scores(log, figures, factor):
    problem, robust = Problem.of(Options(), log[:100]), np.random.default_rng(0).normal(3, 1, 100)
    forms = {"dr": robust, "is": robust, "reg": np.ones(100)}
    result = problem.conclude(Scores(forms, np.ones(300), figures=figures).widened())
    np.testing.assert_array_equal(result.scores, robust)
    assert result.stderr == pytest.approx(factor * robust.std(ddof=1) / 10)
    assert result.improvement().allowance == result.allowance


def test_the_allowance_of_a_difference_follows_the_correlation_of_the_scores():
    first, second = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 2)))[0].T
    first, second = first - first.mean(), second - second.mean()
    one, same, other, opposite = (
        Estimate(x, allowance=a) for x, a in ((first, 3), (first, 3), (second, 4), (-first, 4))
    )
    found = [compare(one, each).allowance for each in (same, other, opposite, Estimate(second))]
    assert found == pytest.approx([0, 5, 7, 3], abs=0.1)


@pytest.mark.parametrize(("figure", "code"), [("step_shift", "steps_differ"), ("history_shift", "hidden_state")])
def test_the_same_shift_passes_in_a_noisy_estimate_and_warns_in_a_precise_one(figure, code):
    found = Diagnostics(1e4, 1.0, np.ones(10_000), **{figure: 0.05})
    raised = [
        [each.code for each in diagnostics.warnings(found, len(found.weights), False, leverage)]
        for leverage in (30, 1000)
    ]
    assert raised == [[], [code]]
