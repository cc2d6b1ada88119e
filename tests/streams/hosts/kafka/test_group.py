"""Workers as members of a consumer group, under Apache Kafka's own coordinator."""

import signal
import sys
import time
from contextlib import closing

import pytest
from confluent_kafka import Consumer

from tests.support.processes import select, wait_for, wait_until_shared
from tests.support.ticks import rounds

SERVE = ("serve", "--model", "ewma:warmup=2")

pytestmark = pytest.mark.usefixtures("apache")


@pytest.fixture(autouse=True)
def short_sessions(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_KAFKA_SESSION_TIMEOUT", "6s")
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")


def altered(code):
    return (sys.executable, "-c", f"{code}\nimport tailgauge.cli; tailgauge.cli.main()")


def terms(topics):
    """By partition, the terms under which its ledger has been written."""
    keys = (record.key.decode().split("/") for record in topics.records("state"))
    found = {(int(partition), term) for partition, term, *name in keys if name == ["ledger"]}
    return {index: {term for partition, term in found if partition == index} for index, _ in found}


def test_workers_that_start_at_one_instant_with_no_topics_all_become_ready(service, topics):
    workers = [service(*SERVE, *topics.flags).start(ready=False) for _ in range(4)]
    wait_until_shared(workers)
    topics.send(rounds([0]))
    topics.drain(*workers)
    assert sum(worker.total("ticks_total") for worker in workers) == 20


def test_a_commit_that_meets_a_rebalance_does_not_stall_the_group(service, topics):
    workers = [service(*SERVE, *topics.flags) for _ in range(2)]
    workers[0].start()
    workers[1].start(ready=False)
    sent = []

    def feed_until_shared():
        topics.send(rounds([len(sent)]))
        sent.append(None)
        return all(worker.is_ready() for worker in workers)

    wait_for(feed_until_shared, "both workers to have partitions")
    topics.drain(*workers)
    counts = [worker.total("ticks_total") for worker in workers]
    assert (sum(counts), min(counts) > 0) == (20 * len(sent), True)


def test_a_rebalance_redoes_nothing_and_rebuilds_only_what_moves(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    first, second = (service(*SERVE, *topics.flags) for _ in range(2))
    first.start()
    topics.send(rounds([0, 60, 130]))
    wait_for(lambda: first.total("ticks_total") == 60, "the first ticks")

    second.start(ready=False)
    shown = []
    wait_for(lambda: shown.append(first.partitions()) or second.is_ready(), "the second worker")
    kept, moved = wait_until_shared([first, second])
    assert all(share is not None and {*kept} <= {*share} for share in shown), (
        "it showed them all along"
    )
    topics.send(rounds([131]))
    wait_for(lambda: first.total("ticks_total") + second.total("ticks_total") == 80, "the ticks")
    assert second.stop() == 0
    wait_until_shared([first])

    assert first.total("ticks_total") == 80
    assert len(topics.read("risk")) == 20
    owners = {index: len(partition_terms) for index, partition_terms in terms(topics).items()}
    assert owners == dict.fromkeys(kept, 1) | dict.fromkeys(moved, 3)


def test_a_frozen_worker_is_evicted_and_what_it_then_writes_is_not_used(service, topics):
    frozen, other = workers = [service(*SERVE, *topics.flags).start(ready=False) for _ in range(2)]
    wait_until_shared(workers)
    topics.send(rounds([0, 60]))
    topics.drain(*workers)
    frozen.process.send_signal(signal.SIGSTOP)
    topics.send(rounds([130, 190]))
    wait_until_shared([other])
    topics.drain(other)

    frozen.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "went on without this worker" in frozen.log, "the eviction")
    wait_until_shared(workers)
    assert "It kept" not in frozen.log.partition("went on without")[2]
    topics.drain(*workers)
    for worker in workers:
        worker.stop(signal.SIGKILL)
    assert other.start().total("ticks_total") == 80


@pytest.mark.parametrize("cut_off", ["_do_heartbeat", "_do_rejoin_group"])
def test_a_worker_that_cannot_reach_its_coordinator_stops_being_ready(service, topics, cut_off):
    deaf = altered(
        "import asyncio, os, streams.hosts.kafka.health as health; health.SLOW_SECONDS = 6\n"
        "from aiokafka.consumer.group_coordinator import GroupCoordinator as group\n"
        f"async def ask(self, *given, sound=group.{cut_off}):\n"
        "    self._send_req  # The worker checks at its start that heartbeats use this.\n"
        "    return await (asyncio.sleep(0.5) if os.path.exists('deaf') else sound(self, *given))\n"
        f"group.{cut_off} = ask"
    )
    worker = service(*SERVE, *topics.flags, command=deaf).start()
    (worker.folder / "deaf").touch()
    if cut_off == "_do_rejoin_group":
        service(*SERVE, *topics.flags).start(ready=False)
    wait_for(lambda: not worker.is_ready(), "the worker to notice")
    says = {"_do_heartbeat": "coordinator of the consumer group", "_do_rejoin_group": "rebalance"}
    assert says[cut_off] in worker.request("/readyz")[1]["error"]
    assert cut_off == "_do_heartbeat" or select(worker.samples(), "ticks_total") == []
    (worker.folder / "deaf").unlink()
    wait_for(worker.is_ready, "the worker to come back")


def test_a_standby_that_has_waited_for_weeks_takes_over(service, topics):
    weeks = altered(
        "from aiokafka.consumer.subscription_state import SubscriptionState as state\n"
        "idle = state.fetcher_idle_time.fget\n"
        "state.fetcher_idle_time = property(lambda self: 1e6 * idle(self))"
    )
    topics.create("ticks")
    active = service(*SERVE, *topics.flags).start()
    standby = service(*SERVE, *topics.flags, command=weeks).start()
    assert wait_until_shared([active, standby], 1) == [[0], []]
    topics.send(rounds([0]))
    topics.drain(active, standby)
    time.sleep(3)  # Three heartbeats, which to aiokafka are a month.
    active.stop(signal.SIGKILL)
    wait_until_shared([standby], 1)
    assert standby.total("ticks_total") == 20


def test_of_two_workers_with_one_id_the_earlier_ends_and_says_why(service, topics):
    earlier, later = (service(*SERVE, *topics.flags, "--worker-id", "twin") for _ in range(2))
    earlier.start()
    later.start()
    assert earlier.process.wait(60) == 1
    assert "--worker-id twin, and has taken this one's place" in earlier.log.splitlines()[-1]
    topics.send(rounds([0]))
    topics.drain(later)
    assert later.total("ticks_total") == 20
    assert "went on without" not in later.log


def test_a_worker_that_comes_back_under_its_id_at_another_address_is_found(service, topics):
    workers = [service(*SERVE, *topics.flags, "--worker-id", x).start(ready=False) for x in "ab"]
    wait_until_shared(workers)
    topics.send(rounds([0]))
    for name in "ab":  # One of them is the group's leader.
        workers.pop(0).stop(signal.SIGKILL)
        workers.append(service(*SERVE, *topics.flags, "--worker-id", name).start())

        def is_whole():
            listed = workers[0].request("/v1/risk?scope=group")[1]
            return listed.get("missing") == [] and len({r["symbol"] for r in listed["risk"]}) == 20

        wait_for(is_whole, "the new address to be known")


def test_a_worker_that_is_kept_out_of_its_group_says_why_and_joins_when_it_can(service, topics):
    topics.create("ticks")
    talkative = altered("import streams.web.service as service; service.EXPLAIN_SECONDS = 2")
    with closing(
        Consumer({"bootstrap.servers": topics.address, "group.id": topics.prefix})
    ) as other:
        other.subscribe([f"{topics.prefix}.ticks"])
        wait_for(lambda: other.poll(0.1) or other.assignment(), "the other program to join")
        worker = service(*SERVE, *topics.flags, command=talkative).start(ready=False)
        why = f"kept out of the consumer group {topics.prefix} by another program"
        wait_for(lambda: f"seconds. The monitor is {why}" in worker.log, "the explanation")
        status, answer = worker.request("/readyz")
        assert (status, why in answer["error"]) == (503, True)
        assert select(worker.samples(), "ready") == [0]
    assert wait_until_shared([worker], 1) == [[0]]


@pytest.mark.parametrize(
    ("fault", "says"),
    [
        ("group._perform_assignment = lambda *_: 1 / 0", "ZeroDivisionError"),
        ("group._on_join_complete = cancel", "CancelledError"),
        (
            "from streams.hosts.kafka.host import KafkaHost as h; h._take_over = cancel",
            "from within",
        ),
    ],
    ids=["by an error", "in silence", "in a takeover"],
)
def test_a_worker_whose_group_has_failed_ends_and_does_not_hang(service, topics, fault, says):
    broken = altered(
        "import asyncio\n"
        "from aiokafka.consumer.group_coordinator import GroupCoordinator as group\n"
        "async def cancel(*_): raise asyncio.CancelledError\n" + fault
    )
    worker = service(*SERVE, *topics.flags, command=broken)
    assert worker.start(ready=False).process.wait(60) == 1
    assert says in worker.log.splitlines()[-1]


def test_a_session_timeout_that_the_broker_forbids_is_named(service, topics, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_KAFKA_SESSION_TIMEOUT", "1s")
    worker = service(*SERVE, *topics.flags)
    assert worker.start(ready=False).process.wait(60) == 1
    assert "kafka_session_timeout is outside what the broker allows" in worker.log.splitlines()[-1]
