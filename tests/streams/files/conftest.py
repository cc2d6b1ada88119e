from functools import partial

import pytest

from streams.files import series
from streams.files.formats import text
from tests.support.tapes import read_from


@pytest.fixture
def read(tmp_path):
    return partial(read_from, tmp_path)


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a few hundred rows take the way of many millions."""
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 700)
    monkeypatch.setattr(series, "IN_MEMORY", 50)
    monkeypatch.setattr(series, "BLOCK", 37)
