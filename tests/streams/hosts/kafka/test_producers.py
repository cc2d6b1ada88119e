"""Ticks from other producers: Kafka's own in Java, librdkafka, and either kind of transaction."""

import signal
from contextlib import closing

import pytest
from confluent_kafka import Producer
from kafka import KafkaProducer

from tests.support.brokers import kafka_tool
from tests.support.processes import select, wait_for
from tests.support.receivers import Stream
from tests.support.ticks import rounds, tick

SERVE = ("serve", "--model", "ewma:warmup=2", "--worker-id", "one")
CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}
"""With their numbers in a batch's attributes."""

pytestmark = pytest.mark.usefixtures("apache")


def librdkafka(topics, **settings):
    return Producer(
        {"bootstrap.servers": topics.address, "partitioner": "murmur2_random", "log_level": 0}
        | {key.replace("_", "."): value for key, value in settings.items()}
    )


def with_librdkafka(topics, codec, messages):
    producer = librdkafka(topics, compression_type=codec, linger_ms=200, enable_idempotence=True)
    for key, value in messages:
        producer.produce(f"{topics.prefix}.ticks", value, key)
    assert producer.flush(60) == 0


def with_java(topics, codec, messages):
    kafka_tool(
        *("org.apache.kafka.tools.ConsoleProducer", "--bootstrap-server", topics.address),
        *("--topic", f"{topics.prefix}.ticks", "--compression-codec", codec),
        *("--reader-property", "parse.key=true", "--command-property", "batch.size=200000"),
        stdin=b"".join(b"%s\t%s\n" % message for message in messages),
    )


def stored_codecs(apache, topics):
    """Of the batches in the broker's own files."""
    for path in (apache.node.folder / "data").glob(f"{topics.prefix}.ticks-*/*.log"):
        stored, at = path.read_bytes(), 0
        while at < len(stored):
            yield stored[at + 22] & 7
            at += 12 + int.from_bytes(stored[at + 8 : at + 12])


