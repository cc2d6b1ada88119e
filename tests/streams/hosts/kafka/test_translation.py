"""A source topic's records on their way into the merge, and out to the tick topic."""

import json
from types import SimpleNamespace

from streams.core.ingest.json_paths import JsonPath
from streams.core.ingest.sources import Source
from streams.core.times import BEFORE_ALL, SECOND
from streams.hosts.kafka.broker.topics import home_partition
from streams.hosts.kafka.sources.merge import Merge
from streams.hosts.kafka.sources.translation import messages_of, read_records
from streams.hosts.source_reader import SourceReader
from tests.support.ticks import START


def reader(price):
    return SourceReader(Source(price, *map(JsonPath.parse, ("s", "t", price))))


def records(*messages, stamp=1):
    return [
        SimpleNamespace(value=json.dumps(x).encode(), key=None, offset=10 + 2 * i, timestamp=stamp)
        for i, x in enumerate(messages)
    ]


def test_two_sources_of_one_topic_keep_its_order_and_its_offsets():
    sent = ({"s": "A", "t": START, "q": 1}, "PING", {"s": "A", "t": START, "p": 2})
    read = read_records([reader("p"), reader("q")], records(*sent), 1000, None)
    assert [json.loads(tick)["price"] for tick in read.ticks] == [1, 2]
    assert read.offsets.tolist() == [10, 14]


def test_times_that_are_unreadable_or_in_the_future_do_not_steer_the_merge():
    sent = [{"s": "A", "t": t, "p": 1} for t in (START, START + 10**6, "soon", None)]
    for stamp in (-1, 10**15):
        read = read_records([reader("p")], records(*sent, stamp=stamp), 1000, START * SECOND)
        assert read.times.tolist() == [START * SECOND, *[BEFORE_ALL] * 3]
        assert read.stamps[0] == START * 1000


def test_messages_fit_the_topic_and_a_tick_that_cannot_is_sent_to_be_rejected():
    sent = [
        {"s": f"S{i % 5}", "t": START, "p": "9" * 3000 if i == 77 else i + 1} for i in range(300)
    ]
    merge = Merge({0: 0}, 1000)
    merge.add(0, read_records([reader("p")], records(*sent), 1000, None), 0)
    messages = list(messages_of(merge.release(), SimpleNamespace(partitions=2, room=1000)))
    assert max(len(body) for _, body in messages) <= 1000
    lines = [(home, json.loads(line)) for home, body in messages for line in body.split(b"\n")]
    assert all(home == home_partition(tick["symbol"], 2) for home, tick in lines)
    assert sorted(x.get("price", 78) for _, x in lines) == list(range(1, 301))
    assert [x["symbol"] for _, x in lines if "bytes" in x.get("unreadable", "")] == ["S2"]
