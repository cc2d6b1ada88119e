"""Convert Kafka records to the core's messages, and check that they follow the stored state."""

from itertools import takewhile

import numpy as np

from streams.core.ingest.batch import Batch
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.hosts.host import now
from streams.hosts.kafka.consumer.fetcher import Fetch
from streams.hosts.kafka.signing import SigningKey
from streams.hosts.notices import log

LOG_APPEND_TIME = 1


def read_fetch(topic: str, fetched: Fetch, partition: Partition, key: SigningKey) -> Batch:
    applied, moment = partition.offset, now()
    again = takewhile(lambda record: record.offset <= applied, fetched.records)
    if any(record.timestamp > partition.latest_stamp for record in again):
        raise _made_anew(
            topic, fetched, "has new ticks at offsets that the stored state has passed"
        )

    offsets = np.array([record.offset for record in fetched.records])
    stamps = np.array([record.timestamp for record in fetched.records])
    # The record's timestamp gives the same verdict on a future tick when it is read again.
    # A timestamp that the sender set is capped at our own clock.
    received = np.where(stamps > 0, np.minimum(stamps, moment // 500) * 1000, moment)
    if len(ahead := np.flatnonzero(received > moment)):
        is_theirs = [fetched.records[i].timestamp_type != LOG_APPEND_TIME for i in ahead.tolist()]
        received[ahead[is_theirs]] = moment
    bodies = [record.value or b"" for record in fetched.records]
    return Batch(offsets, received, bodies, stamps, key.roles(fetched.partition, fetched.records))


def count_expired(topic: str, fetched: Fetch, partition: Partition, log_start: int) -> int:
    """After an out-of-range fetch, count the offsets that expired before they were read."""
    if log_start <= fetched.start:
        raise _made_anew(
            topic, fetched, f"ends before offset {fetched.start}, where the stored state is"
        )
    if missed := log_start - partition.offset - 1:
        log.warning(
            f"Offsets {partition.offset + 1} to {log_start - 1} of {topic}, partition "
            f"{fetched.partition}, expired before they were read, and their ticks are lost. "
            "Raise the topic's retention."
        )
    return missed


def _made_anew(topic: str, fetched: Fetch, sign: str) -> TailgaugeError:
    return TailgaugeError(
        f"Partition {fetched.partition} of {topic} {sign}, so the topic was made anew, or its "
        "broker lost its end. Start afresh with another --topic-prefix, and --warm-up."
    )
