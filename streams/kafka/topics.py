"""The broker's address, the topics' names, and creating those that are missing."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.errors import KafkaError, TopicAlreadyExistsError
from kafka.partitioner import murmur2

from streams.errors import TailgaugeError
from streams.kafka.security import Security

CONNECT_TIMEOUT_MS = 5000
ALERT_PARTITION = 0
"""Alerts go to one partition, so they have one order, and a number says how far a reader is."""

# A worker reads these topics whole as it starts, and only closed segments are compacted.
_STATE = {"cleanup.policy": "compact", "segment.ms": "600000", "segment.bytes": str(2**27)}
_FIRING = {"cleanup.policy": "compact", "segment.ms": "600000", "delete.retention.ms": "3600000"}


@dataclass(frozen=True)
class Cluster:
    """`servers` is HOST:PORT, or several with commas. `prefix` also names the consumer group."""

    servers: str
    prefix: str
    partitions: int
    """For a tick topic that has to be created. One that exists keeps its own."""
    security: Security = field(default_factory=Security)

    def __post_init__(self) -> None:
        for server in self.bootstrap:
            match = re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})", server, re.ASCII)
            if not match or not 0 < int(match[2]) < 2**16:
                raise TailgaugeError(
                    f"--kafka takes HOST:PORT, such as 127.0.0.1:9092, not {server!r}."
                )
        if not re.fullmatch(r"[\w.-]{1,200}", self.prefix, re.ASCII):
            raise TailgaugeError(
                f"--topic-prefix takes letters, digits, '.', '_' and '-', not {self.prefix!r}."
            )

    @property
    def bootstrap(self) -> list[str]:
        return [server.strip() for server in self.servers.split(",")]

    def client(self) -> dict[str, Any]:
        """What every kafka-python client is made with."""
        reach = {"bootstrap_servers": self.bootstrap, "bootstrap_timeout_ms": CONNECT_TIMEOUT_MS}
        return reach | self.security.options()

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn a kafka-python error into one line."""
        try:
            yield
        except (KafkaError, OSError) as error:
            raise self.trouble(error) from None

    def trouble(self, error: BaseException) -> TailgaugeError:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        return TailgaugeError(
            f"Cannot use the Kafka broker at {self.servers} ({cause}). Check that it is running, "
            "that --kafka is its address, and that the kafka_ settings of TLS and SASL suit it."
        )


@lru_cache(maxsize=2**15)
def home_partition(symbol: str, partitions: int) -> int:
    """Where Kafka's own default partitioner puts a message keyed by `symbol`."""
    return int(murmur2(symbol.encode()) & 0x7FFFFFFF) % partitions


def ensure_topics(cluster: Cluster, *, outputs: bool) -> int:
    """Create the tick topic, and with `outputs` the others. Give the tick topic's partitions."""
    with cluster.explained(), closing(KafkaAdminClient(**cluster.client())) as admin:
        # The broker's own timestamp is a time of arrival that every reader agrees on.
        stamped = {"message.timestamp.type": "LogAppendTime"}
        partitions = _ensure(admin, cluster.topic("ticks"), cluster.partitions, stamped)
        if not outputs:
            return partitions
        for name in ("risk", "rejected"):
            _ensure(admin, cluster.topic(name), partitions, {})
        _ensure(admin, cluster.topic("alerts"), 1, {})
        _ensure(admin, cluster.topic("firing"), 1, _FIRING)
        state = _ensure(admin, cluster.topic("state"), partitions, _STATE)
    if state != partitions:
        raise partitions_changed(cluster, partitions, state)
    return partitions


def partitions_changed(cluster: Cluster, ticks: int, state: int) -> TailgaugeError:
    return TailgaugeError(
        f"{cluster.topic('ticks')} has {ticks} partitions and {cluster.topic('state')} has "
        f"{state}, so symbols would be parted from their state. Start afresh with another "
        "--topic-prefix, and --warm-up."
    )


def _ensure(admin: KafkaAdminClient, topic: str, partitions: int, configs: dict[str, str]) -> int:
    if topic not in admin.list_topics():
        # A replication factor of -1 is the broker's own default.
        wanted = {"num_partitions": partitions, "replication_factor": -1, "configs": configs}
        try:
            admin.create_topics({topic: wanted}, wait_for_metadata=True)
        except TopicAlreadyExistsError:
            admin.wait_for_topics([topic])
    return len(admin.describe_topics([topic])[0]["partitions"])


def has_ticks(cluster: Cluster) -> bool:
    """Whether the tick topic has any. A worker's portfolios write to it before a tick has come."""
    topic = cluster.topic("ticks")
    with cluster.explained(), closing(KafkaConsumer(**cluster.client())) as consumer:
        parts = [TopicPartition(topic, index) for index in consumer.partitions_for_topic(topic)]
        ends = consumer.end_offsets(parts)
        consumer.assign(parts)
        consumer.seek_to_beginning()
        while any(consumer.position(part) < end for part, end in ends.items()):
            fetched = consumer.poll(timeout_ms=500).values()
            if any(b'"ts"' in (record.value or b"") for records in fetched for record in records):
                return True
        return False
