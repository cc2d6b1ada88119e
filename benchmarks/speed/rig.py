"""What the live benchmarks stand on: a broker, symbols with full windows, a feed, and meters."""

import asyncio
import os
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer
from kafka import KafkaConsumer, TopicPartition

from benchmarks.speed.command import ROOT, Timing
from deploy.kafka.node import Node, single_node
from forecasters.protocol import Floats
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.state import codec
from streams.core.state.format_1 import SYMBOL_KEY, OldLedger
from streams.core.state.reading import StoredPartition
from streams.core.state.schema import LEDGER_KEY
from streams.core.times import SECOND
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import ensure_topics, home_partition
from tailgauge.settings import Settings
from tests.support.driven import stored
from tests.support.prices import log_returns
from tests.support.processes import Service, free_port, wait_for, wait_until_shared

CONFIG, PARTITIONS, PREFIX = Settings().config(), 8, "tailgauge"
HISTORY, HISTORIES = 2600, 20
"""Bars, which fill every window, and how many different histories the symbols have."""
LIVE = 1_700_000_040
"""The second at which the first live bar starts."""

Sent = tuple[int, bytes, bytes]
"""A partition, a key and a value."""


def closes(symbol: int, live_bars: int) -> Floats:
    """The S&P 500's days as minutes. Symbols with one history part ways when the feed begins."""
    returns, first = log_returns() / 20, 100 * (symbol % HISTORIES)
    past = returns[first : first + HISTORY]
    live = np.random.default_rng(symbol).choice(past[-100:], 1000)[:live_bars]
    return 100 * np.exp(np.concatenate((past, live)).cumsum())


@cache
def trained(history: int) -> bytes:
    """A symbol's record in state format 1, which every version opens."""
    partition, times = Partition(CONFIG, {}), (LIVE + 60 * np.arange(-HISTORY, 0)) * SECOND
    partition.warm_up("A", [Ticks.of_prices(times, closes(history, 0), close=True)], Outputs())
    ((_, state, _),) = StoredPartition(stored(partition, is_final=True), 0, None).names()
    state.terms |= {"levels": " ".join(map(str, CONFIG.levels)), "test_window": "250"}
    auto = codec.unpack((model := state.row.models.models["auto"]).forecaster)
    del auto["ranges"], auto["dated_jumps"]  # Format 1 had only the terms that closes give.
    for name, size in (("memory", 10), ("features", 5), ("weights", 5), ("covariance", 5)):
        auto[name] = auto[name][(slice(size),) * auto[name].ndim]
    model.forecaster = codec.pack(auto)
    return _in_format_1(state)


def first_ledger(partitions: int = 1) -> dict[str, bytes]:
    return {LEDGER_KEY: _in_format_1(OldLedger(partitions))}


def _in_format_1(record: msgspec.Struct) -> bytes:
    return msgspec.msgpack.encode(msgspec.msgpack.decode(codec.encode(record)) | {"version": 1})


def message(symbol: int, lines: Iterable[tuple[float, float]]) -> Sent:
    """`lines` are seconds into the feed, with prices."""
    name, form = f"S{symbol}", b'{"symbol":"S%d","ts":%.3f,"price":%.4f}'
    body = b"\n".join(form % (symbol, LIVE + second, price) for second, price in lines)
    return home_partition(name, PARTITIONS), name.encode(), body


def feed(symbols: int, bars: int, ticks_a_bar: int, ticks_a_message: int) -> Iterator[Sent]:
    """Prices wander from close to close. The last tick closes the last bar."""
    steps = np.arange(1, bars * ticks_a_bar + 1)
    seconds = [*(steps * 60 / ticks_a_bar - 0.01).tolist(), 60.0 * bars + 2]
    paths = []
    for symbol in range(symbols):
        ends = np.log(closes(symbol, bars)[HISTORY - 1 :])
        noise = (
            np.random.default_rng(symbol).normal(0, 3e-4 / ticks_a_bar**0.5, len(steps)).cumsum()
        )
        gaps = ends - np.append(0, noise[ticks_a_bar - 1 :: ticks_a_bar])
        path = np.exp(noise + np.interp(steps / ticks_a_bar, np.arange(bars + 1), gaps))
        paths.append(np.append(path, path[-1]))
    for start in range(0, len(seconds), ticks_a_message):
        cut = slice(start, start + ticks_a_message)
        for symbol, path in enumerate(paths):
            yield message(symbol, zip(seconds[cut], path[cut].tolist(), strict=True))


