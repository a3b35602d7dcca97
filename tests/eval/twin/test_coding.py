"""Columns of every kind become cells, and come back as they were."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxrl_eval.twin.coding import Coder

KINDS = {
    "normal": lambda rng, n: rng.normal(1e6, 3, (n, 1)),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, (n, 1)),
    "count": lambda rng, n: rng.poisson(6, (n, 1)),
    "mostly zero": lambda rng, n: rng.poisson(20, (n, 1)) * (rng.random((n, 1)) < 0.2),
    "yes or no": lambda rng, n: rng.integers(2, size=(n, 1)),
    "grade": lambda rng, n: rng.choice([-1.5, 2, 7], (n, 1)),
    "one-hot": lambda rng, n: np.eye(4)[rng.integers(4, size=n)],
    "constant": lambda rng, n: np.full((n, 1), 3.0),
    "twice": lambda rng, n: np.repeat(rng.normal(size=(n, 1)), 2, axis=1),
}


@given(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=5), st.integers(0, 1000))
def test_decoding_undoes_encoding(kinds, seed):
    rng = np.random.default_rng(seed)
    table = np.hstack([KINDS[kind](rng, 300) for kind in kinds]).astype(float)
    coder = Coder.fit(table)
    cells = coder.encode(table)
    assert coder.decode(cells.score) == pytest.approx(table, rel=1e-5, abs=1e-4)
    assert coder.inputs(table) == pytest.approx(cells.score.clip(-6, 6), abs=1e-4)
    assert ((cells.low <= cells.score) & (cells.score <= cells.high))[cells.seen & coder.is_interval].all()


def test_a_chain_of_questions_stops_at_its_first_yes_and_a_blank_is_unseen():
    table, blank = np.eye(3)[[2, 1, 0, 0]], np.arange(4)[:, None] == [3, 3, 3]
    cells = Coder.fit(table, blank).encode(table, blank)
    assert cells.score.tolist() == [[1, 0], [-1, 1], [-1, -1], [0, 0]]
    assert cells.seen.tolist() == [[True, False], [True, True], [True, True], [False, False]]


def test_a_measurement_that_often_stays_is_first_asked_whether_it_did():
    before = np.random.default_rng(0).normal(size=(100, 1))
    after = before + (np.arange(100)[:, None] % 2)
    coder = Coder.fit(before, changes=np.array([0.5]))
    cells = coder.encode(after, before=before)
    assert cells.seen[:2].tolist() == [[True, False], [True, True]]
    assert np.array_equal(coder.decode(cells.score, before)[::2], before[::2])


def test_a_column_that_is_never_negative_stays_so():
    coder = Coder.fit(KINDS["skewed"](np.random.default_rng(0), 500))
    assert coder.decode(np.array([[-20.0]]))[0, 0] >= 0


def test_a_reward_that_is_often_zero_keeps_that_value():
    rng = np.random.default_rng(0)
    coder = Coder.of_rewards(rng.exponential(size=500) * (rng.random(500) < 0.3))
    assert coder.is_question.tolist() == [True, False]
    assert coder.decode(np.array([[1.0, 0.7]]))[0, 0] == 0
