"""Read the state topic from another process, which writes nothing and joins no group."""

import asyncio
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from kafka import KafkaConsumer

from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import PATIENCE_SECONDS
from streams.hosts.kafka.state.changelog import TopicRecords
from streams.hosts.kafka.state.compacted import compacted_reader
from streams.hosts.kafka.state.lookup import StateLookup
from streams.hosts.kafka.watcher import partitions_of


def each_partition(cluster: Cluster) -> Iterator[TopicRecords]:
    async def read(records: TopicRecords) -> None:
        async with compacted_reader(cluster, None, "state") as reader:
            await reader.read_state(records)

    topic, options = cluster.topic("state"), cluster.client() | {"allow_auto_create_topics": False}
    with cluster.explained(f"read {topic}"), closing(KafkaConsumer(**options)) as consumer:
        parts = partitions_of(cluster, consumer, topic)
    with closing(StateLookup(cluster, PATIENCE_SECONDS)) as lookup:
        for _, index in parts:
            asyncio.run(read(records := TopicRecords(index, partial(lookup.fetch, index))))
            yield records
