"""How long after 1,000 symbols close a bar together the last forecast is on the broker."""

import argparse
import asyncio
import time

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition

from benchmarks.markdown import show
from benchmarks.speed.rig import (
    HISTORY,
    PARTITIONS,
    PREFIX,
    Rig,
    Sent,
    closes,
    message,
    rigged,
    send_with,
)

CASES = ((1000, 1), (1000, 2), (250, 1))
"""Symbols, and workers."""
POLL_SECONDS = 0.015
"""Each poll takes time from the worker, which shares two cores with it and the broker."""
PAUSE_SECONDS = 0.3
"""For the earlier ticks to be applied, so that only the close is timed."""


class Stopwatch:
    """From just before ticks are sent until the risk topic has grown by their forecasts."""

    def __init__(self, rig: Rig) -> None:
        self.producer, self._watcher = (
            rig.producer(),
            AIOKafkaConsumer(bootstrap_servers=rig.address),
        )
        self._parts = [TopicPartition(f"{PREFIX}.risk", i) for i in range(PARTITIONS)]

    async def __aenter__(self) -> "Stopwatch":
        await self.producer.start()
        await self._watcher.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.producer.stop()
        await self._watcher.stop()

    async def time(self, closing: list[Sent]) -> float:
        expected, began = await self._published() + len(closing), time.perf_counter()
        await send_with(self.producer, "ticks", closing)
        async with asyncio.timeout(120):
            while (published := await self._published()) < expected:  # noqa: ASYNC110
                await asyncio.sleep(POLL_SECONDS)
        assert published == expected
        return time.perf_counter() - began

    async def _published(self) -> int:
        return sum((await self._watcher.end_offsets(self._parts)).values())


async def latencies(rig: Rig, symbols: int, bars: int) -> list[float]:
    paths, taken = [closes(i, bars)[HISTORY:] for i in range(symbols)], []
    async with Stopwatch(rig) as watch:
        for bar in range(bars):
            # A last price in the bar, one in the grace after it, and then the one that closes it.
            *earlier, closing = (
                [message(i, [(60 * bar + second, path[bar])]) for i, path in enumerate(paths)]
                for second in (59, 60.5, 61.5)
            )
            for ticks in earlier:
                await send_with(watch.producer, "ticks", ticks)
                await asyncio.sleep(PAUSE_SECONDS)
            taken.append(await watch.time(closing))
    return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bars", type=int, default=130, help="over 125, each symbol refits `gas`")
    bars, rows = parser.parse_args().bars, []
    for symbols, count in CASES:
        with rigged() as rig:
            rig.store_symbols(symbols)
            rig.start_workers(count)
            taken = 1000 * np.array(asyncio.run(latencies(rig, symbols, bars))[1:])
        shown = (f"{x:.0f} ms" for x in np.percentile(taken, [50, 90, 99]))
        rows.append([f"{symbols:,}", count, *shown])
    show("The last forecast", ["symbols", "workers", "median", "90th", "99th percentile"], rows)


if __name__ == "__main__":
    main()
