"""The merge of a source's partitions, under a simulated reader that may crash at any step."""

import random
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from streams.core.ingest.sources import SourceTick
from streams.core.times import BEFORE_ALL
from streams.hosts.kafka.sources import merge as merging
from streams.hosts.kafka.sources.merge import HOLD_SECONDS, Arrivals, Merge
from tests.support.properties import seeded

CAPACITY, LARGEST_FETCH = 40, 25


class Sent(NamedTuple):
    """A message. With no ticks, it is a heartbeat."""

    ticks: list[tuple[str, int]]
    stamp: int


def add(merge, partition, messages, first, moment):
    """The merge never looks inside a line, so here it is a tick whose price says where it was."""
    rows = [
        (SourceTick(symbol, time, (partition, offset, i)), offset, time, message.stamp)
        for offset, message in enumerate(messages, start=first)
        for i, (symbol, time) in enumerate(message.ticks)
    ]
    columns = (np.array([row[i] for row in rows], np.int64) for i in (1, 2, 3))
    ticks = [row[0] for row in rows]
    merge.add(partition, Arrivals(ticks, [tick.symbol for tick in ticks], *columns), moment)
    merge.advance(partition, first + len(messages))


def released(merge):
    release = merge.release()
    if release is None:
        return []
    assert [release.names[i] for i in release.symbols] == [x.symbol for x in release.ticks]
    return release.ticks.tolist()


def drain(logs, chance):
    """Read a backlog in fetches of any size, with one partition far slower than the others."""
    out, ends = [], dict(enumerate(map(len, logs)))
    positions, slow = dict.fromkeys(ends, 0), chance.randrange(len(logs))
    merge = Merge(positions, CAPACITY)
    for step in range(20_000):
        if merge.offsets() == ends:
            return out
        if chance.random() < 0.01:
            positions = merge.offsets()
            merge = Merge(positions, CAPACITY)
        for i in merge.with_room():
            if chance.random() < (0.2 if i == slow else 0.9):
                messages = logs[i][positions[i] :][: chance.randint(1, LARGEST_FETCH)]
                add(merge, i, messages, positions[i], step / 10)
                positions[i] += len(messages)
        for i, end in ends.items():
            merge.note_end(i, end, step / 10)
        out += released(merge)
    raise AssertionError("the merge is stuck")


def assert_each_once_and_in_its_partitions_order(out, logs):
    places = defaultdict(list)
    for tick in out:
        places[tick.symbol, tick.price[0]].append(tick.price)
    assert all(each == sorted(set(each)) for each in places.values())
    assert len(out) == sum(len(message.ticks) for log in logs for message in log)


def overtaken(out):
    latest, found = defaultdict(int), []
    for tick in out:
        found += [tick] * (BEFORE_ALL < tick.ts < latest[tick.symbol])
        latest[tick.symbol] = max(latest[tick.symbol], tick.ts)
    return found


def backlog(chance, order, partitioner, stamps):
    symbols, count = "ABCDEFG"[: chance.randint(1, 7)], chance.randint(2, 4)
    ticks = [(chance.choice(symbols), time) for time in range(1, 700)]
    if order == "symbol by symbol":
        ticks.sort()
    logs, run, at = [[] for _ in range(count)], chance.randint(2, 15), 0
    for i, (symbol, time) in enumerate(ticks):
        if partitioner == "sticky":
            at = at if i % run else chance.randrange(count)
        else:
            at = i % count if partitioner == "round robin" else ord(symbol) % count
        stamp = {
            "when sent": i // 3,
            "when appended": i + 8 - (i + 3 * at) % 8,
            "event time": time,
            "partition by partition": 1000 * at + i // 3,
        }[stamps]
        logs[at].append(Sent([(symbol, time)], stamp))
    extras = (
        [],
        [Sent([], i) for i in range(200)],
        [Sent([("OWN", 3 * i + 1)], 9000 + i) for i in range(200)],
        [Sent([("JUNK", BEFORE_ALL)], i) for i in range(30)],
    )
    return logs + [log for log in extras if chance.random() < 0.3]


