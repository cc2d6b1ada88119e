"""Kafka records to the core's messages, checking that they follow on from the stored state."""

from itertools import takewhile

import numpy as np

from streams.core.batch import Batch
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.kafka.faust_fixes import Run, check_nothing_dropped
from streams.live.host import now
from streams.live.notices import log

LOG_APPEND_TIME = 1


def read_run(run: Run, partition: Partition) -> tuple[Batch, int]:
    """Also give how many offsets before them were never delivered."""
    applied, moment, first = partition.offset, now(), run.records[0]
    check_nothing_dropped(run, applied)
    again = takewhile(lambda record: record.offset <= applied, run.records)
    if any(record.timestamp > partition.latest_stamp for record in again):
        raise TailgaugeError(
            f"Partition {run.partition} of {run.topic} has new ticks at offsets that the stored "
            "state has passed, so the topic was made anew, or its broker lost its end. Start "
            "afresh with another --topic-prefix, and --warm-up."
        )
    # One missing offset is a transaction's marker.
    missed = first.offset - applied - 1 if applied >= 0 and first.offset > applied + 2 else 0
    if missed:
        log.warning(
            f"Offsets {applied + 1} to {first.offset - 1} of {run.topic}, partition "
            f"{run.partition}, were not delivered. If they expired, their ticks are lost: raise "
            "the topic's retention."
        )

    offsets = np.array([record.offset for record in run.records])
    stamps = np.array([record.timestamp for record in run.records])
    # The record's timestamp gives the same verdict on a future tick when it is read again.
    # One that the sender set is believed only as far as our own clock.
    received = np.where(stamps > 0, np.minimum(stamps, moment // 500) * 1000, moment)
    if len(ahead := np.flatnonzero(received > moment)):
        is_theirs = [run.records[i].timestamp_type != LOG_APPEND_TIME for i in ahead.tolist()]
        received[ahead[is_theirs]] = moment
    bodies = [record.value or b"" for record in run.records]
    return Batch(offsets, received, bodies, stamps), missed
