"""Turn a source topic's Kafka records into ticks to merge, and merged ticks into messages."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streams.core.ingest.batch import times_of
from streams.core.ingest.lines import bodies_of
from streams.core.ingest.sources import encode_ticks
from streams.core.times import BEFORE_ALL
from streams.hosts.kafka.broker.topics import Topic, home_partition
from streams.hosts.kafka.sources.merge import Arrivals, Release
from streams.hosts.source_reader import SourceReader


def read_records(
    readers: Sequence[SourceReader], records: Sequence[Any], room: int, horizon: int | None
) -> Arrivals:
    """Each tick becomes a line of at most `room` bytes, which is far cheaper to hold.

    A time past `horizon` is in the future. With None there is no merge, and no time is read.
    """
    bodies = [record.value or b"" for record in records]
    is_keyed = any(reader.source.symbol is None for reader in readers)
    keys = [record.key for record in records] if is_keyed else []
    (ticks, messages, _), *others = (reader.read(bodies, keys) for reader in readers)
    if others:
        ticks = [*ticks, *(tick for other in others for tick in other.ticks)]
        messages = np.concatenate([messages, *(other.messages for other in others)])
        order = np.argsort(messages, kind="stable")
        ticks, messages = list(map(ticks.__getitem__, order.tolist())), messages[order]
    offsets = np.array([record.offset for record in records], np.int64)[messages]
    lines = [line for body in encode_ticks(ticks, room) for line in body.split(b"\n")]
    symbols = [tick.symbol for tick in ticks]
    if horizon is None:
        return Arrivals(lines, symbols, offsets, *np.zeros((2, len(ticks)), np.int64))
    times = times_of(["" if tick.ts is None else tick.ts for tick in ticks])
    times[times > horizon] = BEFORE_ALL
    stamps = np.array([record.timestamp for record in records], np.int64)[messages]
    is_usable = (stamps > 0) & (stamps <= horizon // 1000)
    return Arrivals(lines, symbols, offsets, times, np.where(is_usable, stamps, times // 1000))


def messages_of(release: Release, topic: Topic) -> Iterator[tuple[int, bytes]]:
    """Give each message's partition of the tick topic, and its body."""
    homes = np.zeros(len(release.names), np.int64)
    for i in np.flatnonzero(np.bincount(release.symbols)).tolist():
        homes[i] = home_partition(release.names[i], topic.partitions)
    homes = homes[release.symbols]
    for home in np.flatnonzero(np.bincount(homes)).tolist():
        for body in bodies_of(release.ticks[homes == home].tolist(), topic.room):
            yield home, body
