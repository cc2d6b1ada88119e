"""Create the topics that are missing, and check the settings of those that exist."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.partitioner import murmur2

from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.notices import log

ALERT_PARTITION = 0
"""Alerts go to one partition, so they have one order, and one offset locates a reader."""
USUAL_LIMIT = 1_000_000
"""We never put more bytes than this in a batch. Kafka's default allows a little more."""
SMALLEST_LIMIT = 2**16
"""Everything that we write can be split to fit this many bytes."""
OVERHEAD = 1000
"""This many bytes cover the headers of a batch and of a record, and the longest key."""
PATIENCE_SECONDS = 30

_ONE_PARTITION = ("alerts", "firing")
_COMPACTED = ("state", "firing")
_NEVER_COMPACTED = ("ticks", "alerts")
_OPTIONAL = {
    # The broker's own timestamp is a time of arrival that every reader agrees on.
    "ticks": {"message.timestamp.type": "LogAppendTime"},
    # A worker reads these two whole as it starts, and only closed segments are compacted.
    "state": {"segment.ms": "600000", "segment.bytes": str(2**27)},
    "firing": {"segment.ms": "600000", "delete.retention.ms": "3600000"},
}
_FORBIDDEN = (
    errors.PolicyViolationError.errno,
    errors.InvalidConfigurationError.errno,
    errors.InvalidRequestError.errno,
)

Answer = TypeVar("Answer")


class Topic(NamedTuple):
    name: str
    replicas: list[list[int]]
    """This lists the brokers that hold each partition."""
    settings: Mapping[str, str]
    """This is empty if the broker does not show the settings to this user."""

    @property
    def partitions(self) -> int:
        return len(self.replicas)

    @property
    def limit(self) -> int:
        """Return the largest size of a batch, in bytes."""
        return min(int(self.settings.get("max.message.bytes") or USUAL_LIMIT), USUAL_LIMIT)

    @property
    def room(self) -> int:
        """Return the largest size of a value that is alone in its batch, in bytes."""
        return self.limit - OVERHEAD

    @property
    def takes_compression(self) -> bool:
        """Return whether the limit applies to our compressed bytes. A broker may unpack them."""
        return self.settings.get("compression.type", "producer") in ("producer", "gzip")


@lru_cache(maxsize=2**15)
def home_partition(symbol: str, partitions: int) -> int:
    """Return the partition that Kafka's default partitioner chooses for the key `symbol`."""
    return int(murmur2(symbol.encode()) & 0x7FFFFFFF) % partitions


def ensure_tick_topic(cluster: Cluster) -> Topic:
    return _ensure_each(cluster, [])["ticks"]


def ensure_topics(cluster: Cluster, longest_input: int = 0) -> dict[str, Topic]:
    """Create and check a worker's topics, and return them by short name.

    `longest_input` is the most bytes that the worker may write to the tick topic in one message.
    """
    topics = _ensure_each(cluster, ["risk", "rejected", "state", *_ONE_PARTITION])
    ticks = topics["ticks"]
    if topics["state"].partitions != ticks.partitions:
        raise partitions_changed(cluster, ticks.partitions, topics["state"].partitions)
    for name, topic in topics.items():
        least = max(SMALLEST_LIMIT, longest_input + OVERHEAD if name == "ticks" else 0)
        if topic.limit < least:
            raise TailgaugeError(
                f"{topic.name} has max.message.bytes={topic.limit}, and a message of ours may take "
                f"{least}. {_mend(cluster, topic, 'max.message.bytes=1048588')}"
            )
    for caution in _cautions(topics):
        log.warning("Caution: %s", caution)
    return topics


def partitions_changed(cluster: Cluster, ticks: int, state: int) -> TailgaugeError:
    return TailgaugeError(
        f"{cluster.topic('ticks')} has {ticks} partitions and {cluster.topic('state')} has "
        f"{state}, so symbols would be parted from their state. Start afresh with another "
        "--topic-prefix, and --warm-up."
    )


