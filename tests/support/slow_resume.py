"""The command, with Faust held open at the two moments after recovery when it can lose ticks."""

import asyncio

from aiokafka.consumer.fetcher import Fetcher
from faust.tables import Table
from faust.transport.consumer import Consumer

from streams.kafka.host import KafkaHost
from tailgauge.cli import main

resumed = asyncio.Event()


def delay(owner, name, wait):
    original = getattr(owner, name)

    async def delayed(*args, **kwargs):
        await wait()
        return await original(*args, **kwargs)

    setattr(owner, name, delayed)


async def slow_seek(consumer, seek=Consumer.perform_seek):
    await seek(consumer)
    await asyncio.sleep(3)
    resumed.set()


if __name__ == "__main__":
    # A fetch is under way as recovery ends, and returns before the tick partitions are resumed.
    delay(Table, "on_changelog_event", lambda: asyncio.sleep(0.1))
    delay(Fetcher, "fetched_records", lambda: asyncio.sleep(0.5))
    delay(Table, "on_recovery_completed", lambda: asyncio.sleep(2))
    # Whatever is fetched before the flow is resumed is still in the queue when that is emptied.
    Consumer.perform_seek = slow_seek
    delay(KafkaHost, "_take", resumed.wait)
    main()
