"""Fetch ticks from the offsets that the host asks for, and report where the log ends.

This runs on the consumer's thread. Its results reach the host through Faust's queue.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import NoOffsetForPartitionError, OffsetOutOfRangeError

POLL_SECONDS = 0.25
REPORT_SECONDS = 0.45
"""A partition with no new ticks yields an empty fetch this often."""
GROUP_BYTES = 2**18
"""Of the fetches that are applied together. Their outputs can be sixty times as large."""


@dataclass(frozen=True, eq=False)
class Cursor:
    """A request to read from an offset. Each new cursor causes a seek, even to the same offset."""

    offset: int


class LeaderOffsets(NamedTuple):
    """Holds the offsets that a partition's leader last reported, and when it did."""

    stable: int
    """This is the last stable offset: every transaction before it has ended."""
    end: int
    """This is the high-water mark."""
    time: float


class Fetch(NamedTuple):
    """Holds the result of one fetch from one partition."""

    partition: int
    cursor: Cursor
    records: list[Any]
    start: int
    end: int
    """`start` and `end` are the consumer's position before and after.

    Transaction markers and aborted ticks move it too.
    """
    answer: LeaderOffsets | None = None
    silence: float = 0.0
    """The leader has left a request unanswered for this many seconds."""
    is_out_of_range: bool = False
    """True if the log does not contain the offset `start`."""


def in_groups(fetches: Iterable[Fetch]) -> Iterator[list[Fetch]]:
    """Put small fetches together, so that their outputs share the round trips to the broker."""
    group, held = list[Fetch](), 0
    for fetch in fetches:
        size = sum([len(record.value or b"") for record in fetch.records])
        if group and held + size > GROUP_BYTES:
            yield group
            group, held = [], 0
        group.append(fetch)
        held += size
    if group:
        yield group


@dataclass
class _Reading:
    cursor: Cursor
    position: int
    is_sought: bool = False
    is_answered: bool = False
    began: float = field(default_factory=time.time)
    taken: float = field(default_factory=time.time)
    """Records were last taken at this time. aiokafka fetches no more until they are taken."""
    reported: float = 0.0


class Fetcher:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self.cursors: Mapping[int, Cursor] = {}
        """The host replaces this map of partitions to cursors whole, and clears it to rebalance."""
        self._readings: dict[int, _Reading] = {}

    async def fetch(self, consumer: AIOKafkaConsumer) -> list[Fetch]:
        cursors = {TopicPartition(self._topic, i): cursor for i, cursor in self.cursors.items()}
        if not cursors:
            await asyncio.sleep(POLL_SECONDS / 5)
            return []
        for tp, cursor in cursors.items():
            if (reading := self._readings.get(tp.partition)) is None or reading.cursor != cursor:
                reading = self._readings[tp.partition] = _Reading(cursor, cursor.offset)
            if not reading.is_sought:
                consumer.seek(tp, reading.position)
                reading.is_sought = True
        try:
            fetched, lacking = await consumer.getmany(*cursors, timeout_ms=POLL_SECONDS * 1000), {}
        except OffsetOutOfRangeError as error:
            fetched, lacking = {}, error.args[0]
        except NoOffsetForPartitionError:
            return []  # It was under way during a rebalance. The host's new cursors will seek.
        fetches = [
            await self._report(consumer, tp, fetched.get(tp, []), tp in lacking)
            for tp, cursor in cursors.items()
            if self.cursors.get(tp.partition) == cursor
        ]
        return [fetch for fetch in fetches if fetch]

    def rewind(self) -> None:
        """Seek again after a fetch that raised, which may have moved past records that it lost."""
        for reading in self._readings.values():
            reading.is_sought = False

    async def _report(
        self, consumer: AIOKafkaConsumer, tp: TopicPartition, records: list[Any], is_lacking: bool
    ) -> Fetch | None:
        reading, now = self._readings[tp.partition], time.time()
        start, reading.position = reading.position, await consumer.position(tp)
        if reading.position != start:
            reading.taken = now
        elif not is_lacking and 0 <= now - reading.reported < REPORT_SECONDS:
            return None
        # aiokafka rounds the time of the last answer down to a millisecond.
        answered, answer = ((consumer.last_poll_timestamp(tp) or 0) + 1) / 1000, None
        # An answer from before the seek does not show that the log has this position.
        reading.is_answered = reading.is_answered or answered >= reading.began
        if reading.is_answered:
            reading.reported = now
            answer = LeaderOffsets(
                consumer.last_stable_offset(tp), consumer.highwater(tp), answered
            )
        silence = now - max(answered, reading.taken)
        place = (start, reading.position)
        return Fetch(tp.partition, reading.cursor, records, *place, answer, silence, is_lacking)
