"""Follow the alert topic from another process, with kafka-python."""

from collections.abc import Callable, Iterator
from contextlib import closing

from kafka import KafkaConsumer, TopicPartition

from streams.core.messages import Alert
from streams.errors import TailgaugeError
from streams.kafka.alert_log import read_alert
from streams.kafka.topics import ALERT_PARTITION, Cluster


def follow_topic(
    cluster: Cluster, notice: Callable[[str], None], *, from_start: bool
) -> Iterator[Alert]:
    """It joins no group, and creates no topic."""
    topic = TopicPartition(cluster.topic("alerts"), ALERT_PARTITION)
    options = {"auto_offset_reset": "earliest", "allow_auto_create_topics": False}
    with cluster.explained(), closing(KafkaConsumer(**cluster.client(), **options)) as consumer:
        if topic.topic not in consumer.topics():
            raise TailgaugeError(
                f"{cluster.servers} has no topic {topic.topic}. Start a worker, or correct "
                "--topic-prefix."
            )
        consumer.assign([topic])
        edge = consumer.beginning_offsets if from_start else consumer.end_offsets
        consumer.seek(topic, edge([topic])[topic])
        notice(f"Watching {topic.topic} at {cluster.servers}.")
        while True:
            records = consumer.poll(timeout_ms=500).get(topic, ())
            yield from filter(None, map(read_alert, records))