@pytest.mark.parametrize("send", [with_java, with_librdkafka])
def test_ticks_in_each_compression_reach_their_symbols(apache, service, topics, send, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    worker = service(*SERVE, *topics.flags).start()
    for minute, codec in enumerate(CODECS):
        send(topics, codec, rounds([60 * minute + step / 10 for step in range(300)]))
    topics.drain(worker)
    assert set(stored_codecs(apache, topics)) == set(CODECS.values())
    assert (worker.total("ticks_total"), worker.total("ticks_rejected_total")) == (30_000, 0)
    closes = [bar["price"] for bar in topics.read("risk") if bar["symbol"] == "S7"]
    assert closes == [100 + (60 * minute + 29.9) % 7 for minute in (1, 2, 3)]


class Latin1(str):
    def encode(self, *_):
        return super().encode("latin-1")


def test_ticks_with_a_header_name_that_is_not_utf8_are_used(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    worker = service(*SERVE, *topics.flags).start()
    worker.process.send_signal(signal.SIGSTOP)  # So that one fetch brings sound batches too.
    topics.send(rounds([0]))
    for second, codec in enumerate((None, "gzip"), start=1):
        with closing(KafkaProducer(bootstrap_servers=topics.address, compression_type=codec)) as to:
            headers, body = (
                [("a", b""), (Latin1("clé"), b"\xff")],
                b"\n".join([tick(second, 1)] * 9),
            )
            sent = [to.send(f"{topics.prefix}.ticks", body, b"A", headers) for _ in range(2)]
            assert all(each.get(60) for each in sent)
    topics.send(rounds([3]))
    worker.process.send_signal(signal.SIGCONT)
    topics.drain(worker)
    assert (worker.total("ticks_total"), worker.log.count("is not UTF-8")) == (20 + 36 + 20, 1)


class Transaction:
    def __init__(self, topics, name, *values, topic="ticks", key=b"A"):
        self.producer = librdkafka(topics, transactional_id=f"{topics.prefix}-{name}")
        self.producer.init_transactions(60)
        self.producer.begin_transaction()
        for value in values:
            self.producer.produce(f"{topics.prefix}.{topic}", value, key)
        assert self.producer.flush(60) == 0

    def end(self, *, commit=True):
        (self.producer.commit_transaction if commit else self.producer.abort_transaction)(60)


def end_together(topics, *transactions, aborted=(), topic="ticks"):
    """Their markers are then in a row, at the end of the log."""
    before = topics.bounds(topic)[1]
    for transaction in transactions:
        transaction.end(commit=transaction not in aborted)
    wait_for(lambda: topics.bounds(topic)[1] >= before + len(transactions), "the markers")


def test_markers_in_a_row_are_no_lag_and_no_loss_and_aborted_ticks_are_not_used(
    service, topics, monkeypatch
):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    topics.create("ticks", message_timestamp_type="LogAppendTime")
    worker = service(*SERVE, *topics.flags).start()
    for start in (0, 120):
        good = Transaction(topics, "a", tick(start, 100), tick(start + 60, 101))
        bad = Transaction(topics, "b", tick(start + 61, 5), b"junk")
        also = Transaction(topics, "c", tick(start + 60.5, 102))
        end_together(topics, good, bad, also, aborted=[bad])
        topics.drain(worker)
        assert worker.total("consumer_lag_messages") == 0
    assert [bar["price"] for bar in topics.read("risk")] == [102]
    assert worker.total("messages_missed_total") == 0

    for number in (signal.SIGKILL, signal.SIGTERM):
        worker.stop(number)
        assert worker.start().total("ticks_total") == 6
    # Retention now takes the markers too, and no tick is lost by that.
    worker.stop()
    topics.expire("ticks")
    worker.start()
    topics.send([(b"A", tick(250, 103))])
    topics.drain(worker)
    samples = worker.samples()
    assert select(samples, "ticks_total") == [7]
    assert (
        sum(select(samples, "ticks_rejected_total") + select(samples, "messages_missed_total")) == 0
    )


def test_a_bar_closes_and_a_feed_goes_stale_after_markers_in_a_row(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1s")
    worker = service(*SERVE, *topics.flags, "--stale-after", "2s").start()
    stream = Stream(worker, "kind=stale_feed")
    first, second = Transaction(topics, "a", tick(0, 10)), Transaction(topics, "b", tick(119.5, 11))
    end_together(topics, first, second)
    assert stream.take(1)[0]["status"] == "firing"
    assert [bar["price"] for bar in wait_for(lambda: topics.read("risk"), "the close")] == [11]


def test_an_open_transaction_shows_as_lag_and_does_not_hold_up_a_start(service, topics):
    topics.create("ticks")
    topics.send([(b"A", tick(0, 10))])
    unfinished = Transaction(topics, "a", tick(1, 11), tick(2, 12))
    worker = service(*SERVE, *topics.flags).start()
    assert (worker.total("ticks_total"), worker.total("consumer_lag_messages")) == (1, 2)
    unfinished.end()
    wait_for(lambda: worker.total("ticks_total") == 3, "the ticks")


def test_markers_at_the_end_of_the_workers_own_topics_do_not_hold_up_a_start(service, topics):
    topics.create("ticks")
    worker = service(*SERVE, *topics.flags).start()
    topics.send([(b"A", tick(0, 0))])
    topics.drain(worker)
    (alert,) = worker.get("/v1/alerts")["alerts"]
    assert worker.stop() == 0
    for name in ("state", "firing", "alerts"):
        junk = [Transaction(topics, who, b"junk", topic=name) for who in "ab"]
        end_together(topics, *junk, aborted=junk, topic=name)

    assert worker.start().get("/v1/alerts")["alerts"] == [alert]
    stream = Stream(worker, last_id="0")
    topics.send([(b"B", tick(0, 0, "B"))])
    assert ([each["symbol"] for each in stream.take(2)], stream.notices) == (["A", "B"], [])
    assert "is no alert" not in worker.log
