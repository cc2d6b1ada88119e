"""Fetch one record of the state topic, such as a segment of history, on the caller's thread."""

import time
from typing import Any

from kafka import KafkaConsumer, TopicPartition

from streams.errors import TailgaugeError, UnreadableStateError
from streams.hosts.kafka.broker.cluster import Cluster

POLL_MS = 200


class StateLookup:
    def __init__(self, cluster: Cluster, patience: int) -> None:
        self._cluster, self._patience, self._topic = cluster, patience, cluster.topic("state")
        self._consumer: Any = None

    def fetch(self, partition: int, key: str, offset: int) -> bytes:
        """Give the value of the first record with this key, from the offset on."""
        try:
            with self._cluster.explained(f"read {self._topic}"):
                value = self._seek(TopicPartition(self._topic, partition), key.encode(), offset)
        except TailgaugeError as error:
            raise UnreadableStateError(str(error)) from None
        if value is None:
            raise UnreadableStateError(
                f"{self._topic} no longer has the record {key}. If another worker has taken "
                f"partition {partition}, try again. If not, restore the topic from a backup."
            )
        return value

    def close(self) -> None:
        if self._consumer:
            self._consumer.close()

    def _seek(self, partition: TopicPartition, key: bytes, offset: int) -> bytes | None:
        self._consumer = consumer = self._consumer or KafkaConsumer(
            **self._cluster.client(),
            allow_auto_create_topics=False,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=10,
            check_crcs=False,  # Each value has a checksum of its own.
        )
        consumer.assign([partition])
        consumer.seek(partition, offset)
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            for record in (records := consumer.poll(POLL_MS).get(partition, ())):
                if record.key == key:
                    value: bytes | None = record.value
                    return value
            if (
                not records
                and consumer.position(partition) >= consumer.end_offsets([partition])[partition]
            ):
                return None
        raise TimeoutError(f"it gave no {key.decode()} in {self._patience} seconds")
