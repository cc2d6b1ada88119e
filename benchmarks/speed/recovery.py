"""How long a monitor takes to be ready after `kill -9`, beside warming its symbols up.

The state is made in this process, by the core and the embedded host's store, with no messages. It
ends as a kill leaves it: each symbol's last snapshot is up to 256 bars old.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.markdown import show
from benchmarks.speed.command import ROOT
from benchmarks.speed.rig import CONFIG, LIVE, megabytes, message, rigged, serving
from streams.core.ingest.lines import Message
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.state.bar_log import SNAPSHOT_BARS
from streams.core.times import SECOND
from streams.hosts.embedded.store import Store
from streams.hosts.kafka.state.parts import split
from tests.support.prices import log_returns
from tests.support.processes import Service, wait_for

BARS_A_CHECKPOINT = 4
RETURNS = log_returns() / 20


class Recovered(NamedTuple):
    start: float
    """The seconds that a monitor with no state takes to be ready."""
    seconds: float
    held: float
    """The megabytes that it then has beyond that monitor's."""
    peak: float


def build(folder: Path, symbols: int, history: int) -> tuple[float, float]:
    """Give the seconds that warming up and storing took, and the first symbol's last VaR."""
    paths = {
        i: 100 * np.exp(np.roll(RETURNS, 7 * i)[: history + SNAPSHOT_BARS].cumsum())
        for i in range(symbols)
    }
    with closing(Store(folder)) as store:
        partition, began = Partition(CONFIG, store.records), time.perf_counter()

        def checkpoint() -> None:
            for each in partition.checkpoint():
                store.save(each, 0)

        for k, (i, path) in enumerate(paths.items(), start=1):
            times = (LIVE + 60 * np.arange(-history, 0)) * SECOND
            partition.warm_up(
                f"S{i}", [Ticks.of_prices(times, path[:history], close=True)], Outputs()
            )
            if k % 250 == 0 or k == len(paths):
                checkpoint()
        warming = time.perf_counter() - began
        for first in range(0, SNAPSHOT_BARS, BARS_A_CHECKPOINT):
            bars = range(first, first + BARS_A_CHECKPOINT)
            lines = (
                message(i, [(60 * b + 30, x[history + b]) for b in bars])[2]
                for i, x in paths.items()
            )
            offset = store.append(0, b"", "admin").offset
            partition.apply([Message(offset, 2**60, b"\n".join(lines), 2**60)])
            checkpoint()
        return warming, partition.views()[0].models[0].var[0]


def measure(empty: Service, service: Service, var: float) -> Recovered:
    found = []
    for each in (empty, service):
        began = time.perf_counter()
        try:
            wait_for(each.start(ready=False).is_ready, "the monitor", 900)
            seconds = time.perf_counter() - began
            time.sleep(3)  # For it to give back what the recovery used.
            found.append([seconds, *(megabytes(each.process.pid, x) for x in ("VmRSS", "VmHWM"))])
            assert each is empty or each.get("/v1/risk?symbol=S0")["risk"][0]["var"] == var
        finally:
            each.process.kill()
    (start, bare, _), (recovering, resident, peak) = found
    return Recovered(start, recovering, resident - bare, peak)


def on_kafka(folder: Path, var: float) -> Recovered:
    """The topic has one partition, with only what compaction would leave."""

    def records() -> Iterator[tuple[int, bytes, bytes]]:
        with closing(Store(folder / "state")) as store:
            for name, value in store.records.items():
                for group in split({name: value}, {}, 500_000):
                    yield from ((0, f"0/1.0/{key}".encode(), x) for key, x in group.items())

    with rigged(partitions=1) as rig:
        rig.send("state", records())
        rig.send("ticks", [(0, b"", b"")] * (SNAPSHOT_BARS // BARS_A_CHECKPOINT + 1))
        flags = ("--kafka", rig.address)
        empty = serving(ROOT, folder, *flags, "--topic-prefix", "empty")
        return measure(empty, serving(ROOT, folder, *flags), var)


def embedded(folder: Path, var: float) -> Recovered:
    empty, full = (serving(ROOT, folder, "--state", folder / name) for name in ("empty", "state"))
    return measure(empty, full, var)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, default=10_000)
    parser.add_argument("--history", type=int, default=2500, help="bars of the warm-up")
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        warming, var = build(Path(folder, "state"), given.symbols, given.history)
        for name, host in (("Kafka", on_kafka), ("embedded", embedded)):
            start, seconds, held, peak = host(Path(folder), var)
            times = f"{start + warming:.0f} s", f"{seconds:.0f} s"
            memory = f"{1000 * held / given.symbols:.0f} kB", f"{peak:,.0f} MB"
            rows.append([name, *times, f"{seconds / (start + warming):.2f}", *memory])
    title = f"{given.symbols:,} symbols, warmed up on {given.history:,} bars"
    show(title, ["host", "warm-up", "recovery", "ratio", "memory a symbol", "peak memory"], rows)


if __name__ == "__main__":
    main()
