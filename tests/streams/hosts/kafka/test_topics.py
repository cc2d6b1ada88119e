"""Topics are created or checked at the start, and whatever a worker writes fits them."""

import json
import random
import string

import numpy as np
import polars as pl
import pytest

from streams.core.portfolio.close_publisher import longest_record
from streams.core.portfolio.records import Delivery, encode
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import ensure_topics
from tests.support.books import direct
from tests.support.brokers import kafka_tool
from tests.support.prices import write
from tests.support.processes import assert_one_line, free_port, in_process, tailgauge, wait_for
from tests.support.ticks import tick

SERVE = ("serve", "--model", "ewma:warmup=2", "--worker-id", "one")
NAMES = ("ticks", "risk", "rejected", "alerts", "firing", "state")


def ensure(topics, **options):
    return ensure_topics(Cluster(topics.address, topics.prefix, 1), **options)


def test_missing_topics_are_created_to_match_the_tick_topic(topics, caplog):
    topics.create("ticks", 3, message_timestamp_type="LogAppendTime")
    made = ensure(topics)
    assert [made[name].partitions for name in NAMES] == [3, 3, 3, 1, 1, 3]
    assert [made[name].settings["cleanup.policy"] for name in NAMES[3:]] == [
        *("delete", "compact", "compact")
    ]
    assert "Caution" not in caplog.text


def test_a_state_topic_with_other_partitions_is_refused(topics):
    topics.create("state", 2, cleanup_policy="compact")
    result = tailgauge(*SERVE, *topics.flags, "--port", free_port())
    assert_one_line(result, "has 8 partitions", "--topic-prefix")


def test_partitions_that_are_added_end_the_workers_and_are_refused_from_then_on(service, topics):
    worker = service(*SERVE, *topics.flags).start()
    with topics.admin() as admin:
        admin.create_partitions({f"{topics.prefix}.ticks": 9})
        assert worker.process.wait(60) == 1
        assert "has 9 partitions" in worker.log.splitlines()[-1]
        admin.create_partitions({f"{topics.prefix}.state": 9})
    assert worker.start(ready=False).process.wait(60) == 1
    assert "on 8 partitions, and there are now 9" in worker.log.splitlines()[-1]


@pytest.mark.parametrize(
    ("name", "settings", "mended"),
    [
        ("state", {"cleanup_policy": "delete"}, "cleanup.policy=compact"),
        ("state", {"cleanup_policy": "compact,delete"}, "cleanup.policy=compact"),
        ("state", {"retention_ms": -1, "retention_bytes": 10**9}, "cleanup.policy=compact"),
        ("firing", {"cleanup_policy": "delete"}, "cleanup.policy=compact"),
        ("ticks", {"cleanup_policy": "compact"}, "cleanup.policy=delete"),
        ("ticks", {"cleanup_policy": "compact,delete"}, "cleanup.policy=delete"),
        ("alerts", {"cleanup_policy": "compact"}, "cleanup.policy=delete"),
        ("risk", {"max_message_bytes": 2000}, "max.message.bytes=1048588"),
    ],
)
def test_a_topic_that_would_lose_records_is_refused_with_the_remedy(topics, name, settings, mended):
    topics.create(name, **settings)
    with pytest.raises(TailgaugeError, match=f"^{topics.prefix}.{name} has .*-config {mended}$"):
        ensure(topics)


def test_the_remedy_that_a_worker_prints_mends_the_topic(apache, service, topics):
    topics.create("state", 8, cleanup_policy="delete")
    result = tailgauge(*SERVE, *topics.flags, "--port", free_port())
    assert_one_line(result, "cleanup.policy=delete, so records that are still needed would expire")
    kafka_tool(
        "org.apache.kafka.tools.ConfigCommand",
        *result.stderr.partition("kafka-configs.sh")[2].split(),
    )
    assert service(*SERVE, *topics.flags).start().partitions() == list(range(8))


def test_settings_that_lose_nothing_get_only_a_caution(topics, caplog):
    topics.create("ticks")
    topics.create("state", cleanup_policy="delete", retention_ms=-1)
    topics.create("risk", cleanup_policy="compact")
    ensure(topics)
    assert f"each start takes longer to read {topics.prefix}.state" in caplog.text
    assert f"LogAppendTime on {topics.prefix}.ticks" in caplog.text


def test_the_tick_topic_must_take_a_symbols_longest_history(topics):
    name, time, longest = "\N{BANK}" * 100, -(10**16), [-1.2345678901234567e-100] * 5051
    _, record = encode(name, Delivery(name, time, time, time, [time] * 5051, longest, longest))
    assert 0.9 * longest_record(5000) < len(record) <= longest_record(5000)
    topics.create("ticks", max_message_bytes=300_000)
    ensure(topics, longest_input=longest_record(250))
    with pytest.raises(TailgaugeError, match=r"ticks has max\.message\.bytes=300000"):
        ensure(topics, longest_input=longest_record(5000))


def random_names(count, length):
    chance = random.Random(0)
    return ["".join(chance.choices(string.ascii_letters, k=length)) for _ in range(count)]


