"""Workers that read the user's own topics, on Apache Kafka."""

import json
import random
import signal
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace

import polars as pl
import pytest
from confluent_kafka import Producer
from kafka import KafkaProducer, TopicPartition

import tailgauge
from streams.core.ingest.json_paths import JsonPath
from streams.core.ingest.sources import Source
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.sources import offsets
from tests.support.processes import select, wait_for, wait_until_shared
from tests.support.ticks import START

MODEL, SYMBOLS = "ewma:warmup=2", ("S0", "S1", "S2", "S3", "S4", "S5")
PATHS = {"symbol": "instrument.code", "time": "at", "price": "px"}

pytestmark = pytest.mark.usefixtures("apache")


@pytest.fixture
def serve(topics, tmp_path):
    """Gives the arguments of a worker with these sources, on the test's topic `feed`."""

    def arguments(*sources, **settings):
        quick = {"models": [MODEL], "partitions": 2, "idle": "1h", "kafka_session_timeout": "6s"}
        lines = [f"{key} = {json.dumps(value)}" for key, value in (quick | settings).items()]
        for source in sources:
            table = {"name": "vendor", "topic": f"{topics.prefix}.feed", **source}
            lines += ["[[sources]]", *(f"{key} = {json.dumps(x)}" for key, x in table.items())]
        (tmp_path / "settings.toml").write_text("\n".join(lines))
        return "serve", "--config", tmp_path / "settings.toml", *topics.flags

    return arguments


def trade(symbol, at, price=10):
    return json.dumps({"instrument": {"code": symbol}, "at": at, "px": price}).encode()


def total(workers, name, **labels):
    return sum(worker.total(name, **labels) for worker in workers)


def await_ticks(workers, count):
    def are_used():
        assert not total(workers, "ticks_rejected_total", reason="late")
        return all(x.is_ready() for x in workers) and total(workers, "ticks_total") >= count

    wait_for(are_used, "the ticks", 60)
    assert total(workers, "ticks_total") == count


def assert_equals_replay(topics, ticks, **settings):
    """Up to the last bar, which is still open."""
    result = tailgauge.replay(pl.DataFrame(ticks), models=[MODEL], **settings).forecasts
    closed = result.filter(pl.col("time") < pl.col("time").max())
    expected = set(closed.select("symbol", pl.col("time").dt.epoch("s"), "return", "var").rows())
    last = max(row[1] for row in expected)

    def live():
        bars = topics.read("risk")
        times = pl.Series([x["time"] for x in bars]).str.to_datetime(time_zone="UTC").dt.epoch("s")
        return {
            (bar["symbol"], at, bar["return"], row["var"])
            for bar, at in zip(bars, times, strict=True)
            for row in bar["scored"]
            if at <= last
        }

    wait_for(lambda: len(live()) >= len(expected), "the forecasts", 30)
    assert live() == expected
    return {row[0] for row in expected}


class LiveFeed:
    """Each symbol trades ten times a second by the wall clock, on any of three partitions."""

    def __init__(self, topics):
        self._topics, self.ticks, self._ended = topics, [], threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        self._ended.set()
        self._thread.join()

    def _run(self):
        chance, topic = random.Random(0), f"{self._topics.prefix}.feed"
        with closing(KafkaProducer(bootstrap_servers=self._topics.address)) as producer:
            # Its clock stops while it waits for the broker, so it is never late itself.
            at = int(time.time()) * 1000
            while not self._ended.wait(0.1):
                at += 100
                for symbol in SYMBOLS:
                    self.ticks.append(
                        {"symbol": symbol, "ts": at, "price": chance.uniform(99, 101)}
                    )
                    body = trade(*self.ticks[-1].values())
                    producer.send(topic, body, partition=chance.randrange(3))
                producer.flush()


