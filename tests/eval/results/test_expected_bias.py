"""Biases that the interval holds, and shifts that are weighed against the standard error."""

import numpy as np
import pytest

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
def test_expected_biases_widen_the_interval_in_quadrature_and_leave_the_value(figures, factor):
    robust = np.random.default_rng(0).normal(3, 1, 100)
    wider = Scores({"dr": robust, "reg": np.ones(100)}, np.ones(100), figures=figures).widened().forms["dr"]
    assert (wider.mean(), wider.std()) == pytest.approx((robust.mean(), factor * robust.std()))


@pytest.mark.parametrize(("figure", "code"), [("step_shift", "steps_differ"), ("history_shift", "hidden_state")])
def test_the_same_shift_passes_in_a_noisy_estimate_and_warns_in_a_precise_one(figure, code):
    found = Diagnostics(1e4, 1.0, np.ones(10_000), **{figure: 0.05})
    raised = [
        [each.code for each in diagnostics.warnings(found, len(found.weights), False, leverage)]
        for leverage in (30, 1000)
    ]
    assert raised == [[], [code]]
