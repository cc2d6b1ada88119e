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

import numpy as np

from benchmarks.markdown import show
from benchmarks.speed.command import ROOT
from benchmarks.speed.rig import CONFIG, LIVE, PARTITIONS, megabytes, message, rigged, serving
from streams.core.ingest.lines import Message
from streams.core.ingest.ticks import Ticks
from streams.core.ingest.validator import Share
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.state.bar_log import SNAPSHOT_BARS
from streams.core.times import SECOND
from streams.hosts.embedded.store import Store
from streams.hosts.kafka.broker.topics import home_partition
from streams.hosts.kafka.state.parts import split
from tests.support.prices import log_returns
from tests.support.processes import Service, wait_for

BARS_A_CHECKPOINT = 4
RETURNS = log_returns() / 20


def build(folder: Path, share: Share, symbols: int, history: int) -> tuple[float, float]:
    """Give the seconds that warming up and storing took, and the first symbol's last VaR."""
    ours = [i for i in range(symbols) if share.home_of(f"S{i}") == share.number]
    paths = {
        i: 100 * np.exp(np.roll(RETURNS, 7 * i)[: history + SNAPSHOT_BARS].cumsum()) for i in ours
    }
    with closing(Store(folder)) as store:
        partition, began = Partition(CONFIG, store.records, share), time.perf_counter()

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
            offset = store.append(0, b"").offset
            partition.apply([Message(offset, 2**60, b"\n".join(lines), 2**60)])
            checkpoint()
        return warming, partition.views()[0].models[0].var[0]


def seconds_to_ready(service: Service) -> float:
    began = time.perf_counter()
    wait_for(service.start(ready=False).is_ready, "the monitor", 900)
    return time.perf_counter() - began


def first_var(service: Service) -> float:
    return service.get("/v1/risk?symbol=S0")["risk"][0]["var"]


def embedded(folder: Path, symbols: int, history: int) -> list[float]:
    warming, var = build(folder / "state", Share(), symbols, history)
    empty = serving(ROOT, folder, "--state", folder / "empty")
    start = seconds_to_ready(empty)
    empty.stop()
    service = serving(ROOT, folder, "--state", folder / "state")
    try:
        recovering = seconds_to_ready(service)
        assert first_var(service) == var
        return [start + warming, recovering, megabytes(service.process.pid, "VmHWM")]
    finally:
        service.process.kill()


def on_kafka(folder: Path, symbols: int, history: int) -> list[float]:
    """The topic holds only what compaction would leave."""

    def records(index: int) -> Iterator[tuple[int, bytes, bytes]]:
        with closing(Store(folder / str(index))) as store:
            for name, value in store.records.items():
                for group in split({name: value}, {}, 500_000):
                    yield from ((index, f"{index}/1.0/{k}".encode(), x) for k, x in group.items())

    with rigged() as rig:
        built = []
        for index in range(PARTITIONS):
            share = Share(index, PARTITIONS, lambda name: home_partition(name, PARTITIONS))
            built.append(build(folder / str(index), share, symbols, history))
            rig.send("state", records(index))
            rig.send("ticks", [(index, b"", b"")] * (SNAPSHOT_BARS // BARS_A_CHECKPOINT + 1))
        empty = serving(ROOT, folder, "--kafka", rig.address, "--topic-prefix", "empty")
        start = seconds_to_ready(empty)
        empty.stop()
        rig.workers.append(worker := serving(ROOT, folder, "--kafka", rig.address))
        recovering = seconds_to_ready(worker)
        assert first_var(worker) == built[home_partition("S0", PARTITIONS)][1]
        warming = sum(seconds for seconds, _ in built)
        return [start + warming, recovering, megabytes(worker.process.pid, "VmHWM")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, default=10_000)
    parser.add_argument("--history", type=int, default=2500, help="bars of the warm-up")
    parser.add_argument("--host", choices=["embedded", "Kafka"], action="append")
    given, rows = parser.parse_args(), []
    for name, host in (("embedded", embedded), ("Kafka", on_kafka)):
        if name in (given.host or [name]):
            with tempfile.TemporaryDirectory() as folder:
                warming, recovering, peak = host(Path(folder), given.symbols, given.history)
            times = f"{warming:.0f} s", f"{recovering:.0f} s", f"{recovering / warming:.2f}"
            rows.append([name, *times, f"{peak:,.0f} MB"])
    title = f"{given.symbols:,} symbols, warmed up on {given.history:,} bars"
    show(title, ["host", "warm-up", "recovery", "ratio", "peak memory"], rows)


if __name__ == "__main__":
    main()
