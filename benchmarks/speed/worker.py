"""A Faust worker's CPU time a tick, beside a bare aiokafka loop and a Quix Streams app.

All three read one backlog: a minute of 1,000 symbols with full windows, at ten ticks a second each.
"""

import argparse
import json
import math
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.markdown import show
from benchmarks.speed.rig import CONFIG, Rig, Sent, feed, first_ledger, rigged, trained
from streams.core.ingest.ticks import Ticks
from streams.core.partition import Partition
from streams.core.state.format_1 import SYMBOL_KEY
from streams.core.times import BEFORE_ALL
from tests.support.processes import Service

SYMBOLS, TICKS_A_BAR = 1000, 600


def ticks_of(messages: list[Sent], key: bytes) -> list[dict[str, Any]]:
    return [json.loads(x) for _, name, body in messages if name == key for x in body.splitlines()]


def check_forecasts(worker: Service, messages: list[Sent]) -> None:
    """Against the symbol's ticks in one block, as a replay gives them."""
    records = first_ledger() | {f"{SYMBOL_KEY}S0": trained(0)}
    ticks, partition = ticks_of(messages, b"S0"), Partition(CONFIG, records)
    times = np.array([round(tick["ts"] * 1e6) for tick in ticks])
    prices = np.array([tick["price"] for tick in ticks])
    partition.feed("S0", Ticks.of_prices(times, prices, close=False), BEFORE_ALL)
    shown = [row["var"] for row in worker.get("/v1/risk?symbol=S0")["risk"]]
    assert shown == [var for model in partition.views()[0].models for var in model.var]


def ours(rig: Rig, messages: list[Sent], bars: int) -> float:
    (worker,), ticks = rig.start_workers(), SYMBOLS * (bars * TICKS_A_BAR + 1)
    spent = rig.drain(messages, SYMBOLS * bars).cpu
    assert worker.total("ticks_total") == ticks
    check_forecasts(worker, messages)
    worker.stop()
    return spent / ticks


def peer(rig: Rig, python: str, which: str, messages: list[Sent]) -> float:
    arguments = (
        Path(__file__).with_name("peers.py"),
        which,
        rig.address,
        len(messages),
        rig.folder,
    )
    command = [python, "-P", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    made = json.loads(done.stdout.splitlines()[-1])
    assert made["ticks"] == len(messages)
    if which == "bare":
        total = sum(float(body[body.rindex(b":") + 1 : -1]) for _, _, body in messages)
        assert math.isclose(made["total"], total)
    else:
        squares = np.log(pd.Series([x["price"] for x in ticks_of(messages, b"S0")])).diff() ** 2
        expected = squares.fillna(0).ewm(alpha=0.06, adjust=False).mean().iloc[-1]
        assert math.isclose(made["variance"], expected, rel_tol=1e-6)
    return float(made["seconds"] / len(messages))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quix", default=".venv/quix/bin/python", help="a Python that has it")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    peers = {"bare": sys.executable, "quix": given.quix}
    seconds: dict[str, list[float]] = {name: [] for name in ("one", "many", *peers)}
    for name, bars, size in (("one", 1, 1), ("many", 5, 500)):
        messages = list(feed(SYMBOLS, bars, TICKS_A_BAR, size))
        for _ in range(given.rounds):
            with rigged() as rig:
                rig.store_symbols(SYMBOLS)
                seconds[name].append(ours(rig, messages, bars))
                for which, python in peers.items() if size == 1 else ():
                    seconds[which].append(peer(rig, python, which, messages))
    labels = {
        "bare": "aiokafka, decoding only",
        "one": "tailgauge, a tick a message",
        "quix": "Quix Streams, an EWMA a symbol",
        "many": "tailgauge, 500 ticks a message",
    }
    medians = {name: median(seconds[name]) for name in labels}
    rows = [
        (
            labels[name],
            f"{spent * 1e6:.2f} µs",
            f"{spent / medians['bare']:.2f}",
            f"{spent / medians['one']:.2f}",
        )
        for name, spent in medians.items()
    ]
    show("CPU time a tick", ["", "a tick", "over aiokafka's", "over tailgauge's"], rows)


if __name__ == "__main__":
    main()
