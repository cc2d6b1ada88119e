"""A real Faust worker on a real broker, given bad input and bad luck."""

import ast
import re
import signal
import sys
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import faust
import pytest
from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.topics import home_partition
from streams.hosts.kafka.consumer import faust_fixes
from streams.hosts.kafka.consumer.fetcher import Cursor, Fetch
from streams.hosts.kafka.consumer.intake import read_fetch
from streams.hosts.kafka.signing import SigningKey
from tests.support.processes import assert_one_line, free_port, select, tailgauge, wait_for
from tests.support.ticks import START, make_config, rounds, tick

SERVE = ("serve", "--model", "ewma:warmup=2", "--worker-id", "one")


def test_bad_ticks_go_to_the_reject_topic_and_their_neighbours_are_kept(service, topics):
    worker = service(*SERVE, *topics.flags).start()
    mixed = [tick(0, 10), b"{not json", tick(70, 11), tick(1, 12), tick(71, -1), tick(10**9, 13)]
    topics.send(
        [(b"A", b"\n".join(mixed)), (b"A", b"\xff\xfe"), (b"A", None), (b"A", tick(200, 9))]
    )
    topics.send([(None, tick(300, 5))], partition=(home_partition("A", 8) + 1) % 8)
    topics.drain(worker)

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


def test_a_backlog_is_taken_whole_and_in_runs_even_if_faust_loses_some(service, topics):
    lossy = (sys.executable, "-m", "tests.support.lossy_faust")
    worker = service(*SERVE, *topics.flags, command=lossy).start()
    topics.send([(b"A", tick(0, 1))])  # One partition has a commit, and the others have none.
    topics.drain(worker)
    assert worker.stop() == 0
    topics.send(rounds(range(200)))
    topics.drain(worker.start())
    assert worker.total("ticks_total") == 4001
    assert worker.total("batch_seconds_count") < 400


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
    topics.drain(worker.start())
    assert [bar["price"] for bar in topics.read("risk")] == [50]


