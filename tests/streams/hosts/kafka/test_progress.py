"""When a worker may take a partition for recovered, and a symbol's silence for the market's."""

import time

from streams.hosts.kafka.consumer.fetcher import Fetch, LeaderOffsets
from streams.hosts.kafka.consumer.progress import Progress


def read(progress, end, stable, *, age=0.0, silence=0.0):
    answer = LeaderOffsets(stable, stable, time.time() - age)
    progress.observe(stable)
    progress.advance(Fetch(0, progress.cursor, [], progress.position, end, answer, silence))
    return progress.recovered, progress.is_current, progress.lag


def started():
    progress = Progress(last_applied=9)
    progress.seek()
    return progress


def test_it_has_recovered_at_the_end_that_it_first_saw_and_is_current_only_at_the_latest():
    progress = started()
    assert (progress.cursor.offset, progress.recovered, progress.is_current) == (9, False, False)
    assert read(progress, 15, stable=20) == (False, False, 5)
    assert read(progress, 20, stable=30) == (True, False, 10)
    assert read(progress, 30, stable=30) == (True, True, 0)


def test_silence_means_nothing_while_a_leader_is_gone_or_just_after(monkeypatch):
    progress = started()
    assert read(progress, 10, stable=10, age=3, silence=3) == (True, False, 0)
    assert read(progress, 10, stable=10) == (True, False, 0)
    monkeypatch.setattr(
        "streams.hosts.kafka.consumer.progress.now", lambda: time.time_ns() // 1000 + 6 * 10**6
    )
    assert read(progress, 10, stable=10) == (True, True, 0)
