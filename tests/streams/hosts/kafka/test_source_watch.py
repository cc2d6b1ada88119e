"""Up to which moment a worker may take a source's silence for the market's."""

import asyncio
from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition, errors

from streams.core.ingest.sources import Source
from streams.core.times import BEFORE_ALL
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.sources import retries, watch
from streams.hosts.kafka.sources.offsets import SourceOffsets

FEED, TICKS = TopicPartition("feed", 0), TopicPartition("ticks", 0)
CLUSTER = Cluster("127.0.0.1:1", "test", 1)


def giving(answer):
    return lambda *_: asyncio.sleep(0, answer)


def test_a_moment_counts_once_its_messages_are_forwarded_and_those_ticks_are_applied(monkeypatch):
    offsets = SimpleNamespace(partitions=giving([FEED]))
    watching = watch.SourceWatch(offsets, SimpleNamespace(name="ticks", partitions=1))

    def poll(moment, committed, end, end_of_ticks):
        monkeypatch.setattr(watch, "now", lambda: moment)
        offsets.committed = giving({} if committed is None else {FEED: committed})
        offsets.ends = giving({FEED: end, TICKS: end_of_ticks})
        asyncio.run(watching.poll())
        return watching.applied_until(0, end_of_ticks), watching.lag["feed"], watching.has_begun

    assert poll(1, None, 0, 0) == (BEFORE_ALL, 0, False)
    assert poll(2, 0, 0, 0) == (2, 0, True)
    assert poll(3, 0, 10, 0) == (2, 10, True)
    assert poll(4, 0, 20, 0) == (2, 20, True)
    assert poll(5, 15, 30, 7) == (3, 15, True)
    assert watching.applied_until(0, 6) == 2


def test_a_coordinator_that_is_loading_is_not_taken_to_have_no_offsets():
    async def ask():
        offsets = SourceOffsets(CLUSTER, [Source("vendor", None, None, topic="feed")])
        loading = SimpleNamespace(topics=[], error_code=errors.GroupLoadInProgressError.errno)
        offsets._client.coordinator_lookup, offsets._client.send = giving(1), giving(loading)
        try:
            await offsets.committed([FEED])
        finally:
            await offsets.stop()

    with pytest.raises(errors.GroupLoadInProgressError):
        asyncio.run(ask())


def test_only_a_lasting_failure_ends_the_worker_and_a_pause_does_not_count(monkeypatch):
    clock = iter([0, 3600, 3620, 3640, 3660])
    monkeypatch.setattr(retries, "time", SimpleNamespace(monotonic=clock.__next__))
    monkeypatch.setattr(retries, "RETRY_SECONDS", 0)
    trying = retries.Retries(CLUSTER, ["feed"], patience=60)
    for _ in range(3):
        asyncio.run(trying.wait_after(TimeoutError()))
    with pytest.raises(TailgaugeError, match=r"forward feed to test\.ticks .* has no leader"):
        asyncio.run(trying.wait_after(errors.LeaderNotAvailableError()))
