"""Write to the topics in batches within their size limits, and wait for the acknowledgements."""

import asyncio
import gzip
import time
from collections.abc import Callable, Iterator, Mapping

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import DefaultRecordBatch

from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import Topic, outage
from streams.waiting import patiently

BATCH_BYTES = 2**19

Keyed = tuple[bytes, bytes | None]
Headers = list[tuple[str, bytes]]
Sign = Callable[[bytes], Headers]
"""It gives the headers for a record's value."""


class Producer:
    """An idempotent producer, so a delayed request cannot overwrite the one after it."""

    def __init__(self, cluster: Cluster, topics: Mapping[str, Topic], patience: int) -> None:
        self._cluster, self.topics, self.patience = cluster, topics, patience
        self._producer = AIOKafkaProducer(
            **cluster.async_client(), enable_idempotence=True, request_timeout_ms=30_000
        )
        self.waiting: dict[tuple[str, int], float] = {}
        """This maps a topic and partition to the time at which its unacknowledged batch was sent.
        """

    async def start(self) -> None:
        try:
            await patiently(self._producer.start(), self.patience)
            # Otherwise each metadata request would cover every topic of the cluster.
            self._producer.client.set_topics([topic.name for topic in self.topics.values()])
        except (KafkaError, TimeoutError) as error:
            raise self._cluster.trouble(error, f"write to {self._cluster.topic('*')}") from None

    async def stop(self) -> None:
        await self._producer.stop()

    async def partitions(self, name: str, *, afresh: bool = False) -> int:
        """Count a topic's partitions. `afresh` asks a broker, and may raise a KafkaError.

        `name` is the topic's short name, without the prefix.
        """
        if afresh and not await self._producer.client.force_metadata_update():
            raise KafkaError("no broker answers")
        known = self._producer.client.cluster.partitions_for_topic(self.topics[name].name)
        return len(known) if known else self.topics[name].partitions

    async def fits(self, name: str, value: bytes) -> bool:
        """Return whether the topic accepts the value as one record, compressed if need be."""
        topic = self.topics[name]
        if len(value) <= topic.room or not topic.takes_compression:
            return len(value) <= topic.room
        # The record's header moves the compressor's blocks, and so its result, a little.
        return len(await asyncio.to_thread(gzip.compress, value)) <= 0.99 * topic.room

    async def send(
        self, name: str, shares: Mapping[int, list[Keyed]], sign: Sign | None = None
    ) -> list[int]:
        """Send each partition's records in order. Give the offset of each one's first, or zero.

        A TailgaugeError names the topic and the cause.
        """
        topic = self.topics[name]
        try:
            return await asyncio.gather(
                *(self._send(topic, i, _batches(topic, x, sign)) for i, x in shares.items())
            )
        except (KafkaError, TimeoutError) as error:
            is_silence = isinstance(error, TimeoutError)  # The client retries silently.
            cause = await asyncio.to_thread(outage, self._cluster, topic) if is_silence else None
            raise self._cluster.trouble(cause or error, f"write to {topic.name}") from None

    async def _send(self, topic: Topic, partition: int, batches: Iterator[BatchBuilder]) -> int:
        async def deliver(batch: BatchBuilder) -> None:
            sent = await (await self._producer.send_batch(batch, topic.name, partition=partition))
            offsets.append(sent.offset)  # It is -1 if the broker knew the batch for a repeat.

        offsets: list[int] = []
        try:
            for batch in batches:
                self.waiting[topic.name, partition] = time.monotonic()
                await patiently(deliver(batch), self.patience)
            return max(min(offsets, default=0), 0)
        finally:
            self.waiting.pop((topic.name, partition), None)


def _batches(topic: Topic, records: list[Keyed], sign: Sign | None) -> Iterator[BatchBuilder]:
    """Pack records into batches. Only an oversized record is gzipped, which every client reads."""
    batch, size = None, min(topic.limit, BATCH_BYTES)
    for key, value in records:
        headers = sign(value or b"") if sign else []
        if batch and batch.append(key=key, value=value, timestamp=None, headers=headers):
            continue
        if batch:
            yield batch
        is_large = len(value or b"") > topic.room
        batch = BatchBuilder(size, DefaultRecordBatch.CODEC_GZIP if is_large else 0)
        # The first is always taken.
        batch.append(key=key, value=value, timestamp=None, headers=headers)
    if batch:
        yield batch
