"""The broker's address, the topics' names, and creating those that are missing."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from kafka import KafkaAdminClient
from kafka.errors import KafkaError, TopicAlreadyExistsError
from kafka.partitioner import murmur2

from streams.errors import TailgaugeError

CONNECT_TIMEOUT_MS = 5000


@dataclass(frozen=True)
class Cluster:
    """`servers` is HOST:PORT, or several with commas. `prefix` also names the consumer group."""

    servers: str
    prefix: str
    partitions: int
    """For a tick topic that has to be created. One that exists keeps its own."""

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
            f"Cannot use the Kafka broker at {self.servers} ({cause}). Check that it is running "
            "and that --kafka is its address."
        )


def home_partition(symbol: str, partitions: int) -> int:
    """Where Kafka's own default partitioner puts a message keyed by `symbol`."""
    return int(murmur2(symbol.encode()) & 0x7FFFFFFF) % partitions


def ensure_topics(cluster: Cluster, *, outputs: bool) -> int:
    """Create the tick topic, and with `outputs` the others. Give the tick topic's partitions."""
    with (
        cluster.explained(),
        closing(
            KafkaAdminClient(
                bootstrap_servers=cluster.bootstrap, bootstrap_timeout_ms=CONNECT_TIMEOUT_MS
            )
        ) as admin,
    ):
        # The broker's own timestamp is a time of arrival that every reader agrees on.
        stamped = {"message.timestamp.type": "LogAppendTime"}
        partitions = _ensure(admin, cluster.topic("ticks"), cluster.partitions, stamped)
        if not outputs:
            return partitions
        for name in ("risk", "alerts", "rejected"):
            _ensure(admin, cluster.topic(name), partitions, {})
        state = _ensure(admin, cluster.topic("state"), partitions, {"cleanup.policy": "compact"})
    if state != partitions:
        raise TailgaugeError(
            f"{cluster.topic('ticks')} has {partitions} partitions and {cluster.topic('state')} "
            f"has {state}, so symbols would be parted from their state. Start afresh with another "
            "--topic-prefix, and --warm-up."
        )
    return partitions


def _ensure(admin: KafkaAdminClient, topic: str, partitions: int, configs: dict[str, str]) -> int:
    if topic not in admin.list_topics():
        # A replication factor of -1 is the broker's own default.
        wanted = {"num_partitions": partitions, "replication_factor": -1, "configs": configs}
        try:
            admin.create_topics({topic: wanted}, wait_for_metadata=True)
        except TopicAlreadyExistsError:
            admin.wait_for_topics([topic])
    return len(admin.describe_topics([topic])[0]["partitions"])
