"""Ten million ticks through each live host, with its memory and its state read as they go by.

The history and the windows are full after a tenth of them.

The feed is faster than the monitor. Over HTTP it waits for each answer, and on Kafka it comes
in bursts of 200,000 ticks.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.markdown import show
from benchmarks.speed.rig import PARTITIONS, PREFIX, megabytes, rigged
from streams.hosts.kafka.broker.topics import home_partition
from tests.support.processes import Service, wait_for
from tests.support.topics import Topics

SYMBOLS, TICKS_A_BAR, PARTS = 20, 16, 10
FIRST_SECOND = 1_600_000_000
BARS_A_MESSAGE, BURST = 25, 25

Reading = tuple[float, float]
"""Megabytes of memory, and of the state's folder or of what compaction leaves of its topic."""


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


def embedded(folder: Path, ticks: int) -> list[Reading]:
    monitor, sent, readings = Service(folder, "serve", fresh=True).start(), 0, []
    try:
        for bodies in feed(ticks):
            sent += monitor.request("/v1/ticks", b"\n".join(bodies.values()))[1]["accepted"]
            if sent >= (len(readings) + 1) * ticks // PARTS:
                assert monitor.total("ticks_total") == sent
                files = (monitor.folder / "tailgauge-state").iterdir()
                readings.append(
                    (megabytes(monitor.process.pid), sum(x.stat().st_size for x in files) / 1e6)
                )
        return readings
    finally:
        monitor.stop()


def on_kafka(folder: Path, ticks: int) -> list[Reading]:
    with rigged() as rig:
        (monitor,), bodies, sent, readings = rig.start_workers(), feed(ticks), 0, []
        while burst := list(islice(bodies, BURST)):
            keyed = (pair for each in burst for pair in each.items())
            rig.send("ticks", ((home_partition(s, PARTITIONS), s.encode(), x) for s, x in keyed))
            sent += len(burst) * SYMBOLS * BARS_A_MESSAGE * TICKS_A_BAR
            wait_for(lambda n=sent: time.sleep(0.5) or monitor.total("ticks_total") == n, "ticks")
            if sent >= (len(readings) + 1) * ticks // PARTS:
                latest = {
                    x.key: len(x.value or b"") for x in Topics(rig.address, PREFIX).records("state")
                }
                readings.append((megabytes(monitor.process.pid), sum(latest.values()) / 1e6))
        return readings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=10_000_000)
    ticks = parser.parse_args().ticks
    rows = []
    for name, soak in (("embedded", embedded), ("Kafka", on_kafka)):
        with tempfile.TemporaryDirectory() as folder:
            readings = soak(Path(folder), ticks)
        for what, read in zip(("memory", "state"), zip(*readings, strict=True), strict=True):
            rows.append(
                [f"{name}, {what}", *(f"{x:.0f}" for x in read), f"{read[-1] / read[1]:.2f}"]
            )
    marks = [f"{(i + 1) * ticks // PARTS // SYMBOLS // TICKS_A_BAR:,}" for i in range(PARTS)]
    show("Megabytes after each number of bars", ["", *marks, "last / second"], rows)


if __name__ == "__main__":
    main()
