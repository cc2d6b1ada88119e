"""Fetch ticks from where the host asks, and say with each fetch how far the log goes.

This runs on the consumer's thread. What it gives reaches the host through Faust's queue.
"""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import NoOffsetForPartitionError, OffsetOutOfRangeError

POLL_SECONDS = 0.25
REPORT_SECONDS = 0.45
"""A partition with no ticks gets an empty run this often."""


@dataclass(frozen=True, eq=False)
class Cursor:
    """A request to read from an offset. A new one makes the fetcher seek, even to the same."""

    offset: int


class LeaderOffsets(NamedTuple):
    """What a partition's leader last said."""

    stable: int
    """The offset before which every transaction has ended."""
    end: int
    time: float


class Fetch(NamedTuple):
    """What one fetch brought of one partition."""

    partition: int
    cursor: Cursor
    records: list[Any]
    start: int
    end: int
    """The consumer's position before and after. Markers and aborted ticks move it too."""
    answer: LeaderOffsets | None = None
    silence: float = 0.0
    """For how many seconds the leader has been asked and has not answered."""
    is_out_of_range: bool = False
    """The log does not have `start`."""


@dataclass
class _Reading:
    cursor: Cursor
    position: int
    is_sought: bool = False
    is_answered: bool = False
    began: float = field(default_factory=time.time)
    taken: float = field(default_factory=time.time)
    """When records were last taken. aiokafka does not ask for more until then."""
    reported: float = 0.0


class Fetcher:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self.cursors: Mapping[int, Cursor] = {}
        """By partition. The host replaces it whole, and empties it before a rebalance."""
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
        """After a fetch that raised, and so may have moved positions past records that it lost."""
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
        # One from before the seek does not show that the log has this position.
        reading.is_answered = reading.is_answered or answered >= reading.began
        if reading.is_answered:
            reading.reported = now
            answer = LeaderOffsets(
                consumer.last_stable_offset(tp), consumer.highwater(tp), answered
            )
        silence = now - max(answered, reading.taken)
        place = (start, reading.position)
        return Fetch(tp.partition, reading.cursor, records, *place, answer, silence, is_lacking)