@pytest.mark.parametrize("partitioner", ["round robin", "sticky", "by symbol"])
@pytest.mark.parametrize(
    ("order", "stamps"),
    [
        ("in time order", "when sent"),
        ("in time order", "when appended"),
        ("in time order", "event time"),
        ("in time order", "partition by partition"),
        ("symbol by symbol", "when sent"),
        ("symbol by symbol", "when appended"),
    ],
)
@seeded(5)
@example(seed=29)
@given(seed=st.integers(0, 2**32))
def test_properties_no_tick_of_a_backlog_overtakes_an_earlier_one(order, partitioner, stamps, seed):
    logs = backlog(chance := random.Random(seed), order, partitioner, stamps)
    out = drain(logs, chance)
    assert_each_once_and_in_its_partitions_order(out, logs)
    assert overtaken(out) == []


@seeded(60)
@given(seed=st.integers(0, 2**32))
def test_properties_any_backlog_is_released_once_and_in_each_partitions_order(seed):
    chance = random.Random(seed)

    def any_time():
        return chance.choice([BEFORE_ALL, 5, 10**15, *(chance.randrange(100) for _ in range(9))])

    def any_message():
        ticks = [(chance.choice("ABCDE"), any_time()) for _ in range(chance.choice([0, 1, 1, 9]))]
        return Sent(ticks, any_time())

    sizes = [chance.choice([0, 3, 150]) for _ in range(chance.randint(1, 4))]
    logs = [[any_message() for _ in range(size)] for size in sizes]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merging, "MOST_SYMBOLS", chance.choice([2, 100]))
        assert_each_once_and_in_its_partitions_order(drain(logs, chance), logs)


def test_one_partition_is_not_held():
    merge = Merge({0: 7}, CAPACITY)
    add(merge, 0, [Sent([("A", 2)], 0), Sent([("A", 1)], 0), Sent([], 0)], 7, moment=0)
    assert ([x.ts for x in released(merge)], merge.offsets()) == ([2, 1], {0: 10})


def test_a_live_tick_waits_for_an_earlier_one_that_comes_within_the_hold():
    merge = Merge(dict.fromkeys("pqr", 0), CAPACITY)

    def at(moment, **ends):
        for partition in "pqr":
            merge.note_end(partition, ends.get(partition, 0), moment)
        return [tick.ts for tick in released(merge)]

    add(merge, "p", [Sent([("A", 20)], 1)], 0, moment=0)
    assert at(0, p=1) == at(0.9 * HOLD_SECONDS, p=1) == []
    assert at(HOLD_SECONDS, p=1, q=2) == []  # It has messages that are yet to be fetched.
    add(merge, "q", [Sent([("A", 10)], 2), Sent([("A", 30)], 3)], 0, moment=1.1 * HOLD_SECONDS)
    assert at(1.1 * HOLD_SECONDS, p=1, q=2) == [10, 20]
    assert merge.offsets() == {"p": 1, "q": 1, "r": 0}
    assert at(3 * HOLD_SECONDS, p=1, q=2) == [30]


def test_a_stray_old_tick_does_not_drag_its_partition_ahead_of_a_slow_one():
    merge = Merge(dict.fromkeys("pqr", 0), capacity=2)
    add(merge, "p", [Sent([("A", 10)], 10), Sent([("A", 99)], 99)], 0, moment=0)
    add(merge, "q", [Sent([("B", 50)], 50), Sent([("A", 1)], 51), Sent([("B", 52)], 52)], 0, 0)
    add(merge, "r", [Sent([("B", 20)], 20), Sent([("B", 21)], 21)], 0, moment=0)
    assert [x.ts for x in released(merge)] == [10, 20, 21]