def outage(cluster: Cluster, topic: Topic) -> BaseException | None:
    """Return why the brokers accept no writes to a topic, if its metadata shows the cause."""
    with (
        suppress(errors.KafkaError, OSError),
        closing(KafkaAdminClient(**cluster.client(), request_timeout_ms=5000)) as admin,
    ):
        (found,) = admin.describe_topics([topic.name])
        codes, least = [found["error_code"]], int(topic.settings.get("min.insync.replicas", 1))
        for partition in found["partitions"]:
            is_short = len(partition["isr_nodes"]) < least
            codes.append(partition["error_code"] or is_short * errors.NotEnoughReplicasError.errno)
        return next((errors.for_code(code)() for code in codes if code), None)
    return None


def has_ticks(cluster: Cluster) -> bool:
    """Return whether the tick topic holds a tick. Portfolios write other records to it earlier."""
    topic, options = cluster.topic("ticks"), {"isolation_level": "read_committed"}
    with (
        cluster.explained(f"read {topic}"),
        closing(KafkaConsumer(**cluster.client(), **options)) as consumer,
    ):
        parts = [TopicPartition(topic, index) for index in consumer.partitions_for_topic(topic)]
        ends = consumer.end_offsets(parts)
        consumer.assign(parts)
        consumer.seek_to_beginning()
        while any(consumer.position(part) < end for part, end in ends.items()):
            fetched = consumer.poll(timeout_ms=500).values()
            if any(b'"ts"' in (record.value or b"") for records in fetched for record in records):
                return True
        return False


