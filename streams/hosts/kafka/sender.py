"""Publish ticks to the tick topic, with kafka-python."""

from collections.abc import Mapping
from typing import Any

from kafka import KafkaProducer

from streams.core.ingest.lines import bodies_of
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import ensure_tick_topic

DELIVERY_TIMEOUT_MS = 30_000


class KafkaSender:
    """Keeps at most one batch in flight, so memory is flat and a dead broker shows at once."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._in_flight: list[Any] = []
        self._topic = ensure_tick_topic(cluster)
        with cluster.explained():
            self._producer = KafkaProducer(
                **cluster.client(),
                acks="all",
                request_timeout_ms=DELIVERY_TIMEOUT_MS // 3,
                delivery_timeout_ms=DELIVERY_TIMEOUT_MS,
                max_block_ms=DELIVERY_TIMEOUT_MS,
            )

    def send(self, bodies: Mapping[str, bytes]) -> None:
        self._await_acknowledgements()
        with self._cluster.explained(f"write to {self._topic.name}"):
            self._in_flight = [
                self._producer.send(self._topic.name, key=symbol.encode(), value=body)
                for symbol, lines in bodies.items()
                for body in bodies_of(lines.split(b"\n"), self._topic.room)
            ]

    def finish(self) -> None:
        self._await_acknowledgements()
        self._producer.close()

    def _await_acknowledgements(self) -> None:
        with self._cluster.explained(f"write to {self._topic.name}"):
            for future in self._in_flight:
                future.get(timeout=DELIVERY_TIMEOUT_MS / 1000)