def test_a_quiet_symbols_bar_is_closed_by_a_clock_record_on_the_topic(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1s")
    service(*SERVE, *topics.flags).start()
    topics.send([(b"A", tick(0, 10)), (b"A", tick(119.5, 11))])
    (bar,) = wait_for(lambda: topics.read("risk"), "the bar to close")
    assert (bar["time"], bar["price"]) == ("2024-06-10T06:14:00Z", 11)
    assert topics.read("ticks")[-1]["clock"] >= "2024-06-10T06:15:01"


def test_a_lost_broker_shows_at_once_and_then_ends_the_worker_with_one_line(service, own_broker):
    impatient = (
        "import streams.hosts.kafka.host as host, tailgauge.cli as cli;"
        "host.BROKER_PATIENCE_SECONDS, host.STOP_SECONDS = 8, 3; cli.main()"
    )
    worker = service(
        *SERVE, "--kafka", own_broker.address, command=(sys.executable, "-c", impatient)
    )
    worker.start()
    own_broker.close()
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


def test_damaged_state_is_refused_and_nothing_is_written(service, topics):
    worker = service(*SERVE, *topics.flags).start()
    topics.send([(b"A", tick(0, 10))])
    topics.drain(worker)
    worker.stop()
    home, state = home_partition("A", 8), f"{topics.prefix}.state"
    snapshots = {record.key for record in topics.records("state") if b"/snapshot/" in record.key}
    topics.send(((key, b"\x80") for key in snapshots), "state", partition=home)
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


def test_a_model_that_hangs_is_named_and_the_lag_grows(service, topics):
    rigged = (sys.executable, "-m", "tests.support.rigged")
    worker = service(*SERVE, "--model", "rigged", *topics.flags, command=rigged).start()
    (worker.folder / "hang").touch()
    topics.send([(b"A", b"\n".join([tick(0, 100), tick(60, 50), tick(130, 51)]))])
    wait_for((worker.folder / "entered").exists, "the model to hang")
    for sent in (1001, 2001):
        topics.send((b"A", tick(131, 51)) for _ in range(1000))
        wait_for(lambda sent=sent: worker.total("consumer_lag_messages") == sent, "the lag")
    wait_for(lambda: worker.total("model_up") == 0, "the hang to show")
    (notice,) = worker.get("/page/board")["notices"]
    assert notice.startswith("The model rigged has not returned for over 1 s, on A.")
    assert notice in worker.log
    (worker.folder / "hang").unlink()
    topics.drain(worker)
    assert (worker.total("ticks_total"), worker.total("consumer_lag_messages")) == (2003, 0)
    wait_for(lambda: worker.total("model_up") == 1, "the model to be up again")


def test_variables_that_are_meant_for_another_faust_app_change_nothing(
    service, topics, monkeypatch
):
    theirs = {
        "DJANGO_SETTINGS_MODULE": "theirs.settings",
        "BROKER_URL": f"kafka://127.0.0.1:{free_port()}",
        "PRODUCER_ACKS": "0",
        "PROCESSING_GUARANTEE": "exactly_once",
        "STREAM_BUFFER_MAXSIZE": "lots",
        "APP_VERSION": "1.2.3",
        "TIMEZONE": "Mars/Olympus",
        "FAUST_LOOP": "gevent",
        "F_WEB_PORT": "http",
    }
    for name, value in theirs.items():
        monkeypatch.setenv(name, value)
    worker = service(*SERVE, *topics.flags, fresh=True).start()
    topics.send([(b"A", tick(0, 10))])
    topics.drain(worker)
    assert (worker.total("ticks_total"), "Django" in worker.log) == (1, False)


@pytest.mark.parametrize("private", faust_fixes.PRIVATE_NAMES, ids=lambda private: private[1])
def test_a_private_name_that_is_no_longer_used_stops_the_start(private, monkeypatch):
    owner, name, user = private
    faust_fixes.check_private_names()
    monkeypatch.setattr(owner, user, lambda self: self._renamed)
    with pytest.raises(TailgaugeError, match=f"relies on {owner.__name__}.{name}, .*constraints"):
        faust_fixes.check_private_names()


def test_a_method_that_we_replace_and_that_has_gone_stops_the_start(monkeypatch):
    monkeypatch.delattr("aiokafka.consumer.fetcher.MemoryRecords")
    with pytest.raises(TailgaugeError, match="MemoryRecords"):
        faust_fixes.check_private_names()


def test_every_private_name_that_is_used_is_checked():
    used = set()
    for path in Path(faust_fixes.__file__).parents[1].rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "outer"):
                used.add(node.attr)
            elif isinstance(node, ast.ClassDef) and node.bases:
                used |= {getattr(each, "name", "") for each in node.body} & set(dir_of_faust())
    private = {name for name in used if re.fullmatch("_[a-z_]+[a-z]", name)}
    assert private == {name for _, name, _ in faust_fixes.PRIVATE_NAMES}


def dir_of_faust():
    return [*dir(faust.App), *(n for owner, *_ in faust_fixes.PRIVATE_NAMES for n in dir(owner))]


def test_a_change_of_models_reaches_the_topics_once(service, topics):
    worker = service("serve", "--worker-id", "one", "--level", "99", *topics.flags)
    worker.start("--model", "ewma:warmup=2", "--model", "normal:window=2")
    topics.send((b"A", tick(t, p)) for t, p in ((0, 100), (60, 101), (120, 100), (190, 90)))
    topics.drain(worker)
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
    topics.drain(worker)
    worker.stop()
    result = tailgauge(*SERVE, *topics.flags, "--port", free_port(), "--bar", "5m")
    assert_one_line(result, "bar = 1m", "5m")
    assert worker.start().total("ticks_total") == 1


KEY = SigningKey(b"secret")


def run_of(offset, stamp):
    record = SimpleNamespace(
        offset=offset, timestamp=stamp, timestamp_type=0, value=b"", headers=[]
    )
    return Fetch(0, Cursor(offset), [record], offset, offset + 1)


@pytest.fixture
def at_offset_9():
    partition = Partition(make_config(), {})
    partition.apply([Message(9, START * 10**6, tick(0, 1), stamp=1000)])
    return partition


def test_a_topic_made_anew_is_not_mistaken_for_a_redelivery(at_offset_9):
    assert read_fetch("t", run_of(9, stamp=1000), at_offset_9, KEY).offsets.tolist() == [9]
    with pytest.raises(TailgaugeError, match="made anew"):
        read_fetch("t", run_of(9, stamp=1001), at_offset_9, KEY)


def test_a_senders_fast_clock_does_not_vouch_for_its_own_ticks(at_offset_9):
    next_year = int(time.time() + 3e7) * 1000
    batch = read_fetch("t", run_of(10, stamp=next_year), at_offset_9, KEY)
    assert batch.received[0] <= time.time() * 10**6