def ask_admin(cluster: Cluster, ask: Callable[[KafkaAdminClient], Answer]) -> Answer:
    """Retry on failure: any broker may be asked, and a dead one stays listed for a while."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        with cluster.explained(), closing(KafkaAdminClient(**cluster.client())) as admin:
            try:
                return ask(admin)
            except errors.KafkaError as error:
                if not error.retriable or time.monotonic() > deadline:
                    raise
        time.sleep(0.5)


def _ensure_each(cluster: Cluster, others: list[str]) -> dict[str, Topic]:
    def ensure(admin: KafkaAdminClient) -> dict[str, Topic]:
        ticks = _ensure(admin, cluster, "ticks", cluster.partitions)
        sizes = {name: 1 if name in _ONE_PARTITION else ticks.partitions for name in others}
        return {"ticks": ticks} | {n: _ensure(admin, cluster, n, sizes[n]) for n in sizes}

    return ask_admin(cluster, ensure)


def _ensure(admin: KafkaAdminClient, cluster: Cluster, short: str, partitions: int) -> Topic:
    name, deadline = cluster.topic(short), time.monotonic() + PATIENCE_SECONDS
    (found,) = admin.describe_topics([name])
    if found["error_code"] == errors.UnknownTopicOrPartitionError.errno:
        _create(admin, cluster, short, partitions)
    # A new topic reaches the brokers one by one, and any of them may answer.
    while True:
        error = errors.for_code(found["error_code"])
        if not found["error_code"]:
            settings = _settings(admin, name)
            if settings or not _may_see_settings(found) or time.monotonic() > deadline:
                break
        elif not error.retriable or time.monotonic() > deadline:
            raise cluster.trouble(error(), f"describe {name}")
        time.sleep(0.1)
        (found,) = admin.describe_topics([name])
    topic = Topic(name, [partition["replica_nodes"] for partition in found["partitions"]], settings)
    _check_cleanup(cluster, short, topic)
    return topic


def _may_see_settings(described: Mapping[str, Any]) -> bool:
    return "DESCRIBE_CONFIGS" in (described.get("authorized_operations") or ())


def _settings(admin: KafkaAdminClient, name: str) -> dict[str, str]:
    try:
        described = admin.describe_configs([ConfigResource("TOPIC", name)], config_filter="all")
    except errors.IncompatibleBrokerVersion:
        return {}
    return {
        key: entry["value"] for key, entry in described["topic"][name].items() if entry["value"]
    }


def _create(admin: KafkaAdminClient, cluster: Cluster, short: str, partitions: int) -> None:
    """Create a topic. If a managed Kafka forbids an optional setting, leave that one out."""
    name, optional = cluster.topic(short), _OPTIONAL.get(short, {})
    needed = {"cleanup.policy": "compact"} if short in _COMPACTED else {}

    def ask(settings: Mapping[str, str], *, only_ask: bool = False) -> Any:
        # A replication factor of -1 is the broker's own default.
        wanted = {"num_partitions": partitions, "replication_factor": -1, "configs": settings}
        answers = admin.create_topics({name: wanted}, validate_only=only_ask, raise_errors=False)
        return answers["topics"][0]

    answer = ask(needed | optional)
    if answer["error_code"] in _FORBIDDEN and optional:
        allowed = {
            key: value
            for key, value in optional.items()
            if not ask(needed | {key: value}, only_ask=True)["error_code"]
        }
        if not (answer := ask(needed | allowed))["error_code"]:
            dropped = " and ".join(f"{k}={v}" for k, v in optional.items() if k not in allowed)
            log.warning(f"The broker forbids {dropped}, so {name} has its default instead.")
    if answer["error_code"] not in (0, errors.TopicAlreadyExistsError.errno):
        if (error := errors.for_code(answer["error_code"])).retriable:
            raise error(name)
        cause = answer.get("error_message") or error.__name__
        wanted = ", ".join([f"{partitions} partitions", *(f"{k}={v}" for k, v in needed.items())])
        raise cluster.refusal(f"create {name}", cause, f"Have it created, with {wanted}.")


def _check_cleanup(cluster: Cluster, short: str, topic: Topic) -> None:
    policy = topic.settings.get("cleanup.policy", "")
    retention = {topic.settings.get(key, "-1") for key in ("retention.ms", "retention.bytes")}
    if short in _COMPACTED and "delete" in policy and retention != {"-1"}:
        harm, wanted = "records that are still needed would expire", "compact"
    elif short in _NEVER_COMPACTED and "compact" in policy:
        harm, wanted = f"all but each symbol's last {short} would be removed", "delete"
    else:
        return
    remedy = _mend(cluster, topic, f"cleanup.policy={wanted}")
    raise TailgaugeError(f"{topic.name} has cleanup.policy={policy}, so {harm}. {remedy}")


def _mend(cluster: Cluster, topic: Topic, setting: str) -> str:
    return (
        f"To mend it: kafka-configs.sh --bootstrap-server {','.join(cluster.bootstrap)} --alter "
        f"--entity-type topics --entity-name {topic.name} --add-config {setting}"
    )


def _cautions(topics: Mapping[str, Topic]) -> Iterator[str]:
    """Yield a caution for each setting that works only until something else goes wrong."""
    vital = [topics["ticks"], topics["state"]]
    brokers = len(
        {node for topic in topics.values() for replicas in topic.replicas for node in replicas}
    )
    risks = {
        "The broker does not show the settings of {}, so they are not checked. Grant "
        "DescribeConfigs.": [t for t in topics.values() if not t.settings],
        "Without cleanup.policy=compact, each start takes longer to read {}.": [
            topics[name]
            for name in _COMPACTED
            if topics[name].settings.get("cleanup.policy") == "delete"
        ],
        "Without message.timestamp.type=LogAppendTime on {}, a tick from a fast clock may be "
        "rejected at first and used after a recovery.": [
            t for t in vital[:1] if t.settings.get("message.timestamp.type") == "CreateTime"
        ],
        "Losing one broker can lose records of {}. Use three replicas, min.insync.replicas=2 and "
        "no unclean leader election.": [t for t in vital if brokers > 1 and _is_fragile(t)],
    }
    for caution, touched in risks.items():
        if touched:
            yield caution.format(", ".join(topic.name for topic in touched))


def _is_fragile(topic: Topic) -> bool:
    return (
        min(map(len, topic.replicas)) == 1
        or topic.settings.get("min.insync.replicas") == "1"
        or topic.settings.get("unclean.leader.election.enable") == "true"
    )