DIES_AMID_A_TRANSACTION = """
import os, pathlib, aiokafka, tailgauge.cli
commit, trap = aiokafka.AIOKafkaProducer.commit_transaction, pathlib.Path("trap")
async def rigged(producer):
    if trap.exists():
        number = int(trap.read_text())
        trap.unlink()
        os.kill(os.getpid(), number)
    await commit(producer)
aiokafka.AIOKafkaProducer.commit_transaction = rigged
tailgauge.cli.main()
"""


def test_whatever_befalls_the_forwarder_the_figures_are_a_replays(service, topics, serve, tmp_path):
    """Each outage is longer than `idle` and `portfolio_wait`, and spans several bars."""
    (book := tmp_path / "BOOK.csv").write_text("symbol,weight\n" + ",0.1\n".join([*SYMBOLS, ""]))
    figures = {"bar": "1s", "positions": [str(book)], "portfolio_window": 20}
    arguments = serve(PATHS, idle="2s", grace="0s", portfolio_wait="2s", **figures)
    topics.create("feed", 3)
    topics.create("ticks", 2)

    def start():
        command = (sys.executable, "-c", DIES_AMID_A_TRANSACTION)
        return service(*arguments, command=command).start(ready=False)

    def part_ways(workers):
        """Give the forwarder, and then the other."""
        shares = wait_until_shared(workers, 2)
        return workers if shares[0] == [1] else workers[::-1]

    def trap(worker, number):
        (worker.folder / "new").write_text(str(int(number)))
        (worker.folder / "new").rename(worker.folder / "trap")

    forwarder, other = part_ways([start(), start()])
    with closing(LiveFeed(topics)) as feed:
        wait_for(lambda: other.total("ticks_total") > 60, "some bars")
        trap(forwarder, signal.SIGKILL)
        assert forwarder.process.wait(30) == -signal.SIGKILL
        wait_for(lambda: other.total("source_lag_messages", source="vendor") > 100, "the lag")
        wait_until_shared([other], 2)

        forwarder, other = part_ways([other, start()])
        wait_for(lambda: other.total("source_lag_messages") < 60, "the backlog to clear")
        trap(forwarder, signal.SIGSTOP)
        wait_until_shared([other], 2)
        wait_for(lambda: other.total("source_lag_messages") < 60, "the backlog to clear")
        forwarder.process.send_signal(signal.SIGCONT)
        wait_for(lambda: "went on without this worker" in forwarder.log, "the eviction")

        forwarder, other = part_ways([forwarder, other])
        assert forwarder.stop() == 0
        wait_until_shared([other], 2)
        wait_for(lambda: len(feed.ticks) >= 25 * 10 * len(SYMBOLS), "the portfolio's window")
    await_ticks([other], len(feed.ticks))
    assert other.total("ticks_rejected_total") == 0
    assert assert_equals_replay(topics, feed.ticks, **figures) == {*SYMBOLS, "BOOK"}
    # With the sources forwarded to their end, silence does close the last bar.
    last = feed.ticks[-1]["ts"] // 1000
    wait_for(lambda: other.total("last_bar_timestamp_seconds", symbol="S0") == last, "idle", 30)


def test_a_backlog_larger_than_the_merge_holds_gives_a_replays_figures(service, topics, serve):
    """Its partitions are written one after another, in lists, and the symbol is the key."""
    topics.create("feed", 4)
    chance = random.Random(1)
    ticks = [
        {"symbol": symbol, "ts": START + 3 * i, "price": chance.uniform(99, 101)}
        for i in range(3000)
        for symbol in SYMBOLS[:2]
    ]
    for index in range(3):
        trades = [(x["symbol"].encode(), [[x["ts"], x["price"]]]) for x in ticks[index::3]]
        bodies = [(key, json.dumps({"trades": rows}).encode()) for key, rows in trades]
        topics.send(bodies, "feed", partition=index)
    small = (
        "import streams.hosts.kafka.sources.session as s, functools, tailgauge.cli\n"
        "s.HELD_TICKS = s.FEWEST_HELD_TICKS = 500\n"
        "s.AIOKafkaConsumer = functools.partial(s.AIOKafkaConsumer, max_partition_fetch_bytes=1)\n"
        "tailgauge.cli.main()"
    )
    source = {"symbol": "$key", "records": "trades", "time": "0", "price": "1"}
    worker = service(*serve(source, grace="0s"), command=(sys.executable, "-c", small)).start()
    await_ticks([worker], len(ticks))
    assert_equals_replay(topics, ticks, bar="1m")
    assert f"; the source vendor from {topics.prefix}.feed." in worker.log


