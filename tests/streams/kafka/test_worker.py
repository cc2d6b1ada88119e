"""A real Faust worker on a real broker, given bad input and bad luck."""

import asyncio
import signal
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from aiokafka import AIOKafkaProducer
from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition

from streams.core.lines import Message
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.kafka.faust_fixes import Run
from streams.kafka.intake import read_run
from streams.kafka.topics import home_partition
from tests.support.processes import assert_one_line, free_port, select, tailgauge, wait_for
from tests.support.ticks import START, rules, tick

SERVE = ("serve", "--model", "ewma:warmup=2", "--worker-id", "one")


@pytest.fixture(autouse=True)
def quick_checkpoints(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "500ms")


def drain(worker, topics):
    wait_for(lambda: worker.is_ready() and not topics.uncommitted(), "offsets to reach the end")


def test_bad_ticks_go_to_the_reject_topic_and_their_neighbours_are_kept(service, topics):
    worker = service(*SERVE, *topics.flags).start()
    mixed = [tick(0, 10), b"{not json", tick(70, 11), tick(1, 12), tick(71, -1), tick(10**9, 13)]
    topics.send(
        [(b"A", b"\n".join(mixed)), (b"A", b"\xff\xfe"), (b"A", None), (b"A", tick(200, 9))]
    )
    topics.send([(None, tick(300, 5))], partition=(home_partition("A", 8) + 1) % 8)
    drain(worker, topics)

    rejected = topics.read("rejected")
    assert sorted((r["reason"], r["offset"], r["line"], r["text"]) for r in rejected) == [
        ("bad_price", 0, 5, mixed[4].decode()),
        ("future", 0, 6, mixed[5].decode()),
        ("late", 0, 4, mixed[3].decode()),
        ("malformed", 0, 2, "{not json"),
        ("malformed", 1, 1, "\\xff\\xfe"),
        ("malformed", 2, 1, ""),
        ("wrong_partition", 0, 1, tick(300, 5).decode()),
    ]
    assert [bar["price"] for bar in topics.read("risk")] == [11]
    assert [(a["kind"], a["status"]) for a in topics.read("alerts")] == [("bad_price", "firing")]
    assert worker.request("/v1/ticks", tick(400, 1))[0] == 501

    assert worker.stop() == 0
    worker.start()
    assert worker.total("ticks_total") == 3
    assert worker.total("ticks_rejected_total", reason="malformed") == 3
    assert worker.total("ticks_rejected_total") == 7
    assert list(worker.folder.iterdir()) == []


def send_round(topics, seconds):
    topics.send(
        (f"S{i}".encode(), tick(t, 100 + t % 7, f"S{i}")) for t in seconds for i in range(20)
    )


def test_a_backlog_that_waits_through_recovery_is_taken_whole_and_in_runs(service, topics):
    worker = service(
        *SERVE, *topics.flags, command=(sys.executable, "-m", "tests.support.slow_resume")
    )
    worker.start()
    topics.send([(b"A", tick(0, 1))])  # One partition has a commit, and the others have none.
    drain(worker, topics)
    assert worker.stop() == 0
    send_round(topics, range(200))
    drain(worker.start(), topics)
    assert worker.total("ticks_total") == 4001
    assert worker.total("batch_seconds_count") < 400


def test_a_commit_that_meets_a_rebalance_does_not_stall_the_group(service, topics):
    workers = [service("serve", "--model", "ewma", *topics.flags) for _ in range(2)]
    workers[0].start()
    workers[1].start(ready=False)
    rounds = []

    def feed_until_shared():
        send_round(topics, [len(rounds)])
        rounds.append(None)
        return all(worker.is_ready() for worker in workers)

    wait_for(feed_until_shared, "both workers to have partitions")
    wait_for(lambda: not topics.uncommitted(), "offsets to reach the end")
    counts = [worker.total("ticks_total") for worker in workers]
    assert (sum(counts), min(counts) > 0) == (20 * len(rounds), True)


def test_a_rebalance_stores_what_there_is_so_that_nothing_is_done_twice(
    service, topics, monkeypatch
):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    workers = [service("serve", "--model", "ewma", *topics.flags) for _ in range(2)]
    workers[0].start()
    send_round(topics, [0, 60, 130])
    wait_for(lambda: workers[0].total("ticks_total") == 60, "the first ticks")
    workers[1].start()
    send_round(topics, [131])
    wait_for(lambda: sum(worker.total("ticks_total") for worker in workers) == 80, "all the ticks")
    assert len(topics.read("risk")) == 20


def test_an_error_outside_any_symbol_ends_the_worker_and_its_batch_is_not_committed(
    service, topics
):
    rigged = (sys.executable, "-m", "tests.support.rigged")
    worker = service(*SERVE, "--model", "rigged", *topics.flags, command=rigged).start()
    (worker.folder / "explode").touch()
    topics.send([(b"A", b"\n".join([tick(0, 100), tick(60, 50), tick(130, 51)]))])
    assert worker.process.wait(60) == 1
    assert "rigged to explode" in worker.log
    assert topics.uncommitted() == 1

    (worker.folder / "explode").unlink()
    drain(worker.start(), topics)
    assert [bar["price"] for bar in topics.read("risk")] == [50]


