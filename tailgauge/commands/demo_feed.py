"""`tailgauge demo-feed`: replays real daily prices in a loop, as ticks dated now.

A day becomes a bar, and its open, high, low and close become four ticks. The price is a function of
the clock alone, so a feed that is started again carries on the same path.
"""

import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from forecasters.protocol import Floats
from streams.core.times import SECOND, format_duration, format_time
from streams.errors import TailgaugeError
from streams.hosts.notices import log
from tailgauge.commands.terminal import start_logging
from tailgauge.connections import cluster_of
from tailgauge.settings import Settings

TICKS_PER_BAR = 4
HISTORY_BARS = 600
"""An empty topic gets this many bars at once, so that the models forecast from the start."""


def run(settings: Settings, heartbeat: Path | None) -> None:
    start_logging()
    if not settings.kafka:
        raise TailgaugeError("Say where the ticks go: pass --kafka HOST:PORT.")
    from streams.hosts.kafka.broker.topics import has_ticks
    from streams.hosts.kafka.sender import KafkaSender

    bar, cluster = settings.bar_length(), cluster_of(settings)
    step, paths, sender = bar // TICKS_PER_BAR, load_paths(), KafkaSender(cluster)
    first = time.time_ns() // 1000 // step + 1
    if not has_ticks(cluster):
        sender.send(_bodies(paths, range(first - HISTORY_BARS * TICKS_PER_BAR, first), step))
    log.info(f"Feeding {cluster.topic('ticks')}, a day in each bar of {format_duration(bar)}.")
    for tick in itertools.count(first):
        time.sleep(max(tick * step / SECOND - time.time(), 0.0))
        sender.send(_bodies(paths, [tick], step))
        try:
            if heartbeat:
                heartbeat.touch()
        except OSError as error:
            raise TailgaugeError(
                f"Cannot touch {heartbeat}: {error.strerror}. Correct it."
            ) from None


def load_paths() -> dict[str, Floats]:
    """Detrend each price path, by under 0.03% a day, so that it ends where it began and loops."""
    from arch.data import nasdaq, sp500, wti

    days = {
        name: data.load()[["Open", "High", "Low", "Close"]].to_numpy(np.float64)
        for name, data in (("SP500", sp500), ("NASDAQ", nasdaq))
    }
    oil = wti.load()["DCOILWTICO"].dropna().to_numpy(np.float64)
    days["WTI"] = np.repeat(oil[:, None], TICKS_PER_BAR, axis=1)
    paths = {}
    for name, prices in days.items():
        detrend = np.geomspace(1.0, prices[0, -1] / prices[-1, -1], len(prices))
        paths[f"DEMO-{name}"] = (prices * detrend[:, None])[1:].ravel()
    return paths


def _bodies(paths: dict[str, Floats], ticks: Sequence[int], step: int) -> dict[str, bytes]:
    def lines(symbol: str, path: Floats) -> Iterator[dict[str, object]]:
        for tick in ticks:
            price = round(float(path[tick % len(path)]), 4)
            yield {"symbol": symbol, "ts": format_time(tick * step), "price": price}

    encode = msgspec.json.Encoder().encode_lines
    return {symbol: encode(lines(symbol, path)) for symbol, path in paths.items()}