async def send_with(producer: AIOKafkaProducer, name: str, messages: Iterable[Sent]) -> None:
    topic, batches, pending = f"{PREFIX}.{name}", {}, []
    for partition, key, value in messages:
        batch = batches.get(partition) or batches.setdefault(partition, producer.create_batch())
        if batch.append(key=key, value=value, timestamp=None) is None:
            pending.append(await producer.send_batch(batch, topic, partition=partition))
            batches[partition] = producer.create_batch()
            batches[partition].append(key=key, value=value, timestamp=None)
    pending += [await producer.send_batch(b, topic, partition=p) for p, b in batches.items()]
    await asyncio.gather(*pending)


def serving(tree: Path, folder: Path, *flags: object) -> Service:
    command = ("env", f"PYTHONPATH={tree}", sys.executable, "-m", "tailgauge")
    return Service(folder, "serve", *flags, command=command, fresh=True)


class Rig:
    def __init__(self, folder: Path, address: str, tree: Path, partitions: int) -> None:
        """The workers run the code in `tree`."""
        self._tree = tree
        self.folder, self.address, self.workers = folder, address, list[Service]()
        ensure_topics(Cluster(self.address, PREFIX, partitions))

    def producer(self) -> AIOKafkaProducer:
        return AIOKafkaProducer(bootstrap_servers=self.address, max_batch_size=2**17)

    def send(self, name: str, messages: Iterable[Sent]) -> None:
        async def send() -> None:
            async with self.producer() as producer:
                await send_with(producer, name, messages)

        asyncio.run(send())

    def store_symbols(self, symbols: int) -> None:
        """As a warm-up would, in far less time."""
        records = [
            (i, LEDGER_KEY, first_ledger(PARTITIONS)[LEDGER_KEY]) for i in range(PARTITIONS)
        ] + [
            (home_partition(f"S{i}", PARTITIONS), f"{SYMBOL_KEY}S{i}", trained(i % HISTORIES))
            for i in range(symbols)
        ]
        self.send("state", ((i, f"{i}/1.0/{name}".encode(), value) for i, name, value in records))

    def start_workers(self, count: int = 1, *flags: object) -> list[Service]:
        for _ in range(count):
            self.workers.append(serving(self._tree, self.folder, "--kafka", self.address, *flags))
            self.workers[-1].start(ready=False)
        wait_for(lambda: all(each.is_ready() for each in self.workers), "the workers", 300)
        wait_until_shared(self.workers)
        return self.workers

    def drain(self, messages: Iterable[Sent], forecasts: int, topic: str = "ticks") -> Timing:
        """The workers are frozen while a backlog is sent, which leads to so many risk messages.

        The wall time runs to the last of those, and the CPU time on to the checkpoint after it.
        """
        pids = [worker.process.pid for worker in self.workers]
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        self.send(topic, messages)
        options = {"group_id": PREFIX, "enable_auto_commit": False}
        with closing(KafkaConsumer(bootstrap_servers=self.address, **options)) as consumer:
            ticks, risk = (
                [TopicPartition(f"{PREFIX}.{name}", i) for i in range(PARTITIONS)]
                for name in ("ticks", "risk")
            )
            expected = sum(consumer.end_offsets(risk).values()) + forecasts

            def are_published() -> bool:
                time.sleep(0.05)
                return sum(consumer.end_offsets(risk).values()) == expected

            def are_committed() -> bool:
                time.sleep(0.1)
                return all((consumer.committed(part) or 0) >= end for part, end in ends)

            spent, began = sum(map(cpu_seconds, pids)), time.perf_counter()
            for pid in pids:
                os.kill(pid, signal.SIGCONT)
            wait_for(are_published, "the forecasts", 200)
            wall = time.perf_counter() - began
            ends = consumer.end_offsets(ticks).items()
            wait_for(are_committed, "the commits", 200)
        return Timing(wall, sum(map(cpu_seconds, pids)) - spent)


@contextmanager
def rigged(tree: Path = ROOT, partitions: int = PARTITIONS) -> Iterator[Rig]:
    # The feed's minutes pass in moments, and its pauses are not the market's.
    os.environ.update(TAILGAUGE_IDLE="1h", TAILGAUGE_KAFKA_SESSION_TIMEOUT="5m")
    with TemporaryDirectory() as folder:
        port = free_port()
        with closing(Node(Path(folder) / "broker", single_node(port))) as broker:
            broker.launch().wait_until_started()
            rig = Rig(Path(folder), f"127.0.0.1:{port}", tree, partitions)
            try:
                yield rig
            finally:
                for worker in rig.workers:
                    worker.process.kill()
                    worker.process.wait()


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
