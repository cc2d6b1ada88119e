"""Send corrections to the tick topic from another process, and learn what became of them."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress

import msgspec
from kafka import KafkaConsumer, TopicPartition

from streams.core.ingest.corrections import Correction, encode_correction, is_of
from streams.core.messages import Alert, Rejection
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.sender import KafkaSender
from streams.hosts.kafka.watcher import partitions_of

PATIENCE_SECONDS = 60


def send_corrections(
    cluster: Cluster, corrections: list[tuple[str, Correction]]
) -> Iterator[tuple[str, Alert | Rejection | None]]:
    """Give each one's symbol with its alert, its rejection, or None if no worker applied it yet."""
    kinds = {cluster.topic("alerts"): Alert, cluster.topic("rejected"): Rejection}
    reading = cluster.explained(f"read {' and '.join(kinds)}")
    with (
        reading,
        closing(KafkaConsumer(**cluster.client(), allow_auto_create_topics=False)) as consumer,
    ):
        parts: list[TopicPartition] = [
            x for name in kinds for x in partitions_of(cluster, consumer, name)
        ]
        consumer.assign(parts)
        for part, end in consumer.end_offsets(parts).items():
            consumer.seek(part, end)
        sender = KafkaSender(cluster)
        for symbol, correction in corrections:
            sender.send({symbol: encode_correction(symbol, correction)})
        sender.finish()

        waiting = {correction.id: symbol for symbol, correction in corrections}
        deadline = time.monotonic() + PATIENCE_SECONDS
        while waiting and time.monotonic() < deadline:
            polled = consumer.poll(timeout_ms=500).values()
            for record in (
                x for records in polled for x in records if b"correction" in (x.value or b"")
            ):
                with suppress(msgspec.DecodeError, UnicodeDecodeError):
                    told = msgspec.json.decode(record.value, type=kinds[record.topic])
                    for key in [key for key in waiting if is_of(told, key)]:
                        deadline = time.monotonic() + PATIENCE_SECONDS
                        yield waiting.pop(key), told
    yield from ((symbol, None) for symbol in waiting.values())
