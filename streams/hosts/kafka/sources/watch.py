"""Follow, on every worker, how far the sources have been forwarded.

While the forwarder is down or behind, a symbol's silence says nothing about its market.
"""

import asyncio
from collections import Counter, deque

from aiokafka import TopicPartition

from streams.core.times import BEFORE_ALL
from streams.hosts.host import now
from streams.hosts.kafka.broker.topics import Topic
from streams.hosts.kafka.sources.offsets import Offsets, SourceOffsets
from streams.hosts.kafka.sources.retries import FAILURES, Retries

POLL_SECONDS = 0.5
MOST_SAMPLES = 240


class SourceWatch:
    def __init__(self, offsets: SourceOffsets, ticks: Topic) -> None:
        self._offsets = offsets
        self._ticks = [TopicPartition(ticks.name, index) for index in range(ticks.partitions)]
        self.partitions: list[TopicPartition] = []
        self.has_begun = False
        """True once each partition has had an offset, so that no later message can be skipped."""
        self.lag: Counter[str] | None = None
        """By topic, the messages that are yet to be forwarded. None while that is unknown."""
        self._waiting = deque[tuple[int, Offsets]](maxlen=MOST_SAMPLES)
        """Moments, each with the sources' ends by then, which the commits have yet to reach."""
        self._forwarded = deque[tuple[int, list[int]]](maxlen=MOST_SAMPLES)
        """Moments that they have reached, each with the ends of the tick topic just after."""

    def applied_until(self, partition: int, position: int) -> int:
        """All that the sources had at this moment for a tick partition is before `position`."""
        reached = (when for when, ends in reversed(self._forwarded) if ends[partition] <= position)
        return next(reached, BEFORE_ALL)

    async def run(self, retries: Retries) -> None:
        while True:
            try:
                await self.poll()
            except FAILURES as error:
                self.lag = None
                await retries.wait_after(error)
            else:
                retries.reset()
                await asyncio.sleep(POLL_SECONDS)

    async def poll(self) -> None:
        moment = now()
        self.partitions = partitions = await self._offsets.partitions()
        # In this order, the ends of the tick topic are past all that these commits forwarded.
        committed = await self._offsets.committed(partitions)
        ends = await self._offsets.ends([*partitions, *self._ticks])
        tick_ends = list(map(ends.pop, self._ticks))
        self.has_begun |= len(committed) == len(partitions)
        self.lag = Counter()
        for partition, end in ends.items():
            self.lag[partition.topic] += max(end - committed.get(partition, 0), 0)
        self._waiting.append((moment, ends))
        for count, (when, wanted) in reversed(list(enumerate(self._waiting, start=1))):
            if all(committed.get(partition, -1) >= end for partition, end in wanted.items()):
                self._forwarded.append((when, tick_ends))
                for _ in range(count):
                    self._waiting.popleft()
                break
