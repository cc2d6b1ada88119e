"""The command, with Faust held open at the two moments after recovery when it can lose ticks."""

import asyncio

from aiokafka.consumer.fetcher import Fetcher
from faust.tables import Table

from streams.kafka.faust_fixes import _App
from streams.kafka.host import KafkaHost
from tailgauge.cli import main

resumed = asyncio.Event()


def delay(owner, name, wait):
    original = getattr(owner, name)

    async def delayed(*args, **kwargs):
        await wait()
        return await original(*args, **kwargs)

    setattr(owner, name, delayed)


def with_slow_seek(app, make=_App._new_consumer):
    consumer = make(app)

    async def slow_seek(seek=consumer.perform_seek):
        await seek()
        await asyncio.sleep(3)
        resumed.set()

    consumer.perform_seek = slow_seek
    return consumer


if __name__ == "__main__":
    # A fetch is under way as recovery ends, and returns before the tick partitions are resumed.
    delay(Table, "on_changelog_event", lambda: asyncio.sleep(0.1))
    delay(Fetcher, "fetched_records", lambda: asyncio.sleep(0.5))
    delay(Table, "on_recovery_completed", lambda: asyncio.sleep(2))
    # Whatever is fetched before the flow is resumed is still in the queue when that is emptied.
    _App._new_consumer = with_slow_seek
    delay(KafkaHost, "_take", resumed.wait)
    main()
