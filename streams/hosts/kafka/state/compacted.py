"""Read a partition of a compacted topic to its end, and write to the state topic."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.producer import Keyed, Producer
from streams.hosts.kafka.broker.topics import PATIENCE_SECONDS
from streams.hosts.kafka.state.changelog import TopicRecords

POLLS_A_SECOND = 25
STUCK_POLLS = 2 * POLLS_A_SECOND

Nudge = Callable[[dict[int, list[Keyed]]], Awaitable[object]]
"""It writes to the topic that is being read."""


class Latest(NamedTuple):
    records: dict[bytes, Any]
    """This holds each key's last record, unless that is a tombstone."""
    position: int


class CompactedReader:
    def __init__(
        self, consumer: AIOKafkaConsumer, topic: str, patience: int, nudge: Nudge | None
    ) -> None:
        self._consumer, self._topic, self._patience, self._nudge = consumer, topic, patience, nudge

    async def read_state(self, records: TopicRecords) -> None:
        """Read until the end offset stops moving.

        The log cleaner may remove an unread record in favour of one past the end as first seen.
        """

        def take(record: Any) -> None:
            records.take((record.key or b"").decode(errors="replace"), record.value, record.offset)

        await self._scan(records.partition, take, to_a_still_end=True)

    async def read(self, partition: int) -> Latest:
        latest: dict[bytes, Any] = {}

        def take(record: Any) -> None:
            latest[record.key or b""] = record
            if record.value is None:
                del latest[record.key or b""]

        return Latest(latest, await self._scan(partition, take, to_a_still_end=False))

    async def first(self, partition: int, prefix: bytes) -> bytes | None:
        """Give the first value whose key begins with `prefix`, and read no further."""
        found: list[bytes] = []

        def take(record: Any) -> None:
            if record.value and (record.key or b"").startswith(prefix):
                found.append(record.value)

        await self._scan(partition, take, to_a_still_end=False, is_done=lambda: bool(found))
        return found[0] if found else None

    async def _scan(
        self,
        partition: int,
        take: Callable[[Any], None],
        *,
        to_a_still_end: bool,
        is_done: Callable[[], bool] = lambda: False,
    ) -> int:
        """Read until the position reaches the end, whose last offset may hold no record."""
        consumer, tp, stuck = self._consumer, TopicPartition(self._topic, partition), 0
        consumer.assign([tp])
        position = (await consumer.beginning_offsets([tp]))[tp]
        consumer.seek(tp, position)
        end = (await consumer.end_offsets([tp]))[tp]
        # An empty partition is fetched too, so that a missing ACL shows at the first start.
        while (position < end or consumer.highwater(tp) is None) and not is_done():
            for record in (await consumer.getmany(timeout_ms=1000 // POLLS_A_SECOND)).get(tp, ()):
                take(record)
            before, position = position, await consumer.position(tp)
            stuck = stuck + 1 if position == before else 0
            if stuck == STUCK_POLLS and position < end and self._nudge:
                # Redpanda's cleaner can leave nothing at the last offsets, and a fetch then brings
                # nothing to move the position. A record after them does.
                await self._nudge({partition: [(b"%d/0.0/end" % partition, None)]})
            if stuck > self._patience * POLLS_A_SECOND:
                raise TimeoutError(f"partition {partition} gives nothing past offset {position}")
            if position >= end and to_a_still_end:
                # The high-water mark is ahead of the end while a transaction is open.
                end = max((await consumer.end_offsets([tp]))[tp], consumer.highwater(tp) or 0)
        return int(position)


@asynccontextmanager
async def compacted_reader(
    cluster: Cluster, producer: Producer | None, name: str
) -> AsyncIterator[CompactedReader]:
    """Open a reader of the topic with the short name `name`. A Kafka error will name the topic."""
    options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 10}
    # Each record of state has a checksum of its own, and Kafka's would double the time to read it.
    consumer = AIOKafkaConsumer(**cluster.async_consumer(), **options, check_crcs=name != "state")
    try:
        await consumer.start()
        nudge = partial(producer.send, name) if producer else None
        patience = producer.patience if producer else PATIENCE_SECONDS
        yield CompactedReader(consumer, cluster.topic(name), patience, nudge)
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

    async def write(self, partition: int, records: Mapping[str, bytes | None]) -> int:
        keyed = [(key.encode(), value) for key, value in records.items()]
        return (await self._producer.send("state", {partition: keyed}))[0]
