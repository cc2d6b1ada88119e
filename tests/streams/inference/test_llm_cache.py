"""The cache of a language model's replies: its bound, and those of the first release.

`tests/fixtures/cache-1` was written by that release, from the scripted servers.
"""

import shutil
import sqlite3
from contextlib import closing

import pytest
from numpy.testing import assert_allclose

from streams.inference.llm.cache import FILE_NAME, Cache
from streams.inference.llm.server import Server
from tests.streams.inference.test_llm import LOGPROBS, TAPE, first, replay, sampled_truth
from tests.support.llm_vendors import OpenAi
from tests.support.prices import write
from tests.support.processes import in_process
from tests.support.stored_state import FIXTURES

REPLY = b"x" * 2000


@pytest.fixture
def released(scripted, monkeypatch):
    """Replay on that cache. Its keys hold its server's address, so ours goes by the same."""
    shutil.copytree(FIXTURES / "cache-1", "tailgauge-cache")
    monkeypatch.setattr(
        Server, "address", property(lambda _: "example/v1", lambda *_: None), raising=False
    )
    return lambda text, **settings: replay(
        bars=1, levels=[0.9], models=[f"llm:name=llm,model={text}"], **settings
    )


def test_what_the_first_release_cached_is_still_free(released):
    assert_allclose(first(released("plain", max_requests=0))[:, 0], sampled_truth()[:, 1])
    assert released(f"plain{LOGPROBS}", max_requests=0).summary["observations"].item() == 1
    assert "may ignore top_k" in repr(released("ollama,samples=50", max_requests=0))


def test_the_empty_replies_that_it_kept_of_a_reasoning_model_are_asked_again(released, scripted):
    scripted.script = OpenAi(scripted, thought=20, takes_n=True)
    result = released("thinker,samples=50")
    assert result.summary["observations"].item() == 1
    assert "no number" not in repr(result)


def test_the_file_stays_within_its_bound_and_keeps_the_newest(tmp_path):
    with closing(Cache(tmp_path, 200_000)) as cache:
        for question in range(1000):
            assert cache.keep(question, REPLY) == REPLY
        kept = [question for question in range(1000) if cache.get(question)]
    assert kept == list(range(1000 - len(kept), 1000))
    assert len(kept) > 60
    assert (tmp_path / FILE_NAME).stat().st_size < 210_000


def test_a_cache_over_its_bound_shrinks_at_its_next_reply_and_says_so(
    scripted, tmp_path, monkeypatch
):
    with closing(Cache(tmp_path, 10**9)) as cache:
        for question in range(2000):
            cache.keep(question, REPLY)
    monkeypatch.setenv("TAILGAUGE_CACHE_MEGABYTES", "1")
    flags = ("replay", write(TAPE[:33], tmp_path / "t.csv"), "--model", "llm:model=m")
    assert "raise cache_megabytes" in " ".join(in_process(*flags, "--cache", tmp_path).split())
    assert (tmp_path / FILE_NAME).stat().st_size < 1_010_000
    assert "Sent 0 requests" in in_process(*flags, "--cache", tmp_path)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
