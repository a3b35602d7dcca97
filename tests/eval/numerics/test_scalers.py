import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kurtosis, skew

from proxrl_eval.numerics.scalers import NormalScores, SoftClipper, Standardiser, z_scores

NORMAL = np.random.default_rng(0).standard_normal((2000, 2))


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e9))
def test_units_are_taken_out_and_a_constant_becomes_exactly_zero(level, scale):
    found = z_scores(np.column_stack([level + scale * NORMAL[:, 0], np.full(2000, level)]))
    np.testing.assert_allclose(found[:, 0], (NORMAL[:, 0] - NORMAL[:, 0].mean()) / NORMAL[:, 0].std(), atol=1e-3)
    assert not found[:, 1].any()


@pytest.mark.parametrize("kind", [Standardiser, SoftClipper, NormalScores])
def test_a_row_is_mapped_alike_whatever_it_comes_with(kind):
    columns = z_scores(np.exp(NORMAL))
    fitted = kind.fit(columns)
    np.testing.assert_array_equal(fitted.transform(columns[:1]), fitted.transform(columns)[:1])


@pytest.mark.parametrize("slip", [1e3, 1e20, -1e90])
@pytest.mark.parametrize("seen", [True, False])
def test_a_slip_of_any_size_leaves_the_other_rows_as_they_were(slip, seen):
    slipped = np.vstack([[slip, 0], NORMAL])
    found = SoftClipper.fit(slipped if seen else NORMAL).transform(slipped)
    assert 4 < abs(found[0, 0]) < 10
    np.testing.assert_allclose(found[1:], z_scores(NORMAL), atol=0.12)


def test_normal_scores_undo_a_skew_and_leave_other_columns_out():
    columns = z_scores(np.column_stack([NORMAL[:, 0], np.exp(NORMAL[:, 1]), NORMAL[:, 0] > 1]))
    (scores,) = NormalScores.fit(columns).transform(columns).T
    assert [scores.std(), skew(scores), kurtosis(scores)] == pytest.approx([1, 0, 0], abs=0.05)
    assert np.corrcoef(scores, NORMAL[:, 1])[0, 1] > 0.999
