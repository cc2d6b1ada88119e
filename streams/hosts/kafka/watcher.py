"""Follow the alert topic from another process, with kafka-python."""

from collections.abc import Callable, Iterator
from contextlib import closing

from kafka import KafkaConsumer, TopicPartition

from streams.core.messages import Alert
from streams.errors import TailgaugeError
from streams.hosts.kafka.alert_log import read_alert
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import ALERT_PARTITION


def follow_topic(
    cluster: Cluster, notice: Callable[[str], None], *, from_start: bool
) -> Iterator[Alert]:
    """Yield the topic's alerts, without joining a group or creating a topic."""
    topic = TopicPartition(cluster.topic("alerts"), ALERT_PARTITION)
    options = cluster.client() | {
        "auto_offset_reset": "earliest",
        "allow_auto_create_topics": False,
        "isolation_level": "read_committed",
    }
    with cluster.explained(f"read {topic.topic}"), closing(KafkaConsumer(**options)) as consumer:
        partitions_of(cluster, consumer, topic.topic)
        consumer.assign([topic])
        edge = consumer.beginning_offsets if from_start else consumer.end_offsets
        consumer.seek(topic, edge([topic])[topic])
        notice(f"Watching {topic.topic} at {cluster.servers}.")
        while True:
            records = consumer.poll(timeout_ms=500).get(topic, ())
            yield from filter(None, map(read_alert, records))


def partitions_of(cluster: Cluster, consumer: KafkaConsumer, topic: str) -> list[TopicPartition]:
    if topic not in consumer.topics():
        raise TailgaugeError(
            f"{cluster.servers} has no topic {topic} that this user may see. Start a worker, or "
            "correct --topic-prefix or the ACLs."
        )
    return [TopicPartition(topic, index) for index in sorted(consumer.partitions_for_topic(topic))]
