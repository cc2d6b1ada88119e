"""The tests' brokers: Apache Kafka, as one node or three, and noida-db where there is no Java."""

import os
import signal
import socket
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from deploy.kafka.jars import KafkaUnavailableError, java_command
from deploy.kafka.node import Node, single_node
from tests.support.processes import free_port, wait_for

SKIPPED = "needs Apache Kafka"


@cache
def why_no_kafka():
    """None if it can be run. In CI it must."""
    try:
        java_command()
    except KafkaUnavailableError as error:
        return pytest.fail(str(error)) if os.environ.get("CI") else str(error)
    return None


def require_kafka():
    if why_no_kafka():
        pytest.skip(SKIPPED)


def best_available(folder):
    return (Noida if why_no_kafka() else Apache)(folder)


def left_out(skipped):
    """What to tell the user of pytest's reports of skipped tests."""
    reports = [report for report in skipped if SKIPPED in report.longrepr[2]]
    if reports:
        yield f"Left out: {len(reports)} tests that need Apache Kafka. The others used noida-db."
        for file, count in sorted(Counter(r.nodeid.partition("::")[0] for r in reports).items()):
            yield f"  {count:3} in {file}"
        yield why_no_kafka()


def kafka_tool(*words, stdin=b""):
    """Run one of Kafka's own command-line tools."""
    done = subprocess.run(java_command(*words), input=stdin, capture_output=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, b""), done.stdout + done.stderr
    return done.stdout.decode()


class Apache:
    """As `make kafka` runs it, but quick to expire and to compact."""

    def __init__(self, folder, **settings):
        require_kafka()
        port = free_port()
        quick = {
            "log.initial.task.delay.ms": 0,
            "log.retention.check.interval.ms": 1000,
            "log.cleaner.backoff.ms": 500,
        }
        self.address = f"127.0.0.1:{port}"
        self.node = Node(folder, single_node(port) | quick | settings)

    def start(self, *java_options):
        self.node.launch(java_options).wait_until_started()
        return self

    def close(self):
        self.node.stop(signal.SIGKILL)


class ThreeBrokers:
    """Three replicas of everything, of which two must have a write. Each is a controller too."""

    def __init__(self, folder):
        require_kafka()
        ports = {number: (free_port(), free_port()) for number in (1, 2, 3)}
        self.address = ",".join(f"127.0.0.1:{port}" for port, _ in ports.values())
        shared = {
            "controller.quorum.voters": ",".join(
                f"{n}@127.0.0.1:{c}" for n, (_, c) in ports.items()
            ),
            "default.replication.factor": 3,
            "offsets.topic.replication.factor": 3,
            "transaction.state.log.replication.factor": 3,
            "transaction.state.log.min.isr": 2,
            "min.insync.replicas": 2,
            # A dead broker is noticed in four seconds, not nine.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 4000,
            # State is compacted, and leaders move back, while the faults go on.
            "log.cleaner.backoff.ms": 2000,
            "leader.imbalance.check.interval.seconds": 20,
        }
        listeners = "PLAINTEXT://127.0.0.1:{},CONTROLLER://127.0.0.1:{}"
        self.nodes = {
            number: Node(
                folder / str(number),
                single_node(0)
                | shared
                | {"node.id": number, "listeners": listeners.format(*entry)},
            )
            for number, entry in ports.items()
        }

    def start(self):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda node: node.launch().wait_until_started(), self.nodes.values()))
        return self

    def close(self):
        for node in self.nodes.values():
            node.stop(signal.SIGKILL)

    def bring_back(self, number):
        self.nodes[number].launch().wait_until_started()
        wait_for(lambda: self.ask(_are_in_sync), "every replica to catch up")

    def leader(self, topic, partition):
        def find(admin):
            (found,) = admin.describe_topics([topic])
            leaders = {
                entry["partition_index"]: entry["leader_id"] for entry in found["partitions"]
            }
            return max(leaders.get(partition, 0), 0)

        return wait_for(lambda: self.ask(find), "a leader")

    def coordinator(self, group):
        """It leads one partition of the offsets topic, chosen by Java's hash of the group."""
        code = 0
        for character in group:
            code = (31 * code + ord(character) + 2**31) % 2**32 - 2**31
        partitions = self.nodes[1].settings["offsets.topic.num.partitions"]
        return self.leader("__consumer_offsets", abs(code) % partitions)

    def ask(self, question):
        """None if the broker that was asked has gone."""
        with suppress(KafkaError), closing(KafkaAdminClient(bootstrap_servers=self.address)) as it:
            return question(it)
        return None


def _are_in_sync(admin):
    return all(len(p["isr_nodes"]) == 3 for t in admin.describe_topics() for p in t["partitions"])


class Noida:
    """It speaks Kafka's protocol and installs with pip, but serves only one worker well."""

    def __init__(self, folder):
        self._folder, self._port, self._process = folder, free_port(), None
        self.address = f"127.0.0.1:{self._port}"

    def start(self):
        if not (spec := find_spec("noida_db")):
            pytest.skip("no broker: run `make install`")
        binary = next(Path(spec.origin).parent.glob("noida-db*"))
        where = ("--host", "127.0.0.1", "--kafka-port", str(self._port), "--data-dir", self._folder)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen([binary, "start", "--only", "kafka", *where], **quiet)

        def is_up():
            assert self._process.poll() is None, "the broker has exited"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self._port)) == 0

        wait_for(is_up, "the broker")
        return self

    def close(self):
        if self._process:
            self._process.kill()
            self._process.wait()
