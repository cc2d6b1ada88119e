"""Read a partition of a compacted topic to its end, and write to the state topic."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.producer import Producer

POLLS_A_SECOND = 25
STUCK_POLLS = 2 * POLLS_A_SECOND


class Latest(NamedTuple):
    records: dict[bytes, Any]
    """This holds each key's last record, unless that is a tombstone."""
    position: int


class CompactedReader:
    def __init__(self, consumer: AIOKafkaConsumer, producer: Producer, name: str) -> None:
        self._consumer, self._producer, self._name = consumer, producer, name

    async def values(self, partition: int) -> dict[str, bytes]:
        """Return each key's latest value, reading until the end offset stops moving.

        The log cleaner may remove an unread record in favour of one past the end as first seen.
        """
        latest = (await self.read(partition, to_a_still_end=True)).records
        return {key.decode(errors="replace"): record.value for key, record in latest.items()}

    async def read(self, partition: int, *, to_a_still_end: bool = False) -> Latest:
        """Read until the consumer's position reaches the end.

        The last offset may hold no record.
        """
        consumer, name, latest, stuck = self._consumer, self._name, dict[bytes, Any](), 0
        tp = TopicPartition(self._producer.topics[name].name, partition)
        consumer.assign([tp])
        position = (await consumer.beginning_offsets([tp]))[tp]
        consumer.seek(tp, position)
        end = (await consumer.end_offsets([tp]))[tp]
        # An empty partition is fetched too, so that a missing ACL shows at the first start.
        while position < end or consumer.highwater(tp) is None:
            for record in (await consumer.getmany(timeout_ms=1000 // POLLS_A_SECOND)).get(tp, ()):
                latest[record.key or b""] = record
                if record.value is None:
                    del latest[record.key or b""]
            before, position = position, await consumer.position(tp)
            stuck = stuck + 1 if position == before else 0
            if stuck == STUCK_POLLS and position < end:
                # Redpanda's cleaner can leave nothing at the last offsets, and a fetch then brings
                # nothing to move the position. A record after them does.
                await self._producer.send(name, {partition: [(b"%d/0.0/end" % partition, None)]})
            if stuck > self._producer.patience * POLLS_A_SECOND:
                raise TimeoutError(f"partition {partition} gives nothing past offset {position}")
            if position >= end and to_a_still_end:
                # The high-water mark is ahead of the end while a transaction is open.
                end = max((await consumer.end_offsets([tp]))[tp], consumer.highwater(tp) or 0)
        return Latest(latest, position)


@asynccontextmanager
async def compacted_reader(
    cluster: Cluster, producer: Producer, name: str
) -> AsyncIterator[CompactedReader]:
    """Open a reader of the topic with the short name `name`. A Kafka error will name the topic."""
    options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 10}
    consumer = AIOKafkaConsumer(**cluster.async_consumer(), **options)
    try:
        await consumer.start()
        yield CompactedReader(consumer, producer, name)
    except (KafkaError, TimeoutError) as error:
        raise cluster.trouble(error, f"read {cluster.topic(name)}") from None
    finally:
        await asyncio.sleep(0)  # `stop` raises CancelledError if its tasks have yet to begin.
        await consumer.stop()


class StateTopic:
    """Writes a `Changelog`'s records to Kafka."""

    def __init__(self, producer: Producer) -> None:
        self._producer = producer
        self.largest = producer.topics["state"].room

    async def write(self, partition: int, records: Mapping[str, bytes | None]) -> None:
        if keyed := [(key.encode(), value) for key, value in records.items()]:
            await self._producer.send("state", {partition: keyed})
