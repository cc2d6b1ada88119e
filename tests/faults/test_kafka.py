"""Whatever is killed and whenever, workers end with a replay's forecasts, counts and alarms.

FAULTS and SEED in the environment make a run longer, or another: see `make faults`.
"""

import signal
import sys
from contextlib import ExitStack, closing
from functools import partial

import pytest

from streams.core.ingest.sources import Source
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.sources.offsets import check_topics
from tests.faults import fleet as do
from tests.faults.plan import FAULTS, SEED, planned
from tests.faults.victim import KAFKA_STEPS, TAKEOVER_STEPS
from tests.support.brokers import ThreeBrokers
from tests.support.processes import wait_for
from tests.support.topics import Topics

pytestmark = pytest.mark.timeout(900 + 60 * FAULTS)

KINDS = {
    "kill a partition's leader": do.kill_leader,
    "kill the coordinator": do.kill_coordinator,
    "kill the coordinator and a worker": do.kill_coordinator_and_worker,
    "restart the brokers in turn": do.restart_brokers_in_turn,
    "kill": do.restart,
    "SIGTERM": partial(do.restart, number=signal.SIGTERM),
    "kill while starting": do.kill_while_starting,
    **{f"kill at {s}": partial(do.restart, step=s) for s in (*KAFKA_STEPS, *TAKEOVER_STEPS)},
    "join and leave": do.join_and_leave,
    "takeover after a kill": do.take_over,
    "takeover after SIGTERM": partial(do.take_over, number=signal.SIGTERM),
    **{
        f"takeover at {s}": partial(do.take_over, step=s)
        for s in ("amid records", "records stored")
    },
    "freeze": do.pause,
    **{
        f"freeze at {s}": partial(do.pause, step=s)
        for s in ("applied", "before records", "records stored", "before deleting obsolete")
    },
}
SHORT = (
    *("kill a partition's leader", "kill the coordinator and a worker", "kill", "join and leave"),
    *("kill at amid outputs", "kill at amid records", "kill at ledger stored", "kill at claimed"),
    *("takeover at records stored", "freeze at applied", "freeze at before deleting obsolete"),
)
"""One of each family, for `make test`."""


@pytest.fixture
def make_fleet(service, tmp_path):
    with ExitStack() as running:

        def make(broker, names, **options):
            fleet = do.Fleet(broker, service, tmp_path, SEED, **options)
            running.callback(fleet.close)
            for name in names:
                fleet.start(name)
            fleet.settle()
            fleet.open_market()
            return fleet

        yield make


@pytest.fixture
def three_brokers(tmp_path):
    with closing(ThreeBrokers(tmp_path / "brokers")) as brokers:
        yield brokers.start()


def endure(fleet, faults):
    for fault in faults:
        fault(fleet)
        fleet.settle()
    print(fleet.check())


def test_whatever_is_done_to_brokers_and_workers_they_end_as_the_replay(three_brokers, make_fleet):
    endure(
        make_fleet(three_brokers, ["one", None]),
        planned(KINDS if FAULTS else {x: KINDS[x] for x in SHORT}),
    )


def test_a_dead_broker_that_is_still_listed_does_not_fail_the_check_of_sources(three_brokers):
    topics = Topics(three_brokers.address)
    topics.create("feed")
    cluster = Cluster(three_brokers.address, topics.prefix, 1)
    feed, typo = (Source(x, None, None, topic=cluster.topic(x)) for x in ("feed", "typo"))
    three_brokers.nodes[3].stop(signal.SIGKILL)
    for _ in range(30):  # Each asks a broker at random.
        check_topics(cluster, [feed])
    with pytest.raises(TailgaugeError, match="typo does not exist"):
        check_topics(cluster, [feed, typo])


def test_a_write_that_too_few_replicas_can_take_is_reported_as_that(three_brokers, service):
    topics = Topics(three_brokers.address)
    topics.create("ticks", min_insync_replicas=1)
    topics.create("rejected", min_insync_replicas=3)
    impatient = (
        "import streams.hosts.kafka.host as host, streams.hosts.kafka.health as health;"
        "import tailgauge.cli as cli;"
        "host.BROKER_PATIENCE_SECONDS, health.SLOW_SECONDS, host.STOP_SECONDS = 15, 8, 3;"
        "cli.main()"
    )
    worker = service("serve", *topics.flags, command=(sys.executable, "-c", impatient)).start()
    assert f"Losing one broker can lose records of {topics.prefix}.ticks." in worker.log
    three_brokers.nodes[3].stop()
    topics.send([(b"A", b"junk")])
    wait_for(lambda: "does not acknowledge a write" in str(worker.request("/readyz")), "/readyz")
    assert worker.process.wait(90) == 1
    assert worker.log.splitlines()[-1] == (
        f"tailgauge: Kafka refused to write to {topics.prefix}.rejected: fewer replicas are in "
        "sync than min.insync.replicas. Bring its brokers back."
    )


def test_the_harness_fails_if_a_ledger_is_stored_before_its_records(apache, make_fleet):
    fleet = make_fleet(apache, ["one"], unchecked=True)
    with pytest.raises(AssertionError, match="is missing"):
        endure(fleet, [KINDS["kill at before records"]] * 2)
