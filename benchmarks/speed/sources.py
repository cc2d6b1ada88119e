"""The CPU time of a tick that a [[sources]] table maps, over that of one in our own format.

Both are the same prices of 1,000 symbols. On Kafka, each mapped message is on any of 8 partitions.
"""

import argparse
import os
import random
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import msgspec

from benchmarks.markdown import show
from benchmarks.speed.command import ROOT
from benchmarks.speed.rig import PARTITIONS, PREFIX, Sent, cpu_seconds, feed, rigged, serving
from benchmarks.speed.worker import SYMBOLS, TICKS_A_BAR, check_forecasts
from tests.support.topics import Topics

TABLE = f"""
[[sources]]
name = "vendor"
topic = "{PREFIX}.feed"
symbol = "instrument.code"
time = "at"
price = "px"
"""
TICKS_A_REQUEST = 5000


def as_the_vendor_sends(messages: list[Sent], *, in_lists: bool) -> Iterator[Sent]:
    chance = random.Random(0)
    for _, key, body in messages:
        trades = [
            {"instrument": {"code": x["symbol"]}, "at": x["ts"], "px": x["price"], "size": 100}
            for x in msgspec.json.Decoder().decode_lines(body)
        ]
        message = {"payload": {"trades": trades}} if in_lists else trades[0]
        yield chance.randrange(PARTITIONS), key, msgspec.json.encode(message)


def on_kafka(native: list[Sent], mapped: list[Sent] | None, settings: Path, bars: int) -> float:
    with rigged() as rig:
        Topics(rig.address, PREFIX).create("feed", PARTITIONS)
        rig.store_symbols(SYMBOLS)
        (worker,) = rig.start_workers(1, *(("--config", settings) if mapped else ()))
        spent = rig.drain(mapped or native, SYMBOLS * bars, "feed" if mapped else "ticks").cpu
        ticks = SYMBOLS * (bars * TICKS_A_BAR + 1)
        assert worker.total("ticks_total") == ticks
        check_forecasts(worker, native)
        return spent / ticks


def over_http(messages: list[Sent], query: str, settings: Path, size: int) -> float:
    step, ticks = TICKS_A_REQUEST // size, 0
    bodies = [
        b"\n".join(x[2] for x in messages[i : i + step]) for i in range(0, len(messages), step)
    ]
    with TemporaryDirectory() as folder:
        monitor = serving(ROOT, Path(folder), "--config", settings).start()
        try:
            spent = cpu_seconds(monitor.process.pid)
            for body in bodies:
                status, answer = monitor.request(f"/v1/ticks{query}", body)
                assert (status, answer["rejected"]) == (200, []), answer
                ticks += answer["accepted"]
            assert ticks % (SYMBOLS * TICKS_A_BAR) == SYMBOLS
            return (cpu_seconds(monitor.process.pid) - spent) / ticks
        finally:
            monitor.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, rows = range(parser.parse_args().rounds), []
    os.environ["TAILGAUGE_IDLE"] = "1h"
    for label, bars, size in (("a tick a message", 1, 1), ("500 ticks a message", 5, 500)):
        native = list(feed(SYMBOLS, bars, TICKS_A_BAR, size))
        mapped = list(as_the_vendor_sends(native, in_lists=size > 1))
        with TemporaryDirectory() as folder:
            settings = Path(folder) / "settings.toml"
            settings.write_text(TABLE + 'records = "payload.trades"\n' * (size > 1))
            sides = ((native, ""), (mapped, "?source=vendor"))
            seconds = {
                "Kafka": [
                    [on_kafka(native, x, settings, bars) for x in (None, mapped)] for _ in rounds
                ],
                "HTTP": [[over_http(*side, settings, size) for side in sides] for _ in rounds],
            }
        for way, pairs in seconds.items():
            each = (f"{median(side) * 1e6:.1f} µs" for side in zip(*pairs, strict=True))
            rows.append((f"{way}, {label}", *each, f"{median(b / a for a, b in pairs):.2f}"))
    show("CPU time a tick", ["", "our format", "mapped", "ratio"], sorted(rows, reverse=True))


if __name__ == "__main__":
    main()
