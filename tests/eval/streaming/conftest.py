import pytest


@pytest.fixture
def small_sample(monkeypatch):
    """So that a quick log is far larger than its sample, and a file has several pieces."""

    def limit(steps):
        monkeypatch.setattr("proxrl_envs.shards.survey.SAMPLE_STEPS", steps)
        monkeypatch.setattr("proxrl_envs.shards.survey.PIECE_STEPS", steps)

    return limit