def test_no_message_or_change_of_a_topic_stops_a_worker(service, topics, serve):
    topics.create("feed", 2)
    topics.send([(None, trade("OLD", START))], "feed")
    quotes = {"name": "quotes", "symbol": "$key", "time": "at", "bid": "b", "ask": "a"}
    latest = {"start": "latest"}
    worker = service(*serve(PATHS | latest, quotes | latest), "--worker-id", "one").start()
    quote = json.dumps({"at": START, "b": 9, "a": 11}).encode()
    odd = [(b"A", None), (None, b"PING"), (None, quote), (None, trade("A", "soon"))]
    topics.send([*odd, (None, trade("A", 4e9)), (b"Q", quote), (None, trade("A", START))], "feed")
    theirs = Producer({"bootstrap.servers": topics.address})
    theirs.produce(f"{topics.prefix}.feed", trade("A", START + 1), headers=[(b"\xff", b"")])
    assert theirs.flush(30) == 0
    undone = Producer({"bootstrap.servers": topics.address, "transactional.id": topics.prefix})
    undone.init_transactions(30)
    undone.begin_transaction()
    undone.produce(f"{topics.prefix}.feed", trade("ABORTED", START))
    assert undone.flush(30) == 0
    undone.abort_transaction(30)
    await_ticks([worker], 3)
    wait_for(lambda: worker.total("ticks_rejected_total") == 3, "the rejections")
    wait_for(lambda: all(at == end for at, end in topics.commits("feed")), "the commits")
    assert sorted(x["reason"] for x in topics.read("rejected")) == ["future", *["malformed"] * 2]

    with topics.admin() as admin:
        admin.create_partitions({f"{topics.prefix}.feed": 3})
    topics.send([(None, trade("A", START + 2))], "feed", partition=2)
    await_ticks([worker], 4)

    with topics.admin() as admin:
        admin.delete_topics([f"{topics.prefix}.feed"])
    topics.create("feed")
    topics.send([(None, trade("A", START + 3))], "feed")
    await_ticks([worker], 5)

    assert worker.stop() == 0
    topics.send([(None, trade("A", START + 4 + i)) for i in range(3)], "feed")
    with topics.admin() as admin:
        admin.delete_records({TopicPartition(f"{topics.prefix}.feed", 0): 3})
    await_ticks([worker.start()], 6)
    assert worker.total("messages_missed_total") == 2
    assert f"Offsets 1 to 2 of {topics.prefix}.feed, partition 0, expired" in worker.log
    wait_for(lambda: select(worker.samples(), "source_lag_messages") == [0, 0], "no lag")


def test_sources_that_cannot_be_read_are_refused_before_a_topic_is_made(topics, monkeypatch):
    monkeypatch.setattr(offsets, "NEW_TOPIC_SECONDS", 0)
    cluster = Cluster(topics.address, topics.prefix, 1)
    source = Source("vendor", None, JsonPath(("at",)), topic=f"{topics.prefix}.feed")
    with pytest.raises(TailgaugeError, match="of the source vendor does not exist"):
        offsets.check_topics(cluster, [source])
    with pytest.raises(TailgaugeError, match="Give them the same `start`"):
        offsets.check_topics(cluster, [source, replace(source, name="other", start="latest")])
