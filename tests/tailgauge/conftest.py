import pytest

from forecasters.registry import FORECASTERS


@pytest.fixture
def forget_registered_models():
    before = set(FORECASTERS)
    yield
    for name in set(FORECASTERS) - before:
        del FORECASTERS[name]
