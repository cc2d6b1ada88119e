"""Recovery on logs that Apache Kafka has compacted, expired or made anew, and from a release."""

import gzip
import json
import signal
from contextlib import closing

import msgspec
import pytest
from kafka import TopicPartition
from numpy.testing import assert_allclose

import tailgauge
from streams.core.partition import Partition
from tests.faults.fleet import VICTIM
from tests.faults.victim import set_trap
from tests.support import stored_state
from tests.support.brokers import Apache
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process, select, wait_for
from tests.support.ticks import make_config, tick
from tests.support.topics import Topics

SERVE = ("serve", "--model", "ewma:warmup=2", "--worker-id", "one")


@pytest.fixture(autouse=True)
def no_idle_closes(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")


def test_state_outlives_a_cleaner_that_has_removed_old_records_and_tombstones(
    apache, service, topics, tmp_path
):
    tape, eager = (
        daily_tape(first="2007-01-01"),
        {"min_cleanable_dirty_ratio": 0, "segment_ms": 100},
    )
    topics.create("ticks", 2)
    for name, partitions in (("state", 2), ("firing", 1)):
        topics.create(name, partitions, cleanup_policy="compact", delete_retention_ms=1, **eager)
    worker = service("serve", "--worker-id", "one", "--bar", "1d", *topics.flags)
    for piece in (tape[:600], tape[600:1200], tape[1200:1500]):
        worker.start()  # A new term, which leaves tombstones for the last.
        in_process("publish", write(piece, tmp_path / "piece.csv"), *topics.flags, "--keep-open")
        topics.drain(worker)
        firing = worker.get("/v1/alerts")["alerts"]
        worker.stop(signal.SIGKILL)

    def is_clean(name, partitions):
        """Only a later record closes a segment, and the cleaner leaves the open one."""
        for index in range(partitions):
            topics.send([(b"%d/0.0/roll" % index, None)], name, partition=index)
        left = [record for record in topics.records(name) if not record.key.endswith(b"/roll")]
        return all(r.value for r in left) and len(left) == len({r.key for r in left}) and left

    for name, partitions in (("state", 2), ("firing", 1)):
        written = topics.bounds(name)[1]
        left = wait_for(lambda n=name, p=partitions: is_clean(n, p), f"the cleaner to do {name}")
        assert len(left) < written / 2
    topics.expire("ticks")  # So that nothing can come from the ticks instead.

    assert worker.start().get("/v1/alerts")["alerts"] == firing != []
    in_process("publish", write(tape[1500:], tmp_path / "rest.csv"), *topics.flags)
    topics.drain(worker)
    samples = worker.samples()
    for row in tailgauge.replay(tape).summary.iter_rows(named=True):
        labels = {"symbol": row["symbol"], "model": row["model"], "level": str(row["level"])}
        assert select(samples, "var_ratio", **labels) == [row["next_var"]]
        assert select(samples, "breaches_total", **labels) == [row["breaches"]]
    assert (worker.total("ticks_total"), worker.total("messages_missed_total")) == (len(tape), 0)


def test_a_compacted_topic_with_nothing_at_its_last_offsets_is_read_to_its_end(service, tmp_path):
    """As Redpanda leaves it. Apache Kafka does the same if its last segment is an empty one."""
    with closing(Apache(tmp_path / "broker")) as broker:
        topics = Topics(broker.start().address)
        topics.create("ticks")
        worker = service(*SERVE, *topics.flags).start()
        topics.send([(b"A", tick(0, 10) + b"\n" + tick(1, 0))])
        topics.drain(worker)
        firing = worker.get("/v1/alerts")["alerts"]
        assert worker.stop() == 0
        broker.node.stop()
        for name in ("state", "firing"):
            (broker.node.folder / "data" / f"{topics.prefix}.{name}-0" / f"{500:020}.log").touch()
        broker.start()
        wait_for(lambda: topics.bounds("state") == topics.bounds("firing") == (0, 500), "the gap")

        assert worker.start().total("ticks_total") == 1
        assert worker.get("/v1/alerts")["alerts"] == firing != []


@pytest.mark.parametrize(("read", "lost"), [(3, 1), (3, 4), (0, 2), (3, 0)])
def test_ticks_that_expire_while_the_worker_is_stopped_are_counted_once(
    apache, service, topics, read, lost
):
    topics.create("ticks")
    worker = service(*SERVE, *topics.flags).start()
    topics.send((b"A", tick(second, 10)) for second in range(read))
    topics.drain(worker)
    assert worker.stop() == 0
    topics.send((b"A", tick(10 + second, 10)) for second in range(lost))
    topics.expire("ticks")

    assert worker.start().total("messages_missed_total") == lost
    assert (f"Offsets {read} to {read + lost - 1} of" in worker.log) == bool(lost)
    topics.send([(b"A", tick(20, 10))])
    topics.drain(worker)
    assert (worker.total("ticks_total"), worker.total("consumer_lag_messages")) == (read + 1, 0)
    assert worker.stop() == 0
    assert worker.start().total("messages_missed_total") == 0


def test_ticks_that_expired_before_the_first_start_are_no_loss(service, topics):
    topics.create("ticks")
    topics.send((b"A", tick(second, 1)) for second in range(5))
    with topics.admin() as admin:
        admin.delete_records({TopicPartition(f"{topics.prefix}.ticks", 0): 5})
    samples = service(*SERVE, *topics.flags).start().samples()
    for name in ("ticks_total", "consumer_lag_messages", "messages_missed_total"):
        assert select(samples, name) == [0]


@pytest.mark.parametrize("count", [0, 9], ids=["shorter", "longer"])
def test_a_tick_topic_that_was_made_anew_is_refused(apache, service, topics, count):
    topics.create("ticks")
    worker = service(*SERVE, *topics.flags).start()
    topics.send((b"A", tick(second, 10)) for second in range(5))
    topics.drain(worker)
    assert worker.stop() == 0
    with topics.admin() as admin:
        admin.delete_topics([f"{topics.prefix}.ticks"])
    topics.create("ticks")
    topics.send((b"A", tick(second, 10)) for second in range(count))
    assert worker.start(ready=False).process.wait(60) == 1
    assert "the topic was made anew" in worker.log.splitlines()[-1]
    assert worker.log.count("Ready at") == 1


def test_a_worker_carries_on_from_the_state_topic_that_the_first_release_wrote(
    service, topics, tmp_path
):
    def fixture(name):
        return gzip.decompress((stored_state.FIXTURES / "state-1" / f"{name}.gz").read_bytes())

    stored = msgspec.msgpack.decode(fixture("topic.msgpack"))
    models = [model for model in stored_state.MODELS if not model.startswith(("llm", "timesfm"))]
    found = Partition(
        make_config(models, **stored_state.SETTINGS), stored_state.Topic(stored).records()
    )
    topics.create("ticks")
    topics.create("state", cleanup_policy="compact")
    topics.send(((key.encode(), value) for key, value in stored.items()), "state", partition=0)
    topics.send([(b"", b"")] * (found.offset + 1))
    with topics.admin() as admin:
        admin.delete_records({TopicPartition(f"{topics.prefix}.ticks", 0): found.offset + 1})
    topics.send([(b"", stored_state.JOURNALLED + b"\n" + stored_state.LATER)])

    settings = {**stored_state.SETTINGS, "models": models}
    (tmp_path / "settings.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
    )
    flags = ("--config", tmp_path / "settings.toml", "--worker-id", "one", *topics.flags)
    worker = service("serve", *flags, command=VICTIM)
    for step in ("amid records", "records stored", "before deleting obsolete"):  # Of the migration.
        set_trap(worker.folder, step)
        assert worker.start(ready=False).process.wait(100) == -signal.SIGKILL
    worker.start()
    wait_for(lambda: not any(topics.uncommitted() for _ in range(2)), "the commits")
    ours = {
        f"{bar['id']} {row['model']}": [row["var"], row["es"]]
        for bar in topics.read("risk")
        for row in bar["scored"]
    }
    sequel = json.loads(fixture("sequel.json"))
    theirs = {k: v for k, v in sequel["forecasts"].items() if not k.endswith(("llm", "timesfm"))}
    assert (sorted(ours), worker.total("ticks_total")) == (sorted(theirs), sequel["ticks"][0])
    theirs = stored_state.as_released(theirs)
    # Another processor rounds differently, and a fit then stops at a slightly different point.
    assert_allclose([ours[key] for key in theirs], list(theirs.values()), rtol=1e-4)

    def has_format_1():
        latest = {record.key: record.value for record in topics.records("state")}
        return any(b"/symbol/" in key for key in latest if latest[key])

    wait_for(lambda: not has_format_1(), "the old records to go")
