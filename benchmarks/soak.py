"""Ten million ticks through each live host, with the process's memory read as they go by.

The feed is faster than the monitor. Over HTTP it waits for each answer, and on Kafka it comes
in bursts of 200,000 ticks.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.markdown import show
from benchmarks.speed.rig import PARTITIONS, megabytes, rigged
from streams.hosts.kafka.broker.topics import home_partition
from tests.support.processes import Service, wait_for

SYMBOLS, TICKS_A_BAR, PARTS = 20, 100, 10
FIRST_SECOND = 1_600_000_000
BARS_A_MESSAGE, BURST = 2, 50


def feed(ticks: int) -> Iterator[dict[str, bytes]]:
    """A body for each symbol in turn. One line in a thousand is junk, and one is late."""
    rng, size = np.random.default_rng(0), BARS_A_MESSAGE * TICKS_A_BAR
    prices = np.full((SYMBOLS, 1), 100.0)
    for start in range(0, ticks // SYMBOLS, size):
        prices = prices[:, -1:] * np.exp(2e-4 * rng.standard_t(4, (SYMBOLS, size)).cumsum(axis=1))
        times = (FIRST_SECOND + np.arange(start, start + size) * 60 / TICKS_A_BAR).tolist()
        bodies = {}
        for i, row in enumerate(prices.tolist()):
            form = f'{{"symbol":"S{i}","ts":%.1f,"price":%.4f}}'
            lines = [form % pair for pair in zip(times, row, strict=True)]
            stray = ["junk", form % (FIRST_SECOND - 600, 1)] * (rng.random() < size / 1000)
            bodies[f"S{i}"] = "\n".join(lines + stray).encode()
        yield bodies


def embedded(folder: Path, ticks: int) -> list[float]:
    monitor, sent, readings = Service(folder, "serve", fresh=True).start(), 0, []
    try:
        for bodies in feed(ticks):
            sent += monitor.request("/v1/ticks", b"\n".join(bodies.values()))[1]["accepted"]
            if sent >= (len(readings) + 1) * ticks // PARTS:
                assert monitor.total("ticks_total") == sent
                readings.append(megabytes(monitor.process.pid))
        return readings
    finally:
        monitor.stop()


def on_kafka(folder: Path, ticks: int) -> list[float]:
    with rigged() as rig:
        (monitor,), bodies, sent, readings = rig.start_workers(), feed(ticks), 0, []
        while burst := list(islice(bodies, BURST)):
            keyed = (pair for each in burst for pair in each.items())
            rig.send("ticks", ((home_partition(s, PARTITIONS), s.encode(), x) for s, x in keyed))
            sent += len(burst) * SYMBOLS * BARS_A_MESSAGE * TICKS_A_BAR
            wait_for(lambda n=sent: time.sleep(0.5) or monitor.total("ticks_total") == n, "ticks")
            if sent >= (len(readings) + 1) * ticks // PARTS:
                readings.append(megabytes(monitor.process.pid))
        return readings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=10_000_000)
    ticks = parser.parse_args().ticks
    hosts: dict[str, Callable[[Path, int], list[float]]] = {"embedded": embedded, "Kafka": on_kafka}
    rows = []
    for name, soak in hosts.items():
        with tempfile.TemporaryDirectory() as folder:
            read = soak(Path(folder), ticks)
        # By three tenths, every window is full.
        rows.append([name, *(f"{x:.0f}" for x in read), f"{read[-1] / read[2]:.3f}"])
    marks = [f"{(i + 1) * ticks / PARTS / 1e6:g}M" for i in range(PARTS)]
    show("Resident megabytes after each number of ticks", ["host", *marks, "last / third"], rows)


if __name__ == "__main__":
    main()