def run_a_book(service, topics, monkeypatch, tmp_path, names):
    """PUT it at five levels. Give its last risk messages, and the VaR and parts by numpy."""
    monkeypatch.setenv("TAILGAUGE_PORTFOLIO_WINDOW", "3")
    monkeypatch.setenv("TAILGAUGE_LEVELS", "99.5,99,97.5,95,90")
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    worker = service("serve", "--model", "ewma", "--bar", "1d", *topics.flags).start()
    body = json.dumps({"weights": dict.fromkeys(names, 0.001), "capital": 1e6})
    assert worker.request("/v1/portfolios/BOOK", body, method="PUT")[0] == 202
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (5, len(names))).cumsum(axis=0))
    days = pl.date_range(pl.date(2024, 1, 1), pl.date(2024, 1, 5), eager=True).alias("date")
    tape = pl.DataFrame(prices, names).insert_column(0, days)
    long = tape.unpivot(index="date", variable_name="symbol", value_name="close")
    in_process("publish", write(long, tmp_path / "prices.csv"), *topics.flags)

    def last_day():
        assert worker.is_ready(), worker.log
        return worker.request("/v1/portfolios/BOOK")[1].get("as_of") == "2024-01-05T00:00:00Z"

    wait_for(last_day, "the book's last day")
    topics.drain(worker)
    before = worker.get("/v1/portfolios/BOOK")
    assert worker.stop() == 0
    assert worker.start().get("/v1/portfolios/BOOK") == before
    book_messages = [m for m in topics.read("risk") if m["id"].startswith("BOOK@2024-01-05")]
    var, _, parts = direct(prices, 0.001, 0.01, window=3)
    return book_messages, var, dict(zip(names, parts, strict=True))


def plain_99(message):
    return next(x for x in message["next"] if (x["model"], x["level"]) == ("portfolio", 0.99))


def test_a_book_of_2000_positions_at_five_levels_is_one_whole_message(
    service, topics, monkeypatch, tmp_path
):
    names = [f"{i:04} US Equity" for i in range(2000)]
    (message,), var, parts = run_a_book(service, topics, monkeypatch, tmp_path, names)
    assert len(json.dumps(message, separators=(",", ":"))) > 1_048_588
    assert "part" not in message
    assert plain_99(message)["var"] == pytest.approx(var)
    assert plain_99(message)["contributions"] == pytest.approx(parts)


def test_on_small_topics_a_book_comes_in_parts_that_add_up(
    apache, service, topics, monkeypatch, tmp_path
):
    for name in NAMES:
        policy = "compact" if name in ("firing", "state") else "delete"
        topics.create(
            name, cleanup_policy=policy, max_message_bytes=2**16, compression_type="uncompressed"
        )
    names = random_names(400, 100)
    messages, var, parts = run_a_book(service, topics, monkeypatch, tmp_path, names)
    count = len(messages)
    assert [message["part"] for message in messages] == [[i + 1, count] for i in range(count)]
    assert len({message["id"] for message in messages}) == count > 1
    assert [len(message["scored"]) for message in messages] == [10] + [0] * (count - 1)
    assert [plain_99(message)["var"] for message in messages] == pytest.approx([var] * count)
    found = [pair for message in messages for pair in plain_99(message)["contributions"].items()]
    assert (dict(found), len(found)) == (pytest.approx(parts), 400)
    held = [
        position["symbol"] for message in messages for position in message["portfolio"]["positions"]
    ]
    assert held == sorted(names)


def test_positions_and_rejections_of_any_size_leave_the_worker_running(service, topics):
    topics.create("ticks", max_message_bytes=200_000)
    topics.create("rejected", max_message_bytes=2**16, compression_type="uncompressed")
    worker = service(*SERVE, *topics.flags).start()

    def put(body):
        return worker.request("/v1/portfolios/BOOK", body, method="PUT")

    status, answer = put(json.dumps({"weights": dict.fromkeys(random_names(2000, 100), 0.001)}))
    assert (status, "Raise its max.message.bytes" in answer["error"]) == (413, True)
    assert put('{"weights": {"A": 0.5%s}}' % ("0" * 2_000_000))[0] == 202

    field = "".join(random_names(1500, 100))
    odd = {"symbol": "BOOK", "weights": {"A": 1}, field: 1}
    topics.send([(b"BOOK", json.dumps(odd).encode()), (b"A", tick(0, 10))])
    wait_for(lambda: worker.total("ticks_total"), "the tick after it")
    (rejection,) = wait_for(lambda: topics.read("rejected"), "the rejection")
    assert len(rejection["message"]) == 2000
    assert "unknown field" in rejection["message"]
    assert "Write them as" in rejection["message"]


def test_a_refused_write_is_reported_with_its_topic_and_cause(apache, service, topics):
    worker = service(*SERVE, *topics.flags).start()
    topics.alter("risk", max_message_bytes=100)
    topics.send([(b"A", b"\n".join([tick(0, 100), tick(60, 50), tick(130, 51)]))])
    assert worker.process.wait(60) == 1
    assert worker.log.splitlines()[-1] == (
        f"tailgauge: Kafka refused to write to {topics.prefix}.risk: the message is too large. "
        "Raise the topic's max.message.bytes."
    )
    topics.alter("risk", max_message_bytes=10**6)
    topics.drain(worker.start())
    assert [bar["price"] for bar in topics.read("risk")] == [50]
