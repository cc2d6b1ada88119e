"""Kafka records to the core's messages, checking that they follow on from the stored state."""

from streams.core.partition import Message, Partition
from streams.errors import TailgaugeError
from streams.kafka.faust_fixes import Run, check_nothing_dropped
from streams.live.host import log, now


def read_run(run: Run, partition: Partition) -> list[Message]:
    applied, moment, first = partition.ledger.offset, now(), run.records[0]
    check_nothing_dropped(run, applied)
    if first.offset <= applied and first.timestamp > partition.latest_stamp:
        raise TailgaugeError(
            f"Partition {run.partition} of {first.topic} has new ticks at offsets that the stored "
            "state has passed, so the topic was made anew. Start afresh with another "
            "--topic-prefix, and --warm-up."
        )
    # One missing offset is a transaction's marker.
    if applied >= 0 and first.offset > applied + 2:
        log.warning(
            f"Offsets {applied + 1} to {first.offset - 1} of {first.topic}, partition "
            f"{run.partition}, were not delivered. If they expired, their ticks are lost: raise "
            "the topic's retention."
        )

    messages = []
    for record in run.records:
        # Unlike our clock, the record's gives the same verdict on a future tick when read again.
        received = min(record.timestamp * 1000, moment) if record.timestamp > 0 else moment
        messages.append(Message(record.offset, received, record.value or b"", record.timestamp))
    return messages
