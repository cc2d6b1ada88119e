"""Send a tape to a live monitor as ticks, in time order."""

import http.client
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import msgspec
import numpy as np
import polars as pl

from streams.core.ticks import encode_close_through
from streams.core.times import SECOND
from streams.errors import TailgaugeError
from streams.live.address import Address
from streams.tapes.reader import Prices

TICKS_PER_BATCH = 1000
"""With the longest symbols, this still keeps a message under Kafka's default limit of 1 MB."""
PACE_SECONDS = 0.05
HTTP_TIMEOUT_SECONDS = 120
READY_WAIT_SECONDS = 120


class Batch(NamedTuple):
    bodies: dict[str, bytes]
    """For each symbol, its ticks, one a line."""
    ticks: int
    due: float
    """Seconds after the start at which to send it."""


class Sender(Protocol):
    def send(self, bodies: Mapping[str, bytes]) -> None: ...

    def finish(self) -> None:
        """Return once everything sent has been acknowledged."""


def batches(series: Mapping[str, Prices], speed: float | None, *, close: bool) -> Iterator[Batch]:
    """At `speed` times the tape's own pace, or all due at once. `close` ends each symbol's bars."""
    frame = pl.concat(
        pl.DataFrame({"ts": prices.time, "price": prices.price}).select(
            pl.lit(symbol).alias("symbol"), pl.all()
        )
        for symbol, prices in series.items()
    ).sort("ts", maintain_order=True)
    times = frame["ts"].to_numpy()
    due = (times - times[0]) / (SECOND * (speed or np.inf))
    # ISO 8601, because an epoch from around 1970 is too small to show its unit.
    stamp = pl.col("ts").cast(pl.Datetime("us")).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
    line = pl.struct("symbol", stamp, "price").struct.json_encode().alias("line")

    start = 0
    while start < len(times):
        end = min(start + TICKS_PER_BATCH, int(np.searchsorted(due, due[start] + PACE_SECONDS)))
        lines = frame[start:end].select("symbol", line)
        joined = lines.group_by("symbol", maintain_order=True).agg(pl.col("line").str.join("\n"))
        bodies = {symbol: text.encode() for symbol, text in joined.iter_rows()}
        yield Batch(bodies, end - start, float(due[end - 1]))
        start = end
    if close:
        closes = [
            (s, encode_close_through(s, int(prices.time[-1]))) for s, prices in series.items()
        ]
        for start in range(0, len(closes), TICKS_PER_BATCH):
            yield Batch(dict(closes[start : start + TICKS_PER_BATCH]), 0, float(due[-1]))


def publish(planned: Iterator[Batch], sender: Sender) -> Iterator[int]:
    """Send each batch when it is due, and yield how many ticks it held."""
    started = time.monotonic()
    for batch in planned:
        time.sleep(max(started + batch.due - time.monotonic(), 0.0))
        sender.send(batch.bodies)
        yield batch.ticks
    sender.finish()


class _Refusal(msgspec.Struct):
    reason: str
    message: str


class _Answer(msgspec.Struct):
    accepted: int = 0
    rejected: list[_Refusal] = []
    error: str | None = None
    bar: str | None = None


class HttpSender:
    """Posts to an embedded monitor, and keeps count of what it rejects."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self.accepted = 0
        self.bar: str | None = None
        self.rejected: Counter[str] = Counter()
        self.first_messages: dict[str, str] = {}

    def send(self, bodies: Mapping[str, bytes]) -> None:
        body = b"\n".join(bodies.values())
        deadline = time.monotonic() + READY_WAIT_SECONDS
        status, answer = self._post(body)
        while status == http.client.SERVICE_UNAVAILABLE and time.monotonic() < deadline:
            time.sleep(0.25)
            status, answer = self._post(body)
        if answer.error or not (answer.accepted or answer.rejected or status == http.client.OK):
            cause = answer.error or "Check that --url is the monitor's address."
            raise TailgaugeError(f"{self._address} answered {status}: {cause}")
        self.accepted += answer.accepted
        self.bar = answer.bar
        for refusal in answer.rejected:
            self.rejected[refusal.reason] += 1
            self.first_messages.setdefault(refusal.reason, refusal.message)

    def finish(self) -> None:
        """Each post was acknowledged as it was sent."""

    def _post(self, body: bytes) -> tuple[int, _Answer]:
        request = ("POST", "/v1/ticks", body, {"Content-Type": "application/x-ndjson"})
        with self._address.request(*request, HTTP_TIMEOUT_SECONDS) as response:
            return response.status, msgspec.json.decode(response.read(), type=_Answer)
