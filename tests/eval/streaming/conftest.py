import pytest


@pytest.fixture
def small_sample(monkeypatch):
    """So that a quick log is far larger than its sample, and a file has several batches."""

    def limit(steps):
        monkeypatch.setattr("proxrl_envs.shards.survey.SAMPLE_STEPS", steps)
        monkeypatch.setattr("proxrl_envs.shards.survey.BATCH_STEPS", steps)

    return limit
