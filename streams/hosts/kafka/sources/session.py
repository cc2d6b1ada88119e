"""One spell of forwarding, from the committed offsets until it is no longer wanted, or fails.

Each tick is forwarded exactly once, by steps 1 to 3, even if two workers try at the same time.
"""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import IllegalOperation, KafkaError

from streams.hosts.host import Host, now
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import Topic
from streams.hosts.kafka.sources.agent import ForwardingAgent
from streams.hosts.kafka.sources.merge import Merge
from streams.hosts.kafka.sources.offsets import REQUEST_SECONDS, Offsets, SourceOffsets
from streams.hosts.kafka.sources.translation import messages_of, read_records
from streams.hosts.notices import log
from streams.hosts.source_reader import SourceReader
from streams.waiting import patiently

POLL_SECONDS = 0.1
"""The brokers gather messages for up to this long, so that few transactions are needed."""
RECOMMIT_SECONDS = 600
"""Kafka forgets an offset that has not been committed for a while, by default for a week."""
CLOSE_SECONDS = 3
HELD_TICKS, FEWEST_HELD_TICKS = 200_000, 10_000
"""The merge has room for the first in all, and for at least the second on each partition."""


class _Read(NamedTuple):
    """What one poll of the sources gave."""

    records: Mapping[TopicPartition, list[Any]]
    positions: Offsets
    ends: Offsets
    moment: float
    """After the records were fetched, and before the ends were asked for."""


class Session:
    def __init__(self, host: Host, cluster: Cluster, ticks: Topic, offsets: SourceOffsets) -> None:
        self._host, self._ticks, self._offsets = host, ticks, offsets
        self._readers: dict[str, list[SourceReader]] = {}
        for reader in host.sources.values():
            self._readers.setdefault(str(reader.source.topic), []).append(reader)
        self._producer = AIOKafkaProducer(
            **cluster.async_client(),
            transactional_id=offsets.group,
            # A transaction that a dead worker left open holds up the tick topic at most this long.
            transaction_timeout_ms=1000 * REQUEST_SECONDS,
        )
        self._consumer = AIOKafkaConsumer(
            **cluster.async_consumer(),
            auto_offset_reset="none",
            fetch_min_bytes=2**17,
            fetch_max_wait_ms=int(1000 * POLL_SECONDS),
            max_poll_records=20_000,
            request_timeout_ms=1000 * REQUEST_SECONDS,
        )
        self._committed: Offsets = {}

    async def open(self, partitions: Sequence[TopicPartition]) -> None:
        # 1. Take the transactional id. That ends any earlier holder's transaction, and fences it.
        await self._producer.start()
        self._producer.client.set_topics([self._ticks.name])
        # 2. Only now are the committed offsets final.
        committed = await self._offsets.committed(partitions)
        starts, ends = await self._offsets.starts(partitions), await self._offsets.ends(partitions)
        positions = {
            x: self._resume_at(x, committed.get(x), starts[x], ends[x]) for x in partitions
        }
        await self._commit([], positions)
        for partition, offset in committed.items():
            self._report_loss(partition, offset, starts[partition], ends[partition])
        await self._consumer.start()
        self._consumer.assign(partitions)
        for partition, position in positions.items():
            self._consumer.seek(partition, position)

    async def forward(
        self, agent: ForwardingAgent, is_wanted: Callable[[], bool], worked: Callable[[], None]
    ) -> None:
        """`worked` is called whenever the offsets have moved."""
        consumer, positions, began = self._consumer, dict(self._committed), time.monotonic()
        merge = Merge(positions, max(HELD_TICKS // len(positions), FEWEST_HELD_TICKS))
        while is_wanted():
            records = {}
            if with_room := merge.with_room():
                records = await consumer.getmany(*with_room, timeout_ms=1000 * POLL_SECONDS)
            before, positions = positions, {x: await consumer.position(x) for x in positions}
            moment, committed = time.monotonic(), self._committed
            if positions != before or merge.is_holding:
                ends = await self._offsets.ends(positions) if len(positions) > 1 else {}
                read = _Read(records, positions, ends, moment)
                await agent.do(partial(self._pass_on, merge, read), is_wanted)
            if self._committed is not committed:
                worked()
            if moment - began > RECOMMIT_SECONDS:
                await patiently(self._commit([], self._committed), REQUEST_SECONDS)
                began = moment
                worked()

    async def close(self) -> None:
        """A client's `stop` may hang, or raise CancelledError, while its broker is away."""
        await asyncio.sleep(0)
        stops = asyncio.gather(self._consumer.stop(), self._producer.stop(), return_exceptions=True)
        await asyncio.wait([stops], timeout=CLOSE_SECONDS)

    async def _pass_on(self, merge: Merge[TopicPartition], read: _Read) -> None:
        messages = await asyncio.to_thread(self._merged, merge, read)
        if moved := {x: at for x, at in merge.offsets().items() if at != self._committed[x]}:
            await patiently(self._commit(messages, moved), REQUEST_SECONDS)

    def _merged(self, merge: Merge[TopicPartition], read: _Read) -> list[tuple[int, bytes]]:
        horizon = now() + self._host.plan.config.max_future if len(read.positions) > 1 else None
        room = self._ticks.room
        for partition, records in read.records.items():
            arrivals = read_records(self._readers[partition.topic], records, room, horizon)
            merge.add(partition, arrivals, read.moment)
        for partition, position in read.positions.items():
            merge.advance(partition, position)
        for partition, end in read.ends.items():
            merge.note_end(partition, end, read.moment)
        release = merge.release()
        return list(messages_of(release, self._ticks)) if release else []

    async def _commit(self, messages: list[tuple[int, bytes]], offsets: Offsets) -> None:
        # 3. The ticks count only together with the offsets that they came from.
        producer, topic = self._producer, self._ticks.name
        try:
            await producer.begin_transaction()
            sent = [await producer.send(topic, body, partition=home) for home, body in messages]
            # aiokafka would commit a transaction in which a write had failed.
            await asyncio.gather(*sent)
            await producer.send_offsets_to_transaction(offsets, self._offsets.group)
            await producer.commit_transaction()
        except (IllegalOperation, AssertionError):  # aiokafka's, if it has failed between calls.
            raise KafkaError("the transaction was broken off") from None
        self._committed = self._committed | offsets

    def _resume_at(self, partition: TopicPartition, at: int | None, start: int, end: int) -> int:
        """`start = "latest"` is for a topic's first reading, and not for partitions added later."""
        if at is not None:
            return at if start <= at <= end else start
        is_latest = self._readers[partition.topic][0].source.start == "latest"
        return end if is_latest and partition.topic not in self._offsets.begun else start

    def _report_loss(self, partition: TopicPartition, at: int, start: int, end: int) -> None:
        where = f"{partition.topic}, partition {partition.partition},"
        if at < start:
            self._host.missed_messages += start - at
            log.warning(
                f"Offsets {at} to {start - 1} of {where} expired before they were read, and their "
                "ticks are lost. Raise the topic's retention."
            )
        elif at > end:
            log.warning(
                f"{where} ends before offset {at}, so the topic was made anew, or its broker lost "
                "its end. It is read again from its start."
            )
