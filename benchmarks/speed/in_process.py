"""The core's work with no broker and no disk, for `speed.release` to run on either version.

For each line on its input it does one round, and prints the CPU seconds and a digest of the result.
So two versions can take turns, and a slow spell of the machine falls on both.
"""

import gc
import hashlib
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from streams.core.partition import Partition
from tailgauge.settings import make_settings

try:
    from streams.core.ingest.lines import Message
    from streams.hosts.embedded.store import Store
except ImportError:  # It is the release.
    from streams.core.lines import Message
    from streams.embedded.store import Store


HAS_LOG = hasattr(Partition, "history")
Round = tuple[Any, str]
"""CPU seconds, or several figures, and what the two versions must agree on."""


class Market:
    """Symbols with full windows, whose ticks each close the bar before."""

    def __init__(self, folder: str, symbols: int) -> None:
        settings = make_settings()
        self.config = settings.config() if hasattr(settings, "config") else settings.rules()
        given = msgspec.msgpack.decode(Path(folder, "market").read_bytes())
        states, self._second = given["states"], given["start"] + 30
        records = {f"symbol/S{i}": states[i % len(states)] for i in range(symbols)}
        self.partition = Partition(self.config, given["ledger"] | records)
        self._paths = [np.array(given["returns"][i % len(states)]) for i in range(symbols)]
        self._prices = np.array([given["prices"][i % len(states)] for i in range(symbols)])
        self._random = np.random.default_rng(0)
        self.apply(self.ticks())
        for _ in self.partition.checkpoint():
            pass
        gc.freeze()  # As a worker does.

    def ticks(self) -> list[bytes]:
        self._prices *= np.exp([self._random.choice(path) for path in self._paths])
        self._second += 60
        form = b'{"symbol":"S%d","ts":%d,"price":%.4f}'
        return [form % (i, self._second - 60, price) for i, price in enumerate(self._prices)]

    def apply(self, bodies: list[bytes]) -> Any:
        first, now = self.partition.offset + 1, self._second * 10**6
        return self.partition.apply([Message(first + i, now, x) for i, x in enumerate(bodies)])

    def settle(self, bodies: list[bytes]) -> list[bytes]:
        """Apply these and what they forward, and give the messages as JSON."""
        messages = []
        while bodies:
            outputs = self.apply(bodies)
            messages += map(msgspec.json.encode, (*outputs.risk, *outputs.alerts))
            bodies = [line for _, line in outputs.forwarded]
        return messages


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.process_time(), work()
    return time.process_time() - began, result


def digest(messages: list[bytes]) -> str:
    """Of what the release has too: the symbols' messages, but for the checks of their prices."""
    newer = (b'"symbol":"BOOK"', b'"kind":"suspect_price"', b'"kind":"frozen_price"')
    shared = (x for x in messages if not any(mark in x for mark in newer))
    # Alerts have gained fields and other words, so only their ids count.
    shared = (x.partition(b'","kind"')[0] if b'"alarm_id"' in x else x for x in shared)
    return hashlib.sha256(b"\n".join(shared)).hexdigest()


def with_messages(market: Market) -> Iterator[Round]:
    while ticks := market.ticks():
        seconds, messages = timed(lambda: market.settle(ticks))
        yield seconds, digest(messages)


def with_checkpoints(market: Market) -> Iterator[Round]:
    """CPU seconds without and with the store, and the bytes of the records and of its writes."""
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder))
        for _ in range(256):  # Until the log is as long as it gets. The release has none.
            market.apply(market.ticks())
            for each in market.partition.checkpoint() if HAS_LOG else ():
                store.save(each, 0)
        while ticks := market.ticks():
            seconds, messages = timed(lambda: market.settle(ticks))
            slices, size, storing, before = market.partition.checkpoint(), 0, 0.0, written()
            while (made := timed(lambda x=slices: next(x, None)))[1]:
                seconds += made[0]
                size += sum(len(k) + len(x) for part in made[1][:2] for k, x in part.items())
                storing += timed(lambda: store.save(made[1], 0))[0]
            yield (
                [seconds + made[0], seconds + made[0] + storing, size, written() - before],
                digest(messages),
            )


def written() -> int:
    return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])


def without_messages(market: Market) -> Iterator[Round]:
    while ticks := market.ticks():
        yield timed(lambda: market.apply(ticks))[0], ""


def bare_kernels(market: Market) -> Iterator[Round]:
    """Of a close, the time within the models, the seasonal scales, the scores and the backtests."""
    from backtest import drift, running
    from forecasters import ewma, seasonal
    from forecasters.auto import forecaster as auto
    from forecasters.garch import family
    from forecasters.gas import forecaster as gas
    from streams.core.scoring import backtest_state

    spent: list[float] = []

    def watch(module: Any, name: str) -> None:
        kernel = getattr(module, name)

        def watched(*arguments: Any) -> Any:
            began, result = time.thread_time(), kernel(*arguments)
            spent.append(time.thread_time() - began)
            return result

        setattr(module, name, watched)

    models = ((auto, "_forecast"), (family, "walk"), (gas, "_walk"), (ewma, "_forecast"))
    tests = ((running, "_record"), (drift, "_detect"), (backtest_state, "_score"))
    for module, name in (*models, (family, "_write_losses"), (seasonal, "_follow"), *tests):
        watch(module, name)
    while ticks := market.ticks():
        spent.clear()
        market.apply(ticks)
        yield sum(spent), ""


def one_by_one(market: Market) -> Iterator[Round]:
    while ticks := market.ticks():
        seconds, messages = timed(lambda: [x for tick in ticks for x in market.settle([tick])])
        yield seconds, digest(messages)


def one_by_one_in_a_portfolio(market: Market) -> Iterator[Round]:
    ticks = market.ticks()
    weights = {f"S{i}": 0.001 for i in range(len(ticks))}
    market.settle([*ticks, json.dumps({"symbol": "BOOK", "weights": weights}).encode()])
    return one_by_one(market)


if __name__ == "__main__":
    work, folder, symbols = sys.argv[1:]
    rounds = globals()[work](Market(folder, int(symbols)))
    for _ in sys.stdin:
        print(json.dumps(next(rounds)), flush=True)
