"""10,000 symbols in a worker beside 1,000, ticks during a scrape, and two workers beside one."""

import asyncio
from statistics import median
from typing import NamedTuple

from benchmarks.markdown import show
from benchmarks.speed.closing import Stopwatch
from benchmarks.speed.command import Timing, medians
from benchmarks.speed.rig import Rig, feed, megabytes, message, rigged

TICKS_A_BAR, ROUNDS, PROBES = 60, 3, 100


class Load(NamedTuple):
    cpu: float
    megabytes: float
    quiet: list[float]
    scraped: list[float]
    scrape: float


async def probe(rig: Rig) -> tuple[list[float], list[float], float]:
    """Seconds from a symbol's closing tick to its forecast: alone, and during scrapes."""
    scrapes, minutes = list[float](), iter(range(2, 10**6))

    async def scrape() -> None:
        while True:
            began = asyncio.get_running_loop().time()
            await asyncio.to_thread(rig.workers[0].request, "/metrics")
            scrapes.append(asyncio.get_running_loop().time() - began)

    async def close_a_bar() -> float:
        return await watch.time([message(0, [(60 * next(minutes) + 2, 100.0)])])

    async with Stopwatch(rig) as watch:
        quiet, scraped = [await close_a_bar() for _ in range(PROBES)], []
        scraping = asyncio.create_task(scrape())
        while len(scraped) < PROBES or not scrapes:
            scraped.append(await close_a_bar())
        scraping.cancel()
    return quiet, scraped, median(scrapes)


def load(symbols: int) -> Load:
    """A minute of a tick a second on each symbol."""
    with rigged() as rig:
        rig.store_symbols(symbols)
        (worker,) = rig.start_workers()
        cpu = rig.drain(feed(symbols, 1, TICKS_A_BAR, 1), symbols).cpu
        assert worker.total("ticks_total") == symbols * (TICKS_A_BAR + 1)
        return Load(cpu, megabytes(worker.process.pid), *asyncio.run(probe(rig)))


def shared(workers: int) -> Timing:
    """A minute of ten ticks a second on 1,000 symbols."""
    with rigged() as rig:
        rig.store_symbols(1000)
        rig.start_workers(workers)
        return rig.drain(feed(1000, 1, 600, 1), 1000)


def show_loads() -> None:
    few, many = load(1000), load(10_000)
    rows = [
        [
            f"{symbols:,}",
            f"{found.cpu:.1f} s",
            f"{found.megabytes:,.0f} MB",
            f"{found.scrape:.1f} s",
            *(
                f"{median(x) * 1e3:.0f}, {max(x) * 1e3:.0f} ms"
                for x in (found.quiet, found.scraped)
            ),
        ]
        for symbols, found in ((1000, few), (10_000, many))
    ]
    header = ["symbols", "CPU", "memory", "a scrape", "tick to forecast", "during scrapes"]
    show("One worker. The last two columns have the median and the longest.", header, rows)
    print(
        f"\n{many.cpu / few.cpu:.1f}x the CPU and {many.megabytes / few.megabytes:.1f}x the "
        f"memory. A symbol takes {(many.megabytes - few.megabytes) / 9:.0f} kB in memory."
    )


def show_workers() -> None:
    one, two = (medians([shared(count) for _ in range(ROUNDS)]) for count in (1, 2))
    rows = (
        [count, f"{found.wall:.1f} s", f"{found.cpu:.1f} s", f"{one.wall / found.wall:.2f}x"]
        for count, found in ((1, one), (2, two))
    )
    show("A backlog of 601,000 messages", ["workers", "wall time", "CPU time", "speed"], rows)


if __name__ == "__main__":
    show_loads()
    show_workers()
