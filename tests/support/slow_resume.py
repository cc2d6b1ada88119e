"""The command, with Faust held open at the moment after recovery in which it can lose ticks."""

import asyncio

from faust.transport.consumer import Consumer

from streams.kafka.host import KafkaHost
from tailgauge.cli import main

seek, take = Consumer.perform_seek, KafkaHost._take
resumed = asyncio.Event()


async def slow_seek(consumer):
    await seek(consumer)
    await asyncio.sleep(3)
    resumed.set()


async def slow_take(host, run):
    await resumed.wait()
    await take(host, run)


if __name__ == "__main__":
    Consumer.perform_seek, KafkaHost._take = slow_seek, slow_take
    main()
