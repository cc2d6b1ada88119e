import pytest


@pytest.fixture(autouse=True)
def quick_checkpoints(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "500ms")
