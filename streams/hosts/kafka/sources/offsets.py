"""Ask the brokers about the sources' topics: their partitions, bounds and committed offsets."""

import asyncio
import time
from collections.abc import Collection, Sequence

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, TopicPartition, errors
from aiokafka.client import CoordinationType
from aiokafka.protocol.commit import OffsetFetchRequest
from kafka import KafkaAdminClient

from streams.core.ingest.sources import Source
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import ask_admin

REQUEST_SECONDS = 20
NEW_TOPIC_SECONDS = 2
"""A new topic takes a moment to reach every broker."""

Offsets = dict[TopicPartition, int]


def check_topics(cluster: Cluster, sources: Sequence[Source]) -> None:
    """Before any other client asks for a topic, which some brokers would then create."""
    first: dict[str | None, Source] = {}
    for source in sources:
        if (other := first.setdefault(source.topic, source)).start != source.start:
            raise TailgaugeError(
                f"The sources {other.name} and {source.name} both read {source.topic}, which is "
                "read once for all. Give them the same `start`."
            )

    def check(admin: KafkaAdminClient) -> None:
        deadline = time.monotonic() + NEW_TOPIC_SECONDS
        for topic, source in first.items():
            while code := admin.describe_topics([topic])[0]["error_code"]:
                if time.monotonic() < deadline and errors.for_code(code).retriable:
                    time.sleep(0.1)
                elif code == errors.UnknownTopicOrPartitionError.errno:
                    raise no_topic(source)
                else:
                    raise cluster.trouble(errors.for_code(code)(), f"read {topic}")

    ask_admin(cluster, check)


def no_topic(source: Source) -> TailgaugeError:
    return TailgaugeError(
        f"The topic {source.topic} of the source {source.name} does not exist. Create it, or "
        "correct `topic` in its [[sources]] table."
    )


class SourceOffsets:
    """Its coroutines raise aiokafka's errors."""

    def __init__(self, cluster: Cluster, sources: Sequence[Source]) -> None:
        self.group = cluster.topic("sources")
        """The group that has the offsets, and the id of the transactions that commit them."""
        self.begun: set[str] = set()
        """The topics that this process has seen with a committed offset."""
        self._sources = {str(source.topic): source for source in sources}
        options = cluster.async_client() | {"request_timeout_ms": 1000 * REQUEST_SECONDS}
        # An end is the high-water mark, since the ticks of an open transaction are on their way.
        self._consumer = AIOKafkaConsumer(**options, isolation_level="read_uncommitted")
        self._client = AIOKafkaClient(**options)
        self._coordinator: int | None = None

    async def start(self) -> None:
        await self._client.bootstrap()
        await self._consumer.start()
        await self._client.set_topics(list(self._sources))

    async def stop(self) -> None:
        await asyncio.gather(self._consumer.stop(), self._client.close(), return_exceptions=True)

    async def partitions(self) -> list[TopicPartition]:
        """A TailgaugeError names a topic that has gone."""
        if not await self._client.force_metadata_update():
            raise errors.KafkaConnectionError("no broker answers")
        found, known = list[TopicPartition](), self._client.cluster
        for topic, source in self._sources.items():
            if topic in known.unauthorized_topics:
                raise errors.TopicAuthorizationFailedError(topic)
            if not (indices := known.partitions_for_topic(topic)):
                raise no_topic(source)
            found += (TopicPartition(topic, index) for index in sorted(indices))
        return found

    async def starts(self, partitions: Collection[TopicPartition]) -> Offsets:
        return dict(await self._consumer.beginning_offsets(list(partitions)))

    async def ends(self, partitions: Collection[TopicPartition]) -> Offsets:
        return dict(await self._consumer.end_offsets(list(partitions)))

    async def committed(self, partitions: Collection[TopicPartition]) -> Offsets:
        """aiokafka's own method takes an error of the whole group to mean that it has none."""
        asked = [(t, [p.partition for p in partitions if p.topic == t]) for t in self._sources]
        coordinator, self._coordinator = self._coordinator, None
        if coordinator is None:
            coordinator = await self._client.coordinator_lookup(CoordinationType.GROUP, self.group)
        answer = await self._client.send(coordinator, OffsetFetchRequest(self.group, asked))
        rows = [(topic, *row) for topic, rows in answer.topics for row in rows]
        for code in filter(None, [getattr(answer, "error_code", 0), *(row[-1] for row in rows)]):
            raise errors.for_code(code)()
        self._coordinator = coordinator
        found = {TopicPartition(topic, index): at for topic, index, at, *_ in rows if at >= 0}
        self.begun.update(partition.topic for partition in found)
        return found
