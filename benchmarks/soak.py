"""Ten million ticks through each live host, with the process's memory read as they go by.

The feed is faster than the monitor. Over HTTP it waits for each answer, and on Kafka it is a
backlog.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from kafka import KafkaProducer

from benchmarks.markdown import show
from tests.faults.brokers import Noida
from tests.support.processes import Service, wait_for

SYMBOLS, TICKS_A_BAR, PARTS = 20, 100, 10
FIRST_SECOND = 1_600_000_000
BARS_A_MESSAGE = 2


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


def resident_megabytes(monitor: Service) -> float:
    status = Path(f"/proc/{monitor.process.pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


def embedded(folder: Path, ticks: int) -> list[float]:
    monitor, sent, readings = Service(folder, "serve", fresh=True).start(), 0, []
    try:
        for bodies in feed(ticks):
            sent += monitor.request("/v1/ticks", b"\n".join(bodies.values()))[1]["accepted"]
            if sent >= (len(readings) + 1) * ticks // PARTS:
                assert monitor.total("ticks_total") == sent
                readings.append(resident_megabytes(monitor))
        return readings
    finally:
        monitor.stop()


def on_kafka(folder: Path, ticks: int) -> list[float]:
    broker = Noida(folder / "broker").start()
    monitor = Service(folder, "serve", "--kafka", broker.address, fresh=True).start()
    readings: list[float] = []

    def note() -> bool:
        if monitor.total("ticks_total") >= (len(readings) + 1) * ticks // PARTS:
            readings.append(resident_megabytes(monitor))
        return len(readings) == PARTS

    try:
        producer, looked = KafkaProducer(bootstrap_servers=broker.address), time.monotonic()
        for bodies in feed(ticks):
            for symbol, body in bodies.items():
                producer.send("tailgauge.ticks", body, symbol.encode())
            if time.monotonic() - looked > 1:
                looked = time.monotonic()
                note()
        producer.close()
        print(f"The backlog as the feed ended: {ticks - monitor.total('ticks_total'):,.0f} ticks")
        wait_for(lambda: time.sleep(1) or note(), "the backlog", 3600)
        return readings
    finally:
        monitor.stop()
        broker.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=10_000_000)
    ticks = parser.parse_args().ticks
    hosts: dict[str, Callable[[Path, int], list[float]]] = {"embedded": embedded, "Kafka": on_kafka}
    rows = []
    for name, soak in hosts.items():
        with tempfile.TemporaryDirectory() as folder:
            megabytes = soak(Path(folder), ticks)
        # By three tenths, every window is full.
        rows.append([name, *(f"{x:.0f}" for x in megabytes), f"{megabytes[-1] / megabytes[2]:.3f}"])
    marks = [f"{(i + 1) * ticks / PARTS / 1e6:g}M" for i in range(PARTS)]
    show("Resident megabytes after each number of ticks", ["host", *marks, "last / third"], rows)


if __name__ == "__main__":
    main()