def test_a_quiet_symbols_bar_is_closed_by_a_clock_record_on_the_topic(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1s")
    service(*SERVE, *topics.flags).start()
    topics.send([(b"A", tick(0, 10)), (b"A", tick(119.5, 11))])
    (bar,) = wait_for(lambda: topics.read("risk"), "the bar to close")
    assert (bar["time"], bar["price"]) == ("2024-06-10T06:14:00Z", 11)
    assert topics.read("ticks")[-1]["clock"] >= "2024-06-10T06:15:01"


def test_ticks_in_any_compression_are_read(service, topics):
    async def send(index, codec):
        async with AIOKafkaProducer(bootstrap_servers=topics.address, compression_type=codec) as to:
            await to.send_and_wait(
                f"{topics.prefix}.ticks", b"\n".join([tick(index, 1)] * 50), b"A"
            )

    worker = service(*SERVE, *topics.flags).start()
    for index, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        asyncio.run(send(index, codec))
    drain(worker, topics)
    assert worker.total("ticks_total") == 200


def test_a_lost_broker_shows_at_once_and_then_ends_the_worker_with_one_line(service, own_broker):
    impatient = (
        "import streams.kafka.host as host, tailgauge.cli as cli;"
        "host.BROKER_PATIENCE_SECONDS, host.STOP_SECONDS = 8, 3; cli.main()"
    )
    worker = service(
        *SERVE, "--kafka", own_broker.address, command=(sys.executable, "-c", impatient)
    )
    worker.start()
    own_broker.stop()
    wait_for(lambda: not worker.is_ready(), "/readyz to notice")
    assert select(worker.samples(), "consumer_lag_messages") == []
    assert worker.process.wait(90) == 1
    assert f"tailgauge: Cannot use the Kafka broker at {own_broker.address}" in worker.log
    assert "Traceback" not in worker.log
    assert len(worker.log.splitlines()) < 30


def test_counters_are_not_shown_on_their_way_back_from_a_checkpoint(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    rigged = (sys.executable, "-m", "tests.support.rigged")
    worker = service(*SERVE, "--model", "rigged", *topics.flags, command=rigged).start()
    topics.send([(b"A", b"\n".join([tick(0, 100), tick(60, 50), tick(130, 51)]))])
    wait_for(lambda: worker.total("ticks_total") == 3, "the ticks")
    worker.stop(signal.SIGKILL)
    (worker.folder / "entered").rename(worker.folder / "hang")
    worker.start(ready=False)
    wait_for((worker.folder / "entered").exists, "the ticks to be read again")
    assert (worker.is_ready(), select(worker.samples(), "ticks_total")) == (False, [])
    assert worker.total("consumer_lag_messages") == 1
    (worker.folder / "hang").unlink()
    wait_for(worker.is_ready, "the worker to catch up")
    assert worker.total("ticks_total") == 3


def test_ticks_that_have_all_expired_are_not_waited_for(service, topics):
    ticks = f"{topics.prefix}.ticks"
    with topics.admin() as admin:
        wanted = {"num_partitions": 1, "replication_factor": 1}
        admin.create_topics({ticks: wanted}, wait_for_metadata=True)
        topics.send((b"A", tick(second, 1)) for second in range(5))
        admin.delete_records({TopicPartition(ticks, 0): 5})
    worker = service(*SERVE, *topics.flags).start()
    assert select(worker.samples(), "ticks_total") == [0]
    assert select(worker.samples(), "consumer_lag_messages") == [0]


def test_missing_topics_are_created_to_match_the_tick_topic(service, topics):
    with topics.admin() as admin:
        ticks = {"num_partitions": 3, "replication_factor": 1}
        admin.create_topics({f"{topics.prefix}.ticks": ticks}, wait_for_metadata=True)
        service(*SERVE, *topics.flags).start()
        names = sorted(name for name in admin.list_topics() if name.startswith(topics.prefix))
        sizes = {
            t["name"].split(".")[1]: len(t["partitions"]) for t in admin.describe_topics(names)
        }
        assert sizes == {"alerts": 1, "firing": 1, "rejected": 3, "risk": 3, "state": 3, "ticks": 3}


def test_a_state_topic_with_other_partitions_is_refused(topics):
    with topics.admin() as admin:
        state = {"num_partitions": 2, "replication_factor": 1}
        admin.create_topics({f"{topics.prefix}.state": state}, wait_for_metadata=True)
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


def test_damaged_state_is_refused_and_nothing_is_written(service, topics):
    worker = service(*SERVE, *topics.flags).start()
    topics.send([(b"A", tick(0, 10))])
    drain(worker, topics)
    worker.stop()
    home, state = home_partition("A", 8), f"{topics.prefix}.state"
    with closing(KafkaProducer(bootstrap_servers=topics.address)) as producer:
        producer.send(state, b"\x80", f"{home}/9.9/symbol/A".encode(), partition=home).get(60)
    with closing(KafkaConsumer(bootstrap_servers=topics.address)) as consumer:
        parts = [TopicPartition(state, index) for index in range(8)]
        ends = consumer.end_offsets(parts)
        result = tailgauge(*SERVE, *topics.flags, "--port", free_port())
        assert_one_line(result, "state of A is damaged", "backup")
        assert consumer.end_offsets(parts) == ends


def test_a_commit_that_is_ahead_of_the_state_skips_no_tick(service, topics):
    worker = service("serve", "--model", "ewma", *topics.flags).start()
    assert worker.stop() == 0
    topics.send((b"A", tick(second, 10)) for second in range(5))
    ticks = TopicPartition(f"{topics.prefix}.ticks", home_partition("A", 8))
    options = {"group_id": topics.prefix, "enable_auto_commit": False}
    with closing(KafkaConsumer(bootstrap_servers=topics.address, **options)) as consumer:
        consumer.assign([ticks])
        consumer.commit({ticks: OffsetAndMetadata(5, "", -1)})
    assert worker.start().total("ticks_total") == 5


def test_a_worker_whose_group_has_failed_ends_and_does_not_hang(service, topics):
    broken = (
        "from aiokafka.consumer.group_coordinator import GroupCoordinator as group;"
        "import tailgauge.cli as cli; group._perform_assignment = lambda *_: 1 / 0; cli.main()"
    )
    worker = service(*SERVE, *topics.flags, command=(sys.executable, "-c", broken))
    assert worker.start(ready=False).process.wait(60) == 1
    assert "ZeroDivisionError" in worker.log.splitlines()[-1]


def test_a_change_of_models_reaches_the_topics_once(service, topics):
    worker = service("serve", "--worker-id", "one", "--level", "99", *topics.flags)
    worker.start("--model", "ewma:warmup=2", "--model", "normal:window=2")
    topics.send((b"A", tick(t, p)) for t, p in ((0, 100), (60, 101), (120, 100), (190, 90)))
    drain(worker, topics)
    assert len(worker.get("/v1/alerts")["alerts"]) == 2
    for number in (signal.SIGTERM, signal.SIGKILL):
        worker.stop(number)
        worker.start("--model", "ewma:warmup=2", "--model", "historical:window=2")
    assert worker.log.count("historical:window=2 starts from the stored returns") == 1
    assert [alert["model"] for alert in worker.get("/v1/alerts")["alerts"]] == ["ewma:warmup=2"]
    assert topics.read("alerts")[-1]["status"] == "withdrawn"
    (announced,) = (bar["next"] for bar in topics.read("risk") if bar.get("follow_up"))
    assert [announced[0]["var"]] == select(
        worker.samples(), "var_ratio", model="historical:window=2"
    )


def test_state_built_with_other_settings_is_refused_and_kept(service, topics):
    worker = service(*SERVE, *topics.flags).start()
    topics.send([(b"A", tick(0, 10))])
    drain(worker, topics)
    worker.stop()
    result = tailgauge(*SERVE, *topics.flags, "--port", free_port(), "--bar", "5m")
    assert_one_line(result, "bar = 1m", "5m")
    assert worker.start().total("ticks_total") == 1


def run_of(offsets, previous, stamp=1000):
    records = [
        SimpleNamespace(offset=o, timestamp=stamp, timestamp_type=0, value=b"") for o in offsets
    ]
    return Run("t", 0, records, previous)


@pytest.fixture
def at_offset_9():
    partition = Partition(rules(), {})
    partition.apply([Message(9, START * 10**6, tick(0, 1), stamp=1000)])
    return partition


def test_a_run_that_faust_fetched_and_lost_is_fatal(at_offset_9):
    with pytest.raises(TailgaugeError, match="Offsets 10 to 14"):
        read_run(run_of([15], previous=14), at_offset_9)


@pytest.mark.parametrize(("offsets", "previous"), [([11], 9), ([5, 10], 20), ([10], -1)])
def test_a_transaction_marker_or_a_rewind_is_no_loss(at_offset_9, offsets, previous, caplog):
    messages, missed = read_run(run_of(offsets, previous), at_offset_9)
    assert (messages.offsets.tolist(), missed) == (offsets, 0)
    assert not caplog.records


def test_expired_ticks_are_reported(at_offset_9, caplog):
    assert read_run(run_of([500], previous=-1), at_offset_9)[1] == 490
    assert "Offsets 10 to 499" in caplog.text


def test_a_topic_made_anew_is_not_mistaken_for_a_redelivery(at_offset_9):
    with pytest.raises(TailgaugeError, match="made anew"):
        read_run(run_of([0], previous=-1, stamp=1001), at_offset_9)


def test_a_senders_fast_clock_does_not_vouch_for_its_own_ticks(at_offset_9):
    next_year = int(time.time() + 3e7) * 1000
    batch, _ = read_run(run_of([10], previous=9, stamp=next_year), at_offset_9)
    assert batch.received[0] <= time.time() * 10**6
